import json
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import mne
import numpy as np
import pytest

import jaxsz
from data_pipeline.corpora.szcore import read_events
from jaxsz import InputError
from jaxsz.config import configure
from jaxsz.evaluation.predictions import Predictions
from jaxsz.runs import scorers
from jaxsz.runs.detection_files import detect_files, output_stems
from jaxsz.runs.export import export_run
from jaxsz.runs.parts import open_data, windowing
from tests.steps import assert_trees_close

pytestmark = pytest.mark.xdist_group("trained")


def file_of_test_patient(run, corpus):
    return next(corpus.rglob(f"{run.record.patients['test'][0]}*.edf"))


@pytest.fixture(scope="module")
def ensemble(corpus, tmp_path_factory):
    """A model with context, whose windows share frames in `detect`."""
    settings = {"train.steps": 20, "train.devices": 1, "train.keep": "ensemble"}
    settings |= {"candidates.train.member": [0, 1]}
    return jaxsz.train("detector", corpus, tmp_path_factory.mktemp("ensemble"), settings)


@pytest.mark.parametrize("kind", ["trained", "ensemble"])
def test_detect_equals_evaluate_whatever_the_chunk(kind, corpus, request, tmp_path):
    run = request.getfixturevalue(kind)
    metrics = run.evaluate(corpus, out=tmp_path)
    assert metrics["window"] == run.metrics["window"]
    evaluated = Predictions.read(tmp_path / "predictions.npz")
    for chunk_seconds in (1, 37, 600):
        found = run.detect(file_of_test_patient(run, corpus), chunk_seconds=chunk_seconds)
        np.testing.assert_array_equal(found.onsets, evaluated.onset)
        np.testing.assert_allclose(found.probabilities, evaluated.seizure_probability, atol=1e-5)


@pytest.mark.parametrize("stride", [2.0, 1.5])
def test_strips_score_as_their_windows_one_by_one(ensemble, corpus, stride, monkeypatch):
    config = configure(ensemble.config, {"data.test_stride_seconds": stride, "train.devices": 4})
    windows = open_data(corpus, config).windows(windowing(config))
    scorer = scorers.make_scorer(config, ensemble.spec, ensemble.weights)
    expected = scorer.score(scorers.load_windows(windows), len(windows))["logits"]
    monkeypatch.setattr(scorer, "score", None)  # So that only strips can answer.
    assert_trees_close(scorer.logits(windows), expected, atol=1e-4)


def test_evaluate_leaves_out_seen_patients_under_any_name(trained, corpus, tmp_path, caplog):
    patients = trained.record.patients
    assert trained.evaluate(corpus)["left_out"] == sorted(
        patients["train"] + patients["validation"]
    )
    assert "Leaving out 5 patient(s)" in caplog.text
    assert trained.evaluate(corpus, include_seen=True)["shares_patients"]
    shutil.copy(next(corpus.rglob(f"{patients['train'][0]}*.edf")), tmp_path / "renamed.edf")
    shutil.copy(file_of_test_patient(trained, corpus), tmp_path / "later.edf")
    rows = f"renamed.edf,new,10,20\nlater.edf,{patients['train'][1]},10,20\n"
    (tmp_path / "manifest.csv").write_text("file,patient,onset,duration\n" + rows)
    with pytest.raises(InputError, match="every patient"):
        trained.evaluate(tmp_path)


def test_a_moved_run_detects_in_an_mne_raw(trained, corpus, tmp_path):
    path = file_of_test_patient(trained, corpus)
    expected = trained.detect(path)
    raw = mne.io.read_raw_edf(path, verbose="error")
    threshold = float(np.median(expected.probabilities))
    found = jaxsz.load(shutil.copytree(trained.path, tmp_path / "moved")).detect(
        raw, threshold=threshold
    )
    np.testing.assert_allclose(found.probabilities, expected.probabilities, atol=1e-3)
    raw.set_annotations(found.to_annotations())
    assert list(raw.annotations.onset) == [event.onset for event in found.events] != []


def test_a_run_on_chb_mit_detects_on_siena_and_names_what_it_lacks(real_data, tmp_path, caplog):
    settings = {"train.steps": 10, "train.batch_size": 8, "train.devices": 1}
    run = jaxsz.train("tie-eegnet-small", real_data / "chbmit-excerpts", tmp_path, settings)
    caplog.clear()
    found = run.detect(min((real_data / "siena-excerpts").rglob("*.edf")))
    assert set(found.missing_channels) == {"T5-O1", "P3-O1", "P4-O2", "T6-O2"}
    assert all(channel in caplog.text for channel in found.missing_channels)
    assert len(found.probabilities) and np.isfinite(found.probabilities).all()


