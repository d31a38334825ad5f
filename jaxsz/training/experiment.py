"""The windows that one run trains, validates and is tested on."""

import dataclasses
import logging
from dataclasses import dataclass

import numpy as np

from data_pipeline.corpora.folder import name_some
from data_pipeline.errors import InputError
from data_pipeline.sampling.splits import split_patients, split_windows
from data_pipeline.sampling.tasks import Task, resolve_task, second_task
from data_pipeline.signal.windows import Windows
from data_pipeline.store.dataset import Dataset
from jaxsz.config import Config
from jaxsz.config.settings import architecture
from jaxsz.models import Spec
from jaxsz.runs.parts import Part, spec_of, windowing
from jaxsz.runs.record import Record
from jaxsz.runs.seen import seen_patients

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """A dataset, split.

    Attributes:
        parent: The record of the run whose weights this one starts from.
        target: Unlabelled windows to adapt to.
        target_patients: For each of them, a number that stands for its patient.
        target_guesses: For each of them, the class that the source model takes it for.
    """

    dataset: Dataset
    spec: Spec
    fold: int | None
    train: Part
    validation: Part
    test: Part
    parent: Record | None = None
    target: Windows | None = None
    target_patients: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    target_guesses: np.ndarray | None = None
    target_name: str | None = None
    target_paths: list[str] | None = None

    @property
    def tasks(self) -> tuple[Task, ...]:
        return self.train.tasks


def choose_tasks(config: Config, dataset: Dataset) -> tuple[Task, ...]:
    data, recordings = config.data, dataset.recordings
    main = resolve_task(config.task, recordings, paper_task=data.paper_task, classes=data.classes)
    if not getattr(architecture(config.model["name"]), "multitask", False):
        return (main,)
    second = second_task(data.second_task, recordings)
    return (main,) if second is None or second.name == main.name else (main, second)


def plan_experiment(
    config: Config,
    dataset: Dataset,
    fold: int | None = None,
    *,
    tasks: tuple[Task, ...] | None = None,
    parent: Record | None = None,
) -> Experiment:
    """Splits `dataset` as `config` says: for one of its folds, or once for `None`."""
    tasks = tasks or choose_tasks(config, dataset)
    how = {
        "fold": fold,
        "folds": config.folds,
        "seed": config.seed,
        "validation_share": config.data.validation_share,
        "test_share": config.data.test_share,
    }
    training, testing = windowing(config, training=True), windowing(config)
    whole = Part.whole(dataset, tasks, training)
    if config.split == "windows":
        labelled = np.flatnonzero(whole.main_labels >= 0)
        rows = split_windows(len(labelled), **how)  # type: ignore[arg-type]
        train, validation, test = (whole.select(labelled[part]) for part in rows)
    else:
        split = split_patients(dataset.recordings, tasks[0], **how)  # type: ignore[arg-type]
        seen = split.test & seen_patients(parent, dataset.recordings) if parent else frozenset()
        if seen:
            logger.warning("Not tested, as the first run saw them: %s.", name_some(sorted(seen)))
        train = whole.of_patients(split.train)
        whole = whole if testing == training else Part.whole(dataset, tasks, testing)
        validation, test = whole.of_patients(split.validation), whole.of_patients(split.test - seen)
    _check(config, train, validation)
    return Experiment(
        dataset=dataset,
        spec=spec_of(dataset.preprocessing, whole.windows.n_times, tasks),
        fold=fold,
        train=_hide_labels(train, config.data.labelled_share, config.seed),
        validation=validation,
        test=test,
        parent=parent,
    )


def _check(config: Config, train: Part, validation: Part) -> None:
    remedy = f"Add recordings, or shorten data.window_seconds={config.data.window_seconds:g}."
    classes = np.unique(train.main_labels[train.main_labels >= 0])
    if len(classes) < 2:
        held = (
            f"only one class, {train.tasks[0].classes[classes[0]]}" if len(classes) else "no label"
        )
        raise InputError(f"The training windows of {train.dataset.name} have {held}. {remedy}")
    if not (validation.main_labels >= 0).any():
        raise InputError(f"No validation window of {train.dataset.name} has a label. {remedy}")


def _hide_labels(part: Part, kept_share: float, seed: int) -> Part:
    """Keeps the labels of a share of each class's windows, and at least one."""
    if kept_share == 1:
        return part
    rng, kept = np.random.default_rng(seed), np.zeros(len(part), bool)
    for label in np.unique(part.main_labels[part.main_labels >= 0]):
        rows = rng.permutation(np.flatnonzero(part.main_labels == label))
        kept[rows[: max(round(kept_share * len(rows)), 1)]] = True
    labels = {name: np.where(kept, values, -1) for name, values in part.labels.items()}
    return dataclasses.replace(part, labels=labels)
