"""The public names of `files.labels` and `signal.montages`, in one place."""

from data_pipeline.files.labels import (
    MODERN_NAMES,
    Labels,
    Lead,
    describe_montage,
    eeg_signals,
    own_channels,
    plain_label,
)
from data_pipeline.signal.montages import (
    MONTAGES,
    STAND_IN,
    Terms,
    choose_montage,
    derive,
    fewest_channels,
    offered_by,
)

__all__ = [
    "MODERN_NAMES",
    "MONTAGES",
    "STAND_IN",
    "Labels",
    "Lead",
    "Terms",
    "choose_montage",
    "derive",
    "describe_montage",
    "eeg_signals",
    "fewest_channels",
    "offered_by",
    "own_channels",
    "plain_label",
]
