"""Fetches the open corpora into the layouts that their readers expect.

It is built on requests, since pooch starts a broken transfer again from its first byte and
Siena's files reach 2 GB.
"""

import hashlib
import logging
import re
import time
import zipfile
import zlib
from collections.abc import Sequence
from http import HTTPStatus
from pathlib import Path
from urllib.parse import quote

import requests
from tqdm import tqdm

from data_pipeline.errors import InputError
from data_pipeline.places import local

__all__ = ["SOURCES", "download"]

logger = logging.getLogger(__name__)

SOURCES = {
    "chbmit": "https://physionet.org/files/chbmit/1.0.0",
    "siena": "https://physionet.org/files/siena-scalp-eeg/1.0.0",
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
_RETRY_PAUSES = (1.0, 5.0, 20.0)
_TIMEOUT_SECONDS = 60
_CHUNK_BYTES = 2**16


def download(
    corpus: str, folder: Path, patients: Sequence[str] | None = None, *, mirror: str | None = None
) -> None:
    """Downloads a corpus. Called again, it keeps what is whole and goes on with the rest.

    Args:
        corpus: "chbmit", "siena" or "bonn".
        folder: Where the files go. Nothing is written outside it.
        patients: Such as `["chb01", "chb08"]`, or their numbers. By default all.
        mirror: An address that holds the same files as the corpus's own in `SOURCES`.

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
    folder = local(folder)
    try:
        with requests.Session() as session:
            source = _Source(session, (mirror or SOURCES[name]).rstrip("/"), folder)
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


class _Source:
    """An address, and the folder that its files go to."""

    def __init__(self, session: requests.Session, address: str, folder: Path) -> None:
        self.session, self.address, self.folder = session, address, folder

    def place(self, name: str) -> Path:
        """Where a file goes, with its parents made."""
        path = self.folder / name
        if not path.resolve().is_relative_to(self.folder.resolve()):
            raise InputError(f"{path} leads out of {self.folder} by a link. Remove the link.")
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def fetch(self, name: str, partial: Path) -> None:
        """Completes `partial`, and tries again for as long as the attempts bring new bytes."""
        address, pauses, most = f"{self.address}/{quote(name)}", iter(_RETRY_PAUSES), 0
        while True:
            try:
                return self._transfer(address, partial)
            except requests.RequestException as error:
                status = None if error.response is None else error.response.status_code
                if partial.exists() and partial.stat().st_size > most:
                    pauses, most = iter(_RETRY_PAUSES), partial.stat().st_size
                is_final = status and status < 500 and status != HTTPStatus.TOO_MANY_REQUESTS
                if is_final or (pause := next(pauses, None)) is None:
                    cause = f"status {status}" if status else type(error).__name__
                    raise InputError(
                        f"{address} cannot be fetched ({cause}). Check the connection, or give "
                        "a mirror; what has arrived is kept, and the next run goes on from there."
                    ) from error
                time.sleep(pause)

    def _transfer(self, address: str, partial: Path) -> None:
        held = partial.stat().st_size if partial.exists() else 0
        # A range counts the bytes as sent, so they must not be compressed on the way.
        headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={held}-"} if held else {})
        with self.session.get(
            address, headers=headers, stream=True, timeout=_TIMEOUT_SECONDS
        ) as response:
            if held and response.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                return
            response.raise_for_status()
            held *= response.status_code == HTTPStatus.PARTIAL_CONTENT
            length = response.headers.get("Content-Length", "")
            with (
                partial.open("ab" if held else "wb") as file,
                tqdm(
                    desc=partial.stem,
                    total=held + int(length) if length.isdecimal() else None,
                    initial=held,
                    unit="B",
                    unit_scale=True,
                    delay=1,
                    leave=False,
                    disable=None,
                ) as progress,
            ):
                for chunk in response.iter_content(_CHUNK_BYTES):
                    progress.update(file.write(chunk))


def _download_physionet(source: _Source, patients: Sequence[str] | None) -> None:
    checksums = _read_checksums(source)
    chosen = _choose(patients or (), {name.split("/")[0] for name in checksums if "/" in name})
    names = [name for name in checksums if "/" not in name or name.split("/")[0] in chosen]
    # With the annotations first, whatever has arrived can already be used.
    names.sort(key=lambda name: (name.endswith(".edf"), name))
    for name in tqdm(names, "Downloading", unit="file", delay=1, disable=None):
        _fetch_checked(source, name, checksums[name])


def _read_checksums(source: _Source) -> dict[str, str]:
    partial = source.place(f"{_CHECKSUMS}.part")
    partial.unlink(missing_ok=True)  # Nothing could check a resumed one.
    source.fetch(_CHECKSUMS, partial)
    with partial.open(encoding="ascii", errors="replace") as file:
        lines = re.split(r"\s*\n\s*", file.read(_MAX_CHECKSUMS_BYTES).strip())
    partial.unlink()
    checksums = {}
    for line in lines:
        if not (match := _CHECKSUM_LINE.fullmatch(line)):
            raise InputError(
                f"{source.address}/{_CHECKSUMS} holds {line[:100]!r}, which is not a checksum and "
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


def _fetch_checked(source: _Source, name: str, checksum: str) -> None:
    target, partial = source.place(name), source.place(f"{name}.part")
    present = _sha256(target) if target.exists() else None
    if present == checksum:
        return
    for _ in range(2):  # The fault may lie in bytes from an earlier run.
        source.fetch(name, partial)
        if _sha256(partial) == checksum:
            break
        partial.unlink()
    else:
        raise InputError(
            f"{source.address}/{name} does not match its published checksum, and was discarded. "
            "Try again later, or give a mirror."
        )
    if present:  # It may hold the user's own corrections.
        kept = target.replace(source.place(f"{name}.{present[:8]}.old"))
        logger.warning("%s differed from the published file, and is kept as %s.", name, kept.name)
    partial.replace(target)


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _download_bonn(source: _Source) -> None:
    for letter, name in _BONN_ARCHIVES.items():
        if len(list(source.folder.glob(f"{letter}/{letter}???.txt"))) == _BONN_SEGMENTS:
            continue
        archive = source.place(f"{letter}.zip.part")
        source.fetch(name, archive)
        try:
            segments = _read_segments(archive, letter)
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            raise InputError(
                f"{source.address}/{name} is not the archive of set {letter} ({error}). "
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
