"""The state of unfinished training, kept by Orbax in a form that fits any number of devices."""

import functools
import logging
from pathlib import Path
from typing import Any

import jax
import numpy as np

from data_pipeline import places
from data_pipeline.errors import InputError
from jaxsz.parallel import hosts
from jaxsz.parallel.mesh import Tree
from jaxsz.runs.files import unwritable

_MARK = "_CHECKPOINT_METADATA"  # One of Orbax's files.


def has_checkpoint(folder: Path) -> bool:
    """Looked up by hand, since importing Orbax takes longer than a small model's first steps."""
    steps = [path for path in places.working_copy(folder).glob("*") if path.name.isdigit()]
    if places.in_bucket(folder):
        for torn in [step for step in steps if not (step / _MARK).is_file()]:
            places.remove(torn)
    return any(step.exists() for step in steps)


class Checkpoints:
    """The latest checkpoint in a folder. All hosts call each method, and only the primary reads it.

    It holds NumPy `arrays`, and `progress` as JSON. It appears by rename once it is whole, and
    only then is the one before deleted. A bucket cannot rename, so there one file arrives last and
    marks it as whole.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder.resolve()
        self.exists: bool = hosts.from_primary(lambda: has_checkpoint(self._folder))

    def save(self, step: int, arrays: Tree, progress: dict[str, Any]) -> None:
        hosts.from_primary(lambda: self._save(step, arrays, progress))

    def progress(self) -> dict[str, Any]:
        return hosts.from_primary(lambda: self._restore("progress", _orbax().args.JsonRestore()))

    def arrays(self, like: Tree) -> Tree:
        flat = _flat(like)

        def restore() -> None:
            flat.update(self._restore("arrays", _orbax().args.StandardRestore(flat)))

        hosts.from_primary(restore)
        tree = jax.tree.unflatten(jax.tree.structure(like), list(map(np.asarray, flat.values())))
        return hosts.arrays_of_primary(tree)

    def named_arrays(self) -> dict[str, np.ndarray]:
        """The arrays by their flat names, for a reader without their tree. Other hosts get none."""
        if not hosts.is_primary():
            return {}
        return dict(self._restore("arrays", _orbax().args.StandardRestore()))

    def close(self) -> None:
        if "_manager" in vars(self):
            self._manager.close()

    def _save(self, step: int, arrays: Tree, progress: dict[str, Any]) -> None:
        args = _orbax().args
        items = args.Composite(
            arrays=args.StandardSave(_flat(arrays)), progress=args.JsonSave(progress)
        )
        try:
            if step != self._manager.latest_step():
                self._manager.save(step, args=items, force=True)
        except OSError as error:
            raise unwritable(self._folder, error.strerror) from error
        except ValueError as error:  # TensorStore reports the system's errors so.
            if "os_error_code" not in str(error):
                raise
            raise unwritable(self._folder, "the disk is full or refuses the write") from error
        places.publish(self._folder.parent, last=_MARK)  # With the history so far.

    def _restore(self, item: str, how: Any) -> Any:
        step = self._manager.latest_step()
        try:
            return self._manager.restore(step, args=_orbax().args.Composite(**{item: how}))[item]
        except Exception as error:  # Orbax raises the base class too.
            raise InputError(
                f"The checkpoint {self._folder / str(step)} cannot be read "
                f"({str(error).splitlines()[0][:200]}). Delete it to train from the start."
            ) from error

    @functools.cached_property
    def _manager(self) -> Any:
        orbax = _orbax()
        options = orbax.CheckpointManagerOptions(
            preservation_policy=orbax.checkpoint_managers.LatestN(1),
            enable_async_checkpointing=False,
            cleanup_tmp_directories=True,
            create=False,
            multiprocessing_options=orbax.options.MultiprocessingOptions(active_processes={0}),
        )
        self._folder.mkdir(parents=True, exist_ok=True)
        return orbax.CheckpointManager(self._folder, options=options)


def _flat(tree: Tree) -> dict[str, np.ndarray]:
    leaves = jax.tree_util.tree_leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator=":"): leaf for path, leaf in leaves}


def _orbax() -> Any:
    import orbax.checkpoint

    logging.getLogger("absl").setLevel(logging.ERROR)
    logging.getLogger("absl").addFilter(_is_news)
    return orbax.checkpoint


def _is_news(record: logging.LogRecord) -> bool:
    """Each of Orbax's threads logs the traceback of an error that `save` then raises too."""
    return "run() raised an exception" not in str(record.msg)
