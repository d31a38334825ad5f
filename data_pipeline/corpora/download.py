"""Fetches the open corpora into the layouts that their readers expect."""

import hashlib
import logging
import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import requests
from tqdm import tqdm

from data_pipeline.corpora.transfer import Source
from data_pipeline.errors import InputError
from data_pipeline.places import local

__all__ = ["SOURCES", "download"]

logger = logging.getLogger(__name__)

_PHYSIONET = "https://physionet.org/files"
_OPEN_MIRROR = "https://physionet-open.s3.amazonaws.com"  # PhysioNet's own, and much faster.

SOURCES = {
    "chbmit": f"{_PHYSIONET}/chbmit/1.0.0",
    "siena": f"{_PHYSIONET}/siena-scalp-eeg/1.0.0",
    "bonn": "https://www.ukbonn.de/site/assets/files",
}

_CREDITS = {
    "chbmit": "Shoeb (2009) and PhysioNet; the licence is ODC-By 1.0",
    "siena": "Detti et al. (2020) and PhysioNet; the licence is CC BY 4.0",
    "bonn": "Andrzejak et al. (2001)",
}
_TUSZ = (
    "TUSZ is free, but needs a signed agreement, so jaxsz cannot fetch it. Apply with the form at "
    "https://isip.piconepress.com/projects/nedc/html/tuh_eeg/, copy the corpus with the rsync "
    "command that you are sent, and give that folder to `jaxsz inspect` or as --data."
)
_BONN_ARCHIVES = {
    "Z": "21874/z.zip",
    "O": "21872/o.zip",
    "N": "21871/n.zip",
    "F": "21870/f.zip",
    "S": "21875/s.zip",
}
_BONN_SEGMENTS = 100
_MAX_SEGMENT_BYTES = 2**20
_CHECKSUMS = "SHA256SUMS.txt"
_MAX_CHECKSUMS_BYTES = 2**24
# No part starts with a dot or holds a backslash or a colon, so no name leaves the folder.
_CHECKSUM_LINE = re.compile(r"([0-9a-f]{64}) [ *]?(?:\./)?((?:\w[\w.+-]*/)*\w[\w.+-]*)", re.ASCII)


def download(
    corpus: str, folder: Path, patients: Sequence[str] | None = None, *, mirror: str | None = None
) -> None:
    """Downloads a corpus. Called again, it keeps what is whole and goes on with the rest.

    Args:
        corpus: "chbmit", "siena" or "bonn".
        folder: Where the files go. Nothing is written outside it.
        patients: Such as `["chb01", "chb08"]`, or their numbers. By default all.
        mirror: An address that holds the same files as the corpus's own in `SOURCES`, and is
            the only one asked. By default PhysioNet's open mirror is asked before PhysioNet.

    Raises:
        InputError: The corpus or a patient is unknown, the source fails, or the disk does.
    """
    name = re.sub(r"[-_ ]", "", corpus.lower())
    if name == "tusz":
        raise InputError(_TUSZ)
    if name not in SOURCES:
        raise InputError(f"There is no corpus {corpus!r}. Choose {', '.join(SOURCES)} or tusz.")
    if name == "bonn" and patients:
        raise InputError("Bonn does not say whose segment is whose. Leave out the patients.")
    if mirror is not None and not re.match("https?://", mirror):
        raise InputError(f"The mirror {mirror!r} is no web address. Start it with https://.")
    folder, addresses = local(folder), [(mirror or SOURCES[name]).rstrip("/")]
    if not mirror and addresses[0].startswith(_PHYSIONET):
        addresses.insert(0, addresses[0].replace(_PHYSIONET, _OPEN_MIRROR))
    try:
        with requests.Session() as session:
            source = Source(session, addresses, folder)
            if name == "bonn":
                _download_bonn(source)
            else:
                _download_physionet(source, [patients] if isinstance(patients, str) else patients)
    except OSError as error:
        raise InputError(
            f"{error.filename or folder} cannot be written: {error.strerror}. "
            "Make room or choose another folder; what has arrived is kept."
        ) from error
    logger.info("%s is in %s. If you publish results on it, cite %s.", name, folder, _CREDITS[name])


