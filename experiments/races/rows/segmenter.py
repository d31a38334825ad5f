"""The segmenter against its twin, on strips: a step on kept frames, and whole inference."""

from functools import partial

from experiments.races.networks import Workload
from experiments.races.twins.segmenter import SegmenterTwin

_segmenter = partial(
    Workload,
    twin=SegmenterTwin,
    n_channels=18,
    steady=dict.fromkeys(("dropout", "drop_channels", "site_shift", "jitter"), 0),
)
_small = partial(_segmenter, recipe="segmenter-small", torch_compile=("train", "infer"), rounds=15)
# The twin has no augmentation of the signal, which costs little beside the waveform's filters.
_FEW = {"train.batch_size": 2, "augment.gain": 0, "augment.polarity": 0, "train.clip_norm": 0}
_large = _segmenter(recipe="segmenter", settings=_FEW, steps=64, torch_compile=("infer",), rounds=9)

ROWS = {
    "train": _small(encoded=True, steps=8).train,
    "infer": _small(settings={"train.batch_size": 8}, steps=64).infer,
    "train-large": _large.train,
    "infer-large": _large.infer,
}
