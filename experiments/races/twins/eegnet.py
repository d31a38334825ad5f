"""braindecode's EEGNet, with the settings and the weights of ours."""

import importlib.util
import sys
import warnings
from collections.abc import Mapping
from typing import Any
from unittest.mock import MagicMock

import torch

from experiments.races.twins.base import Twin, load_tree

# braindecode imports these for other models, and torchaudio has no build for every torch.
_UNUSED = {"torchaudio": (".functional", ".transforms"), "linear_attention_transformer": ()}


def braindecode_eegnet(
    n_channels: int, n_classes: int, n_times: int, dropout: float
) -> torch.nn.Module:
    """Lawhern's EEGNet, which reads `[batch, channel, time]`."""
    for package, submodules in _UNUSED.items():
        if package not in sys.modules and importlib.util.find_spec(package) is None:
            sys.modules.update({package + name: MagicMock() for name in ("", *submodules)})
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        from braindecode.models import EEGNet

    return EEGNet(
        n_channels, n_classes, n_times, drop_prob=dropout, final_layer_with_constraint=True
    )


class EEGNetTwin(Twin):
    """Pads its two even kernels on both sides, so each gives one more column than ours."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        spec, self.unit = model.spec, model.unit_microvolts
        self.net: Any = braindecode_eegnet(
            len(spec.channels), spec.tasks[0][1], spec.n_times, model.dropout
        )

    def arrange(self, inputs: torch.Tensor) -> torch.Tensor:
        return super().arrange(inputs / self.unit)

    def forward(self, eeg: torch.Tensor) -> torch.Tensor:
        return self.net(eeg)

    def as_ours(self) -> Twin:
        for layer in (self.net.conv_temporal, self.net.conv_separable_depth):
            layer.register_forward_hook(lambda _, __, output: output[..., 1:])
        return self

    def load(self, variables: Mapping[str, Any]) -> None:
        params, statistics = variables["params"], variables["batch_stats"]
        spatial = params["spatial"].reshape(-1, 1, params["spatial"].shape[-1], 1)
        head = params["head"]
        tree = {
            "conv_temporal": {"weight": params["temporal"][:, None, None]},
            "conv_spatial.parametrizations.weight": {"original": spatial},
            "conv_separable_depth": {"weight": params["depthwise"][:, None, None]},
            "conv_separable_point": {"weight": params["pointwise"][..., None, None]},
            "final_layer.linearconstraint.parametrizations.weight": {"original": head["kernel"].T},
            "final_layer.linearconstraint": {"bias": head["bias"]},
        }
        for ours, theirs in {"norm1": "temporal", "norm2": "1", "norm3": "2"}.items():
            tree[f"bnorm_{theirs}"] = params[ours] | statistics[ours]
        load_tree(self.net, tree)
