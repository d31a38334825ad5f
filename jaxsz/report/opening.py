"""The top of the page: what was trained on what, how it scored, and what to beware of."""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from data_pipeline.errors import InputError
from jaxsz.evaluation.windows import Metrics
from jaxsz.recipes import read_toml
from jaxsz.report.detections import Detections
from jaxsz.report.results import Result
from jaxsz.report.scored import Scored
from jaxsz.report.tables import count, number, who_is_scored
from jaxsz.runs.record import CONFIG, Record

_FEW_PATIENTS = 5
_LONG_ALARMS = 0.1
_KINDS = {
    "run": "Training run",
    "crossval": "Cross-validation",
    "evaluation": "Evaluation",
    "sweep": "Sweep",
}
_SIMULATED = ("Simulated data.", "Scores on it say nothing about real patients.")
_TRAINED_ON_SIMULATED = ("Trained on simulated data.", "The model has seen no real patient.")


class Tile(NamedTuple):
    name: str
    value: str
    note: str


@dataclass(frozen=True)
class Opening:
    """`cautions` are each a few words in bold, and the rest."""

    kind: str
    title: str
    description: str
    statement: str
    tiles: list[Tile]
    cautions: list[tuple[str, str]]


def opening(result: Result) -> Opening:
    return _of_detections(result) if isinstance(result, Detections) else _of_scored(result)


def _of_scored(result: Scored) -> Opening:
    metrics, record, description = result.metrics, None, ""
    with suppress(InputError, OSError):  # The page says elsewhere that the run is gone.
        record = Record.read(result.runs[0])
        description = read_toml(result.runs[0] / CONFIG).get("description", "")
    headline = metrics | (result.sweep or {})
    adapted = f", adapted to {metrics['adapted_to']}" if metrics["adapted_to"] else ""
    statement = _sweep_statement(result.sweep) if result.sweep else _statement(result, record)
    events = _event_tiles(headline)
    return Opening(
        _KINDS[result.kind],
        f"{metrics.get('recipe') or metrics['model']} on {metrics['corpus']}{adapted}",
        headline.get("description") or description,
        f"{statement} {_task(metrics)}",
        events + _window_tiles(headline) + ([] if events else _vote_tiles(headline)),
        _cautions(result, headline, record) + _long_alarms(result),
    )


def _statement(result: Scored, record: Record | None) -> str:
    metrics = result.metrics
    who = who_is_scored(metrics)
    tested, source = count(metrics["patients"], who), f"“{metrics['trained_on']}”"
    by_window = metrics["split"] == "windows" and result.kind != "evaluation"
    if result.kind == "crossval":
        text = (
            f"{len(metrics['folds'])} models were trained on {source}, which has {tested}. Each "
            f"{'window' if by_window else who} was tested by a model that had not seen it, and "
            "the scores are means over the folds."
        )
    elif by_window:
        text = f"The model was trained on windows of {source}, and tested on others of {tested}."
    else:
        if record and result.kind != "evaluation":
            train, validation = (len(record.patients[part]) for part in ("train", "validation"))
            source = f"{count(train, who)} of {source}, validated on {validation} more,"
        where = f" of “{metrics['corpus']}”" if result.kind == "evaluation" else ""
        unseen = "" if metrics["shares_patients"] else " that it had not seen"
        text = f"The model was trained on {source} and tested on {tested}{where}{unseen}."
    if metrics["adapted_to"]:
        text += f" It was adapted to “{metrics['adapted_to']}” without labels."
    if reason := metrics.get("adaptation_undone"):
        text += f" That was undone, and the source's weights were kept. {reason}"
    return text


def _sweep_statement(sweep: Metrics) -> str:
    runs = len(sweep["splits"]) * sweep["initialisations"]
    who = who_is_scored(sweep)
    return (
        f"{count(len(sweep['trials']), 'trial')} had {count(runs, 'run')} each on "
        f"“{sweep['corpus']}”, and trial {sweep['best']['trial']} had the best {sweep['rank_by']} "
        f"in validation. These scores are on {count(sweep['patients'], f'test {who}')}, with the "
        "trial that each split's own validation chose. After the trials, the page shows one run "
        "of the winner."
    )


def _task(metrics: Metrics) -> str:
    *others, last = metrics["classes"]
    return f"The task is {metrics['task']}: {', '.join(others)} or {last}."


def _window_tiles(metrics: Metrics) -> list[Tile]:
    window, share = metrics["window"], metrics["seizure_share"]
    whom = "shared" if metrics["shares_patients"] else "unseen"
    if window["auroc"] is None:
        note = "undefined: the test windows lack a second class"
    elif interval := window.get("auroc_interval"):
        note = f"95% interval {interval[0]:.3f}–{interval[1]:.3f}"
    else:
        note = "no interval, which takes two patients"
    tiles = [Tile(f"AUROC, {whom} {who_is_scored(metrics)}s", number(window["auroc"]), note)]
    if len(metrics["classes"]) == 2 and share is not None and share < 1:
        return [*tiles, Tile("AUPRC", number(window["auprc"]), f"{share:.1%} seizure windows")]
    windows = count(window["count"], "window")
    return [*tiles, Tile("Balanced accuracy", number(window["balanced_accuracy"]), windows)]


