"""EEGNet against braindecode's, and against PyTorch with our own algebra."""

import dataclasses

from experiments.races.networks import Workload
from experiments.races.twins.eegnet import EEGNetTwin
from experiments.races.twins.reordered import reordered_twin

WORKLOAD = Workload(
    recipe="eegnet",
    twin=EEGNetTwin,
    n_classes=4,
    steady={"dropout": 0},
    peer="braindecode",
    torch_compile=("train", "infer"),
    floor=4,
    goal=20,
)
REORDERED = dataclasses.replace(
    WORKLOAD, twin=reordered_twin, peer="PyTorch, reordered", floor=1.2, goal=3, rounds=9
)

ROWS = {
    "train": WORKLOAD.train,
    "infer": WORKLOAD.infer,
    "train-reordered": REORDERED.train,
    "infer-reordered": REORDERED.infer,
}
