"""A sweep's ranking as CSV."""

import csv
import io
import json
from typing import Any

from jaxsz.evaluation.windows import Metrics
from jaxsz.sweeps.scores import MEASURES

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def to_csv(metrics: Metrics) -> str:
    """One row a trial, best first. A column that is empty throughout is left out."""
    rows = [_row(trial, metrics) for trial in metrics["trials"]]
    columns = [name for name in rows[0] if any(row[name] not in (None, "") for row in rows)]
    text = io.StringIO()
    lines = [columns, *([row[name] for name in columns] for row in rows)]
    csv.writer(text).writerows([_cell(value) for value in line] for line in lines)
    return text.getvalue()


def _row(trial: Metrics, metrics: Metrics) -> dict[str, Any]:
    row = {key: trial[key] for key in ("rank", "trial", "name", "recipe")}
    row |= {key: trial["settings"].get(key) for key in metrics["varied"]}
    row |= {"status": trial["status"], "runs": len(trial["runs"]), "rank_by": metrics["rank_by"]}
    parts = {part: trial[part] or {} for part in ("validation", "test", "target")}
    for part, scores in parts.items():
        row |= {part: scores.get("score"), f"{part}.sd": scores.get("sd")}
    difference = trial["difference"] or {}
    low, high = difference.get("interval") or (None, None)
    row |= {"difference": difference.get("mean"), "difference.low": low, "difference.high": high}
    row["control"] = metrics["control"] if difference else None
    for part, scores in parts.items():
        for block, names in MEASURES.items():
            row |= {f"{part}.{block}.{name}": scores.get(block, {}).get(name) for name in names}
    facts = ("corpus", "simulated", "shares_patients")
    return row | {key: metrics[key] for key in facts} | {"reason": trial["reason"]}


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; an apostrophe keeps it text."""
    if isinstance(value, bool | list | tuple | dict):
        return json.dumps(value, ensure_ascii=False)
    is_formula = isinstance(value, str) and (
        value.startswith(_FORMULA_STARTS) or value.lstrip().startswith(_FORMULA_STARTS)
    )
    return f"'{value}" if is_formula else value
