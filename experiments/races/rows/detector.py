"""The detector against its twin: a step on kept features, as in training, and whole inference."""

from functools import partial

from experiments.races.networks import Workload
from experiments.races.twins.detector import ClassifierTwin, DetectorTwin

_detector = partial(
    Workload, recipe="detector", n_channels=18, torch_compile=("train", "infer"), rounds=15
)
_STEADY = {"gain_jitter": 0, "feature_jitter": 0}

ROWS = {
    "train": _detector(twin=ClassifierTwin, encoded=True, steady=_STEADY).train,
    "infer": _detector(twin=DetectorTwin).infer,
}
