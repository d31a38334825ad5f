"""Runs a model over many files, and writes a folder of detections."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from data_pipeline import places
from data_pipeline.corpora import read_corpus
from data_pipeline.corpora.folder import is_recording_or_file, list_folder
from data_pipeline.corpora.szcore import read_events
from data_pipeline.errors import InputError
from data_pipeline.files.formats import later_parts
from data_pipeline.problems import report
from jaxsz.evaluation.event_files import ABOUT, EVENTS
from jaxsz.runs.detection import Detection
from jaxsz.runs.files import open_folder, write_json, write_whole
from jaxsz.runs.run import Run

logger = logging.getLogger(__name__)

PROBABILITIES = "_probabilities.tsv"


def detect_files(
    run: Run,
    paths: Sequence[places.Place],
    out: places.Place,
    *,
    probabilities: bool = False,
    events: places.Place | None = None,
    **options: Any,
) -> dict[Path, Detection]:
    """Writes each recording's events. One bad file does not stop the others, but fails the job.

    Args:
        paths: Recordings, or folders of them.
        events: A folder of events files, named as they would be in `out`, to label.
        options: Those of `Run.detect`.
    """
    out, events = open_folder(out), open_folder(events) if events else None
    stems = output_stems([places.staged(path) for path in paths])
    # Asked first, so that a rate which the run cannot support is refused once.
    run.operating_threshold(options.get("threshold"), options.get("false_alarms_per_day"))
    for stem in stems.values():
        if (out / (stem + EVENTS)).exists() and not (out / (stem + ABOUT)).exists():
            raise InputError(
                f"{out / (stem + EVENTS)} was not written by `jaxsz detect`, and may be an "
                "annotation. Choose another --out."
            )
    done, failures = {}, []
    for path, stem in stems.items():
        try:
            given = read_events(events / (stem + EVENTS))[0] if events else None
            spans = None if given is None else [(event.onset, event.duration) for event in given]
            done[path] = run.detect(path, events=spans, **options)
        except InputError as error:
            failures.append(str(error))
            continue
        _write(run, path, done[path], out / stem, probabilities=probabilities, given=bool(events))
        logger.info(
            "%s: %d event(s) in %s", path.name, len(done[path].events), out / (stem + EVENTS)
        )
    if failures:
        count = f"{len(failures)} of {len(stems)} files failed.\n" if len(stems) > 1 else ""
        raise InputError(count + "\n".join(dict.fromkeys(failures)))
    return done


def output_stems(paths: Sequence[Path]) -> dict[Path, str]:
    """Each recording's name in the output. Folders are mirrored, and no two names are alike."""
    stems: dict[Path, str] = {}
    for path in paths:
        if is_recording_or_file(path) or not path.is_dir():
            stems[path] = path.stem
            continue
        problems: list[str] = []
        folder = list_folder(path, problems)
        names = folder.signals
        report([*problems, *(folder.unread(of_any_kind=True) if names else ())])
        if not names:  # Bonn's text files, or else a message on what the folder holds.
            stems |= {entry.path: entry.path.stem for entry in read_corpus(path).entries}
        # BIDS names a recording's events without its "_eeg".
        stems |= {path / name: name.rpartition(".")[0].removesuffix("_eeg") for name in names}
    later = later_parts(stems)
    stems = {path: stem for path, stem in stems.items() if path not in later}
    stems = dict({path.resolve(): (path, stem) for path, stem in stems.items()}.values())
    for depth in range(max(len(path.resolve().parts) for path in stems)):
        uses = Counter(stem.casefold() for stem in stems.values())
        for path in [path for path, stem in stems.items() if uses[stem.casefold()] > 1]:
            *parents, name = path.resolve().parts[1:][-depth - 2 :]
            stems[path] = "/".join([*parents, name if depth else path.stem])
    return stems


def _write(
    run: Run, source: Path, detection: Detection, stem: Path, *, probabilities: bool, given: bool
) -> None:
    about = {
        "source": places.address(source),
        "run": places.address(run.path),
        "recipe": run.config.recipe,
        "model": run.config.model["name"],
        "trained_on": run.record.corpus,
        "simulated": run.record.simulated,
        "duration": detection.duration,
        "threshold": detection.threshold,
        "events_given": given,
        "event_rules": asdict(run.config.events),
        "stride_seconds": run.config.data.test_stride_seconds,
        "preprocessing": asdict(run.record.preprocessing),
        "missing_channels": detection.missing_channels,
        "problems": detection.problems,
    }
    write_json(Path(f"{stem}{ABOUT}"), about)
    write_whole(Path(f"{stem}{EVENTS}"), detection.events_tsv())
    if probabilities:
        write_whole(Path(f"{stem}{PROBABILITIES}"), detection.probabilities_tsv())
    else:  # Those of an earlier run would pass for this one's.
        places.remove(Path(f"{stem}{PROBABILITIES}"))
