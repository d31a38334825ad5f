"""The target's guessed classes and its own statistics."""

from types import SimpleNamespace

import flax.linen as nn
import jax
import numpy as np
import pytest
from scipy.signal import welch
from sklearn.metrics import roc_auc_score

from data_pipeline.sampling.tasks import DETECTION, Task
from data_pipeline.signal.windows import Windowing, Windows
from jaxsz.models import Model, Output, Stage, register_model
from jaxsz.parallel.mesh import Placement
from jaxsz.recipes import load_recipe
from jaxsz.runs import network
from jaxsz.training import population, site_statistics
from jaxsz.training.domains import TARGET_STATISTICS, for_target, overlaid
from jaxsz.training.guesses import guess_classes, odds_by_bands
from jaxsz.training.target import _guessing_stage
from tests.steps import assert_trees_close, make_batch, make_spec, take_steps


@register_model("test-normalised")
class Normalised(Model):
    @nn.compact
    def classify(self, features, mask, *, train):
        x = nn.BatchNorm(not train, momentum=0.9, axis_name=self.axis_name, name="norm")(
            features.std(1)
        )
        return Output({"detection": nn.Dense(2)(x)}, x)


@pytest.fixture(scope="module")
def start():
    settings = {"model.name": "test-normalised", "data.sfreq": 32, "train.batch_size": 16}
    config = load_recipe("eegnet", settings)
    batch = make_batch(spec := make_spec(config), 16)
    sample = {key: batch[key] for key in ("eeg", "mask")}
    return config, spec, population.initial_weights([config], spec, sample), batch


def windows(recording, onset):
    return SimpleNamespace(recording=np.array(recording), onset=np.array(onset, float))


def test_each_patient_gets_the_share_whatever_the_threshold_and_neighbours_count():
    # The second patient is all over the threshold, and their lone 99 is next to a 1.
    odds = np.array([-9, -7, -8, -6, 99, 1, 60, 70], np.float32)
    logits, patients = np.stack([0 * odds, odds], 1), np.repeat([1, 0], 4)
    where = windows([0, 0, 0, 0, 1, 1, 2, 2], [0, 20, 40, 60, 0, 2, 0, 2])
    guesses = guess_classes(DETECTION, 0.5, logits, where, patients)
    assert guesses.tolist() == [0, 1, 0, 1, 0, 0, 1, 1]
    assert not guess_classes(DETECTION, 0.01, logits, where, patients).any()


def test_a_second_opinion_counts_as_much_as_the_network_in_any_unit():
    odds, where = np.float32([3, 2, 1, 0]), windows(range(4), [0] * 4)
    logits, opinion = np.stack([0 * odds, odds], 1), np.float32([3, 0, 2, 1])
    for scale, expected in ((1e-3, [1, 0, 1, 0]), (1e3, [1, 0, 1, 0]), (0, [1, 1, 0, 0])):
        guesses = guess_classes(DETECTION, 0.5, logits, where, np.zeros(4), [scale * opinion])
        assert guesses.tolist() == expected


def test_band_powers_are_learnt_within_patients_and_from_the_channels_present():
    """Seizures add 20 Hz. The patient with more of them is far quieter."""
    rng, wave = np.random.default_rng(0), np.sin(2 * np.pi * 20 * np.arange(256) / 128)
    labels, patient = np.int32([1] * 4 + [0] * 16 + [1] * 16 + [0] * 4), np.repeat([0, 1], 20)
    eeg = rng.normal(size=(40, 256, 2)) + np.outer(labels, wave)[..., None]
    eeg *= np.where(patient, 1, 1000)[:, None, None]
    mask = np.stack([np.ones(40, bool), np.arange(40) % 2 == 0], 1)
    signals = SimpleNamespace(
        sfreq=128, read=lambda piece, start, grid: ((eeg * mask[:, None])[piece], mask[piece])
    )
    everything = Windows(signals, Windowing(2, 2), patient, *[np.arange(40)] * 3)
    sample = SimpleNamespace(windows=everything, main_labels=labels)
    experiment = SimpleNamespace(
        train=SimpleNamespace(balanced_sample=lambda *_: sample),
        dataset=SimpleNamespace(recordings=[SimpleNamespace(patient=name) for name in "ab"]),
        tasks=[DETECTION],
        target=everything,
    )
    odds = odds_by_bands(experiment, 0)
    beta = np.log(welch(eeg, 128, nperseg=256, axis=1)[1][:, 26:60].sum(1)).mean(1, where=mask)
    for rows in (patient == 0, patient == 1):
        assert roc_auc_score(labels[rows], odds[rows]) == 1
        assert np.corrcoef(odds[rows], beta[rows])[0, 1] > 0.97


