import html
import json
import re
import shutil

import pytest

import jaxsz
from jaxsz import InputError
from jaxsz.cli import main
from jaxsz.evaluation.event_files import score_files
from jaxsz.report import packing, write_report
from jaxsz.report.opening import opening
from jaxsz.report.results import open_result
from jaxsz.runs.detection_files import detect_files
from tests.report.synthetic import write_result

pytestmark = pytest.mark.xdist_group("report")

SCORES = {"ROC", "Precision and recall", "Calibration", "Confusion", "Learning curves"}
VIEWS = {"Channel weights", "Embedding by class", "Embedding by domain", "Spectral entropy"}
VIEWS |= {"Attention", "Reconstructions"}


def plots(page):
    return set(re.findall(r'alt="Plot: (.*?)"', page.read_text("utf-8")))


def viewer(page):
    return json.loads(re.search(r'application/json">(.*?)</script>', page.read_text("utf-8"))[1])


def words(page):
    return html.unescape(page.read_text("utf-8"))


def metrics_of(folder):
    return json.loads((folder / "metrics.json").read_text())


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize("kind", ["run", "crossval", "sweep", "evaluation"])
def test_a_page_opens_with_its_score_and_has_every_plot(kind, results, page_of):
    window = metrics_of(getattr(results, kind))["window"]
    top = opening(open_result(getattr(results, kind)))
    assert [tile.name for tile in top.tiles[:2]] == ["Event sensitivity", "False alarms a day"]
    name, value, note = top.tiles[2]
    assert (name, value) == ("AUROC, unseen patients", f"{window['auroc']:.3f}")
    if kind != "sweep":  # Its one split has one test patient.
        assert note == "95% interval {:.3f}–{:.3f}".format(*window["auroc_interval"])
    assert "“corpus <i>”" in top.statement
    assert "Simulated data." in words(page_of(kind))
    assert "Patients are shared." not in words(page_of(kind))
    assert plots(page_of(kind)) >= SCORES | VIEWS | {"Sensitivity against false alarms"}
    assert str(results.corpus.parent) not in words(page_of(kind))


def test_shared_patients_are_marked(page_of):
    assert "Patients are shared." in words(page_of("types"))
    assert "unseen" not in words(page_of("types"))


def test_a_sweep_has_a_plot_for_each_setting(page_of):
    assert plots(page_of("sweep")) >= {"Score against variant", "Score against train.learning_rate"}


def test_detections_are_scored_as_the_score_command_does(results):
    scored = score_files(results.corpus, results.detections)
    assert open_result(results.detections).metrics["event"] == pytest.approx(scored["event"])


def test_detections_have_the_timelines_of_the_run_that_made_them(results):
    found = {timeline.patient: timeline for timeline in open_result(results.detections).timelines}
    for tested in open_result(results.run).timelines:
        assert found[tested.patient].values == pytest.approx(tested.values, abs=1e-4, nan_ok=True)
        pairs = zip(found[tested.patient].marks, tested.marks, strict=True)
        assert all((a.title, a.onset) == (b.title, b.onset) for a, b in pairs)


def test_a_run_without_its_data_says_what_it_left_out(results, tmp_path, caplog):
    moved = shutil.copytree(results.run, tmp_path / "moved")
    edit(moved / "run.json", data=[str(tmp_path / "gone")])
    page = write_report(moved)
    assert plots(page) >= SCORES and not plots(page) & VIEWS
    assert viewer(page)["recordings"] and not viewer(page)["clips"]
    for text in (words(page), caplog.text):
        assert "EEG traces. The data corpus <i> is no longer where it was" in text
        assert "Spectral entropy" in text

    assert main(["report", str(moved), "--data", str(results.corpus), "--no-eeg"]) == 0
    assert plots(page) >= VIEWS - {"Reconstructions"} and "Reconstructions" not in plots(page)
    assert not viewer(page)["clips"]


def test_other_data_is_not_passed_off_as_the_scored_one(results):
    other = open_result(results.run, [results.corpus.parent / "target"])
    data, notes = packing.pack(other, eeg=True)
    assert not data["clips"] and "lacks recordings that were scored" in notes[0]


