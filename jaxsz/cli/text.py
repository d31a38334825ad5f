"""Results as text for a terminal."""

from typing import Any

from data_pipeline.places import with_urls

Metrics = dict[str, Any]

_NAMES = {
    "auroc": "AUROC",
    "auprc": "AUPRC",
    "f1": "F1",
    "weighted_f1": "weighted F1",
    "balanced_accuracy": "balanced accuracy",
    "false_alarms_per_day": "false alarms a day",
}
_DECISIONS = ("accuracy", "balanced_accuracy", "weighted_f1")
_EVENTS = ("sensitivity", "precision", "f1", "false_alarms_per_day")
_ROWS = {
    "event": ("Events", _EVENTS),
    "window": ("Windows", ("auroc", "auprc", "f1", "accuracy", "balanced_accuracy")),
    "second_task": ("Second task", ("auroc", *_DECISIONS)),
    "vote": ("Event vote", _DECISIONS),
    "recording": ("Recordings", _DECISIONS),
    "sample": ("Seconds", _EVENTS[:3]),
}


def printable(text: str) -> str:
    """Names buckets by URL. Names from users' files must not reach a terminal as control codes."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in with_urls(text))


def show(metrics: Metrics, *, as_json: bool) -> None:
    if as_json:
        from jaxsz.runs.files import to_json

        print(to_json(metrics))
    else:
        lines = [_heading(metrics), *_event_lines(metrics), *_score_lines(metrics)]
        print(printable("\n".join(filter(None, [*lines, metrics.get("threshold_choice")]))))


def _heading(metrics: Metrics) -> str:
    if "model" not in metrics:
        return f"{metrics['recordings']} recording(s) of {metrics['patients']} patient(s)"
    who = "patient(s)" if metrics["has_patient_ids"] else "recording(s) without patient ids"
    facts = [
        f"task {metrics['task']}",
        f"{metrics['patients']} {who} SHARED with training"
        if metrics["shares_patients"]
        else f"{metrics['patients']} unseen {who}",
        f"seed {metrics['seed']}",
    ]
    if "folds" in metrics:
        facts.append(f"mean of {len(metrics['folds'])} folds")
    if metrics["seizure_share"] is not None:
        facts.append(f"{metrics['seizure_share']:.1%} seizure windows")
    simulated = " (simulated)" if metrics["simulated"] else ""
    name = metrics.get("recipe") or metrics["model"]
    return f"{name} on {metrics['corpus']}{simulated}: {', '.join(facts)}"


def _event_lines(metrics: Metrics) -> list[str]:
    """The counts in all, and for each corpus if there are several."""
    corpora = metrics.get("per_corpus", {})
    named = {"": metrics} | {
        f"  {name}: ": own for name, own in corpora.items() if len(corpora) > 1
    }
    return [
        f"  {name}{_counts(scores['event'])}"
        for name, scores in named.items()
        if scores.get("event", {}).get("hours")
    ]


def _counts(event: Metrics) -> str:
    cells = [f"{event['hits']} of {event['true']} seizures found"] if event["true"] else []
    cells.append(f"{event['false_alarms']} false alarm(s) in {event['hours']:.1f} h")
    if event.get("time_flagged") is not None:
        cells.append(f"{event['time_flagged']:.1%} of seizure-free time flagged")
    if event.get("onset_delay") is not None:
        cells.append(f"onset delay {event['onset_delay']:.0f} s")
    return ", ".join(cells)


def _score_lines(metrics: Metrics) -> list[str]:
    lines = []
    for key, (title, names) in _ROWS.items():
        scores = metrics.get(key) or {}
        if cells := [_cell(scores, name) for name in names if scores.get(name) is not None]:
            lines.append(f"  {title:<12}{', '.join(cells)}")
    return lines


def _cell(scores: Metrics, name: str) -> str:
    digits = 1 if name == "false_alarms_per_day" else 3
    cell = f"{_NAMES.get(name, name)} {scores[name]:.{digits}f}"
    if interval := scores.get(f"{name}_interval"):
        cell += f" (95%: {interval[0]:.3f} to {interval[1]:.3f})"
    return cell
