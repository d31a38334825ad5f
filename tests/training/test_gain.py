"""Adaptation to a site whose EEG has another size. The simulated one is otherwise the same."""

import edfio
import jax.export
import numpy as np
import pytest

import jaxsz
from data_pipeline.simulate import write_corpus
from experiments.sites import MONTAGE, halves, planted
from jaxsz.runs.export import MODEL, export_run

pytestmark = pytest.mark.xdist_group("gain")

MIXED = {"train.steps": 5, "adapt.seizure_share": 0.5}
# One has skip connections round its normalisations and keeps its frames; the other has none.
RECIPES = {
    "hdn-small": {"model.filters": [4], "model.kernels": [3], "model.recurrent_layers": 1},
    "stft-cnn-small": {},
}


def site(folder, gain):
    write_corpus(folder, patients=2, recordings=1, minutes=2, sfreq=128, seed=9)
    most = 2048 * (gain or 1)  # So that each site rounds alike.
    scale = {"physical_dimension": "uV", "physical_range": (-most, most)}
    for path in folder.rglob("*.edf"):
        signals = [
            edfio.EdfSignal(gain * s.data, 128, label=s.label, **scale)
            for s in edfio.read_edf(path.read_bytes()).signals
        ]
        edfio.Edf(signals).write(path)
    return folder


def first_file(folder):
    return min(folder.rglob("*.edf"))


def gain_of(run):
    return run.network()[1]["batch_stats"]["input_gain"]


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    return [site(tmp_path_factory.mktemp("site"), gain) for gain in (1, 4)]


@pytest.fixture(scope="module", params=RECIPES)
def runs(request, corpus, quick, sites, tmp_path_factory):
    """The source's run, and that adapted to each site."""
    out = tmp_path_factory.mktemp("runs")
    run = jaxsz.train(request.param, corpus, out / "source", quick | RECIPES[request.param])
    with pytest.MonkeyPatch.context() as patch:  # So short a run may well stray from the guesses.
        patch.setattr("jaxsz.training.target._LEAST_AGREEMENT", 0)
        patch.setattr("jaxsz.training.target._MOST_LOSS", 1)
        return run, *(jaxsz.adapt(run, each, out / each.name, MIXED) for each in sites)


def test_the_size_of_the_targets_eeg_changes_nothing(runs, sites):
    source, *adapted = runs
    files = [first_file(each) for each in sites]
    before = [source.detect(file).probabilities for file in files]
    after = [run.detect(file).probabilities for run, file in zip(adapted, files, strict=True)]
    assert gain_of(adapted[0]) == pytest.approx(4 * gain_of(adapted[1]), 1e-3)
    assert np.abs(after[0] - after[1]).max() < 0.02 * np.abs(before[0] - before[1]).max()


def test_the_module_and_the_export_apply_the_gain_as_detect_does(runs, sites, tmp_path):
    run, file = runs[2], first_file(sites[1])
    _, eeg, mask = run.windows(file)
    export_run(run, tmp_path)
    program = jax.export.deserialize(bytearray((tmp_path / MODEL).read_bytes()))
    expected = run.detect(file).probabilities
    np.testing.assert_allclose(program.call(np.float32(eeg), mask)[:, 1], expected, atol=1e-4)
    model, variables = run.network()
    odds = np.diff(jax.jit(model.apply)(variables, eeg, mask).logits["detection"])[:, 0]
    slope, offset = run.record.calibration
    np.testing.assert_allclose(jax.nn.sigmoid(slope * odds + offset), expected, atol=1e-4)


def test_evaluating_on_the_source_warns_of_the_gain(runs, corpus, sites, caplog):
    runs[0].evaluate(corpus)
    runs[2].evaluate(sites[1])
    assert "multiplies" not in caplog.text
    runs[2].evaluate(corpus)
    assert f"multiplies its EEG by {gain_of(runs[2]):.2g}" in caplog.text


def test_further_training_keeps_the_gain(runs, corpus, tmp_path):
    source, _, adapted = runs
    further = jaxsz.train(source.config, corpus, tmp_path, {"train.init": str(adapted.path)})
    assert gain_of(further) == gain_of(adapted)


def test_an_undone_adaptation_gives_back_the_gain_that_it_began_with(
    runs, sites, tmp_path, monkeypatch
):
    monkeypatch.setattr("jaxsz.training.target._LEAST_AGREEMENT", 2)
    for parent, gain in ((runs[0], 1), (runs[2], gain_of(runs[2]))):
        undone = jaxsz.adapt(parent, sites[0], tmp_path / parent.path.name, MIXED)
        assert undone.metrics["adaptation_undone"] and gain_of(undone) == gain


def test_real_background_quiets_a_model_and_does_not_blind_it(real_data, tmp_path):
    """Iran's EEG is ten times the size of Siena's. CHB-MIT's seizures are planted in it."""
    settings = {"task": "detection", "montage": MONTAGE, "data.test_share": 0}
    settings |= {"train.steps": 150, "train.batch_size": 32, "train.devices": 1}
    source = jaxsz.train("eegnet-small", real_data / "siena-excerpts", tmp_path / "a", settings)
    seen, unseen = halves(real_data / "background-iran", tmp_path)
    adapted = jaxsz.adapt(source, seen, tmp_path / "b")
    before, after = (run.evaluate(unseen)["event"]["time_flagged"] for run in (source, adapted))
    assert before > 0.9 and after < 0.3
    found = adapted.evaluate(planted(real_data / "chbmit-excerpts", unseen, tmp_path))
    assert found["event"]["sensitivity"] > 0.5 and found["window"]["auroc"] > 0.7


def test_a_flat_target_is_refused(runs, tmp_path):
    with pytest.raises(jaxsz.InputError, match="flat"):
        jaxsz.adapt(runs[0], site(tmp_path / "flat", 0), tmp_path / "run")
