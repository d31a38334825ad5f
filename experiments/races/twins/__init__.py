"""The models as one would write them in PyTorch, each loading the weights of ours."""
