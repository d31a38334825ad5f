"""Simulated corpora and stores to measure on."""

import dataclasses
from pathlib import Path

from data_pipeline.disk import write_json
from data_pipeline.simulate import write_corpus
from data_pipeline.store.table import SHARDS, TABLE, read_table


def one_file_a_patient(scratch: Path, patients: int, minutes: float) -> tuple[Path, list[Path]]:
    """A corpus and its files, written once."""
    folder = scratch / f"simulated-{patients}-{minutes}"
    if not folder.exists():
        write_corpus(folder, patients=patients, recordings=1, minutes=minutes, seizures_per_hour=2)
    return folder, sorted(folder.rglob("*.edf"))


def write_five_hours(folder: Path) -> list[Path]:
    """35 recordings, each about as long as one of TUSZ."""
    write_corpus(folder, patients=7, recordings=5, minutes=8.58, seizures_per_hour=4)
    return sorted(folder.rglob("*.edf"))


def multiply(small: Path, large: Path, copies: int) -> None:
    """A store with each recording many times over, under other patients, as hard links."""
    table, recordings = read_table(small), []
    (large / SHARDS).mkdir(parents=True)
    for copy in range(copies):
        for original in table.recordings:
            names = {k: f"{copy}-{getattr(original, k)}" for k in ("name", "fingerprint", "shard")}
            patient = f"{copy // 2}-{original.patient}"
            recordings.append(dataclasses.replace(original, patient=patient, **names))
            (large / SHARDS / names["shard"]).hardlink_to(small / SHARDS / original.shard)
    table = dataclasses.replace(table, recordings=tuple(recordings))
    write_json(large / TABLE, table.to_json())
