import io
import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.signal
import scipy.stats
from sklearn import metrics
from sklearn.calibration import calibration_curve

from jaxsz import InputError, report
from jaxsz.evaluation.predictions import Predictions
from jaxsz.report.excerpts import dataset_cutter
from jaxsz.report.results import open_result, open_scored
from jaxsz.runs.network import with_gain
from tests.data_pipeline.edf_files import opened, write_corpus
from tests.report.names import LABELS, PATIENTS

pytestmark = pytest.mark.xdist_group("report")


@pytest.fixture(scope="module")
def run(results):
    return open_result(results.run)


@pytest.fixture(scope="module")
def scored(results):
    predictions = Predictions.read(results.run / "predictions.npz")
    labels = predictions.labels["detection"]
    return labels[labels >= 0], predictions.seizure_probability[labels >= 0]


def texts(artists):
    return [artist.get_text().strip().replace(r"\$", "$") for artist in artists]


def test_the_curves_are_scikit_learns(run, scored):
    false, true, _ = metrics.roc_curve(*scored, drop_intermediate=False)
    np.testing.assert_allclose(report.plot_roc(run).axes[0].lines[-1].get_data(), (false, true))
    precision, recall, _ = metrics.precision_recall_curve(*scored)
    drawn = report.plot_precision_recall(run).axes[0].lines[-1].get_xydata()[:0:-1]
    np.testing.assert_allclose(drawn.T, (recall[:-1], precision[:-1]))
    came_true, given = calibration_curve(*scored, n_bins=10)
    line = report.plot_calibration(run).axes[0].lines[-1]
    np.testing.assert_allclose(line.get_data(), (given, came_true))


def test_confusion_has_the_truth_down_and_the_prediction_across(run, scored):
    expected = metrics.confusion_matrix(scored[0], scored[1] > 0.5)
    for text in report.plot_confusion(run).axes[0].texts:
        column, row = map(int, text.get_position())
        assert int(text.get_text().split()[0]) == expected[row, column]


@pytest.mark.filterwarnings("ignore:Glyph")
def test_patients_come_worst_first_under_their_own_names(results):
    figure = report.plot_patients(results.crossval)
    figure.savefig(io.BytesIO(), format="svg")
    patients = json.loads((results.crossval / "metrics.json").read_text())["per_patient"]
    expected = sorted(PATIENTS, key=lambda name: (patients[name]["window"]["auroc"], name))
    assert texts(figure.axes[0].get_yticklabels()) == expected
    assert figure.axes[0].yaxis_inverted()


def test_classes_keep_their_names(results):
    assert sorted(texts(report.plot_confusion(results.types).axes[0].get_yticklabels())) == sorted(
        LABELS
    )


def test_a_sweep_is_drawn_at_its_trials_scores(results):
    trials = json.loads((results.sweep / "metrics.json").read_text())["trials"]
    axes = report.plot_sweep(results.sweep, "train.learning_rate").axes[0]
    rates, dots = texts(axes.get_xticklabels()), axes.containers[0].lines[0].get_xydata()
    assert [(float(rates[round(x)]), y) for x, y in dots] == [
        (trial["settings"]["train.learning_rate"], trial["validation"]["score"]) for trial in trials
    ]
    np.testing.assert_array_equal(axes.lines[-1].get_xydata(), dots[:1])


def test_the_sample_holds_the_windows_that_were_scored(run):
    (scored,), sample = run.predictions, run.probe.windows
    names = [run.dataset.recordings[index].name for index in sample.recording]
    keys = zip(scored.recording, scored.onset, scored.labels["detection"], strict=True)
    known = {(scored.recordings[index].name, onset): label for index, onset, label in keys}
    assert [known[key] for key in zip(names, sample.onset, strict=True)] == list(run.probe.labels)
    assert np.bincount(run.probe.labels).tolist() == [30, 30]


def test_spectral_entropy_is_scipys(run):
    eeg = run.probe.windows.gather(slice(None))[0].astype(float)
    power = scipy.signal.welch(eeg, nperseg=128, axis=1, return_onesided=False)[1][:, :65]
    expected = scipy.stats.entropy(power, axis=1).mean(1)
    dots = report.plot_spectral_entropy(run).axes[0].collections[1].get_offsets()
    np.testing.assert_allclose(dots[:, 1], expected[run.probe.labels == 1], rtol=1e-3)


