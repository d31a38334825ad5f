"""Several steps in one dispatch, and the optimiser's arrays in one vector."""

import json
import signal
import threading

import jax
import numpy as np
import optax
import pytest

import jaxsz
from data_pipeline.signal.windows import Windowing, Windows
from jaxsz.recipes import load_recipe
from jaxsz.runs.parts import open_data
from jaxsz.training import feed, packing
from jaxsz.training.journal import Journal
from jaxsz.training.loop import plan_dispatches
from jaxsz.training.population import take
from tests.steps import assert_trees_close

SETTINGS = {"task": "detection", "montage": "FP1-F7,T3-T5", "train.steps": 50}
SETTINGS |= {"train.eval_every": 20, "train.devices": 1}


def test_dispatches_end_at_every_evaluation_and_go_on_from_any_step():
    edges, width = plan_dispatches(range(100, 150), 100, interval=20, most=8)
    assert (edges.tolist(), width) == ([100, 107, 114, 120, 127, 134, 140, 147, 150], 7)
    edges, width = plan_dispatches(range(100, 150), 131, interval=20, most=8)
    assert (edges.tolist(), width) == ([131, 134, 140, 147, 150], 7)
    assert plan_dispatches(range(3), 0, interval=10**6, most=8)[1] == 3


def train(corpus, folder, settings, stop_at=None):
    """The run, and the steps that its dispatches ended at."""
    ends, advance = [], Journal.advance

    def watched(journal, step):
        advance(journal, step)
        ends.append(step)
        if step == stop_at:
            signal.raise_signal(signal.SIGTERM)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Journal, "advance", watched)
        return jaxsz.train("detector", corpus, folder, SETTINGS | settings), ends


def losses(run):
    return [json.loads(line)["loss"] for line in (run.path / "history.jsonl").open()]


@pytest.fixture(scope="module")
def singly(corpus, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(feed, "_MOST_STEPS_AT_ONCE", 1)
        run, ends = train(corpus, tmp_path_factory.mktemp("singly"), {})
    assert ends == list(range(1, 51))
    return run


@pytest.mark.parametrize("devices", [{}, {"train.devices": 4}, {"train.parallel": "pmap"}])
def test_steps_at_once_train_as_single_ones(singly, corpus, tmp_path, devices):
    run, ends = train(corpus, tmp_path, {"train.devices": 2 if devices else 1} | devices)
    assert ends == [20, 40, 50]
    assert_trees_close(run.weights, singly.weights, rtol=1e-4, atol=1e-5)
    assert losses(run) == pytest.approx(losses(singly), rel=1e-5)


def test_a_population_on_several_devices_takes_steps_at_once_too(singly, corpus, tmp_path):
    members = {"candidates.train.member": [0, 1], "train.keep": "ensemble", "train.devices": 4}
    run, ends = train(corpus, tmp_path, members)
    assert ends == [20, 40, 50]
    assert_trees_close(take(run.weights, [0]), singly.weights, rtol=1e-4, atol=1e-5)


def test_streamed_steps_at_once_train_as_single_ones(corpus, tmp_path, monkeypatch):
    """As on an accelerator, whose choice a CPU does not make."""
    streamed, build = {"train.cache_gb": 0}, feed.Feed.__init__
    singly, ends = train(corpus, tmp_path / "singly", streamed)
    assert len(ends) == 50

    def eight_at_once(self, *arguments):
        build(self, *arguments)
        self.steps_at_once = 8

    monkeypatch.setattr(feed.Feed, "__init__", eight_at_once)
    run, ends = train(corpus, tmp_path / "together", streamed)
    assert ends == [7, 14, 20, 27, 34, 40, 47, 50]
    assert_trees_close(run.weights, singly.weights, rtol=1e-4, atol=1e-5)


def test_every_recording_is_opened_before_a_batch_needs_it(corpus, monkeypatch):
    windows = open_data(corpus, load_recipe("detector", SETTINGS)).windows(Windowing(4, 2))
    unread, done = set(windows.recording.tolist()), threading.Event()

    def gather(windows, rows):
        unread.difference_update(windows.recording[rows].tolist())
        if not unread:
            done.set()
        raise OSError("Only a batch may report this.")

    assert len(unread) > 4
    monkeypatch.setattr(Windows, "gather", gather)
    monkeypatch.setattr(feed, "_OPENED_AT_ONCE", 2)
    with feed._opening([windows, None]):
        assert done.wait(60)


def test_a_run_that_stops_between_evaluations_resumes_exactly(corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(feed, "_MOST_STEPS_AT_ONCE", 8)
    whole, _ = train(corpus, tmp_path / "whole", {})
    with pytest.raises(SystemExit):
        train(corpus, tmp_path / "broken", {}, stop_at=27)
    resumed, ends = train(corpus, tmp_path / "broken", {})
    assert ends == [34, 40, 47, 50] and losses(resumed) == losses(whole)
    assert_trees_close(resumed.weights, whole.weights, rtol=0)


def test_a_packed_optimiser_has_the_updates_and_the_state_of_a_plain_one(monkeypatch):
    monkeypatch.setattr(packing, "_LARGE", 20)
    rng, shapes = np.random.default_rng(0), {"a": (3, 2), "b": (5, 6), "c": (), "d": (4,)}
    params, gradients = (
        {name: rng.standard_normal((2, *shape), "f4") for name, shape in shapes.items()}
        for _ in range(2)
    )

    optimiser = optax.chain(optax.clip_by_global_norm(1), optax.adamw(0.1))

    def first_update(pack, unpack):
        def step(*trees):
            gradients, params = map(pack, trees)
            updates, state = optimiser.update(gradients, optimiser.init(params), params)
            return unpack(updates), state

        return jax.device_get(jax.jit(jax.vmap(step))(gradients, params))

    updates, state = first_update(packing.Packed.of, packing.Packed.unpack)
    assert [x.shape for x in jax.tree.leaves(state[1][0].mu)] == [(2, 11), (2, 5, 6)]
    assert_trees_close((updates, packing.unpacked(state)), first_update(dict, dict), rtol=1e-5)
    blank = jax.tree.map(np.zeros_like, state)
    assert_trees_close(packing.repacked(blank, packing.unpacked(state)), state, rtol=0)
