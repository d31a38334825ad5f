"""CE-stSENet with TIE against its twin."""

from experiments.races.networks import Workload
from experiments.races.twins.cestsenet import CEstSENetTwin

_WORKLOAD = Workload(
    recipe="tie-cestsenet", twin=CEstSENetTwin, n_classes=4, torch_compile=("train", "infer")
)

ROWS = {"train": _WORKLOAD.train, "infer": _WORKLOAD.infer}
