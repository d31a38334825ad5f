"""Paths and URLs. The rest of the code works on local paths, and this maps buckets onto them.

A folder in a bucket gets a local copy: `staged` keeps one of data in the cache, and `working_copy`
one of results for as long as the process lives. `publish` and `remove` carry changes back, and for
a path that is no such copy they touch no bucket.
"""

import contextlib
import re
import shutil
import tempfile
from collections.abc import Iterator
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING

from data_pipeline.cache import buckets_folder, digest, mark_used
from data_pipeline.disk import writing_to
from data_pipeline.errors import InputError

if TYPE_CHECKING:
    from data_pipeline.bucket import Mirror

Place = str | PathLike[str]
"""A path, or a URL that starts with gs://, s3:// or file://."""

_BUCKET_SCHEMES = ("gs", "s3")
_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+):(/+)(.*)", re.DOTALL)

_mirrors: dict[Path, "Mirror"] = {}
_scratch: list[tempfile.TemporaryDirectory[str]] = []


def locate(place: Place) -> Path | str:
    """A local path, or a bucket's URL in its plain form. Refuses any other URL."""
    if not (match := _URL.fullmatch(text := fspath(place))):
        return Path(text)
    scheme, slashes, rest = match[1].lower(), match[2], match[3]
    # `Path` leaves one slash of a URL's two.
    if len(slashes) == 1 and scheme not in (*_BUCKET_SCHEMES, "file") and Path(text).exists():
        return Path(text)
    if scheme == "file":
        from urllib.request import url2pathname

        host, _, path = rest.partition("/") if len(slashes) == 2 else ("", "", rest)
        if host not in ("", "localhost"):
            raise InputError(f"{text} names the host {host}. Write file:///, then a whole path.")
        return Path(url2pathname(f"/{path}"))
    if scheme not in _BUCKET_SCHEMES:
        raise InputError(
            f"{text} has the unknown scheme {scheme}://. Give a path, or a URL that starts with "
            "gs://, s3:// or file://."
        )
    names = [name for name in rest.split("/") if name]
    if not names or {".", ".."} & set(names) or re.search(r"[*?\[#]", rest):
        raise InputError(f"{text} is no folder of a bucket. Write {scheme}://BUCKET/FOLDER.")
    return f"{scheme}://{'/'.join(names)}"


def local(place: Place) -> Path:
    """The path of something that cannot be in a bucket."""
    if isinstance(path := locate(place), str):
        raise InputError(f"{path} is in a bucket, which cannot work here. Give a local path.")
    return path


def staged(place: Place) -> Path:
    """Data to read. From a bucket, what the cache lacks of it is downloaded."""
    if isinstance(url := locate(place), Path):
        return url
    with _in_cache(url) as mirror:
        if not mirror.pull():
            raise InputError(f"There is nothing at {url}. Check the bucket and the folder.")
    return mirror.root


@contextlib.contextmanager
def staging(place: Place, *, last: str) -> Iterator[Path]:
    """Data to write. For a bucket it is made in the cache, then uploaded, ending with `last`."""
    if isinstance(url := locate(place), Path):
        yield url
        return
    with _in_cache(url) as mirror:
        mirror.pull()
        yield mirror.root
        mirror.push(mirror.root, last)


def working_copy(place: Place, *, without: str = "") -> Path:
    """A result to read or write, brought up to date but for the folders named `without`."""
    if isinstance(path := locate(place), str):
        if not _scratch:
            _scratch.append(tempfile.TemporaryDirectory(prefix="jaxsz-"))
        path = _mirror_in(Path(_scratch[0].name).resolve(), path).root
    if mirror := _mirror_of(path):
        mirror.pull(path, without)
    return path


def publish(path: Path, *, last: str = "") -> None:
    """Makes the bucket hold a file or folder as it is here. Files named `last` arrive last."""
    if mirror := _mirror_of(path):
        mirror.push(path, last)


def remove(path: Path, *, first: str = "") -> None:
    """Deletes a file or folder, if it is there. In a bucket, files named `first` go first."""
    if mirror := _mirror_of(path):
        mirror.delete(path, first)
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def take_over(folder: Path) -> None:
    """A bucket has no locks, so there the latest job writes, and an earlier one is stopped."""
    if mirror := _mirrors.get(folder):
        mirror.take_over()


def in_bucket(path: Path) -> bool:
    return _mirror_of(path) is not None


def address(place: Place) -> str:
    """The URL or absolute path by which another process finds the same place."""
    if isinstance(path := locate(place), str):
        return path
    mirror = _mirror_of(path)
    return mirror.url_of(path) if mirror else str(path.resolve())


def with_urls(text: str) -> str:
    """A message that names buckets in place of their local copies."""
    for root, mirror in _mirrors.items():
        text = text.replace(str(root), mirror.url)
    return text


@contextlib.contextmanager
def _in_cache(url: str) -> Iterator["Mirror"]:
    mirror = _mirror_in(buckets_folder().resolve(), url)
    with writing_to(mirror.home):
        mark_used(mirror.home)
        yield mirror


def _mirror_in(folder: Path, url: str) -> "Mirror":
    from data_pipeline.bucket import Mirror

    name = url.rpartition("/")[2]  # A corpus is named for its folder.
    home = folder / f"{name[:40]}-{digest(url)}"
    root = home / "files" / name
    if root not in _mirrors:
        _mirrors[root] = Mirror(url, root, home)
    return _mirrors[root]


def _mirror_of(path: Path) -> "Mirror | None":
    return next((m for root, m in _mirrors.items() if path.is_relative_to(root)), None)
