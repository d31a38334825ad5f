"""Trains one run."""

import logging
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from data_pipeline.errors import InputError
from data_pipeline.store.dataset import Dataset
from jaxsz.config import Config, configure
from jaxsz.config.settings import BASELINE, Settings, candidate_settings
from jaxsz.parallel.compilation import keep_compiled_programs
from jaxsz.parallel.hosts import is_primary
from jaxsz.parallel.mesh import Tree
from jaxsz.recipes import Recipe, load_recipe
from jaxsz.runs import record
from jaxsz.runs.files import open_folder, write_whole
from jaxsz.runs.parts import Data, open_data
from jaxsz.runs.run import Run
from jaxsz.runs.scorers import build_baseline, load_windows, map_batches
from jaxsz.training.experiment import Experiment, plan_experiment
from jaxsz.training.finishing import finish_run
from jaxsz.training.folders import claim, describe_data, digest
from jaxsz.training.length import announce_length, total_steps
from jaxsz.training.loop import fit
from jaxsz.training.population import take
from jaxsz.training.scoring import discard_blocks, score_networks
from jaxsz.training.standings import Standing
from jaxsz.training.starting import starting_weights

logger = logging.getLogger(__name__)


def train(
    recipe: Recipe,
    data: Data,
    out: str | PathLike[str],
    settings: Mapping[str, Any] | None = None,
) -> Run:
    """Trains a model and scores it on patients that it has not seen. Call it again to resume.

    Args:
        recipe: The name of a built-in recipe, or a TOML file.
        data: A corpus, store or TFDS folder, or a list of them.
        out: The run's folder.
        settings: Changes to the recipe, such as `{"train.steps": 200}`.
    """
    config = load_recipe(recipe, settings)
    folder = open_folder(out)
    dataset, parent = open_inputs(config, data)
    experiment = plan_experiment(config, dataset, parent=parent.record if parent else None)
    train_run(config, experiment, data, folder, parent)
    return Run(folder)


def open_inputs(config: Config, data: Data) -> tuple[Dataset, Run | None]:
    """The data, and the run that `train.init` names, whose channels `montage=auto` then takes."""
    keep_compiled_programs()
    parent = Run(config.train.init) if config.train.init else None
    like = parent.record.preprocessing if parent and config.montage == "auto" else None
    return open_data(data, config, like), parent


def origin_of(kind: str, dataset: Dataset, parent: Run | None) -> dict[str, str]:
    """What a job depends on beside its settings."""
    origin = {"kind": kind, "data": describe_data(dataset)}
    if parent:
        origin["first run"] = digest((parent.path / record.WEIGHTS).read_bytes())
    return origin


def train_run(
    config: Config,
    experiment: Experiment,
    data: Data,
    folder: Path,
    parent: Run | None = None,
    *,
    origin: Mapping[str, str] | None = None,
    members: Sequence[Settings] | None = None,
) -> None:
    """Trains `members`, by default the candidates of `config`, and finishes the run in `folder`."""
    origin = dict(origin or origin_of("run", experiment.dataset, parent))
    if experiment.fold is not None:
        origin["fold"] = str(experiment.fold)
    members = list(members or candidate_settings(config))
    trials = [configure(config, member) for member in members]
    is_baseline = config.model["name"] == BASELINE
    # Before the folder is claimed, so that settings which the model refuses leave no trace.
    if is_baseline:
        build_baseline(config, experiment.spec)
    elif not (folder / record.METRICS).exists():
        weights = starting_weights(trials, experiment, parent)
    with claim(folder, config, origin) as finished:
        if finished:
            logger.info("%s is finished already, and stays as it is.", folder)
            return
        _announce(config, experiment)
        undone = []
        if is_baseline:
            weights = _fit_baseline(config, experiment, folder)
        else:
            fitted = fit(trials, experiment, weights, folder)
            kept = choose_members(config, members, fitted.standings)
            weights, members = take(fitted.weights, kept), [members[index] for index in kept]
            undone = [fitted.undone[index] for index in kept]
        scores = score_networks(folder, config, experiment, weights).mean_of(range(len(members)))
        finish_run(folder, config, experiment, data, weights, members, scores, undone)
        discard_blocks(folder)


def _announce(config: Config, experiment: Experiment) -> None:
    dataset, parts = experiment.dataset, (experiment.train, experiment.validation, experiment.test)
    logger.info(
        "%s%s on %s%s: task %s, montage %s, %s %s to train, validate and test.",
        "" if experiment.fold is None else f"Fold {experiment.fold + 1} of {config.folds}, ",
        config.recipe or config.model["name"],
        dataset.name,
        " (simulated)" if dataset.simulated else "",
        experiment.tasks[0].name,
        dataset.montage,
        "/".join(str(len(p if config.split == "windows" else p.patients)) for p in parts),
        config.split if dataset.has_patient_ids or config.split == "windows" else "recordings",
    )
    announce_length(config, experiment)


def choose_members(
    config: Config, members: Sequence[Settings], standings: Sequence[Standing]
) -> list[int]:
    """The candidate that did best on the validation patients, or all for an ensemble."""
    usable = [index for index, standing in enumerate(standings) if standing.usable]
    if not usable:
        raise InputError(
            f"The loss turned NaN or infinite by step {standings[0].history[-1]['step']}. The "
            f"history and any earlier checkpoint are kept. Lower train.learning_rate="
            f"{config.train.learning_rate:g} or set train.clip_norm=1, and choose a new --out."
        )
    for index in sorted(set(range(len(members))) - set(usable)):
        logger.warning("The candidate %s diverged, and is left out.", members[index])
    if config.train.keep == "ensemble":
        return usable
    best = min(usable, key=lambda index: standings[index].rank)
    if len(members) > 1:
        logger.info("Best on the validation patients: %s.", members[best])
    return [best]


def _fit_baseline(config: Config, experiment: Experiment, folder: Path) -> Tree:
    baseline = build_baseline(config, experiment.spec)
    sample = experiment.train.balanced_sample(
        total_steps(config, experiment) * config.train.batch_size, config.seed
    )
    load = load_windows(sample.windows)
    features = map_batches(lambda batch: baseline.features(**batch), load, len(sample), "Features")
    if is_primary():
        write_whole(folder / record.HISTORY, "")
    return baseline.fit(features, sample.main_labels, config.seed)
