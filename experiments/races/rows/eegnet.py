"""EEGNet against braindecode's."""

from experiments.races.networks import Workload
from experiments.races.twins.eegnet import EEGNetTwin

WORKLOAD = Workload(
    recipe="eegnet",
    twin=EEGNetTwin,
    n_classes=4,
    peer="braindecode",
    torch_compile=("train", "infer"),
    floor=3,
    goal=6,
)

ROWS = {"train": WORKLOAD.train, "infer": WORKLOAD.infer}
