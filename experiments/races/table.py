"""Results as a Markdown table."""

from collections.abc import Sequence

from experiments.races.race import Result

_COLUMNS = (
    "Row",
    "Work",
    "Ours",
    "Peer",
    "Peer's time",
    "Ratio (range)",
    "Floor / goal",
    "Without a compiler",
    "Compile",
    "Peak memory",
    "Of matmul rate",
)


def duration(seconds: float) -> str:
    if seconds >= 999.5:
        return f"{seconds:,.0f} s"
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def _memory(result: Result) -> str:
    if result.peak_bytes is None:
        return ""
    text = f"{result.peak_bytes / 1e6:,.0f} MB"
    if result.most_bytes is None:
        return text
    side = "under" if result.peak_bytes < result.most_bytes else "**over**"
    return f"{text}, {side} {result.most_bytes / 1e9:g} GB"


def _cells(result: Result) -> list[str]:
    reached = "goal met" if result.ratio >= result.goal else "floor met"
    if result.ratio < result.floor:
        in_range = result.ratio_max >= result.floor
        reached = "below the floor, within its range" if in_range else "**below the floor**"
    spread = result.ratio_min < result.ratio_max
    extent = f"{result.ratio_min:.2f}–{result.ratio_max:.2f}" if spread else "one round"
    return [
        f"`{result.name}`",
        result.work,
        duration(result.ours_s),
        result.peer,
        duration(result.peer_s),
        f"**{result.ratio:.2f}×** ({extent})",
        f"{result.floor:g} / {result.goal:g}: {reached}",
        "" if result.ratio_without_kernels is None else f"{result.ratio_without_kernels:.2f}×",
        "" if result.compile_s is None else f"{result.compile_s:.1f} s",
        _memory(result),
        "" if result.matmul_share is None else f"{result.matmul_share:.0%}",
    ]


def markdown(results: Sequence[Result], machine: str) -> str:
    lines = [_COLUMNS, ["---"] * len(_COLUMNS), *map(_cells, results)]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines) + f"\n{machine}\n"
