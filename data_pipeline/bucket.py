"""A folder of a bucket and its local copy, kept alike through fsspec. `places` is the way in."""

import contextlib
import json
import logging
import os
import shutil
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from data_pipeline.disk import cannot_write
from data_pipeline.errors import InputError
from data_pipeline.parallel import ordered_map

logger = logging.getLogger(__name__)

_TRANSFERS = 16
_BYTES_WORTH_A_LINE = 10**8
_WRITER = ".writer"
_SHARD = ".f16"


class Mirror:
    """Files go by their path below `root`, and a lone file by "". Hidden files are left out.

    Attributes:
        home: Holds the copy, and a log of each file's version in the bucket and stamp here.
    """

    def __init__(self, url: str, root: Path, home: Path) -> None:
        self.url, self.root, self.home = url, root, home
        scheme, _, self._key = url.partition("://")
        self._log, self._token = home / "copied.jsonl", b""
        self._noted: dict[str, list[str] | None] = {}
        try:
            import fsspec

            with self._reaching("reached"):
                self._files = fsspec.filesystem(scheme, use_listings_cache=False)
        except ImportError:
            raise InputError(
                f"{url} needs the extra {scheme}. In jaxsz's folder, run: pip install '.[{scheme}]'"
            ) from None

    def url_of(self, path: Path) -> str:
        return _join(self.url, self._name(path))

    def pull(self, path: Path | None = None, without: str = "") -> bool:
        """Downloads what differs, and says whether the bucket holds anything there."""
        if not (below := self._name(path or self.root)):
            self._read_log()  # Processes share the cache.
        listed, copied = self._list(below), self._copied(below)
        sizes = {
            name: info["size"]
            for name, info in listed.items()
            if not (without and without in name.split("/")[:-1])
            and copied.get(name) != [_version(info), _stamp(self.root / name)]
        }
        self.root.parent.mkdir(parents=True, exist_ok=True)
        if (needed := sum(sizes.values())) > shutil.disk_usage(self.home).free:
            size = tqdm.format_sizeof(needed, "B")
            raise cannot_write(self.home, f"the disk is too full for the {size} of {self.url}")
        for name in copied.keys() - listed.keys():
            if not name.endswith(_SHARD):  # Another job may still be reading it.
                (self.root / name).unlink(missing_ok=True)
            self._note(name, None)
            for folder in (self.root / name).parents[: name.count("/")]:
                with contextlib.suppress(OSError):
                    folder.rmdir()

        def download(name: str) -> str:
            target = self.root / name
            draft = target.with_name(f".{target.name}.partial")
            target.parent.mkdir(parents=True, exist_ok=True)
            with self._reaching("read"):
                self._files.get_file(_join(self._key, name), str(draft))
            draft.replace(target)
            return _version(listed[name])

        self._transfer("Downloading", download, sizes)
        return bool(listed)

    def push(self, path: Path, last: str) -> None:
        """Uploads what has changed here, and only then deletes what is gone from here."""
        copied = self._copied(self._name(path))
        files = [path] if path.is_file() else [f for f in path.rglob("*") if f.is_file()]
        held = {name: file for file in files if _is_plain(name := self._name(file))}
        sizes = {
            name: file.stat().st_size
            for name, file in held.items()
            if name not in copied or copied[name][1] != _stamp(file)
        }
        gone = sorted(copied.keys() - held.keys())
        if sizes or gone:
            self._check_writer()

        def upload(name: str) -> str:
            with self._reaching("written"):
                self._files.put_file(str(held[name]), _join(self._key, name))
                return _version(self._files.info(_join(self._key, name)))

        for marks in (False, True):
            chosen = {n: size for n, size in sizes.items() if (held[n].name == last) == marks}
            self._transfer("Uploading", upload, chosen)
        self._delete(gone, last)

    def delete(self, path: Path, first: str) -> None:
        if _is_plain(below := self._name(path)) and (names := list(self._list(below))):
            self._check_writer()
            self._delete(names, first)

    def take_over(self) -> None:
        self._token = uuid.uuid4().hex.encode()
        with self._reaching("written"):
            self._files.pipe_file(_join(self._key, _WRITER), self._token)

    def _check_writer(self) -> None:
        if not self._token:
            return
        with self._reaching("written"):
            token = self._files.cat_file(_join(self._key, _WRITER))
        if token != self._token:
            raise InputError(
                f"A later job has taken over {self.url}, and a bucket takes one at a time. "
                "Leave it to that job. Workers that share a sweep need a shared file system."
            )

    def _list(self, below: str) -> dict[str, dict[str, Any]]:
        with self._reaching("read"):
            found = self._files.find(_join(self._key, below), detail=True)
            if not found:  # A missing bucket looks like an empty folder.
                self._files.ls(self._key.partition("/")[0])
        named = {
            key[len(self._key) + 1 :]: info
            for key, info in found.items()
            if info["type"] == "file" and _is_in(key, _join(self._key, below))
            if not key.endswith("/")  # Consoles mark folders so.
        }
        return {name: info for name, info in named.items() if _is_plain(name)}

    def _delete(self, names: Sequence[str], first: str) -> None:
        for name in sorted(names, key=lambda name: name.rpartition("/")[2] != first):
            with self._reaching("written"), contextlib.suppress(FileNotFoundError):
                self._files.rm_file(_join(self._key, name))
            self._note(name, None)

    def _transfer(self, doing: str, move: Callable[[str], str], sizes: dict[str, int]) -> None:
        total = sum(sizes.values())
        if large := total >= _BYTES_WORTH_A_LINE:
            logger.info("%s %s of %s.", doing, tqdm.format_sizeof(total, "B"), self.url)
        versions = ordered_map(move, sizes, min(len(sizes), _TRANSFERS))
        quiet = None if large else True
        with tqdm(desc=doing, total=total, unit="B", unit_scale=True, disable=quiet) as bar:
            for name, version in zip(sizes, versions, strict=True):
                self._note(name, [version, _stamp(self.root / name)])
                bar.update(sizes[name])

    def _note(self, name: str, facts: list[str] | None) -> None:
        """A line at a time, so that a transfer which is killed goes on from where it was."""
        self._noted[name] = facts
        with self._log.open("a") as log:
            log.write("\n" + json.dumps([name, facts]))

    def _read_log(self) -> None:
        self._noted = {}
        for line in self._log.read_bytes().splitlines() if self._log.is_file() else ():
            with contextlib.suppress(ValueError):
                self._noted.update([json.loads(line)])

    def _copied(self, below: str) -> dict[str, list[str]]:
        return {name: facts for name, facts in self._noted.items() if facts and _is_in(name, below)}

    def _name(self, path: Path) -> str:
        return "/".join(path.relative_to(self.root).parts)

    @contextlib.contextmanager
    def _reaching(self, done: str) -> Iterator[None]:
        try:
            yield
        except ImportError:
            raise
        except Exception as error:  # The clients' errors have no common class.
            cause = " ".join(str(error).split())[:200]
            raise InputError(
                f"{self.url} cannot be {done} ({type(error).__name__}: {cause}). What was saved "
                "before is intact. Check the bucket's name, your credentials and the network, and "
                "run the command again."
            ) from error


def _join(folder: str, name: str) -> str:
    return f"{folder}/{name}" if name else folder


def _is_in(name: str, folder: str) -> bool:
    return not folder or f"{name}/".startswith(f"{folder}/")


def _is_plain(name: str) -> bool:
    """Not hidden, and not a key such as `a/../../b`, which would lead out of the copy."""
    parts = name.replace(os.sep, "/").split("/")
    return not name or all(part and not part.startswith(".") for part in parts)


def _version(info: dict[str, Any]) -> str:
    return str(info.get("ETag") or info["generation"])


def _stamp(file: Path) -> str:
    with contextlib.suppress(OSError):
        status = file.stat()
        return f"{status.st_size}@{status.st_mtime_ns}"
    return ""
