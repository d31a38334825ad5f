"""Cross-modal attention against its twin, with DenseNet-121 on eight scalograms of 224 × 224."""

from experiments.races.networks import Workload
from experiments.races.twins.crossmodal import CrossModalTwin

_crossmodal = Workload(
    recipe="crossmodal",
    twin=CrossModalTwin,
    settings={"train.batch_size": 2},
    n_channels=1,
    torch_compile=("infer",),
    rounds=7,
)

ROWS = {"train": _crossmodal.train, "infer": _crossmodal.infer}
