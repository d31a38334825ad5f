"""What the harness asks of a twin, and the loading of Flax's variables into PyTorch's layers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import nn

_RENAMED = {"scale": "weight", "mean": "running_mean", "var": "running_var"}


class Twin(nn.Module):
    """A model in PyTorch. It is built from our `Model`, and `forward` gives the main logits."""

    smoothing = 0.0

    def arrange(self, inputs: torch.Tensor) -> torch.Tensor:
        """Our input in the layout that PyTorch prefers. This is not timed."""
        return inputs.transpose(1, 2).contiguous()

    def loss(self, inputs: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
        return nn.functional.cross_entropy(self(inputs), labels, label_smoothing=self.smoothing)

    def as_ours(self) -> "Twin":
        """Gives up any shortcut by which its results differ from ours."""
        return self

    def load(self, variables: Mapping[str, Any]) -> None:
        """Takes our variables. This serves a twin whose layers have the names of ours."""
        for collection in ("params", "batch_stats", "scaling"):
            load_tree(self, variables.get(collection, {}))


def load_tree(module: nn.Module, tree: Mapping[str, Any]) -> None:
    """Copies a tree of Flax variables into the submodules and tensors of the same names."""
    for name, value in tree.items():
        if isinstance(value, Mapping):
            load_tree(module.get_submodule(name), value)
            continue
        array = np.asarray(value)
        if isinstance(module, nn.LSTM):
            names = {"input_kernel": "weight_ih", "hidden_kernel": "weight_hh", "bias": "bias_ih"}
            nn.init.zeros_(module.bias_hh_l0).requires_grad_(False)  # Ours has one bias.
            name, array = f"{names[name]}_l0", array.T
        elif name == "kernel" and not hasattr(module, name):
            name, array = "weight", np.moveaxis(array, (-1, -2), (0, 1))
        elif not hasattr(module, name):
            name = _RENAMED[name]
        target = getattr(module, name)
        if target.shape != array.shape:
            raise ValueError(f"{name} of {module} is {tuple(target.shape)}, not {array.shape}")
        with torch.no_grad():
            target.copy_(torch.tensor(array))
