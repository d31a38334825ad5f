"""Tells corpora, stores and TFDS folders apart, and brings them onto one montage."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from data_pipeline.cache import digest, stores_folder
from data_pipeline.corpora import read_corpus
from data_pipeline.errors import InputError
from data_pipeline.files.labels import Labels
from data_pipeline.problems import name_some
from data_pipeline.signal.montages import (
    choose_montage,
    fewest_channels,
    offered_by,
    own_of_all,
    unused_names,
)
from data_pipeline.signal.preprocess import Preprocessing
from data_pipeline.store import tfds_reader
from data_pipeline.store.preparation import build_store
from data_pipeline.store.survey import survey
from data_pipeline.store.table import (
    SETTINGS,
    SHARDS,
    TABLE,
    Reader,
    StoreReader,
    Table,
    read_table,
)

logger = logging.getLogger(__name__)


class Offer(NamedTuple):
    """What a folder can give, before the montage is chosen."""

    has: Callable[[str], bool]
    own: Labels
    open: Callable[[str, Preprocessing], Reader]
    table: Table | None = None


def offer_corpus(
    path: Path, min_channels: int | None, out: Path | None = None, marks: Sequence[str] = ()
) -> Offer:
    """A corpus, which is prepared into `out` or into the cache when it is opened."""
    corpus = read_corpus(path, marks)
    home = stores_folder() / f"{path.resolve().name[:40]}-{digest(str(path.resolve()))}"
    surveys = survey(corpus, None if out else home / "headers.json")
    files = [found.labels for found in surveys if not found.fault]

    def build(montage: str, settings: Preprocessing) -> Reader:
        fewest = fewest_channels(settings.channels, min_channels)
        folder = out or home / digest(dataclasses.asdict(settings), fewest)
        table = build_store(corpus, surveys, folder, montage, settings, fewest)
        if out and (names := unused_names(settings.channels, files)):
            logger.info("Signals outside the montage: %s.", name_some(list(names), 20))
        return StoreReader(folder, table)

    return Offer(offered_by(files), own_of_all(files), build)


def _offer_prepared(path: Path, reader: Reader) -> Offer:
    held = reader.table.preprocessing

    def check(_: str, asked: Preprocessing) -> Reader:
        changes = dataclasses.replace(held, channels=asked.channels).differences(asked)
        if absent := [channel for channel in asked.channels if channel not in held.channels]:
            changes.append(f"the montage {reader.table.montage}, without {', '.join(absent)}")
        if changes:
            raise InputError(
                f"{path} was prepared with {'; '.join(changes)}. Give the corpus folder instead, "
                "or prepare it with this recipe (`jaxsz prepare CORPUS STORE --recipe RECIPE`)."
            )
        return reader

    return Offer(held.channels.__contains__, held.channels, check, reader.table)


def offer_folder(path: Path, min_channels: int | None, marks: Sequence[str] = ()) -> Offer:
    """Any folder that `--data` takes."""
    if (path / TABLE).is_file():
        if marks:
            logger.warning(
                "%s is a store, whose marks were read when it was prepared. "
                "To apply data.marks, give it to `jaxsz prepare`.",
                path,
            )
        return _offer_prepared(path, StoreReader(path, read_table(path)))
    if (path / SETTINGS).is_file() and (path / SHARDS).is_dir():
        raise InputError(f"{path} is an unfinished store. Run `jaxsz prepare` again to finish it.")
    if exported := tfds_reader.find_export(path):
        return _offer_prepared(path, tfds_reader.ExportReader(exported))
    return offer_corpus(path, min_channels, marks=marks)


def open_offers(
    offers: Sequence[Offer],
    montage: str | Labels,
    paper_montage: str,
    settings: Callable[[Labels], Preprocessing],
) -> tuple[list[Reader], str, Preprocessing]:
    """Chooses the montage that all have. Returns their readers, its name, and the settings."""
    held = {offer.table and offer.table.preprocessing.channels for offer in offers}
    if montage in ("auto", "own") and len(held) == 1 and (table := offers[0].table):
        name, channels = table.montage, table.preprocessing.channels
    else:
        name, channels = choose_montage(
            montage, paper_montage, lambda c: all(offer.has(c) for offer in offers), offers[0].own
        )
    preprocessing = settings(channels)
    # Stores come first, since their refusal should not wait for a corpus to be prepared.
    order = sorted(range(len(offers)), key=lambda i: offers[i].table is None)
    readers = {i: offers[i].open(name, preprocessing) for i in order}
    return [readers[i] for i in range(len(offers))], name, preprocessing
