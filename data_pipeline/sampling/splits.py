"""Training, validation and test sets that share no patient."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from data_pipeline.errors import InputError
from data_pipeline.sampling.tasks import Task
from data_pipeline.store.table import StoredRecording

logger = logging.getLogger(__name__)

_PARTS = ("train", "validation", "test")

Holdings = Mapping[str, set[int]]
"""The classes, or the strata, of each patient."""


@dataclass(frozen=True)
class Split:
    """Three sets of patients."""

    train: frozenset[str]
    validation: frozenset[str]
    test: frozenset[str]


def _check(fold: int | None, folds: int, validation_share: float, test_share: float) -> None:
    if fold is not None and not (folds >= 2 and 0 <= fold < folds):
        raise InputError(f"There is no fold {fold} of {folds}. Use two folds or more, from fold 0.")
    if not (validation_share >= 0 and test_share >= 0 and validation_share + test_share < 1):
        raise InputError(
            f"validation_share={validation_share:g} and test_share={test_share:g} leave nothing "
            "to train on. Give shares of 0 or more that sum to less than 1."
        )


def _size(share: float, total: int) -> int:
    return max(round(share * total), 1) if share else 0


def _by_stratum(patients: Iterable[str], strata: Holdings) -> list[str]:
    """Sorts patients by the rarest stratum that each holds, and otherwise keeps their order."""
    counts = Counter(stratum for held in strata.values() for stratum in held)
    return sorted(patients, key=lambda p: min((counts[s], s) for s in strata[p]))


def _draw(
    pool: set[str], size: int, classes: Holdings, strata: Holdings, rng: np.random.Generator
) -> set[str]:
    """Draws patients evenly over the strata: every class if it can, and no class's last holder."""
    if not size:
        return set()
    order = _by_stratum(rng.permutation(sorted(pool)).tolist(), strata)
    places = (np.arange(size) + rng.random()) * len(order) / size
    order = list(dict.fromkeys([order[int(place)] for place in places] + order))
    left = Counter(c for patient in pool for c in classes[patient])
    drawn: set[str] = set()

    def take(candidates: Iterable[str]) -> None:
        for patient in candidates:
            if patient not in drawn and all(left[c] > 1 for c in classes[patient]):
                drawn.add(patient)
                left.subtract(classes[patient])
                return

    for wanted in sorted(left, key=lambda c: (left[c], c)):
        if not any(wanted in classes[patient] for patient in drawn):
            take(patient for patient in order if wanted in classes[patient])
    remaining = iter(order)
    for _ in range(size - len(drawn)):
        take(remaining)
    return drawn


def _fixed_parts(recordings: Sequence[StoredRecording]) -> dict[str, set[str]]:
    """The corpus's own split. A patient named in two parts goes to the later one."""
    parts = {part: {r.patient for r in recordings if r.split == part} for part in _PARTS}
    train, validation, test = parts.values()
    if twice := sorted(train & validation | (train | validation) & test):
        logger.warning("In two of the corpus's splits, so kept in the later: %s.", ", ".join(twice))
    return {"validation": validation - test, "test": test}


def split_patients(
    recordings: Sequence[StoredRecording],
    task: Task,
    *,
    fold: int | None,
    folds: int,
    seed: int,
    validation_share: float = 0.2,
    test_share: float = 0.2,
) -> Split:
    """Splits patients. Those without a label for the task train, unless the corpus places them.

    With a fold, the sorted patients are dealt out in turn as test sets; where classes belong to
    patients, class by class. With `fold=None` the corpus's fixed split holds, and a part that it
    lacks is drawn from its training patients. A drawn part grows past its share if it must to hold
    every class.
    """
    _check(fold, folds, validation_share, test_share)
    classes: dict[str, set[int]] = {recording.patient: set() for recording in recordings}
    for recording in recordings:
        classes[recording.patient] |= task.classes_in(recording)
    labelled = {patient for patient, held in classes.items() if held}
    strata = {
        p: {0} if task.name == "detection" and fold is not None else classes[p] for p in labelled
    }
    if all(r.labels.get("set") in tuple("ZONFS") for r in recordings):
        strata = {r.patient: {ord(r.labels["set"])} for r in recordings if r.patient in labelled}
    present = set().union(*classes.values())
    if len(present) < 2:
        raise InputError(
            f"The task {task.name} needs two classes, and the data has "
            f"{f'only one class, {task.classes[present.pop()]}' if present else 'no labels'}. "
            "Check the annotations, or add recordings of the other class."
        )
    parts: dict[str, set[str]] = {"validation": set(), "test": set()}
    if fold is not None:
        if len(labelled) < folds:
            raise InputError(
                f"{folds} folds need {folds} patients, and the data has {len(labelled)} with "
                "labels. Use fewer folds, add patients, or accept shared ones with split=windows."
            )
        parts["test"] = set(_by_stratum(sorted(labelled), strata)[fold::folds])
    elif labelled - set().union(*(fixed := _fixed_parts(recordings)).values()):
        parts = fixed
    else:
        logger.warning("The corpus's split has no training part here, so patients are split anew.")
    pool = labelled - parts["validation"] - parts["test"]
    total, rng = len(pool), np.random.default_rng([seed, 0 if fold is None else fold + 1])
    for part, share in (("test", test_share), ("validation", validation_share)):
        if share and not parts[part]:
            parts[part] = _draw(pool, _size(share, total), classes, strata, rng)
            pool -= parts[part]
            if not parts[part]:
                raise InputError(
                    f"{len(labelled)} patient(s) with labels are too few to hold some out for "
                    f"{part} and still train on every class. Add patients, or accept shared "
                    "patients with split=windows."
                )
    for part, patients in {"train": pool, **parts}.items():
        held = set().union(*(classes[patient] for patient in patients))
        absent = ", ".join(task.classes[c] for c in sorted(present - held))
        if part == "train" and len(held) < 2:
            raise InputError(
                f"The training patients hold one class: none has {absent}. "
                "Add patients who do, or accept shared patients with split=windows."
            )
        if patients and absent:
            logger.warning("No %s patient has %s.", part, absent)
    train = set(classes) - parts["validation"] - parts["test"]
    return Split(frozenset(train), frozenset(parts["validation"]), frozenset(parts["test"]))


def split_windows(
    n: int,
    *,
    fold: int | None,
    folds: int,
    seed: int,
    validation_share: float = 0.2,
    test_share: float = 0.2,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sorted training, validation and test rows, drawn at random as the papers do.

    Overlapping windows of one seizure then stand on both sides, so scores do not hold on new
    patients.
    """
    _check(fold, folds, validation_share, test_share)
    order = np.random.default_rng(seed).permutation(n)
    test = order[: _size(test_share, n)] if fold is None else order[fold::folds]
    rest = np.random.default_rng([seed, fold or 0, 1]).permutation(np.setdiff1d(order, test))
    size = _size(validation_share, n if fold is None else len(rest))
    if size >= len(rest) or (fold is not None and n < folds):
        raise InputError(
            f"{n} windows are too few to split. Add recordings, or shorten the stride."
        )
    return np.sort(rest[size:]), np.sort(rest[:size]), np.sort(test)