def test_a_run_of_seizure_types_labels_given_events(corpus, quick, tmp_path):
    types = {"task": "type", "data.classes": ["cpsz+spsz", "absz+tnsz+tcsz"]}
    run = jaxsz.train("tie-eegnet-small", corpus, tmp_path, quick | types)
    path = file_of_test_patient(run, corpus)
    assert run.metrics["vote"]["count"] == 2
    with pytest.raises(InputError, match="task=detection"):
        run.detect(path)
    found = run.detect(path, events=[(20, 30), (100.2, 0.5)])
    assert [event.onset for event in found.events] == [20, 100.2]
    assert {event.label for event in found.events} <= set(run.record.tasks[0].classes)
    assert found.events_tsv().splitlines()[1].endswith(f"\t{found.events[0].label}")


def test_one_bad_file_fails_the_job_but_not_the_others(ensemble, corpus, tmp_path):
    good = file_of_test_patient(ensemble, corpus)
    (tmp_path / "notes.edf").write_text("not EEG")
    with pytest.raises(InputError, match=r"1 of 2 files failed.\n.*notes.edf"):
        detect_files(ensemble, [tmp_path / "notes.edf", good], tmp_path / "out", threshold=0.0)
    written = tmp_path / "out" / f"{good.stem}_events.tsv"
    assert [(e.onset, e.duration) for e in read_events(written)[0]] == [(0, 180)]
    named = written.read_text().splitlines()[1].split("\t")[4].split(",")
    assert set(named) <= {channel.rstrip("*") for channel in ensemble.spec.channels}


def test_detect_does_not_overwrite_an_annotation(trained, corpus, tmp_path):
    path = file_of_test_patient(trained, corpus)
    (tmp_path / f"{path.stem}_events.tsv").write_text("mine")
    with pytest.raises(InputError, match="may be an annotation"):
        detect_files(trained, [path], tmp_path)


def test_files_of_one_name_get_their_own_outputs():
    paths = [Path(name) for name in ("a/x/1.edf", "b/x/1.edf", "b/y/1.edf", "b/2.edf", "b/./2.edf")]
    stems = list(output_stems([*paths, Path("b/3.edf"), Path("b/3.bdf")]).values())
    assert len(set(stems)) == 6 and stems[2:4] == ["y/1", "2"]


def test_an_export_runs_without_jaxsz(ensemble, corpus, tmp_path):
    export_run(ensemble, tmp_path)
    dataset = open_data(corpus, ensemble.config)
    eeg, mask = dataset.windows(windowing(ensemble.config)).gather(np.arange(5))
    np.savez(tmp_path / "input.npz", eeg=eeg.astype(np.float32), mask=mask)
    script = """
import sys, jax.export, numpy as np
model = jax.export.deserialize(bytearray(open("model.jaxexport", "rb").read()))
batch = np.load("input.npz")
print([model.call(batch["eeg"][:n], batch["mask"][:n])[:, 1].tolist() for n in (1, 5)])
assert not {"jaxsz", "data_pipeline", "flax"} & set(sys.modules)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    expected = ensemble.detect(corpus / dataset.recordings[0].name).probabilities
    for probabilities in json.loads(done.stdout):
        np.testing.assert_allclose(probabilities, expected[: len(probabilities)], atol=1e-5)
    assert json.loads((tmp_path / "preprocessing.json").read_text())["sfreq"] == dataset.sfreq


def test_the_network_is_a_pure_function(trained, corpus):
    model, variables = trained.network()
    dataset = open_data(corpus, trained.config)
    eeg, _ = dataset.windows(windowing(trained.config)).gather(np.arange(4))
    logits = np.asarray(jax.jit(model.apply)(variables, eeg).logits["detection"])
    expected = trained.detect(corpus / dataset.recordings[0].name).probabilities[:4]
    np.testing.assert_allclose(
        trained.record.calibration.probabilities(logits)[:, 1], expected, atol=1e-5
    )


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("run.json", '{"format": 99}', "Upgrade jaxsz"),
        ("run.json", '{"format": 1}', "damaged"),
        ("weights.safetensors", "cut", "cannot be read as weights"),
    ],
)
def test_a_damaged_or_newer_run_says_so(name, content, message, trained, tmp_path):
    (shutil.copytree(trained.path, tmp_path / "run") / name).write_text(content)
    with pytest.raises(InputError, match=message):
        jaxsz.load(tmp_path / "run")
