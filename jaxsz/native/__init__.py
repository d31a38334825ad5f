"""Optional C++ kernels for a CPU. Each stands in for a JAX function with the same results."""
