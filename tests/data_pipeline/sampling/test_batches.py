import contextlib
import os
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from data_pipeline.errors import InputError
from data_pipeline.sampling.batches import BatchPlan, stream

LABELS = np.random.default_rng(0).choice([-1, 0, 1, 2], 300, p=[0.1, 0.7, 0.15, 0.05])


def drawn(plan, steps):
    return np.stack([plan.rows(step) for step in steps])


@pytest.mark.parametrize("options", [{}, {"balanced": False}, {"unlabelled_share": 0.25}])
def test_a_batch_depends_on_seed_step_and_host_alone(options):
    def plan(seed=3):
        return BatchPlan(LABELS, 16, seed, **options)

    in_order = drawn(plan(), range(60))
    np.testing.assert_array_equal(drawn(plan(), range(59, -1, -1))[::-1], in_order)
    for hosts in (2, 8):
        shares = [plan().rows(41, host, hosts) for host in range(hosts)]
        np.testing.assert_array_equal(np.concatenate(shares), in_order[41])
    assert (drawn(plan(seed=4), range(60)) != in_order).mean() > 0.8


def test_classes_are_drawn_equally_and_each_is_used_up_before_it_repeats():
    rows = drawn(BatchPlan(LABELS, 16, 0), range(90))
    assert np.bincount(LABELS[rows].ravel()).tolist() == [480] * 3
    assert all(np.bincount(LABELS[batch]).min() == 5 for batch in rows)
    for label in range(3):
        members, sequence = np.flatnonzero(label == LABELS), rows[LABELS[rows] == label]
        first, second = sequence[: 2 * len(members)].reshape(2, -1).tolist()
        assert sorted(first) == sorted(second) == members.tolist()
        assert first != second


def test_unbalanced_batches_go_through_every_labelled_row():
    labelled = np.flatnonzero(LABELS >= 0)
    rows = drawn(BatchPlan(LABELS, 7, 0, balanced=False), range(50)).ravel()
    assert sorted(rows[: len(labelled)]) == labelled.tolist()


def test_unlabelled_rows_take_their_share_on_every_host():
    plan = BatchPlan(LABELS, 16, 0, unlabelled_share=0.25)
    assert [(LABELS[plan.rows(9, host, 4)] < 0).sum() for host in range(4)] == [1] * 4
    assert (LABELS[BatchPlan(LABELS, 16, 0, unlabelled_share=1).rows(9)] < 0).all()


def test_impossible_batches_are_refused():
    with pytest.raises(InputError, match="multiple of 3 hosts"):
        BatchPlan(LABELS, 16, 0).rows(0, 0, 3)
    with pytest.raises(InputError, match="No window has a label"):
        BatchPlan(np.full(9, -1), 16, 0)


def load(step):
    time.sleep(0.004 * (step % 3 == 0))  # So that parallel loads end out of order.
    return {"eeg": np.full((2, 3), step, np.float16), "mask": np.array([step % 2 == 0])}


@pytest.mark.parametrize(("start", "stop"), [(5, 40), (5, 6), (5, 5)])
def test_a_stream_gives_its_steps_in_order(start, stop):
    asked = []
    batches = list(stream(lambda step: asked.append(step) or load(step), start, stop))
    assert sorted(asked) == list(range(start, stop))
    np.testing.assert_equal(batches, [load(step) for step in range(start, stop)])
    assert all(batch["eeg"].dtype == np.float16 for batch in batches)


def test_a_failure_is_raised_as_itself_when_its_step_is_due():
    def failing(step):
        if step == 7:
            raise InputError("The shard is gone.")
        return load(step)

    seen = []
    with pytest.raises(InputError, match="The shard is gone"):
        for batch in stream(failing, 0, 20):
            seen.append(batch)
    assert len(seen) == 7


def test_a_stream_that_is_left_early_ends_its_thread_and_loads_little_more():
    begun, ended, before = [], [], set(threading.enumerate())

    def watched(step):
        begun.append(step)
        batch = load(step)
        ended.append(step)
        return batch

    with contextlib.closing(stream(watched, 0, 10**6)) as batches:
        next(batches), next(batches)
        (own,) = [t for t in set(threading.enumerate()) - before if t.name.startswith("batches")]
    assert not own.is_alive()
    assert sorted(begun) == sorted(ended) and max(begun) < 100


def test_tensorflow_loads_in_silence_and_without_keras():
    code = (
        "import sys, jax, numpy\n"
        "from data_pipeline.sampling.batches import stream\n"
        "batches = list(stream(lambda step: {'step': numpy.int64(step)}, 0, 3))\n"
        "print([m in sys.modules for m in ('tensorflow', 'keras', 'keras.src.optimizers')])"
    )
    clean = {name: value for name, value in os.environ.items() if not name.startswith("TF_")}
    done = subprocess.run([sys.executable, "-c", code], env=clean, capture_output=True, text=True)
    assert (done.stdout.strip(), done.stderr) == ("[True, False, False]", "")
