"""Adapts a run to unlabelled EEG of new patients or another hospital."""

import dataclasses
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from data_pipeline.errors import InputError
from data_pipeline.places import staged
from data_pipeline.store.dataset import Dataset
from jaxsz.config import Config, configure
from jaxsz.config.settings import BASELINE, REVERSAL_ALONE, Settings, differences
from jaxsz.recipes import read_toml
from jaxsz.runs.files import open_folder
from jaxsz.runs.parts import Data, open_data, patients_of, windowing
from jaxsz.runs.record import CONFIG
from jaxsz.runs.results import absolute
from jaxsz.runs.run import Run, load
from jaxsz.training.experiment import Experiment, plan_experiment
from jaxsz.training.folders import describe_data
from jaxsz.training.single import origin_of, train_run

# The source's validation patients cannot tell what serves the target, so the last step counts.
_DEFAULTS = {
    "train.steps": 150,
    "train.schedule": "cosine",
    "train.monitor": "last",
    "train.init": "",
    "train.weights": "",
}
_FREE_SECTIONS = ("train.", "adapt.", "loss.", "augment.", "events.")


def adapt(
    run: Run | str | PathLike[str],
    target: Data,
    out: str | PathLike[str],
    settings: Mapping[str, Any] | None = None,
    *,
    data: Data | None = None,
) -> Run:
    """Trains a copy of `run` further, until its embeddings of source and target look alike.

    The target's labels are never used, neither to stop nor for the threshold. If the model
    flips or drifts, the new run has `run`'s weights, and `metrics["adaptation_undone"]` says why.

    Args:
        run: A finished run.
        target: The unlabelled recordings.
        out: The new run's folder.
        settings: Changes to the sections train, adapt, loss, augment and events.
        data: The labelled data that `run` was trained on, if it has moved.
    """
    parent = load(run.path if isinstance(run, Run) else run)
    folder = open_folder(out)
    settings = {**_as_begun(folder, parent), **(settings or {})}
    record, config = parent.record, adapted_settings(parent, settings)
    if data is None and not all(staged(path).exists() for path in record.data):
        raise InputError(
            f"Adaptation needs the run's labelled data, which is no longer at "
            f"{', '.join(record.data)}. Give it with --data."
        )
    data = data or record.data
    dataset = open_data(data, config, record.preprocessing)
    experiment, origin = plan_adaptation(config, parent, dataset, target)
    members = record.members if len(record.members) > 1 else None
    train_run(config, experiment, data, folder, parent, origin=origin, members=members)
    return Run(folder)


def _as_begun(folder: Path, parent: Run) -> Settings:
    """A job from before `adapt.anchor` goes on with the defaults that it began with."""
    if not (folder / CONFIG).is_file() or "anchor" in read_toml(folder / CONFIG).get("adapt", {}):
        return {}
    return {"train.steps": 300, "train.schedule": parent.config.train.schedule} | REVERSAL_ALONE


def plan_adaptation(
    config: Config, parent: Run, dataset: Dataset, target: Data
) -> tuple[Experiment, dict[str, str]]:
    """The parent's own split with the target's windows, and the origin of the new run."""
    record = parent.record
    unlabelled = open_data(target, config, record.preprocessing)
    windows = unlabelled.windows(windowing(config, training=True))
    if not len(windows):
        raise InputError(
            f"{unlabelled.name} has no recording as long as a window. Give longer ones."
        )
    experiment = dataclasses.replace(
        plan_experiment(config, dataset, record.fold, tasks=record.tasks, parent=record),
        target=windows,
        target_patients=patients_of(unlabelled, windows),
        target_name=unlabelled.name,
        target_paths=absolute(target),
    )
    origin = origin_of("adapt", dataset, parent) | {
        "target": describe_data(unlabelled, labels=False)
    }
    return experiment, origin


def adapted_settings(parent: Run, settings: Mapping[str, Any]) -> Config:
    if parent.config.model["name"] == BASELINE:
        raise InputError(f"{parent.path} holds a classical baseline. Only a network can adapt.")
    winner = parent.record.members[0] if len(parent.record.members) == 1 else {}
    start = configure(parent.config, winner | _DEFAULTS)
    config = configure(start, settings)
    if fixed := [d for d in differences(start, config) if not d.startswith(_FREE_SECTIONS)]:
        raise InputError(
            f"Adaptation keeps the run's model, data and split, so it cannot change {fixed[0]}."
        )
    return config
