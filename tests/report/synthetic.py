"""Results of any size, written without training."""

import json

import numpy as np

from data_pipeline.corpus import Event
from data_pipeline.sampling.tasks import DETECTION
from jaxsz.evaluation.predictions import Predictions, Truth


def write_result(like, folder, *, recordings, hours, seizures):
    """The `metrics.json` of `like`, with predictions that find all but the last seizure."""
    duration = 3600 * hours
    onset = np.arange(0, duration - 3, 2.0)
    events = tuple(Event(duration * (k + 0.5) / seizures, 10) for k in range(seizures))
    p = np.random.default_rng(0).uniform(0, 0.1, len(onset))
    for event in events[:-1]:
        p[(onset >= event.onset - 2) & (onset < event.end)] = 0.99
    predictions = Predictions(
        recordings=tuple(Truth(f"r{i}.edf", f"p{i}", duration, events) for i in range(recordings)),
        recording=np.repeat(np.arange(recordings), len(onset)),
        onset=np.tile(onset, recordings),
        event=np.full(recordings * len(onset), -1),
        tasks=(DETECTION,),
        labels={"detection": np.tile(p > 0.5, recordings).astype(int)},
        probabilities={"detection": np.tile(np.column_stack([1 - p, p]), (recordings, 1))},
        window_seconds=4.0,
        stride_seconds=2.0,
        continuous=True,
    )
    folder.mkdir(exist_ok=True)
    (folder / "predictions.npz").write_bytes(predictions.to_bytes())
    metrics = json.loads((like / "metrics.json").read_text()) | {"threshold": 0.5}
    (folder / "metrics.json").write_text(json.dumps(metrics))
    return folder
