"""Checks and merges that every reader applies to its seizures."""

import re
from collections.abc import Callable, Iterable

from data_pipeline.corpus import UNTYPED, Event
from data_pipeline.errors import InputError
from data_pipeline.problems import UNLABELLED

MAX_EVENTS = 100_000
MAX_EVENT_SECONDS = 366 * 86_400.0

TUSZ_TYPES = frozenset(
    {"fnsz", "gnsz", "spsz", "cpsz", "absz", "tnsz", "cnsz", "tcsz", "atsz", "mysz"}
)
_UNTYPED_LABELS = frozenset({"", "sz", "seiz", "seizure", "ictal", "yes", "true"})
_BACKGROUND = re.compile(
    r"bckg|background|baseline|normal|none|no|false|art[ei]fact|seizurefree"
    r"|(inter|pre|post)ictal|(no|non|not)(sz|seiz|seizures?|ictal)"
)


def is_background(label: str) -> bool:
    """Whether a label says that its row is no seizure."""
    return bool(_BACKGROUND.fullmatch(re.sub(r"[ _-]", "", label.lower())))


def make_event(onset: float, end: float, label: str, where: str) -> Event:
    """A seizure with a lower-case label, or an error that starts with `where`."""
    if onset < 0:
        raise InputError(
            f"{where}: the seizure starts at {onset:g} s, before its recording. Correct the onset."
        )
    if not round(end - onset, 6) > 0:
        raise InputError(
            f"{where}: the seizure starts at {onset:g} s and ends at {end:g} s. "
            "Give it an end after its onset."
        )
    if end > MAX_EVENT_SECONDS:
        raise InputError(
            f"{where}: the seizure ends after more than a year ({end:g} s). "
            "Give times in seconds from the recording's start."
        )
    label = " ".join(label.lower().split())
    return _span(onset, end, UNTYPED if label in _UNTYPED_LABELS else label)


def merge_events(events: Iterable[Event]) -> tuple[Event, ...]:
    """Sorts events and joins those of one label that overlap."""
    by_label: dict[str, list[Event]] = {}
    for event in sorted(events):
        merged = by_label.setdefault(event.label, [])
        if merged and event.onset < round(merged[-1].end, 6):
            merged[-1] = _span(merged[-1].onset, max(merged[-1].end, event.end), event.label)
        else:
            merged.append(event)
    return tuple(sorted(event for merged in by_label.values() for event in merged))


def tidy_events(events: list[Event], name: str, problems: list[str]) -> tuple[Event, ...]:
    """`merge_events` for sources in which an overlap is a slip that deserves a mention."""
    if len(events) > MAX_EVENTS:
        raise InputError(
            f"{name} has {len(events):,} seizures; the limit is {MAX_EVENTS:,} a recording. "
            "Check its annotations."
        )
    merged = merge_events(events)
    if len(merged) < len(events):
        problems.append(
            f"{name}: {len(events)} annotated seizures repeat or overlap, "
            f"and were merged into {len(merged)}."
        )
    return merged


def events_or_none(
    read: Callable[[], list[Event]], name: str, problems: list[str]
) -> tuple[Event, ...] | None:
    """Leaves a recording with faulty annotations unlabelled, so that the rest can be used."""
    try:
        return tidy_events(read(), name, problems)
    except InputError as error:
        problems.append(f"{name}{UNLABELLED}{error}")
        return None


def _span(onset: float, end: float, label: str) -> Event:
    # Rounding makes an event the same whether its duration or its end was written down.
    return Event(round(onset, 6), round(end - onset, 6), label)
