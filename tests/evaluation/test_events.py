import numpy as np
import pytest
from scipy.special import expit, logit
from timescoring.annotations import Annotation

from data_pipeline.corpus import Event
from jaxsz import InputError
from jaxsz.config.schema import Events
from jaxsz.evaluation import scoring
from jaxsz.evaluation.events import Trace
from jaxsz.evaluation.scoring import Counts, average_patients, count_events
from jaxsz.evaluation.summary import average_folds
from jaxsz.evaluation.thresholds import (
    best_threshold,
    choose_threshold,
    threshold_for,
    threshold_from_background,
)


def cut(probabilities, onsets=None, **rules):
    onsets = 2.0 * np.arange(len(probabilities)) if onsets is None else np.array(onsets, float)
    rules = Events(**{"smooth_seconds": 0, "merge_seconds": 0, "min_seconds": 0} | rules)
    trace = Trace(onsets, np.array(probabilities), window_seconds=4, stride_seconds=2, rules=rules)
    return [(event.onset, event.end) for event in trace.events(0.5)]


def test_a_window_speaks_for_the_time_nearest_its_centre():
    assert cut([1, 0, 1, 1, 0, 1]) == [(0, 3), (5, 9), (11, 14)]
    assert cut([0, 0]) == cut([]) == []


def test_smoothing_merging_and_the_shortest_event():
    assert cut([0, 0, 1, 0, 0, 1, 1, 1, 0, 0], smooth_seconds=6) == [(11, 17)]
    assert cut([0, 1, 0, 1, 0, 0, 1, 0], merge_seconds=2) == [(3, 9), (13, 15)]
    assert cut([0, 1, 0, 1, 1, 0], min_seconds=3) == [(7, 11)]


def test_no_event_crosses_a_gap():
    assert cut([1, 1, 1, 1], [0, 2, 10, 12], merge_seconds=60) == [(0, 6), (10, 16)]


def test_szcore_rules_on_a_hand_worked_hour():
    reference = [Event(2000, 40), Event(500, 60), Event(510, 5), Event(3000, 10)]
    # 25 s early is a hit; 100 s late is not; two alarms 50 s apart are one.
    found = [Event(470, 5), Event(2140, 10), Event(1000, 10), Event(1060, 10), Event(3004, 2)]
    counts = count_events(reference, found, 3600)
    assert counts == Counts(3, 2, 2, 3600, delays=(-30, 4), background=3490, flagged=35)
    assert counts.scores() == pytest.approx(
        {"sensitivity": 2 / 3, "precision": 0.5, "f1": 4 / 7, "false_alarms_per_day": 48}
    )


def test_events_become_the_runs_that_timescoring_finds_in_their_mask():
    rng = np.random.default_rng(0)
    for _ in range(300):
        events = [Event(*rng.uniform((-5, 0), (45, 9))) for _ in range(rng.integers(6))]
        mask = np.zeros(40, bool)
        for event in events:
            mask[max(int(event.onset), 0) : max(int(event.end), 0)] = True
        ours, theirs = scoring._by_second(events, 40.7), Annotation(mask, 1)
        assert ours.events == theirs.events and (ours.mask == mask).all()


def test_patients_count_alike_however_many_seizures_they_have():
    patients = [Counts(9, 9, 0, 3600), Counts(1, 0, 0, 3600), Counts(0, 0, 3, 3600)]
    scores = average_patients(patients)
    assert (scores["sensitivity"], scores["false_alarms_per_day"]) == (0.5, 24)


def test_an_alarm_that_never_ends_is_not_the_best_threshold():
    points = [
        {"threshold": 0.01, "f1": 1.0, "window_f1": 0.1},
        {"threshold": 0.4, "f1": 0.8, "window_f1": 0.7},
        {"threshold": 0.9, "f1": 0.5, "window_f1": 0.8},
    ]
    assert best_threshold(points) == 0.4


def test_an_operating_point_needs_enough_validation_hours():
    rates = {0.1: 2.0, 0.3: 30.0, 0.6: 5.0, 0.9: 4.0}
    points = [{"threshold": t, "false_alarms_per_day": r, "hours": 24} for t, r in rates.items()]
    assert threshold_for(points, 6) == 0.6
    with pytest.raises(InputError, match=r"24\.0 h, too short .* 72\.0 h"):
        threshold_for(points, 1)
    with pytest.raises(InputError, match=r"fewest is 4\.0"):
        threshold_for(points, 3)


def test_a_seizure_under_way_when_the_file_begins_has_no_delay():
    counts = count_events([Event(0, 40)], [Event(10, 20)], 60)
    assert (counts.hits, counts.delays) == (1, ())


def test_time_flagged_is_pooled_over_folds():
    folds = [average_patients([Counts(background=b, flagged=f)]) for b, f in ((100, 50), (900, 0))]
    assert average_folds(folds)["time_flagged"] == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("rate", "threshold", "words"),
    [
        (6, 0.6, "kept to 6 false alarms a day on 24.0 h"),
        (40, 0.3, "kept to 40"),  # Not 0.1, where the one alarm never ends.
        (2, 0.75, "too little to choose one for 2 false alarms a day, which takes 36.0 h"),
        (3, 0.3, "No threshold kept to 3"),
        (0, 0.3, "best event F1"),
    ],
)
def test_a_run_chooses_its_threshold_for_a_rate_or_says_why_not(rate, threshold, words):
    keys = "threshold", "false_alarms_per_day", "f1", "window_f1"
    rows = (0.1, 2, 1, 0.1), (0.3, 30, 0.9, 0.7), (0.6, 5, 0.8, 0.8), (0.9, 4, 0.5, 0.6)
    points = [dict(zip(keys, row, strict=True), background_hours=24) for row in rows]
    chosen, how = choose_threshold(points, Events(false_alarms_per_day=rate, threshold=0.75))
    assert chosen == threshold and words in how


@pytest.mark.parametrize("hours", [2, 48])
def test_a_threshold_from_background_meets_a_known_tail(hours):
    """Exponential log-odds exceed `ln(seconds a day / rate)` at that rate."""
    odds = np.random.default_rng(0).exponential(size=3600 * hours)
    timing = {"window_seconds": 1, "stride_seconds": 1, "rules": Events(smooth_seconds=0)}
    trace = Trace(np.arange(len(odds)), expit(odds), **timing)
    threshold = threshold_from_background([trace], 10)
    assert logit(threshold) == pytest.approx(np.log(86_400 / 10), abs=0.6)
