"""The cache of compiled programs on disk."""

import contextlib
import functools
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from data_pipeline.cache import cache_folder
from jaxsz.parallel import hosts


def keep_compiled_programs() -> None:
    """Turns JAX's persistent cache on, unless the user has set it up or it cannot be written."""
    if not jax.distributed.is_initialized() and (folder := _own_folder()):
        _turn_on(folder)


def share_compiled_programs() -> None:
    """The same for several hosts, which call it together, if all of them see one folder.

    Only host 0 writes to the cache. With a folder each, it would skip a compilation for which the
    others, on GPUs, need its help.
    """
    if not hosts.those_with((folder := _own_folder()) is None):
        assert folder is not None
        if not hosts.those_blind_to(folder):
            _turn_on(folder)


def _own_folder() -> Path | None:
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError):
            # Private, since whoever can write a compiled program can run code as this user.
            (folder := cache_folder() / "compiled").mkdir(mode=0o700, parents=True, exist_ok=True)
            return folder
    return None


def _turn_on(folder: Path) -> None:
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    compilation_cache.reset_cache()  # An earlier compilation has found the cache turned off.
    _discard_torn_entries()


@functools.cache
def _discard_torn_entries() -> None:
    """JAX writes an entry in place and never again, so one that a kill tore would stay for good."""
    from jax._src import compilation_cache as internals

    if not (read := getattr(internals, "get_executable_and_time", None)):
        return

    def read_or_discard(key: str, *arguments: Any, **options: Any) -> Any:
        try:
            return read(key, *arguments, **options)
        except Exception:  # Each kind of compression has an error of its own.
            if not (entry := cache_folder() / "compiled" / f"{key}-cache").is_file():
                raise
            entry.unlink(missing_ok=True)
            return None, None

    internals.get_executable_and_time = read_or_discard  # type: ignore[assignment]
