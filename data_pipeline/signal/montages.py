"""From a file's electrodes to the channels that a model reads."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache

from data_pipeline.errors import InputError
from data_pipeline.files.labels import (
    ELECTRODE,
    MODERN_NAMES,
    Labels,
    lead_of,
    leads_of,
    own_channels,
    plain_label,
    references_of,
)

Terms = tuple[tuple[int, int], ...]
"""A channel as a sum of a file's signals: (index, sign) pairs. Empty for a missing channel."""


def _chains(*chains: str) -> Labels:
    """Expands "A B C" to the pairs A-B and B-C."""
    split = [chain.split() for chain in chains]
    return tuple(f"{c[i]}-{c[i + 1]}" for c in split for i in range(len(c) - 1))


_LEFT_OUTER, _LEFT_INNER = "FP1 F7 T3 T5 O1", "FP1 F3 C3 P3 O1"
_RIGHT_OUTER, _RIGHT_INNER = "FP2 F8 T4 T6 O2", "FP2 F4 C4 P4 O2"
_BANANA = _chains(_LEFT_OUTER, _LEFT_INNER, _RIGHT_INNER, _RIGHT_OUTER, "FZ CZ PZ")

STAND_IN = "*"
"""Ends the name of a channel whose place another pair may take."""

MONTAGES: dict[str, Labels] = {
    "double-banana": _BANANA,
    "tcp": _chains(_LEFT_OUTER, _RIGHT_OUTER, "T3 C3 CZ C4 T4", _LEFT_INNER, _RIGHT_INNER),
    "chbmit": _BANANA + _chains("T5 T3 FT9 FT10 T4 T6"),
    "referential": (
        *("FP1", "FP2", "F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2", "F7"),
        *("F8", "T3", "T4", "T5", "T6", "A1", "A2", "FZ", "CZ", "PZ"),
    ),
    "any": tuple(pair + STAND_IN for pair in _BANANA),
}
_PARTIAL = "part-of-double-banana"
_FEWEST_PAIRS = 4


def _terms(channel: str, labels: Labels) -> Terms:
    wanted, leads = lead_of(channel), leads_of(labels)
    if wanted is None or "+" in wanted.reference:
        names = [plain_label(label) for label in labels]
        return ((names.index(plain_label(channel)), 1),) if plain_label(channel) in names else ()
    # links[a, b] is the signal that gives a minus b, as it is or turned. The first one wins.
    links: dict[tuple[str, str], tuple[int, int]] = {}
    for sign in (1, -1):
        for i, lead in enumerate(leads):
            if lead:
                links.setdefault(lead if sign > 0 else (lead.reference, lead.electrode), (i, sign))
    if wanted in links:
        return (links[wanted],)
    for (first, via), term in links.items():
        if first != wanted.electrode:
            continue
        if wanted.reference == "REF":
            if via in references_of(labels):
                return (term,)
        elif (via, wanted.reference) in links:
            return (term, links[via, wanted.reference])
    return ()


def _position(electrode: str) -> tuple[float, float]:
    """Where an electrode lies on the flattened scalp, in steps of the 10-10 grid from CZ."""
    names = MODERN_NAMES | {"A1": "T9", "A2": "T10", "T1": "FT9", "T2": "FT10"}
    row, column = re.findall(r"(\D+)(Z|\d+)$", names.get(electrode, electrode))[0]
    rows = {"FP": 4, "AF": 3, "F": 2, "FC": 1, "FT": 1, "CP": -1, "TP": -1, "P": -2, "PO": -3}
    number = 0 if column == "Z" else int(column)
    return (number + 1) // 2 * (-1) ** number, (rows | {"O": -4}).get(row, 0)


def _neighbour_pairs(labels: Labels) -> list[str]:
    """A file's own bipolar pairs, then each electrode with the nearest that it can be paired to."""
    own = own_channels(labels)
    pairs = [name for name in own if lead_of(name) and not ELECTRODE.fullmatch(name)]
    single = sorted(filter(ELECTRODE.fullmatch, own), key=lambda e: (-_position(e)[1], e))
    for electrode in single:
        near = sorted(single, key=lambda e: math.dist(_position(e), _position(electrode)))
        for other in near:
            pair = "-".join(sorted((electrode, other), key=single.index))
            if other != electrode and _terms(pair, labels):
                pairs.append(pair)
                break
    return list(dict.fromkeys(pairs))


@lru_cache(maxsize=1024)
def derive(channels: Labels, labels: Labels) -> tuple[tuple[str, Terms], ...]:
    """Finds each channel among a file's signals: as it is, turned, or from two with one reference.

    Returns the name and terms of what fills each place. Where fewer than half of the starred
    channels are found, other pairs of the file take the empty places.
    """
    names = [channel.removesuffix(STAND_IN) for channel in channels]
    found = [(name, _terms(name, labels)) for name in names]
    empty = [i for i, (_, terms) in enumerate(found) if not terms and channels[i] != names[i]]
    if 2 * len(empty) > len(channels):
        used = {frozenset(name.split("-")) for name, terms in found if terms}
        spare = [p for p in _neighbour_pairs(labels) if frozenset(p.split("-")) not in used]
        for i, pair in zip(empty, spare, strict=False):
            found[i] = (pair, _terms(pair, labels))
    return tuple(found)


def fewest_channels(channels: Labels, min_channels: int | None) -> int:
    """How many of `channels` a recording must have: half, unless stated or any pair will do."""
    if min_channels:
        return min(min_channels, len(channels))
    return 1 if channels[0].endswith(STAND_IN) else math.ceil(len(channels) / 2)


def offered_by(files: Sequence[Labels]) -> Callable[[str], bool]:
    """The test of whether a corpus has a channel: at least half of its files must give it."""
    counts = Counter(files)
    return lambda channel: (
        2 * sum(n for labels, n in counts.items() if derive((channel,), labels)[0][1]) >= len(files)
    )


def choose_montage(
    montage: str | Labels, paper_montage: str, has: Callable[[str], bool], own: Labels
) -> tuple[str, Labels]:
    """Resolves a montage setting to a name and channels.

    Args:
        montage: "auto", "own", a key of `MONTAGES`, or channel names.
        paper_montage: What "auto" tries first.
        has: Whether the data has a channel.
        own: The data's own channels.
    """
    if not isinstance(montage, str):
        channels = tuple(montage)
        return next((n for n, known in MONTAGES.items() if known == channels), "custom"), channels
    if montage in MONTAGES:
        return montage, MONTAGES[montage]
    if montage == "auto":
        name, channels = choose_montage(paper_montage or "double-banana", "", has, own)
        starred = channels[0].endswith(STAND_IN)
        if (any if starred else all)(map(has, channels)):
            return name, channels
    elif montage not in ("own", _PARTIAL):
        raise InputError(
            f"There is no montage {montage!r}. Choose from auto, own, {', '.join(MONTAGES)}."
        )
    pairs = tuple(filter(has, _BANANA))
    if montage != "own" and len(pairs) >= _FEWEST_PAIRS:
        return ("double-banana" if pairs == _BANANA else _PARTIAL), pairs
    if shared := tuple(filter(has, own)):
        return "own", shared
    raise InputError(
        f"The recordings have no EEG channel in common among {', '.join(own) or 'their signals'}. "
        "Use recordings of one kind, or set montage=any."
    )
