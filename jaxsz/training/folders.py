"""Claims a folder for one job, so that it is resumed but never overwritten."""

import contextlib
import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path

import jax

from data_pipeline import places
from data_pipeline.disk import LOCK
from data_pipeline.errors import InputError
from data_pipeline.locks import acquire_if_free, lock_at
from data_pipeline.store.dataset import Dataset
from jaxsz.config import Config, settings_of, to_toml
from jaxsz.config.settings import REVERSAL_ALONE, differences, flatten, since_made_automatic
from jaxsz.parallel import hosts
from jaxsz.recipes import load_recipe, read_toml
from jaxsz.runs import record
from jaxsz.runs.files import open_folder, read_json, unwritable, write_json, write_whole

_OURS = (record.CONFIG, record.METRICS, record.WEIGHTS, record.HISTORY, record.CHECKPOINTS)


def describe_data(dataset: Dataset, *, labels: bool = True) -> str:
    """Changes with the signals, channels and labels, but not when the folder is moved."""
    facts = [
        (r.fingerprint, r.pieces, r.missing)
        + ((r.patient, repr(r.events), r.split, dict(r.labels)) if labels else ())
        for r in dataset.recordings
    ]
    text = json.dumps([dataset.preprocessing.channels, facts], sort_keys=True)
    return f"{len(facts)} recordings with the digest {digest(text.encode())}"


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


@contextlib.contextmanager
def claim(folder: Path, config: Config, origin: Mapping[str, str]) -> Iterator[bool]:
    """Holds `folder` for the job that `config` and `origin` describe. Yields whether it is done."""
    with _lock(folder):
        check_shared(folder)
        open_folder(folder)  # A bucket may have changed while the data was being prepared.
        if (folder / record.ORIGIN).is_file():
            _check_same_job(folder, config, origin)
        elif taken := [name for name in _OURS if (folder / name).exists()]:
            raise InputError(f"{folder / taken[0]} belongs to something else. Choose a new --out.")
        finished = (folder / record.METRICS).is_file()
        hosts.check_same(f"{finished}{origin}{to_toml(config)}")
        if hosts.is_primary() and not finished:
            places.take_over(folder)
            write_json(folder / record.ORIGIN, dict(origin))
            write_whole(folder / record.CONFIG, to_toml(config))
        yield finished
        hosts.barrier("written")


def check_shared(folder: Path) -> None:
    """Refuses a folder that is not the same one on every host. All hosts call it together."""
    if jax.process_count() == 1:
        return
    if not jax.distributed.is_initialized():
        raise InputError(
            f"This is one of {jax.process_count()} hosts, which have not joined. "
            "Call jax.distributed.initialize() first, or give --coordinator auto."
        )
    if not hosts.agree(places.in_bucket(folder)) and (blind := hosts.those_blind_to(folder)):
        raise InputError(
            f"Host {blind[0]} does not see what host 0 writes to {folder}. "
            "Put --out on a file system that all hosts share, or in a bucket (gs://, s3://)."
        )


def _check_same_job(folder: Path, config: Config, origin: Mapping[str, str]) -> None:
    held = read_json(folder / record.ORIGIN)
    changes = [
        f"{key}: {held.get(key, 'none')} -> {origin.get(key, 'none')}"
        for key in sorted(held.keys() | origin.keys())
        if held.get(key) != origin.get(key)
    ]
    if (file := folder / record.CONFIG).is_file():
        saved = flatten(read_toml(file))
        since = since_made_automatic(saved, settings_of(config))
        if held.get("kind") == "adapt" and "adapt.anchor" not in saved:
            since |= REVERSAL_ALONE
        changes += differences(load_recipe(file, since), config)
    if changes:
        state = "a finished" if (folder / record.METRICS).is_file() else "an unfinished"
        raise InputError(
            f"{folder} holds {state} job that differs in {'; '.join(changes)}. "
            "Repeat its command, or choose a new --out."
        )


@contextlib.contextmanager
def _lock(folder: Path) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if hosts.is_primary():
            try:
                folder.mkdir(parents=True, exist_ok=True)
                is_ours = acquire_if_free(lock := lock_at(folder / LOCK), outwait=True)
            except OSError as error:
                raise unwritable(folder, error.strerror) from error
            if not is_ours:
                raise InputError(
                    f"Another process is writing {folder}. Wait for it, or choose a new --out."
                )
            stack.callback(lock.release)
        yield