def _download_physionet(source: Source, patients: Sequence[str] | None) -> None:
    checksums = _read_checksums(source)
    chosen = _choose(patients or (), {name.split("/")[0] for name in checksums if "/" in name})
    names = [name for name in checksums if "/" not in name or name.split("/")[0] in chosen]
    # With the annotations first, whatever has arrived can already be used.
    names.sort(key=lambda name: (name.endswith(".edf"), name))
    source.check_room_for([name for name in names if not (source.folder / name).exists()])
    for name in tqdm(names, "Downloading", unit="file", delay=1, disable=None):
        _fetch_checked(source, name, checksums[name])


def _read_checksums(source: Source) -> dict[str, str]:
    partial = source.place(f"{_CHECKSUMS}.part")
    partial.unlink(missing_ok=True)  # Nothing could check a resumed one.
    address = source.fetch(_CHECKSUMS, partial)
    with partial.open(encoding="ascii", errors="replace") as file:
        lines = re.split(r"\s*\n\s*", file.read(_MAX_CHECKSUMS_BYTES).strip())
    partial.unlink()
    checksums = {}
    for line in lines:
        if not (match := _CHECKSUM_LINE.fullmatch(line)):
            raise InputError(
                f"{address} holds {line[:100]!r}, which is not a checksum and "
                "a plain file name. Check the address, and whether the network wants a login."
            )
        checksums[match[2]] = match[1]
    return checksums


def _choose(patients: Sequence[str], known: set[str]) -> set[str]:
    spellings = {name.lower(): name for name in known}
    spellings |= {re.sub(r"^\D+0*", "", name): name for name in known}
    chosen = set()
    for typed in " ".join(map(str, patients)).replace(",", " ").split():
        if (key := typed.lower().lstrip("0")) not in spellings:
            raise InputError(
                f"The corpus has no patient {typed!r}. Choose from {', '.join(sorted(known))}."
            )
        chosen.add(spellings[key])
    return chosen or known


def _fetch_checked(source: Source, name: str, checksum: str) -> None:
    target, partial = source.place(name), source.place(f"{name}.part")
    present = _sha256(target) if target.exists() else None
    if present == checksum:
        return
    for is_second in (False, True):  # The fault may lie in the mirror, or an earlier run's bytes.
        address = source.fetch(name, partial, from_last=is_second)
        if _sha256(partial) == checksum:
            break
        partial.unlink()
    else:
        raise InputError(
            f"{address} does not match its published checksum, and was discarded. "
            "Try again later, or give a mirror."
        )
    if present:  # It may hold the user's own corrections.
        kept = target.replace(source.place(f"{name}.{present[:8]}.old"))
        logger.warning("%s differed from the published file, and is kept as %s.", name, kept.name)
    partial.replace(target)


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _download_bonn(source: Source) -> None:
    for letter, name in _BONN_ARCHIVES.items():
        if len(list(source.folder.glob(f"{letter}/{letter}???.txt"))) == _BONN_SEGMENTS:
            continue
        archive = source.place(f"{letter}.zip.part")
        address = source.fetch(name, archive)
        try:
            segments = _read_segments(archive, letter)
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            raise InputError(
                f"{address} is not the archive of set {letter} ({error}). "
                f"Try again, or fetch it with a browser and unpack it in {source.folder}."
            ) from error
        finally:
            archive.unlink()
        for segment, data in segments.items():
            target, partial = (source.place(f"{letter}/{segment}.{end}") for end in ("txt", "part"))
            if not target.exists():
                partial.write_bytes(data)
                partial.replace(target)


def _read_segments(path: Path, letter: str) -> dict[str, bytes]:
    """Bonn publishes no checksums, so the archive's own and the count of files must do."""
    with zipfile.ZipFile(path) as archive:
        members = {
            match[1].upper(): member
            for member in archive.infolist()
            if (match := re.fullmatch(rf"(?ai)(?:.*/)?({letter}\d{{3}})\.txt", member.filename))
            and member.file_size <= _MAX_SEGMENT_BYTES
        }
        if len(members) != _BONN_SEGMENTS:
            raise zipfile.BadZipFile(f"it has {len(members)} of {_BONN_SEGMENTS} segments")
        return {segment: archive.read(member) for segment, member in members.items()}
