"""Brings files from web addresses into a folder.

It is built on requests, since pooch starts a broken transfer again from its first byte and
Siena's files reach 2 GB.
"""

import logging
import shutil
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from email.utils import mktime_tz, parsedate_tz
from http import HTTPStatus
from pathlib import Path
from urllib.parse import quote

import requests
from tqdm import tqdm

from data_pipeline.errors import InputError

logger = logging.getLogger(__name__)

_RETRY_PAUSES = (1.0, 5.0, 20.0)
_LONGEST_PAUSE = 600
_TIMEOUT_SECONDS = 60
_CHUNK_BYTES = 2**16
_ASKERS = 4
# Ranges and lengths count the bytes as sent, so those must not be compressed on the way.
_AS_STORED = {"Accept-Encoding": "identity"}


class _FetchError(InputError):
    def __init__(self, cause: str, *, is_refusal: bool) -> None:
        super().__init__(
            f"{cause}. Check the connection, or give a mirror; what has arrived is kept, and the "
            "next run goes on from there."
        )
        self.cause, self.is_refusal = cause, is_refusal


class Source:
    """Addresses that hold the same files, the best first, and the folder that those go to."""

    def __init__(self, session: requests.Session, addresses: Sequence[str], folder: Path) -> None:
        self.session, self.addresses, self.folder = session, list(addresses), folder

    def place(self, name: str) -> Path:
        """Where a file goes, with its parents made."""
        path = self.folder / name
        if not path.resolve().is_relative_to(self.folder.resolve()):
            raise InputError(f"{path} leads out of {self.folder} by a link. Remove the link.")
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def fetch(self, name: str, partial: Path, *, from_last: bool = False) -> str:
        """Completes `partial` from the first address that can, and returns the file's address.

        An address that refuses one file is still asked for others. One that is down is not.
        """
        for address in [] if from_last else self.addresses[:-1]:
            try:
                return self._persist(f"{address}/{quote(name)}", partial)
            except _FetchError as error:
                logger.warning("%s, so %s is asked.", error.cause, self.addresses[-1])
                if not error.is_refusal:
                    self.addresses.remove(address)
        return self._persist(f"{self.addresses[-1]}/{quote(name)}", partial)

    def check_room_for(self, names: Sequence[str]) -> None:
        """Refuses files that will not fit. One of unknown size is checked when its turn comes."""

        def bytes_to_come(name: str) -> int:
            address = f"{self.addresses[0]}/{quote(name)}"
            try:
                response = self.session.head(
                    address, headers=_AS_STORED, allow_redirects=True, timeout=_TIMEOUT_SECONDS
                )
                response.raise_for_status()
            except requests.RequestException:
                return 0
            return max(_length(response) - _size(self.folder / f"{name}.part"), 0)

        with ThreadPoolExecutor(_ASKERS) as askers:
            self._check_room(sum(askers.map(bytes_to_come, names)))

    def _check_room(self, needed: int) -> None:
        if needed > (free := shutil.disk_usage(self.folder).free):
            raise InputError(
                f"The download needs {tqdm.format_sizeof(needed, 'B')} more, and {self.folder} has "
                f"{tqdm.format_sizeof(free, 'B')} free. Make room, choose another folder, or fetch "
                "fewer patients; what has arrived is kept."
            )

    def _persist(self, address: str, partial: Path) -> str:
        """Tries again for as long as the attempts bring new bytes."""
        pauses, most = iter(_RETRY_PAUSES), 0
        while True:
            try:
                self._transfer(address, partial)
                return address
            except requests.RequestException as error:
                status = 0 if error.response is None else error.response.status_code
                if _size(partial) > most:
                    pauses, most = iter(_RETRY_PAUSES), _size(partial)
                asked, pause = _pause_asked(error.response), next(pauses, None)
                is_refusal = 0 < status < 500 and status != HTTPStatus.TOO_MANY_REQUESTS
                cause = f"status {status}" if status else type(error).__name__
                cause += f"; it asks for a pause of {asked:.0f} s" if asked else ""
                if is_refusal or pause is None or asked > _LONGEST_PAUSE:
                    cause = f"{address} cannot be fetched ({cause})"
                    raise _FetchError(cause, is_refusal=is_refusal) from error
                if asked > pause:
                    logger.warning("%s is busy (%s).", address, cause)
                time.sleep(max(pause, asked))

    def _transfer(self, address: str, partial: Path) -> None:
        held = _size(partial)
        headers = _AS_STORED | ({"Range": f"bytes={held}-"} if held else {})
        with self.session.get(
            address, headers=headers, stream=True, timeout=_TIMEOUT_SECONDS
        ) as response:
            if held and response.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                return
            response.raise_for_status()
            held *= response.status_code == HTTPStatus.PARTIAL_CONTENT
            self._check_room(length := _length(response))
            with (
                partial.open("ab" if held else "wb") as file,
                tqdm(
                    desc=partial.stem,
                    total=held + length if length else None,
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


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _length(response: requests.Response) -> int:
    length = response.headers.get("Content-Length", "")
    return int(length) if length.isdecimal() else 0


def _pause_asked(response: requests.Response | None) -> float:
    """The seconds of `Retry-After`, which holds a number of them or a date."""
    text = "" if response is None else response.headers.get("Retry-After", "").strip()
    if text.isdecimal():
        return float(text)
    try:
        return max(mktime_tz(date) - time.time(), 0) if (date := parsedate_tz(text)) else 0
    except (OverflowError, ValueError):
        return 0
