"""Builds a store from a corpus, or brings one up to date."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from data_pipeline.cache import stores_folder
from data_pipeline.corpus import Corpus, Event
from data_pipeline.disk import read_json, write_json, writing_to
from data_pipeline.errors import InputError
from data_pipeline.problems import SKIPPED
from data_pipeline.signal.montages import fewest_channels, left_out
from data_pipeline.signal.preprocess import Preprocessing
from data_pipeline.store.reuse import choose_shards
from data_pipeline.store.shards import Outcome, finished_shards, keep_only, write_shards
from data_pipeline.store.survey import Survey, nothing_usable
from data_pipeline.store.table import (
    PUBLISHED,
    SETTINGS,
    SHARDS,
    TABLE,
    StoredRecording,
    Table,
    check_format,
    shard_sizes,
)

_ROUNDING_SECONDS = 0.01


def build_store(
    corpus: Corpus,
    surveys: Sequence[Survey],
    folder: Path,
    montage: str,
    preprocessing: Preprocessing,
    min_channels: int | None,
) -> Table:
    """Writes absent or stale shards, then the table. Safe to kill, and to run twice at once."""
    channels = preprocessing.channels
    fewest = fewest_channels(channels, min_channels)
    with writing_to(folder):
        _claim(folder, corpus, preprocessing)
        finished = finished_shards(folder, len(channels))
        chosen = choose_shards(corpus.entries, surveys, finished, preprocessing)
        outcomes: dict[str, Any] = {}
        todo = {}
        for (shard, facts), entry, found in zip(chosen, corpus.entries, surveys, strict=True):
            if found.fault or facts:
                outcomes[shard] = found.fault or facts
            else:
                todo[shard] = (entry, found)
        for file in (folder / SHARDS).glob("*.partial"):
            file.unlink()
        if todo:
            outcomes |= write_shards(todo, folder, preprocessing, fewest)
        table = _tabulate(
            corpus, surveys, [(s, outcomes[s]) for s, _ in chosen], montage, preprocessing
        )
        write_json(folder / TABLE, table.to_json())
        keep_only(folder, {r.shard: outcomes[r.shard] for r in table.recordings})
    return table


def _claim(folder: Path, corpus: Corpus, preprocessing: Preprocessing) -> None:
    """Marks the folder as a store of these settings, or refuses to change what it is."""
    foreign = InputError(f"{folder} holds other files than a store. Choose a new or empty folder.")
    if (before := read_json(folder / SETTINGS)) is not None:
        try:
            changes = Preprocessing(**before).differences(preprocessing)
        except (TypeError, ValueError):
            raise foreign from None
        if changes and shard_sizes(folder):
            raise InputError(
                f"{folder} was prepared with {'; '.join(changes)}. "
                "Prepare into another folder, or delete this one."
            )
    elif any(not f.name.startswith((".", SETTINGS + ".")) for f in folder.iterdir()):
        raise foreign
    if (table := read_json(folder / TABLE)) is not None:
        check_format(table, folder / TABLE)
        if not folder.is_relative_to(stores_folder()) and _is_of_another(table, corpus):
            raise InputError(
                f"{folder} holds none of the recordings of {corpus.root}, and would lose its own. "
                "Prepare into another folder, or delete this one."
            )
    write_json(folder / SETTINGS, asdict(preprocessing))
    (folder / SHARDS).mkdir(exist_ok=True)


def _is_of_another(table: Any, corpus: Corpus) -> bool:
    try:
        return {row["name"] for row in table["recordings"]}.isdisjoint(
            e.name for e in corpus.entries
        )
    except (KeyError, TypeError):  # A damaged table is written anew.
        return False


def _clip(events: Sequence[Event], duration: float) -> tuple[tuple[Event, ...], list[str]]:
    kept, cut = [], 0
    for event in events:
        if event.onset >= 0 and event.onset < duration and event.end <= duration:
            kept.append(event)
        elif event.onset < duration and event.end > 0:
            onset, end = max(event.onset, 0.0), min(event.end, duration)
            kept.append(Event(onset, end - onset, event.label))
            cut += event.duration - (end - onset) > _ROUNDING_SECONDS
    fates = {"run past the end or start and were clipped": cut}
    fates["lie past the end or start and were left out"] = len(events) - len(kept)
    notes = [f"{n} event(s) {fate}; it lasts {duration:g} s." for fate, n in fates.items() if n]
    return tuple(kept), notes


def _in_gaps(
    events: Sequence[Event], pieces: Sequence[tuple[float, int]], sfreq: float
) -> list[str]:
    return [
        f"The seizure from {event.onset:g} to {event.end:g} s lies in a gap of the recording."
        for event in events
        if not any(onset < event.end and event.onset < onset + n / sfreq for onset, n in pieces)
    ]


def _tabulate(
    corpus: Corpus,
    surveys: Sequence[Survey],
    outcomes: Sequence[tuple[str, Outcome]],
    montage: str,
    preprocessing: Preprocessing,
) -> Table:
    name = corpus.root.resolve().name
    recordings, skipped, problems = [], [], []
    for entry, found, (shard, facts) in zip(corpus.entries, surveys, outcomes, strict=True):
        if isinstance(facts, str):
            skipped.append((entry.name, facts))
            continue
        events, notes = _clip(entry.events or (), facts["duration"])
        notes += _in_gaps(events, facts["pieces"], preprocessing.sfreq)
        notes += left_out(preprocessing.channels, found.labels, montage)
        problems += [f"{entry.name}: {note}" for note in (*facts["problems"], *notes)]
        recordings.append(
            StoredRecording(
                name=entry.name,
                corpus=corpus.layout if corpus.layout in PUBLISHED else name,
                patient=entry.patient,
                duration=facts["duration"],
                events=None if entry.events is None else events,
                split=entry.split,
                labels=dict(entry.labels),
                missing=tuple(facts["missing"]),
                stand_ins=facts.get("stand_ins", {}),
                fingerprint=facts["fingerprint"],
                pieces=tuple((onset, length) for onset, length in facts["pieces"]),
                shard=shard,
            )
        )
    if not recordings:
        raise nothing_usable(corpus, [fault for _, fault in skipped])
    # A store is passed on, so it names files as the corpus does and not by this machine's paths.
    paths = {entry.name: entry.path for entry in corpus.entries} if skipped else {}
    faults = [f"{SKIPPED} {n}: {fault.replace(str(paths[n]), 'It')}" for n, fault in skipped]
    return Table(
        name=name,
        simulated=corpus.simulated,
        has_patient_ids=corpus.has_patient_ids,
        montage=montage,
        preprocessing=preprocessing,
        problems=(*faults, *corpus.problems, *problems),
        recordings=tuple(recordings),
    )
