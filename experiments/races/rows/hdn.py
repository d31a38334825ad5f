"""HDN against its twin: a step of each stage, and inference through both."""

from functools import partial

from experiments.races.networks import Workload
from experiments.races.twins.hdn import HDNTwin

_hdn = partial(Workload, recipe="hdn", twin=HDNTwin, n_classes=4)

ROWS = {
    "train-short": _hdn(stage="short", encoded=True).train,
    "train-long": _hdn(stage="long", encoded=True, torch_compile=("train",)).train,
    "infer": _hdn(settings={"train.batch_size": 16}, torch_compile=("infer",)).infer,
}
