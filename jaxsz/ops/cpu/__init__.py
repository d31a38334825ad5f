"""All that exists for a CPU's sake: C++ kernels, their bindings, and rewrites for XLA."""
