"""What a signal's label says that it measures."""

import re
import unicodedata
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
    r"|\b(EDA|GSR|HRV|BVP|PPG|TEMP|TEMPERATURE|SKIN|HEART|SNORE|(AIR)?FLOW|THORAX|ABDOMEN|CHIN)\b"
    r"|\b(ET)?CO2\b|\b(ACC(EL)?|GYR(O)?)[ _-]?[XYZ]\b|BATTERY|IMPEDANCE"
)
# What amplifiers put around an electrode's name: the input before it, a band or a unit after it.
_INPUT = re.compile(r"^(\[\w+\]|SENSOR-\w+:|CH(AN(NEL)?)? ?\d+[ :_]|\d+[:.)]) *(EEG[ _:-]*)?")
_REMARK = re.compile(r" *[(\[] ?([\d.]+ ?([-–]|HZ|$)|[UM\u039c]V\b).*| EEG$")
_HIGHEST_NUMBER = {"A": 2, "O": 2, "FP": 2, "C": 6}
_NO_SINGLE_ELECTRODE = re.compile(r"AVERAGE|AVG|MEAN|LINKED|BETWEEN|NEAR|ERIOR|ADJACENT|NEXT|CMS")

CONTACT = "\x01"
"""Begins the label of a signal that is no 10-20 electrode, whatever its name."""

_IMPLANTED = re.compile(rf"{CONTACT}|(ECOG|SEEG|IEEG|DBS)(\b|_)", re.I)


class Lead(NamedTuple):
    """What a signal measures: an electrode minus a reference, "REF" where none is named."""

    electrode: str
    reference: str


def plain_label(label: str) -> str:
    """Upper case, without padding or the type prefix: "EEG Fp1." gives "FP1"."""
    label = label.upper().strip(" .\0" + CONTACT)
    return re.sub(r"^(EEG|POL)[ _:-]*(?=\w)", "", label)


def _names(label: str) -> list[str]:
    bare = _REMARK.sub("", _INPUT.sub("", plain_label(label)))
    return [name for name in re.split(r"[-–:_/ .()]+", bare) if name]


@lru_cache(maxsize=4096)
def lead_of(label: str, zero_is_o: bool = True) -> Lead | None:
    """What one label measures, if it names an electrode. `leads_of` heeds the other labels too."""
    names = [] if label.startswith(CONTACT) else _names(label)
    if zero_is_o:
        names = [{"01": "O1", "02": "O2"}.get(name, name) for name in names]
    # MNE numbers repeated labels: T8-P8-0, T8-P8-1.
    names = names[:1] + [name for name in names[1:] if not name.isdigit()]
    names = [_ALIASES.get(name, name) for name in names]
    if not names or not ELECTRODE.fullmatch(names[0]) or _NOT_EEG.search(label.upper()):
        return None
    return Lead(names[0], "+".join(names[1:]) or "REF")


@lru_cache(maxsize=256)
def electrode_in(reference: str) -> str:
    """The one electrode that words such as "placed on Cz" name; else empty."""
    reference = unicodedata.normalize("NFKC", reference)
    words = re.findall(r"[A-Z]+\d*", re.split(r"GROUND|GND", reference.upper())[0])
    named = {_ALIASES.get(word, word) for word in words}
    named = set(filter(ELECTRODE.fullmatch, named))
    return (
        named.pop()
        if len(named) == 1 and not _NO_SINGLE_ELECTRODE.search(reference.upper())
        else ""
    )


def _numbered(labels: Labels) -> dict[str, dict[int, int]]:
    """By the letters of names such as LAT4: each signal's number."""
    series: dict[str, dict[int, int]] = {}
    for i, label in enumerate(labels):
        if match := re.fullmatch(r"([A-Z']+)(\d{1,3})", "".join(_names(label)[:1])):
            series.setdefault(match[1], {})[i] = int(match[2])
    return series


@lru_cache(maxsize=1024)
def contacts_among(labels: Labels) -> frozenset[int]:
    """The signals that are named like electrodes, but are counted off as no scalp's are.

    A cap of BioSemi's runs from A1 to A32, and a grid may have F1, F2, F3 and no midline.
    """
    has_midline = any(lead.electrode.endswith("Z") for lead in map(lead_of, labels) if lead)
    found = {}
    for letters, numbers in _numbered(labels).items():
        if letters in ("A", "M") or ELECTRODE.fullmatch(f"{letters}1"):
            firsts = [_HIGHEST_NUMBER.get(letters, 10) + 1, *([] if has_midline else [1, 2])]
            if any({n, n + 1, n + 2} <= set(numbers.values()) for n in firsts):
                found[letters] = numbers
    if set(found) == {"T"} and max(found["T"].values()) <= 10:  # T1 to T6 are all on the scalp.
        return frozenset()
    return frozenset(i for numbers in found.values() for i in numbers)


def implanted(labels: Labels) -> list[int]:
    """The contacts, and the signals that are numbered as along a shaft or a grid."""
    shafts = [
        numbers
        for letters, numbers in _numbered(labels).items()
        if {1, 2, 3, 4} <= set(numbers.values()) and re.match("[LR]..?.?$|.+'$|G(RID)?$", letters)
    ]
    marked = {i for i, label in enumerate(labels) if _IMPLANTED.match(label)}
    found = marked.union(contacts_among(labels), *shafts)
    return [i for i in sorted(found) if not _NOT_EEG.search(plain_label(labels[i]))]


@lru_cache(maxsize=1024)
def leads_of(labels: Labels) -> tuple[Lead | None, ...]:
    """What each of a file's signals measures, where that is a scalp electrode."""
    # 01 is a misspelt O1, unless the channels are simply numbered.
    numbered = any(re.match(r"0[3-9]\b", plain_label(label)) for label in labels)
    contacts = contacts_among(labels)
    return tuple(
        None if i in contacts else lead_of(label, not numbered) for i, label in enumerate(labels)
    )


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