def _event_tiles(metrics: Metrics) -> list[Tile]:
    event, mean = metrics["event"], f"mean of {who_is_scored(metrics)}s"
    if not event["hours"]:
        return []
    found = f"{mean}; {event['hits']:,} of {event['true']:,} in all"
    alarms = f"{mean}; {event['false_alarms']:,} in {event['hours']:,.1f} h"
    if event.get("time_flagged") is not None:
        alarms += f"; {event['time_flagged']:.1%} of seizure-free time"
    return [
        Tile("Event sensitivity", number(event["sensitivity"]), found),
        Tile("False alarms a day", number(event["false_alarms_per_day"], 1), alarms),
    ]


def _vote_tiles(metrics: Metrics) -> list[Tile]:
    return [
        Tile(f"Weighted F1 by {unit}", number(scores["weighted_f1"]), note)
        for key, unit in (("vote", "seizure"), ("recording", "recording"), ("window", "window"))
        if (scores := metrics.get(key))
        for note in [count(scores["count"], unit) if "count" in scores else "mean of the runs"]
    ][:2]


def _cautions(result: Scored, metrics: Metrics, record: Record | None) -> list[tuple[str, str]]:
    cautions = []
    if metrics["simulated"]:
        cautions.append(_SIMULATED)
    elif record and record.simulated:
        cautions.append(_TRAINED_ON_SIMULATED)
    if metrics["shares_patients"]:
        why = "The model was trained on patients that it is tested on, so new ones may fare worse."
        cautions.append(("Patients are shared.", why))
    if not metrics["has_patient_ids"]:
        why = "Recordings were kept apart, but one person may be on both sides of the split."
        cautions.append(("No patient ids.", why))
    if 1 < metrics["patients"] < _FEW_PATIENTS:
        why = "An interval drawn from so few is too narrow."
        cautions.append((f"Only {metrics['patients']} test patients.", why))
    if metrics["adapted_to"] and result.kind != "evaluation":
        why = "For the target, run jaxsz evaluate on labelled recordings of it."
        cautions.append(("These scores are on the source.", why))
    if left_out := metrics.get("left_out"):
        why = "The run was trained or validated on them."
        cautions.append((f"{count(len(left_out), 'patient')} left out.", why))
    if result.sweep and result.sweep["test_helped_choose"]:
        why = "One split's test patients validate another, so the winner's own row is flattered."
        cautions.append(("The splits overlap.", why))
    return cautions


def _long_alarms(result: Result) -> list[tuple[str, str]]:
    """Any overlap is a hit, so an alarm that hardly ends would pass for a perfect detector."""
    try:
        scored = [t for t in result.timelines if t.annotated and t.threshold is not None]
    except InputError:
        return []
    marks, total = [m for t in scored for m in t.marks], sum(t.duration for t in scored)
    true, flagged = (sum(m.duration for m in marks if m.detected == kind) for kind in (False, True))
    if flagged - true <= _LONG_ALARMS * total:
        return []
    why = f"Seizures cover {true / total:.0%}. Long alarms flatter the event scores."
    return [(f"Detections cover {flagged / total:.0%} of the time.", why)]


def _of_detections(result: Detections) -> Opening:
    abouts, timelines = result.abouts.values(), result.timelines
    models = dict.fromkeys(
        f"{about.get('recipe') or about['model']}, trained on “{about['trained_on']}”,"
        for about in abouts
    )
    hours = sum(timeline.duration for timeline in timelines) / 3600
    events = sum(mark.detected for timeline in timelines for mark in timeline.marks)
    annotated = sum(timeline.annotated for timeline in timelines)
    recordings = count(len(timelines), "recording")
    verb = "labelled" if all(about["events_given"] for about in abouts) else "found"
    statement = f"{' and '.join(models)} {verb} {count(events, 'event')} in {recordings}. "
    statement += (
        f"The scores are on the {annotated:,} with annotations."
        if annotated
        else "There are no annotations to score them against."
    )
    cautions = []
    if result.simulated:
        cautions.append(_SIMULATED)
    elif any(about["simulated"] for about in abouts):
        cautions.append(_TRAINED_ON_SIMULATED)
    if annotated:
        why = "The model may have been trained on them; jaxsz evaluate leaves such patients out."
        cautions.append(("The patients were not checked.", why))
    tiles = [
        Tile("Events", f"{events:,}", f"{24 * events / hours:,.1f} a day"),
        Tile("Hours of EEG", f"{hours:,.1f}", recordings),
        *_event_tiles(result.metrics),
    ]
    return Opening(
        "Detections",
        f"Events in {recordings}",
        "",
        statement,
        tiles,
        cautions + _long_alarms(result),
    )
