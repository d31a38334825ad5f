"""Shows a dataset's problems without burying the ones that matter."""

import logging
import re
from collections.abc import Sequence

logger = logging.getLogger(__name__)

SKIPPED = "Skipped"
"""Begins the problem of a file that is not in the dataset."""

UNLABELLED = " is left unlabelled. "
"""Stands between a recording's name and the reason."""

_LISTED_KINDS = 10
_LOSSES_OF_A_KIND = 5
_LONGEST_LIST = 300


class Discreet(str):
    """A problem that quotes annotations, which may name a patient. Only a terminal gets it all."""

    in_full: str


def discreet(stored: str, in_full: str) -> str:
    """`stored`, which `report` and `inspect` show as `in_full`."""
    problem = Discreet(stored)
    problem.in_full = in_full
    return problem


def in_full(problem: str) -> str:
    return getattr(problem, "in_full", problem)


def name_some(names: Sequence[str], shown: int = 5) -> str:
    """The first few names of a list, for a message."""
    rest = f" and {len(names) - shown:,} more" if len(names) > shown else ""
    return ", ".join(names[:shown]) + rest


def brief(problem: str) -> str:
    """A problem for a terminal: each long list in it becomes a few names and a count."""
    parts = re.split(r"(: |\.(?= [A-Z]|$))", in_full(problem))
    return "".join(name_some(p.split(", ")) if len(p) > _LONGEST_LIST else p for p in parts)


def report(problems: Sequence[str]) -> None:
    """Warns of the first problems of each kind and counts the rest. Lost recordings come last."""
    notes: dict[str, list[str]] = {}
    losses: dict[str, list[str]] = {}
    for problem in problems:
        is_loss = f"{SKIPPED} " in problem or "nlabelled" in problem
        (losses if is_loss else notes).setdefault(_kind(problem), []).append(problem)
    for alike in list(notes.values())[:_LISTED_KINDS]:
        _warn(alike, 1)
    if unlisted := sum(map(len, list(notes.values())[_LISTED_KINDS:])):
        logger.warning("%d more problems are listed under `problems` in the results.", unlisted)
    for alike in losses.values():
        _warn(alike, _LOSSES_OF_A_KIND)


def _kind(problem: str) -> str:
    """The first words, once the names of the corpus and the file are gone."""
    if f"{SKIPPED} " in problem:
        return SKIPPED
    text = re.sub(r"^(.*?\.\w+(, line \d+)?: )|[\d.]+", "", problem.rpartition(UNLABELLED)[2])
    return " ".join(text.split(":")[0].split()[: 2 if UNLABELLED in problem else 4])


def _warn(alike: Sequence[str], shown: int) -> None:
    by_reason: dict[str, list[str]] = {}
    for name, is_unlabelled, reason in (in_full(p).rpartition(UNLABELLED) for p in alike):
        by_reason.setdefault(is_unlabelled and reason, []).append(name)
    if len(by_reason) == 1 < len(alike) and "" not in by_reason:
        ((reason, files),) = by_reason.items()
        logger.warning("%s are each left unlabelled. %s", name_some(files), brief(reason))
        return
    *lines, last = map(brief, alike[:shown])
    if rest := alike[shown:]:
        found = (re.match(rf"(?:{SKIPPED} )?(.*?\.\w+)(?:: |{UNLABELLED})", p) for p in rest)
        names = name_some(list(dict.fromkeys(match[1] for match in found if match)), 3)
        last += f" ({len(rest):,} more of this kind{': ' * bool(names)}{names}.)"
    for line in (*lines, last):
        logger.warning("%s", line)
