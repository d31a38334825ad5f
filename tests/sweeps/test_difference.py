import numpy as np
import pytest
from scipy import stats

from jaxsz.sweeps.difference import paired_difference


def test_the_interval_is_the_paired_t_interval_widened_for_shared_patients():
    first, second = np.random.default_rng(0).random((2, 15))
    low, high = stats.ttest_rel(first, second).confidence_interval()
    plain, folds = (paired_difference(first, second, range(15), share) for share in (0, 1 / 5))
    assert plain["interval"] == pytest.approx([low, high])
    assert np.ptp(folds["interval"]) == pytest.approx((high - low) * (1 + 15 / 4) ** 0.5)


def test_the_runs_of_a_split_count_once_and_only_where_both_have_a_score():
    found = paired_difference([0.9, 0.7, 0.5, None], [0.6, 0.6, None, 0.1], "aabc", 0.2)
    assert found == {"mean": pytest.approx(0.2), "interval": None, "splits": 1}
    assert paired_difference([None], [0.5], "a", 0.2) is None
