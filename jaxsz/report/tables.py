"""The page's tables, as text."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxsz.evaluation.windows import Metrics
from jaxsz.report.patients import rank_patients
from jaxsz.report.trials import VARIANT, settings_of, shown, varied_settings

MOST_ROWS = 2000
UNDEFINED = "–"

_RANKING = (("AUROC", "auroc", 3), ("AUPRC", "auprc", 3))
_DECISIONS = (
    ("Accuracy", "accuracy", 3),
    ("Balanced accuracy", "balanced_accuracy", 3),
    ("Precision", "precision", 3),
    ("Recall", "recall", 3),
    ("Specificity", "specificity", 3),
    ("F1", "f1", 3),
)
_EVENTS = (
    ("Seizures", "true", 0),
    ("Found", "hits", 0),
    ("False alarms", "false_alarms", 0),
    ("Hours", "hours", 2),
    ("Share flagged", "time_flagged", 3),
    ("Event F1", "f1", 3),
    ("Delay (s)", "onset_delay", 0),
)
_LEVELS = {
    "window": "Windows",
    "vote": "Seizures, by vote",
    "recording": "Recordings, by vote",
    "second_task": "Second task",
}


class Table(NamedTuple):
    """The first `words` columns hold text, and the others numbers."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: int = 1


def number(value: float | None, digits: int = 3) -> str:
    return UNDEFINED if value is None else f"{value:,.{digits}f}"


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def who_is_scored(metrics: Metrics) -> str:
    """What the split keeps apart. Without ids, each recording stands in for a patient."""
    return "patient" if metrics.get("has_patient_ids", True) else "recording"


def patient_table(metrics: Metrics) -> Table:
    measure, ranked = rank_patients(metrics)
    rows = [(patient, metrics["per_patient"][patient]) for patient, _ in ranked]
    who = who_is_scored(metrics).title()
    return _scores_table(f"{who}s, worst first by {measure}", who, rows)


def corpus_table(metrics: Metrics) -> Table:
    corpora = metrics.get("per_corpus", {})
    return _scores_table("Corpora", "Corpus", list(corpora.items()) if len(corpora) > 1 else [])


def fold_table(metrics: Metrics) -> Table:
    rows = [(f"fold-{k}", fold) for k, fold in enumerate(metrics.get("folds", ()))]
    return _scores_table("Folds", "Run", rows)


def level_table(metrics: Metrics) -> Table:
    """Every window score, of the test patients and then of the validation patients."""
    blocks = [(name, metrics.get(key)) for key, name in _LEVELS.items()]
    blocks.append(("Validation windows", metrics.get("validation", {}).get("window")))
    columns = (("Count", "count", 0), *_RANKING, *_DECISIONS)
    rows = [
        [name, *(number(block.get(key), digits) for _, key, digits in columns)]
        for name, block in blocks
        if block and block["count"]
    ]
    return _tidy(Table("All scores", ["Of", *(name for name, _, _ in columns)], rows))


def trial_table(sweep: Metrics) -> Table:
    def score(block: Metrics | None) -> str:
        spread = f" ± {block['sd']:.3f}" if block and block.get("sd") is not None else ""
        return number(block["score"] if block else None) + spread

    varied = varied_settings(sweep)
    rows = [
        [
            str(trial["trial"]),
            settings_of(trial)[VARIANT] if VARIANT in varied else UNDEFINED,
            *(shown(trial["settings"].get(key, UNDEFINED)) for key in sweep["varied"]),
            ": ".join(filter(None, (trial["status"], trial["reason"]))),
            *(score(trial.get(key)) for key in ("validation", "test", "target")),
        ]
        for trial in sweep["trials"]
    ]
    header = ["Trial", "Variant", *sweep["varied"], "Status", "Validation", "Test", "Target"]
    caption = f"Trials by {sweep['rank_by']}, best first on validation"
    return _tidy(Table(caption, header, rows, len(header) - 3))


def _scores_table(caption: str, of: str, named: Sequence[tuple[str, Metrics]]) -> Table:
    columns = [("window", *c) for c in (*_RANKING, _DECISIONS[0], ("Windows", "count", 0))]
    if any(scores["event"]["hours"] for _, scores in named):
        columns = [("event", *column) for column in _EVENTS] + columns
    rows = [
        [name, *(number(scores.get(level, {}).get(key), n) for level, _, key, n in columns)]
        for name, scores in named
    ]
    return _tidy(Table(caption, [of, *(column[1] for column in columns)], rows))


def _tidy(table: Table) -> Table:
    """Drops the columns that are undefined throughout, and rows past the limit."""
    caption, header, rows, words = table
    if len(rows) > MOST_ROWS:
        caption += f" ({MOST_ROWS:,} of {len(rows):,}; metrics.json has all)"
    kept = [i for i in range(len(header)) if any(row[i] != UNDEFINED for row in rows)]
    rows = [[row[i] for i in kept] for row in rows[:MOST_ROWS]]
    return Table(caption, [header[i] for i in kept], rows, sum(i < words for i in kept))
