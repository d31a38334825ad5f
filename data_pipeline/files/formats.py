"""Which files are recordings, which belong to one, and which only look like one."""

import os
import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from data_pipeline.errors import InputError
from data_pipeline.files.text import read_text

EDF_SUFFIXES = (".edf", ".bdf", ".edf+", ".bdf+", ".rec")
FOLDER_SUFFIXES = (".mff", ".mefd", ".ds")
"""The formats in which a recording is a folder."""

TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".csv_bi", ".tse", ".tse_bi", ".json")

_NO_SIGNAL = frozenset(
    f".{suffix}"
    for suffixes in (
        "seizures lbl lbl_bi md rst html htm xml yaml yml toml ini cfg log pdf rtf doc docx odt",
        "xls xlsx ods ppt pptx png jpg jpeg gif bmp tif tiff svg avi mp4 mov mkv mpg wmv wav nii",
        "py pyc ipynb m r sh bib tex db lnk url old list md5 sha256 f16 evt ann zip tar tgz gz 7z",
    )
    for suffix in suffixes.split()
)
# MNE has readers under these, but for no EEG, or for the header of a file that is listed itself.
_NOT_EEG = {
    ".txt",
    ".asc",
    ".hdr",
    ".snirf",
    ".bin",
    ".dap",
    ".rs3",
    ".cef",
    ".cdt.dpa",
    ".cdt.cef",
}
_COMPANIONS = {
    ".vhdr": (".eeg", ".dat", ".vmrk"),
    ".ahdr": (".eeg", ".dat", ".amrk"),
    ".set": (".fdt",),
    ".lay": (".dat",),
    ".eeg": (".21e", ".log", ".pnt", ".cmt", ".11d", ".bft", ".cn2", ".cn3", ".egf", ".vf2"),
    ".data": (".head",),
    ".dat": (".dap", ".rs3", ".cef", ".ceo"),
    ".cdt": (".cdt.dpa", ".cdt.dpo", ".cdt.cef", ".cdt.ceo"),
}
_VENDORS = re.compile(
    r"\.(e|erd|trc|vwr|eeg|fdt|xdf|nwb|ncs|ns\d|mef|medd?|sig|smrx?|acq|eas|ebm|mefd|easy|arc)$"
    r"|\.([eb]df|vhdr|set)\.(gz|bz2|xz|zip|7z|part|partial|crdownload)$",
    re.I,
)
_SMALLEST_BINARY, _SMALLEST_TEXT = 4096, 2**20


@cache
def mne_suffixes() -> tuple[str, ...]:
    """What `mne.io.read_raw` takes, from the installed MNE's own table."""
    from mne.io import _read_raw

    table = getattr(_read_raw, "_get_supported", lambda: (".vhdr", ".set", ".fif", ".fif.gz"))
    return tuple(sorted(set(table()) - _NOT_EEG - set(EDF_SUFFIXES)))


def suffix_of(name: str) -> str:
    """In lower case, and both parts of `.fif.gz`."""
    name = name.lower()
    return ".fif.gz" if name.endswith(".fif.gz") else os.path.splitext(name)[1]  # noqa: PTH122


def stem_of(name: str) -> str:
    """In lower case, with its folders."""
    return name.lower().removesuffix(suffix_of(name))


def shorter_stems(name: str) -> list[str]:
    """The stems of the files that this one may be named after, the longest last."""
    cuts = re.compile(r"[._ -]").finditer(name.lower(), name.rfind("/") + 2)
    return [cut.string[: cut.start()] for cut in cuts]


def has_reader(name: str) -> bool:
    """By its suffix. MNE is slow to import, and is not asked about the usual ones."""
    suffix = suffix_of(name)
    if suffix in EDF_SUFFIXES:
        return True
    return (
        suffix not in (*TEXT_SUFFIXES, "") and suffix not in _NO_SIGNAL and suffix in mne_suffixes()
    )


def header_lines(path: Path, section: str) -> list[tuple[str, str]]:
    """The keys and values in a section of a header of BrainVision or Persyst."""
    try:
        text = read_text(path, [])
    except InputError:  # Opening the recording reports this.
        return []
    found = re.search(rf"^\[{section}\] *$(.*?)(?=^\[\w[\w ]*\] *$|\Z)", text, re.I | re.M | re.S)
    lines = (line.partition("=") for line in (found[1] if found else "").splitlines())
    return [
        (key.strip(), value.strip()) for key, _, value in lines if key[:1] not in ("", ";", "#")
    ]


def named_files(path: Path) -> list[str]:
    """The data and marker files that a header names."""
    section = {".vhdr": "Common Infos", ".ahdr": "Common Infos", ".lay": "FileInfo"}
    if not (name := section.get(suffix_of(path.name))):
        return []
    return [
        re.split(r"[\\/]", value.strip('"'))[-1]
        for key, value in header_lines(path, name)
        if key.lower() in ("datafile", "markerfile", "file")
    ]


