"""Where prepared stores, compiled programs and the CPU kernels are kept between runs."""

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


def digest(*values: object) -> str:
    """A short name for JSON values."""
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()[:20]
