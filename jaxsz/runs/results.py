"""A result: scores together with where they come from."""

from dataclasses import asdict
from pathlib import Path

from data_pipeline.places import address
from data_pipeline.store.dataset import Dataset
from jaxsz.config import Config
from jaxsz.evaluation.predictions import Predictions
from jaxsz.evaluation.summary import summarise
from jaxsz.evaluation.windows import Metrics
from jaxsz.runs.files import write_json, write_whole
from jaxsz.runs.parts import Data, data_paths
from jaxsz.runs.record import METRICS, PREDICTIONS, Record


def measure(
    config: Config, record: Record, dataset: Dataset, predictions: Predictions, *, shared: bool
) -> Metrics:
    """The contents of `metrics.json`. `shared` says that the run has seen some of the patients."""
    data = config.data
    return {
        "kind": "run",
        "recipe": config.recipe,
        "model": config.model["name"],
        "corpus": dataset.name,
        "trained_on": record.corpus,
        "adapted_to": record.adapted_to,
        "simulated": dataset.simulated,
        "split": config.split,
        "shares_patients": shared,
        "has_patient_ids": dataset.has_patient_ids,
        "seed": config.seed,
        "montage": record.montage,
        "context_seconds": data.before_seconds + data.window_seconds + data.after_seconds,
        "event_rules": asdict(config.events),
        **summarise(predictions, config.events, record.threshold),
        "problems": list(dataset.problems),
    }


def write(folder: Path, predictions: Predictions, metrics: Metrics) -> None:
    write_whole(folder / PREDICTIONS, predictions.to_bytes())
    write_json(folder / METRICS, metrics)


def absolute(data: Data) -> list[str]:
    return [address(place) for place in data_paths(data)]
