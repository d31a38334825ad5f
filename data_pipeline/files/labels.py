"""What a signal's label says that it measures."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

Labels = tuple[str, ...]

ELECTRODE = re.compile(r"(FP|AF|FC|FT|CP|TP|PO|[FCTPO])(Z|10|[1-9])|A[12]")
MODERN_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
"""The electrodes that the 10-10 system renamed. Channels here go by the older names."""

_ALIASES = {new: old for old, new in MODERN_NAMES.items()} | {"M1": "A1", "M2": "A2"}
_NOT_EEG = re.compile(
    r"E[CKMO]G|SP?A?O2|PULSE|PLETH|RESP|PHOTIC|STATUS|TRIG|EVENT|MARK|ANNOTATION|VNS"
    r"|^(HR|MK|IBI|BURSTS|SUPPR|DC ?\d+|STI ?\d+)$"
)


class Lead(NamedTuple):
    """What a signal measures: an electrode minus a reference, "REF" where none is named."""

    electrode: str
    reference: str


def plain_label(label: str) -> str:
    """Upper case, without padding or the type prefix: "EEG Fp1." gives "FP1"."""
    label = label.upper().strip(" .\0")
    return re.sub(r"^(EEG|POL)[ _:-]*(?=\w)", "", label)


def lead_of(label: str, zero_is_o: bool = True) -> Lead | None:
    names = [name for name in re.split(r"[-–:_/ .()]+", plain_label(label)) if name]
    if zero_is_o:
        names = [{"01": "O1", "02": "O2"}.get(name, name) for name in names]
    # MNE numbers repeated labels: T8-P8-0, T8-P8-1.
    names = names[:1] + [name for name in names[1:] if not name.isdigit()]
    names = [_ALIASES.get(name, name) for name in names]
    if not names or not ELECTRODE.fullmatch(names[0]) or _NOT_EEG.search(label.upper()):
        return None
    return Lead(names[0], "+".join(names[1:]) or "REF")


@lru_cache(maxsize=1024)
def leads_of(labels: Labels) -> tuple[Lead | None, ...]:
    # 01 is a misspelt O1, unless the channels are simply numbered.
    numbered = any(re.match(r"0[3-9]\b", plain_label(label)) for label in labels)
    return tuple(lead_of(label, zero_is_o=not numbered) for label in labels)


@lru_cache(maxsize=1024)
def references_of(labels: Labels) -> frozenset[str]:
    """The second names that are a common reference, and not the far end of a bipolar pair."""
    uses = Counter(lead.reference for lead in set(leads_of(labels)) if lead)
    common = {name for name, count in uses.items() if count >= 4 or not ELECTRODE.fullmatch(name)}
    return frozenset(uses if set(uses) <= common | {"A1", "A2"} else common)


def eeg_signals(labels: Sequence[str]) -> list[int]:
    """Indices of the scalp electrodes or, if these are few, of whatever may be EEG."""
    scalp = [i for i, lead in enumerate(leads_of(tuple(labels))) if lead]
    names = [plain_label(label) for label in labels]
    possible = [i for i, n in enumerate(names) if re.search(r"\w", n) and not _NOT_EEG.search(n)]
    return scalp if 3 * len(scalp) >= len(possible) or len(scalp) >= 16 else possible


def own_channels(labels: Sequence[str]) -> Labels:
    """A file's EEG channels under their standard names, each once."""
    leads, references = leads_of(tuple(labels)), references_of(tuple(labels))

    def name(i: int) -> str:
        lead = leads[i]
        if lead is None:
            return plain_label(labels[i])
        return lead.electrode if lead.reference in references else "-".join(lead)

    return tuple(dict.fromkeys(name(i) for i in eeg_signals(labels)))


def describe_montage(labels: Sequence[str]) -> str:
    """One of "bipolar", "referential", "mixed" and, without scalp electrodes, "other"."""
    references = references_of(tuple(labels))
    kinds = {lead.reference in references for lead in leads_of(tuple(labels)) if lead}
    if len(kinds) != 1:
        return "mixed" if kinds else "other"
    return "referential" if kinds.pop() else "bipolar"
