"""The commands on finished runs and their output: `evaluate`, `detect`, `score` and `export`."""

import logging
from argparse import Namespace

import jaxsz
from data_pipeline.places import staged
from jaxsz.cli.text import show

logger = logging.getLogger(__name__)


def evaluate(options: Namespace) -> None:
    from jaxsz.cli.training import show_once

    run = jaxsz.load(options.run)
    show_once(
        run.evaluate(options.data, out=options.out, include_seen=options.include_seen), options
    )


def detect(options: Namespace) -> None:
    from jaxsz.runs.detection_files import detect_files

    detect_files(
        jaxsz.load(options.run),
        options.files,
        options.out,
        probabilities=options.probabilities,
        events=options.events,
        threshold=options.threshold,
        false_alarms_per_day=options.false_alarms_per_day,
        chunk_seconds=options.chunk_seconds,
    )


def score(options: Namespace) -> None:
    from jaxsz.cli.data import marks_of
    from jaxsz.evaluation.event_files import score_files

    scores = score_files(options.reference, options.hypothesis, marks_of(options))
    show(scores, as_json=options.json)


def export(options: Namespace) -> None:
    from jaxsz.runs.record import CONFIG

    source = staged(options.source)
    if (source / CONFIG).is_file():
        from jaxsz.runs.export import export_run

        export_run(jaxsz.load(source), options.out)
    else:
        from data_pipeline.sampling.tfds import export_dataset
        from data_pipeline.store.dataset import open_store
        from jaxsz.config.settings import parse_assignments
        from jaxsz.recipes import load_recipe
        from jaxsz.runs.parts import windowing

        config = load_recipe(options.recipe, parse_assignments(options.settings))
        export_dataset(open_store(source), windowing(config, training=True), options.out)
    logger.info("Wrote %s.", options.out)