def test_metrics_alone_give_a_page(results, tmp_path):
    shutil.copy(results.crossval / "metrics.json", tmp_path)
    page = write_report(tmp_path)
    assert plots(page) == {"Confusion", "Sensitivity against false alarms", "The worst first"}
    assert "predictions.npz" in words(page)


def test_detections_find_moved_recordings_and_do_without_annotations(results, tmp_path):
    (tmp_path / "old").mkdir()
    shutil.copy(next(results.corpus.rglob("*.edf")), tmp_path / "old" / "night.edf")
    detect_files(jaxsz.load(results.run), [tmp_path / "old"], tmp_path / "out", threshold=0.0)
    (tmp_path / "old").rename(tmp_path / "new")
    page = write_report(tmp_path / "out")
    assert "no annotations to score" in words(page) and not viewer(page)["clips"]
    assert [mark["title"] for mark in viewer(page)["recordings"][0]["marks"]] == ["Detection"]
    assert viewer(write_report(tmp_path / "out", data=tmp_path / "new"))["clips"]


def test_detections_beside_their_recording_are_not_its_annotations(results, tmp_path):
    (home := tmp_path / "sub-01" / "eeg").mkdir(parents=True)
    shutil.copy(next(results.corpus.rglob("*.edf")), home / "sub-01_eeg.edf")
    detect_files(jaxsz.load(results.run), [tmp_path], tmp_path, threshold=0.0)
    assert (home / "sub-01_events.tsv").is_file()
    assert [timeline.annotated for timeline in open_result(tmp_path).timelines] == [False]


def test_a_baseline_without_test_patients_gets_a_page(results, tmp_path):
    settings = {"task": "detection", "data.test_share": 0, "train.steps": 2}
    page = write_report(jaxsz.train("wavelet-logistic", results.corpus, tmp_path, settings))
    assert "tested on 0 patients" in words(page) and "Validation windows" in words(page)


def test_an_alarm_that_never_ends_is_called_out(results, tmp_path):
    def cautions(folder):
        return " ".join(bold for bold, _ in opening(open_result(folder)).cautions)

    write_result(results.run, tmp_path, recordings=1, hours=1, seizures=3)
    assert "Detections cover" not in cautions(tmp_path)
    edit(tmp_path / "metrics.json", threshold=0.0)
    assert "Detections cover 100% of the time." in cautions(tmp_path)


def test_thousands_of_recordings_stay_within_the_limits(results, tmp_path, monkeypatch):
    monkeypatch.setattr(packing, "MOST_RECORDINGS", 1500)
    monkeypatch.setattr(packing, "MOST_MARKS", 2000)
    monkeypatch.setattr(packing, "PROBABILITY_BYTES", 100_000)
    write_result(results.run, tmp_path, recordings=2000, hours=0.2, seizures=2)
    data, notes = packing.pack(open_result(tmp_path), eeg=False)
    assert len(data["recordings"]) == 1500 and len(json.dumps(data)) < 800_000
    assert notes[0].startswith("500 recordings") and notes[1].startswith("2,500 events")
    assert all("Missed seizure" in json.dumps(r["marks"]) for r in data["recordings"])


def test_eeg_stops_at_its_limit_and_says_so(results, monkeypatch):
    monkeypatch.setattr(packing, "EEG_BYTES", 100_000)
    data, (note,) = packing.pack(open_result(results.crossval), eeg=True)
    sizes = [len(clip["samples"]) for clip in data["clips"]]
    assert sum(sizes[:-1]) < 100_000 <= sum(sizes)
    without = sum(mark["clip"] is None for r in data["recordings"] for mark in r["marks"])
    assert note.startswith(f"The EEG of {without} of")
    assert any(m["clip"] == 0 and not m["detected"] for m in data["recordings"][0]["marks"])


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "holds no result"),
        ({"origin.json": "{}"}, "is not finished"),
        ({"run/metrics.json": "{}"}, "holds results"),
        ({"metrics.json": "{"}, "cannot be read"),
        ({"metrics.json": "[]"}, "damaged"),
        ({"metrics.json": '{"kind": "run"}'}, "damaged"),
        ({"a_detection.json": "{}"}, "damaged"),
    ],
)
def test_a_folder_without_a_result_is_refused(files, message, tmp_path):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        write_report(tmp_path)
    assert not (tmp_path / "report.html").exists()