def companions(path: Path) -> list[str]:
    """The names of the files that may hold a recording's samples, header or marks."""
    endings = _COMPANIONS.get(suffix_of(path.name), ())
    return [path.stem + ending for ending in endings] + named_files(path)


def owner_of(path: Path) -> Path | None:
    """The recording of the same name that a file is only a part of."""
    for header, endings in _COMPANIONS.items():
        if suffix_of(path.name) in endings and path.with_suffix(header).exists():
            return path.with_suffix(header)
    return _commented(path)


def _commented(path: Path) -> Path | None:
    """Persyst keeps its comments on another system's recording in a `.lay` of their own."""
    names = named_files(path) if suffix_of(path.name) == ".lay" else []
    others = (name for name in names if suffix_of(name) != ".dat")
    return next(
        (path.with_name(name) for name in others if has_reader(name) or is_foreign(name)), None
    )


def _holds_signal(path: Path) -> bool:
    """Looks into the files whose suffix says little."""
    try:
        match suffix_of(path.name):
            case ".rec":  # EDF's first suffix, and that of TUH's oldest annotations.
                return first_bytes(path, 8) == b"0       "
            case ".data":
                return path.with_suffix(".head").exists()
            case ".dat":
                is_bci2000 = first_bytes(path, 9) in (b"BCI2000V=", b"HeaderLen")
                return is_bci2000 or path.with_suffix(".dap").exists()
            case ".mat":
                from scipy.io import whosmat

                return ("data", (1, 1), "struct") in whosmat(path)
            case ".lay":
                return not _commented(path)
    except Exception:  # SciPy raises nearly any type for what is no MATLAB file.
        return False
    return True


def _is_of_annotations(path: Path) -> bool:
    """EDF+ lets a reader's marks stand in a file of their own, with no other signal."""
    try:
        return bool(re.fullmatch(rb"1 +[EB]DF Annotations ", first_bytes(path, 272)[252:]))
    except OSError:
        return False


def first_bytes(path: Path, count: int) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


def later_parts(paths: Iterable[Path]) -> set[Path]:
    """The FIF files among these that another one continues into, and reads with itself."""
    fifs = [path for path in paths if suffix_of(path.name) in (".fif", ".fif.gz")]
    folders = {p.parent for p in fifs if re.search(r"-\d+\.fif|split-\d", p.name, re.I)}
    later: set[Path] = set()
    for path in sorted(fifs, key=lambda path: (len(path.name), path.name)):
        if path.parent in folders and path.resolve() not in later:
            import mne

            try:
                names = mne.io.read_raw_fif(path, verbose="error").filenames
            except Exception:  # Opening the recording reports this.
                continue
            later |= {Path(name).resolve() for name in names[1:]}
    return {path for path in fifs if path.resolve() in later}


def sort_files(root: Path, names: Iterable[str]) -> tuple[list[str], list[str]]:
    """The recordings among a folder's files, each once, and the files that belong to none."""
    names = list(names)
    readable = {name: root / name for name in names if has_reader(name)}
    signals = {name: path for name, path in readable.items() if _holds_signal(path)}
    stems = {stem_of(name) for name in signals}
    for name in [name for name in signals if not stems.isdisjoint(shorter_stems(name)[:-1])]:
        if _is_of_annotations(signals[name]):
            del signals[name]
    taken = {str(path).lower() for path in later_parts(signals.values())}
    for path in signals.values():
        taken |= {f"{path.parent}{os.sep}{name}".lower() for name in companions(path)}
    free = [name for name in names if str(root / name).lower() not in taken] if taken else names
    return [n for n in free if n in signals], [n for n in free if n not in signals]


def is_foreign(name: str) -> bool:
    """Whether a file's suffix is that of a recording which cannot be read as it is."""
    return bool(_VENDORS.search(name))


def advice(name: str) -> str:
    """What makes a file readable that has no reader."""
    if re.search(r"\.(gz|bz2|xz|zip|7z)$", name, re.I):
        return "Unpack it."
    if re.search(r"\.(part|partial|crdownload)$", name, re.I):
        return "Finish the download."
    if suffix_of(name) in (".dat", ".data"):
        return "Put its header beside it, or export it as EDF+."
    if suffix_of(name) == ".fdt":
        return "Put its .set beside it."
    return "Export it as EDF+ from the program that wrote it."


def may_be_recording(path: Path) -> bool:
    """Whether a file of no known kind is large enough to be one."""
    suffix = suffix_of(path.name)
    if suffix in (*_NO_SIGNAL, *EDF_SUFFIXES, ".lay", ".mrk", ".vmrk") or re.search(
        r"^(licen[cs]e|readme|changes)|_probabilities", path.name, re.I
    ):
        return False
    smallest = _SMALLEST_TEXT if suffix in TEXT_SUFFIXES else _SMALLEST_BINARY
    return path.is_file() and path.stat().st_size >= smallest
