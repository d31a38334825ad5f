"""From trained weights to a finished run: calibration, threshold, and only then the test."""

from collections.abc import Sequence
from pathlib import Path

from jaxsz.config import Config
from jaxsz.config.settings import Settings
from jaxsz.evaluation.calibration import Calibration, fit_calibration
from jaxsz.evaluation.summary import summarise
from jaxsz.evaluation.thresholds import choose_threshold, operating_points
from jaxsz.parallel.hosts import is_primary
from jaxsz.parallel.mesh import Tree
from jaxsz.runs import results
from jaxsz.runs.parts import Data
from jaxsz.runs.record import WEIGHTS, Record
from jaxsz.runs.seen import qualified_ids
from jaxsz.runs.weights import write_weights
from jaxsz.training.domains import for_target
from jaxsz.training.experiment import Experiment
from jaxsz.training.scoring import Logits

_VALIDATION_KEYS = ("patients", "window", "event", "vote", "recording", "second_task")


def finish_run(
    folder: Path,
    config: Config,
    experiment: Experiment,
    data: Data,
    weights: Tree,
    members: list[Settings],
    scores: tuple[Logits, Logits],
    undone: Sequence[str | None] = (),
) -> None:
    """Writes the rest of a claimed folder.

    `members` has the candidates of each of `weights`, and `scores` their mean logits of the
    validation and the test windows. `undone` says why any of them is the source's, after `adapt`.
    """
    if not is_primary():
        return
    dataset, parent, validation = experiment.dataset, experiment.parent, experiment.validation
    (logits, test_logits), calibration = scores, Calibration()
    if config.events.calibrate:
        calibration = fit_calibration(logits[experiment.tasks[0].name], validation.main_labels)
    validated = validation.predictions(logits, calibration)
    points = operating_points(validated, config.events) if validated.has_events else []
    threshold, choice = choose_threshold(points, config.events)
    parts = {"train": experiment.train, "validation": validation, "test": experiment.test}
    seen = [
        dataset.recordings[index]
        for part in (experiment.train, validation)
        for index in part.recording_indices
    ]
    fingerprints = {recording.fingerprint for recording in seen if recording.fingerprint}
    record = Record(
        corpus=dataset.name,
        data=results.absolute(data),
        simulated=dataset.simulated,
        montage=dataset.montage,
        preprocessing=dataset.preprocessing,
        n_times=experiment.spec.n_times,
        tasks=experiment.tasks,
        fold=experiment.fold,
        patients={name: part.patients for name, part in parts.items()},
        seen=sorted(qualified_ids(seen).union(parent.seen if parent else ())),
        fingerprints=sorted(fingerprints.union(parent.fingerprints if parent else ())),
        members=members,
        calibration=calibration,
        threshold=threshold,
        operating_points=points,
        adapted_to=experiment.target_name,
        target=experiment.target_paths,
    )
    tested = experiment.test.predictions(test_logits, calibration)
    metrics = results.measure(config, record, dataset, tested, shared=config.split == "windows")
    summary = summarise(validated, config.events, record.threshold, points=points)
    metrics["validation"] = {key: summary[key] for key in _VALIDATION_KEYS if key in summary}
    if experiment.target is not None:
        metrics["adaptation_undone"] = next(filter(None, undone), None)
    write_weights(folder / WEIGHTS, for_target(weights))
    record.write(folder)
    results.write(folder, tested, metrics | {"members": members, "threshold_choice": choice})
