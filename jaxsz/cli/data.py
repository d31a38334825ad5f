"""The commands on corpora: `download`, `inspect` and `prepare`."""

import json
from argparse import Namespace
from pathlib import Path

from data_pipeline.errors import InputError
from jaxsz.cli.text import printable


def download(options: Namespace) -> None:
    from data_pipeline.corpora.download import download

    download(
        options.corpus,
        options.folder or Path(options.corpus),
        options.patients,
        mirror=options.mirror,
    )


def marks_of(options: Namespace) -> tuple[str, ...]:
    """The one setting that `inspect` and `score` take."""
    if not options.settings:
        return ()
    from jaxsz.config.settings import parse_assignments
    from jaxsz.config.values import coerce

    settings = parse_assignments(options.settings)
    if others := settings.keys() - {"data.marks"}:
        raise InputError(f"This command takes the setting data.marks, and not {min(others)}.")
    return coerce("data.marks", settings["data.marks"], tuple[str, ...])


def inspect(options: Namespace) -> None:
    from data_pipeline.corpora.inspection import describe, inspect_corpus

    summary = inspect_corpus(options.corpus, marks_of(options))
    print(json.dumps(summary, indent=2) if options.json else describe(summary))


def prepare(options: Namespace) -> None:
    from data_pipeline.store.dataset import prepare
    from jaxsz.config.settings import parse_assignments
    from jaxsz.recipes import signal_request

    request = signal_request(options.recipe, parse_assignments(options.settings))
    dataset = prepare(options.corpus, options.store, **request)
    hours = sum(recording.duration for recording in dataset.recordings) / 3600
    print(
        printable(
            f"{options.store}: {len(dataset.recordings):,} recording(s), {hours:,.2f} hours, "
            f"montage {dataset.montage} at {dataset.sfreq:g} Hz, {len(dataset.problems)} problem(s)"
        )
    )
