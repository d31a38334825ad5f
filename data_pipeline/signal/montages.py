"""From a file's electrodes to the channels that a model reads."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache

from data_pipeline.errors import InputError
from data_pipeline.files.labels import (
    CONTACT,
    ELECTRODE,
    MODERN_NAMES,
    Labels,
    eeg_signals,
    implanted,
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


def _by_name(channel: str, labels: Labels) -> Terms:
    name = plain_label(channel)
    return next((((i, 1),) for i, label in enumerate(labels) if plain_label(label) == name), ())


def _terms(channel: str, labels: Labels) -> Terms:
    wanted, leads = lead_of(channel), leads_of(labels)
    if wanted is None or "+" in wanted.reference:
        return _by_name(channel, labels)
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
    own = own_channels(
        [label for label, lead in zip(labels, leads_of(labels), strict=True) if lead]
    )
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
    # A contact is found by its name, but never for a montage of the scalp.
    if channels not in MONTAGES.values() and not set(channels) <= set(_BANANA):
        found = [(name, terms or _by_name(name, labels)) for name, terms in found]
    empty = [i for i, (_, terms) in enumerate(found) if not terms and channels[i] != names[i]]
    if 2 * len(empty) > len(channels):
        used = {frozenset(name.split("-")) for name, terms in found if terms}
        spare = [p for p in _neighbour_pairs(labels) if frozenset(p.split("-")) not in used]
        for i, pair in zip(empty, spare, strict=False):
            found[i] = (pair, _terms(pair, labels))
    return tuple(found)


def unused(channels: Labels, labels: Labels) -> list[int]:
    """The signals that no channel draws on, but for repeats of one that is drawn on."""
    used = {index for _, terms in derive(channels, labels) for index, _ in terms}
    names = {labels[index] for index in used}
    return [i for i, label in enumerate(labels) if re.search(r"\w", label) and label not in names]


def unused_names(channels: Labels, files: Sequence[Labels]) -> Counter[str]:
    """How many of the files have each signal that no channel draws on."""
    names: Counter[str] = Counter()
    for labels, count in Counter(files).items():
        for name in dict.fromkeys(
            labels[i].removeprefix(CONTACT) for i in unused(channels, labels)
        ):
            names[name] += count
    return names


@lru_cache(maxsize=1024)
def left_out(channels: Labels, labels: Labels, montage: str = "") -> tuple[str, ...]:
    """A sentence, if EEG is dropped that a user would not expect to lose.

    A scalp montage is expected to pass over the ears, the heart and spare inputs, and a list of
    channels over all others.
    """
    if montage == "custom":
        return ()
    leads = leads_of(labels)
    eeg = {i for i in eeg_signals(labels) if montage == "own" or not leads[i]}
    eeg.update(implanted(labels))
    names = [labels[i].removeprefix(CONTACT) for i in unused(channels, labels) if i in eeg]
    advice = " To keep them, list every wanted channel, as in montage=A,B." if montage else ""
    return (f"Not in the montage, so not used: {', '.join(names)}.{advice}",) if names else ()


def remedy(channels: Labels, labels: Labels, found: int) -> str:
    """What makes a recording usable that gives only `found` of the channels."""
    if not eeg_signals(labels):
        return "None of them is usable as EEG."
    if found:
        return f"Choose another montage, or set data.min_channels={found}."
    if any(terms for _, terms in derive(MONTAGES["any"], labels)):
        return "Prepare or train with montage=any or montage=own."
    is_contacts = any(label.startswith(CONTACT) for label in labels)
    kind = "contacts (ECoG, SEEG or a numbered cap)" if is_contacts else "channels"
    return f"These {kind} give no pair of 10-20 names. Prepare or train with montage=own."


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


def own_of_all(files: Sequence[Labels]) -> Labels:
    """The EEG channels of any of the files, those of the commonest kind first."""
    kinds = Counter(files).most_common()
    return tuple(dict.fromkeys(name for labels, _ in kinds for name in own_channels(labels)))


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
        "Use recordings of one kind, such as one patient's"
        + (", or set montage=any." if any(leads_of(own)) else ".")
    )
