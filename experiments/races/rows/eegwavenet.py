"""EEGWaveNet with TIE against its twin."""

from experiments.races.networks import Workload
from experiments.races.twins.eegwavenet import EEGWaveNetTwin

_WORKLOAD = Workload(
    recipe="tie-eegwavenet", twin=EEGWaveNetTwin, n_classes=4, torch_compile=("infer",)
)

ROWS = {"train": _WORKLOAD.train, "infer": _WORKLOAD.infer}