def test_a_left_front_weight_shows_at_the_left_front(run):
    (image,) = report.plot_channel_weights(run).axes[0].images
    row, column = np.unravel_index(image.get_array().argmax(), image.get_array().shape)
    left, right, bottom, top = image.get_extent()
    x, y = np.linspace(left, right, 72)[column], np.linspace(bottom, top, 72)[row]
    assert image.origin == "lower" and x < -0.7 and 0.1 < y < 0.6


def test_attention_and_reconstructions_are_the_models(run):
    np.testing.assert_allclose(report.plot_attention(run).axes[0].images[0].get_array(), np.tri(3))
    given, _, rebuilt, _ = (a.images[0].get_array() for a in report.plot_reconstruction(run).axes)
    assert given.shape == (4, 6)
    np.testing.assert_allclose(rebuilt, given / 2)


@pytest.mark.parametrize(("kind", "other"), [("adapted", "target"), ("evaluation", "evaluated")])
def test_domains_are_source_and_target(kind, other, results):
    legend = report.plot_embedding(getattr(results, kind), by="domain").axes[0].get_legend()
    assert texts(legend.texts) == ["corpus <i> (source)", f"target ({other})"]


def test_an_adapted_run_reads_the_target_with_its_gain_and_the_source_without(results, monkeypatch):
    monkeypatch.setattr("jaxsz.report.probe._tsne", lambda embeddings: embeddings)
    sides = []
    for gain in (1, 5):
        scored = open_scored(results.adapted)
        scored.run.weights = with_gain(scored.run.weights, gain)
        _, names, points = scored.probe.domains(scored.source_and_target())
        sides.append([scored.probe.points, points[names == names[0]], points[names != names[0]]])
    assert [np.array_equal(*each) for each in zip(*sides, strict=True)] == [True, True, False]


def test_eeg_is_the_same_from_the_store_and_from_the_file(results, run):
    name = run.timelines[0].name
    figures = [
        report.plot_eeg(run, name, onset=100, seconds=10),
        report.plot_eeg(results.detections, name.removesuffix(".edf"), onset=100, seconds=10),
    ]
    stored, read = (np.array([line.get_xydata() for line in f.axes[0].lines[:-1]]) for f in figures)
    assert stored.shape == (18, 1280, 2) and stored[0, 0, 0] == 95
    np.testing.assert_allclose(stored, read, atol=0.02)


def test_a_stand_in_is_shown_under_its_own_name(tmp_path):
    write_corpus(tmp_path, patients=1, electrodes=("AF7", "TP9"))
    dataset = opened(tmp_path, montage="any")
    assert dataset_cutter(dataset, 0)(6, 5).channels == ("AF7-TP9",)


@pytest.mark.parametrize(
    ("kind", "plot", "arguments", "message"),
    [
        ("run", "plot_sweep", {}, "not a sweep"),
        ("run", "plot_confusion", {"level": "day"}, "Choose from window"),
        ("run", "plot_embedding", {"by": "age"}, "by class or by domain"),
        ("run", "plot_timeline", {"recording": "other"}, "no test recording other"),
        ("run", "plot_eeg", {"onset": 1e6}, "from 0 to 240 s"),
        ("sweep", "plot_sweep", {"setting": "seed"}, "did not vary seed"),
        ("types", "plot_false_alarms", {}, "no event scores"),
        ("detections", "plot_roc", {}, "detections alone"),
    ],
)
def test_a_plot_that_cannot_be_drawn_says_why(kind, plot, arguments, message, results):
    with pytest.raises(InputError, match=message):
        getattr(report, plot)(getattr(results, kind), **arguments)


def test_plots_need_neither_pyplot_nor_tensorflow(results):
    script = (
        "import sys, jaxsz, matplotlib\n"
        "before = dict(dict.items(matplotlib.rcParams))\n"
        "jaxsz.report.write_report(sys.argv[1])\n"
        "assert jaxsz.report.plot_timeline(sys.argv[1])._repr_png_().startswith(b'\\x89PNG')\n"
        "assert not {'matplotlib.pyplot', 'tensorflow'} & set(sys.modules)\n"
        "assert dict(dict.items(matplotlib.rcParams)) == before"
    )
    subprocess.run([sys.executable, "-c", script, results.detections], check=True)
