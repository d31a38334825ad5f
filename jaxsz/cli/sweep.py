"""The `sweep` command, and its table for a terminal."""

from argparse import Namespace
from typing import Any

import jaxsz
from jaxsz.cli.text import Metrics, printable, show
from jaxsz.config.settings import parse_assignments

_WIDEST_CELL = 44


def sweep(options: Namespace) -> None:
    from jaxsz.parallel.hosts import is_primary

    settings = parse_assignments(options.settings)
    metrics = jaxsz.sweep(options.file, options.data, options.out, settings, target=options.target)
    if is_primary() and options.json:
        show(metrics, as_json=True)
    elif is_primary():
        best = f"The winner is the run {options.out}/{metrics['best']['run']}."
        lines = [_heading(metrics), *_table(metrics), *_notes(metrics), best]
        print("\n".join(map(printable, lines)))


def _heading(metrics: Metrics) -> str:
    splits, starts = len(metrics["splits"]), metrics["initialisations"]
    who = "patient(s)" if metrics["has_patient_ids"] else "recording(s) without patient ids"
    tested = f"{who} SHARED with training" if metrics["shares_patients"] else f"unseen {who}"
    return (
        f"{len(metrics['trials'])} trial(s) on {metrics['corpus']}"
        f"{' (simulated)' if metrics['simulated'] else ''}, ranked by validation "
        f"{metrics['rank_by']}: {splits} split(s)"
        f"{f' of {starts} initialisations' if starts > 1 else ''}, {metrics['patients']} {tested}"
    )


def _table(metrics: Metrics) -> list[str]:
    trials = metrics["trials"]
    columns = {key: [trial[key] for trial in trials] for key in ("rank", "trial", "name")}
    for key in ("recipe", "task"):
        if len({trial[key] for trial in trials} - {None}) > 1:
            columns[key] = [trial[key] for trial in trials]
    columns |= {key: [trial["settings"].get(key) for trial in trials] for key in metrics["varied"]}
    columns["validation"] = [
        _score(trial["validation"]) if trial["rank"] else trial["status"] for trial in trials
    ]
    for part in ("test", "target"):
        columns[part] = [_score(trial[part]) if trial["rank"] else None for trial in trials]
    columns[f"test - trial {metrics['control']} (95%)"] = [
        _difference(trial["difference"]) for trial in trials
    ]
    texts = [[name, *map(_text, values)] for name, values in columns.items()]
    texts = [[cell.ljust(max(map(len, each))) for cell in each] for each in texts if any(each[1:])]
    return ["  " + "  ".join(row).rstrip() for row in zip(*texts, strict=True)]


def _notes(metrics: Metrics) -> list[str]:
    if len(metrics["splits"]) == 1 or not metrics["test_helped_choose"]:
        return ["Test scores were not used for choosing."]
    return [
        "Test scores were not used for choosing, but one split's validation patients are",
        "another's test patients, which flatters the winner's. Choosing within each split alone",
        f"gives a test {metrics['rank_by']} of {_score(metrics) or 'undefined'}.",
    ]


def _score(scores: Metrics | None) -> str | None:
    if not scores or scores["score"] is None:
        return None
    return f"{scores['score']:.3f}" + ("" if scores["sd"] is None else f" ± {scores['sd']:.3f}")


def _difference(difference: Metrics | None) -> str | None:
    if not difference:
        return None
    ends = " to ".join(f"{end:+.3f}" for end in difference["interval"] or ())
    return f"{difference['mean']:+.3f}" + (ends and f" ({ends})")


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    text = str(value).lower() if isinstance(value, bool) else "" if value is None else str(value)
    text = text.replace("\n", " ")
    return text if len(text) <= _WIDEST_CELL else text[: _WIDEST_CELL - 3] + "..."