@pytest.mark.parametrize(("frozen", "expected"), [(("body", "early"), "first"), (("early",), "")])
def test_the_first_stage_guesses_only_if_it_is_as_it_was_trained(frozen, expected):
    stages = Stage("first", 0.5, ("late",)), Stage("second", 0.5, frozen)
    weights = {"params": dict.fromkeys(["body", "early", "late"])}
    assert _guessing_stage(SimpleNamespace(stages=lambda: stages), weights) == expected


def test_a_guessed_seizure_has_its_likeliest_type():
    logits, where = np.float32([[5, 0, 1], [5, 3, 2]]), windows([0, 1], [0, 0])
    mixed = Task("type+background", ("bckg", "a", "b"), (1, 2))
    types = Task("type", ("a", "b", "c"), (0, 1, 2))
    assert guess_classes(mixed, 0.5, logits, where, np.zeros(2)).tolist() == [0, 1]
    assert guess_classes(types, 0.5, -logits, where, np.zeros(2)).tolist() == [1, 2]


def test_the_targets_statistics_are_its_moments_whatever_the_momentum(start):
    config, spec, weights, batch = start

    class Whole(list):
        def gather(self, rows):
            return batch["eeg"], batch["mask"]

    model, weights = network.build_model(config, spec), network.with_gain(weights, 3)
    found = site_statistics._statistics(config, model, weights, Whole([0]))
    features = 3 * batch["eeg"].astype(np.float32).std(1)
    assert found["input_gain"] == [3]
    np.testing.assert_allclose(found["norm"]["mean"][0], features.mean(0), 1e-4)
    np.testing.assert_allclose(found["norm"]["var"][0], features.var(0), 1e-3)


@pytest.mark.parametrize("pmap", [False, True])
def test_each_domain_updates_its_own_statistics_on_eight_devices(start, pmap):
    config, spec, weights, _ = start
    batch = make_batch(spec, 16, adapting=True) | {"domain": np.float32([0, 1] * 8)}
    weights = weights | {TARGET_STATISTICS: weights["batch_stats"]}
    after, _ = take_steps([config], spec, weights, [batch], Placement.create(16, pmap=pmap))
    for domain, each in enumerate((after, for_target(after))):
        mean = batch["eeg"][domain::2].astype(np.float32).std(1).mean(0)
        np.testing.assert_allclose(each["batch_stats"]["norm"]["mean"][0], 0.1 * mean, 1e-4)


def test_only_guessed_background_is_laid_over_the_source_and_only_on_its_channels():
    # Strips of two steps: background, background that ends early, an onset, and no guess.
    guesses = np.int32([[0, 0], [0, -1], [0, 1], [-1, -1]])
    mask = np.array([[True, False], [True, True]] * 4)
    batch = {
        "eeg": np.float16([[[7, 0]], [[100, 200]]] * 4),
        "mask": mask,
        "labels": {"detection": np.stack([np.ones_like(guesses), guesses], 1).reshape(8, 2)},
    }
    weights = {"batch_stats": {"input_gain": 1.0}, TARGET_STATISTICS: {"input_gain": 0.01}}
    eeg = np.asarray(overlaid(DETECTION, weights, batch, jax.random.key(0), None))[:, 0]
    np.testing.assert_allclose(eeg[1::2], [[1, 2]] * 4, 1e-6)
    first, second, *others = eeg[::2, 0] - 7
    assert 0 < first < 1 and 0 < second < 1 and first != second and others == [0, 0]
    assert not eeg[::2, 1].any()


@pytest.mark.parametrize("pmap", [False, True])
def test_eight_devices_overlay_as_one_does(start, pmap):
    config, spec, weights, _ = start
    batch = make_batch(spec, 32, adapting=True) | {"domain": np.float32([0, 1] * 16)}
    batch["labels"] = {"detection": np.int32([1, 0, 0, 0] * 8)}
    weights = network.with_gain(weights, 1)
    weights |= {TARGET_STATISTICS: {"input_gain": np.float32([3])}}
    alone, spread = (
        take_steps([config], spec, weights, [batch], placement, overlay=DETECTION)[0]
        for placement in (Placement.alone(), Placement.create(16, pmap=pmap))
    )
    assert_trees_close(spread["batch_stats"], alone["batch_stats"], rtol=1e-4)
