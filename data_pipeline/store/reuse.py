"""Which finished shards still hold what their recordings would give."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict

from tqdm import tqdm

from data_pipeline.cache import digest
from data_pipeline.corpus import Entry
from data_pipeline.errors import InputError
from data_pipeline.files.recording import open_recording
from data_pipeline.parallel import core_count, ordered_map
from data_pipeline.signal.preprocess import Preprocessing, Preprocessor
from data_pipeline.store.shards import Facts
from data_pipeline.store.survey import (
    SIGNAL_VERSION,
    Survey,
    origin_of,
    reading,
    stamp_of,
)

_FIRST_SIDE_FILES = {".vhdr": (".eeg", ".dat"), ".set": (".fdt",)}


def _is_cut_alike(entry: Entry, facts: Facts, preprocessing: Preprocessing) -> bool:
    """The same bytes may give other pieces or channels, by a new mark or by newer rules."""
    with reading(entry):
        recording = open_recording(entry.path)
        source = Preprocessor(recording, preprocessing, min_channels=1)
    pieces = [[p.onset, n] for p, n in zip(recording.pieces, source.lengths, strict=True)]
    held = (facts["pieces"], tuple(facts["missing"]), facts.get("stand_ins", {}))
    return held == (pieces, source.missing, source.stand_ins)


def choose_shards(
    entries: Sequence[Entry],
    surveys: Sequence[Survey],
    finished: Mapping[str, Facts],
    preprocessing: Preprocessing,
) -> list[tuple[str, Facts | None]]:
    """Each recording's shard, with its facts if it need not be written.

    A file whose size and times are as noted is not read. Any other is compared by its content, so
    that a `chmod`, a copy or a new label costs one read and no preprocessing.
    """
    settings = digest(SIGNAL_VERSION, asdict(preprocessing))
    by_name: dict[str, list[str]] = {}
    for shard, facts in finished.items():
        by_name.setdefault(facts.get("origin", {}).get("name"), []).append(shard)

    def untouched(entry: Entry, found: Survey) -> str | None:
        shards = by_name.get(entry.name, ())
        now = (found.stamp, found.reading)
        origins = ((shard, finished[shard]["origin"]) for shard in shards)
        return next((s for s, was in origins if (was["stamp"], was["reading"]) == now), None)

    def compare(i: int) -> tuple[str, Facts | None]:
        entry, found = entries[i], surveys[i]
        fresh = digest(settings, entry.name, found.stamp, found.reading) + ".f16"
        # The first release noted no content. It named a shard by the stamp, which vouches for it.
        sides = map(entry.path.with_suffix, _FIRST_SIDE_FILES.get(entry.path.suffix.lower(), ()))
        first = digest(settings, entry.name, stamp_of([entry.path, *sides])) + ".f16"
        shards = by_name.get(entry.name) or [first] * (first in finished)
        if found.fault or not shards:
            return fresh, None
        with suppress(InputError):  # Writing the shard reports it.
            origin = origin_of(entry, found)
            for shard in shards:
                was = finished[shard].get("origin", origin)
                is_same = all(was[key] == origin[key] for key in ("content", "reading"))
                if is_same and _is_cut_alike(entry, finished[shard], preprocessing):
                    return shard, finished[shard] | {"origin": origin}
        return fresh, None

    kept = [untouched(entry, found) for entry, found in zip(entries, surveys, strict=True)]
    doubted = [i for i, shard in enumerate(kept) if not shard]
    results = ordered_map(compare, doubted, core_count() if finished else 1)
    bar = tqdm(results, "Comparing", len(doubted), unit="file", disable=None, delay=1, leave=False)
    compared = dict(zip(doubted, bar, strict=True))
    return [(shard, finished[shard]) if shard else compared[i] for i, shard in enumerate(kept)]
