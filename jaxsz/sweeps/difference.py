"""How much two trials differ on the same splits, and how sure that is."""

import math
import statistics
from collections.abc import Hashable, Sequence

from scipy.special import stdtrit

from jaxsz.evaluation.windows import Metrics


def paired_difference(
    scores: Sequence[float | None],
    control: Sequence[float | None],
    splits: Sequence[Hashable],
    test_share: float,
) -> Metrics | None:
    """The mean of `scores - control` over the splits, with a 95% interval if there are several.

    The runs of one split count as one. Splits share patients, so more of them bring less than a
    plain t interval assumes; this is the corrected one of Nadeau and Bengio (2003).

    Args:
        scores: One trial's score in each run. A run counts if both trials have a score in it.
        control: The other trial's.
        splits: The split of each run.
        test_share: The part of the patients that one split tests on.
    """
    by_split: dict[Hashable, list[float]] = {}
    for split, score, other in zip(splits, scores, control, strict=True):
        if score is not None and other is not None:
            by_split.setdefault(split, []).append(score - other)
    if not (differences := [statistics.fmean(runs) for runs in by_split.values()]):
        return None
    mean, count, interval = statistics.fmean(differences), len(differences), None
    if count > 1:
        variance = statistics.variance(differences) * (1 / count + test_share / (1 - test_share))
        reach = float(stdtrit(count - 1, 0.975)) * math.sqrt(variance)
        interval = [mean - reach, mean + reach]
    return {"mean": mean, "interval": interval, "splits": count}
