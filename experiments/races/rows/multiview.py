"""Both kinds of multi-view autoencoder, and their CNN baseline, against their twins."""

from functools import partial

from experiments.races.networks import Workload
from experiments.races.twins.multiview import MultiViewTwin, StftCNNTwin

_STEADY = {"dropout": 0, "corruption": 0}
_multiview = partial(
    Workload, recipe="multiview", twin=MultiViewTwin, n_channels=23, steady=_STEADY, rounds=3
)
_conva = _multiview(torch_compile=("infer",))
_ssda = _multiview(settings={"model.kind": "ssda"}, torch_compile=("train",), rounds=9)
_cnn = Workload(
    recipe="stft-cnn",
    twin=StftCNNTwin,
    n_channels=23,
    steady={"dropout": 0},
    torch_compile=("train", "infer"),
)

ROWS = {
    "train-conva": _conva.train,
    "infer-conva": _conva.infer,
    "train-ssda": _ssda.train,
    "infer-ssda": _ssda.infer,
    "train-cnn": _cnn.train,
    "infer-cnn": _cnn.infer,
}
