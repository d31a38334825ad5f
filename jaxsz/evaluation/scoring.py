"""SzCORE's event and sample scores (Dan et al. 2024), on its `timescoring` package."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring, SampleScoring

from jaxsz.evaluation.windows import Metrics, mean_of_defined, ratio

DAY = 86_400
RULES = EventScoring.Parameters()


class Span(Protocol):
    @property
    def onset(self) -> float: ...
    @property
    def end(self) -> float: ...


@dataclass(frozen=True)
class Counts:
    """Hits and false alarms, in events or in seconds. Counts of recordings add up.

    Attributes:
        background: The seconds outside seizures.
        flagged: Those of them that lie in a detection.
    """

    true: int = 0
    hits: int = 0
    false: int = 0
    seconds: float = 0.0
    delays: tuple[float, ...] = ()
    background: int = 0
    flagged: int = 0

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(*(mine + vars(other)[name] for name, mine in vars(self).items()))

    def scores(self) -> Metrics:
        return {
            "sensitivity": ratio(self.hits, self.true),
            "precision": ratio(self.hits, self.hits + self.false),
            "f1": ratio(2 * self.hits, self.hits + self.false + self.true),
            "false_alarms_per_day": ratio(self.false * DAY, self.seconds),
        }


def count_events(reference: Iterable[Span], hypothesis: Iterable[Span], seconds: float) -> Counts:
    """Counts one recording's events.

    A delay is a hit's first detection minus its true onset. A seizure that is under way when the
    recording begins has none.
    """
    return event_counter(reference, seconds)(hypothesis)


def event_counter(reference: Iterable[Span], seconds: float) -> Callable[[Iterable[Span]], Counts]:
    """`count_events` for several hypotheses of one recording."""
    if seconds < 1:
        return lambda _: Counts()
    return partial(_count_events, _by_second(reference, seconds), seconds)


def _count_events(true: Annotation, seconds: float, hypothesis: Iterable[Span]) -> Counts:
    detected = _by_second(hypothesis, seconds)
    scored = EventScoring(true, detected, RULES)
    delays = []
    for onset, end in scored.ref.events:
        low, high = onset - RULES.toleranceStart, end + RULES.toleranceEnd
        found = [start for start, stop in scored.hyp.events if stop > low and start < high]
        if found and onset > 0:
            delays.append(float(max(found[0], low) - onset))
    outside = int((~true.mask).sum()), int((detected.mask & ~true.mask).sum())
    return Counts(scored.refTrue, scored.tp, scored.fp, int(seconds), tuple(delays), *outside)


def count_samples(reference: Iterable[Span], hypothesis: Iterable[Span], seconds: float) -> Counts:
    if seconds < 1:
        return Counts()
    scored = SampleScoring(_by_second(reference, seconds), _by_second(hypothesis, seconds))
    return Counts(int(scored.refTrue), int(scored.tp), int(scored.fp), int(seconds))


def sum_by_patient(counts: Iterable[tuple[str, Counts]]) -> dict[str, Counts]:
    totals: dict[str, Counts] = defaultdict(Counts)
    for patient, recording in counts:
        totals[patient] += recording
    return dict(totals)


def average_patients(patients: Iterable[Counts]) -> Metrics:
    """Each score's mean over the patients for whom it is defined, and the totals behind it."""
    patients = list(patients)
    each, total = [counts.scores() for counts in patients], sum(patients, Counts())
    return {
        **{key: mean_of_defined(scores[key] for scores in each) for key in total.scores()},
        "onset_delay": float(np.median(total.delays)) if total.delays else None,
        "true": total.true,
        "hits": total.hits,
        "false_alarms": total.false,
        "hours": total.seconds / 3600,
        "background_hours": total.background / 3600,
        "time_flagged": ratio(total.flagged, total.background),
    }


def _by_second(events: Iterable[Span], seconds: float) -> Annotation:
    """The runs of a 1 Hz mask, as SzCORE's evaluator makes: sorted, and merged where they touch."""
    spans: list[tuple[int, int]] = []
    for onset, end in sorted((max(int(e.onset), 0), min(int(e.end), int(seconds))) for e in events):
        if spans and onset <= spans[-1][1]:
            spans[-1] = spans[-1][0], max(end, spans[-1][1])
        elif onset < end:
            spans.append((onset, end))
    return Annotation(spans, 1, int(seconds))
