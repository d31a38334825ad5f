"""What `experiments/benchmark.py` times: its rows, their harness, and the PyTorch twins."""
