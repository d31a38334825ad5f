"""Where prepared stores, compiled programs and the CPU kernels are kept between runs."""

import contextlib
import hashlib
import json
import os
from pathlib import Path

from platformdirs import user_cache_path


def cache_folder() -> Path:
    """`$JAXSZ_CACHE`, or the user's cache folder. It need not exist yet."""
    return Path(os.environ.get("JAXSZ_CACHE") or user_cache_path("jaxsz")).expanduser()


def stores_folder() -> Path:
    """The part of the cache that holds corpora prepared on first use."""
    return cache_folder() / "stores"


def buckets_folder() -> Path:
    """The part of the cache that holds local copies of data in buckets."""
    return cache_folder() / "buckets"


def mark_used(entry: Path) -> None:
    """Dates a file or folder of the cache, so that cleaning can spare what is in use."""
    with contextlib.suppress(OSError):
        os.utime(entry)


def digest(*values: object) -> str:
    """A short name for JSON values."""
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()[:20]
