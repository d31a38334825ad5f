"""DSMN-ESS against its twin, at the paper's size and with both tasks."""

from experiments.races.networks import Workload
from experiments.races.twins.dsmn import DSMNTwin

_dsmn = Workload(
    recipe="dsmn",
    twin=DSMNTwin,
    n_channels=21,
    second_classes=6,
    torch_compile=("infer",),
    rounds=3,
)

ROWS = {"train": _dsmn.train, "infer": _dsmn.infer}
