"""The commands on finished runs and their output: `evaluate`, `detect`, `score` and `export`."""

import logging
from argparse import Namespace

import jaxsz
from data_pipeline.errors import InputError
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
    from jaxsz.runs.detection_files import detect_files, output_stems
    from jaxsz.runs.record import PRETRAINED

    run, threshold, rate = jaxsz.load(options.run), options.threshold, options.false_alarms_per_day
    if options.background:
        if rate is None or threshold is not None:
            raise InputError("--background needs --false-alarms-per-day, and no --threshold.")
        files = output_stems([staged(place) for place in options.background])
        threshold, rate = run.fit_threshold(list(files), rate), None
        logger.info("For this site, use --threshold %.6g.", threshold)
    report = str(options.run) == PRETRAINED if options.report is None else options.report
    detect_files(
        run,
        options.files,
        options.out,
        probabilities=options.probabilities or report,
        events=options.events,
        threshold=threshold,
        false_alarms_per_day=rate,
        chunk_seconds=options.chunk_seconds,
    )
    if report:
        logger.info("Wrote %s. Open it in a browser.", jaxsz.report.write_report(options.out))


def score(options: Namespace) -> None:
    from jaxsz.cli.data import marks_of
    from jaxsz.evaluation.event_files import score_files

    scores = score_files(options.reference, options.hypothesis, marks_of(options))
    show(scores, as_json=options.json)


def export(options: Namespace) -> None:
    from jaxsz.runs.record import CONFIG, PRETRAINED

    source = staged(options.source)
    if (source / CONFIG).is_file() or (str(source) == PRETRAINED and not source.exists()):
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
