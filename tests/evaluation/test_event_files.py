import pytest

from data_pipeline.simulate import write_corpus
from jaxsz import InputError
from jaxsz.evaluation.event_files import score_files
from tests.data_pipeline.corpora.layouts import edf_plus, events_tsv, mentions
from tests.data_pipeline.corpora.layouts import write as write_files

HEADER = "onset\tduration\teventType\tconfidence\tchannels\tdateTime\trecordingDuration\n"


def write(path, events, seconds=3600):
    rows = [(*event, "sz") for event in events] or [(0, seconds, "bckg")]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(
        HEADER + "".join(f"{a}\t{b}\t{c}\tn/a\tn/a\tn/a\t{seconds}\n" for a, b, c in rows)
    )
    return path


def test_two_files(tmp_path):
    reference = write(tmp_path / "a.tsv", [(100, 20), (1000, 20)])
    scores = score_files(reference, write(tmp_path / "b.tsv", [(110, 30), (2000, 10)]))
    assert [scores["event"][key] for key in ("sensitivity", "false_alarms_per_day")] == [0.5, 24]
    assert [scores["sample"][key] for key in ("sensitivity", "precision")] == [0.25, 0.25]


def test_folders_pair_by_name_and_say_what_has_no_partner(tmp_path):
    for name in ("sub-1_run-0", "sub-1_run-1", "sub-2_run-0"):
        write(tmp_path / "truth" / name[:5] / "eeg" / f"{name}_events.tsv", [(100, 20)])
    for name in ("sub-1_run-0_eeg", "sub-2_run-0", "sub-3_run-0"):
        write(tmp_path / "found" / f"{name}_events.tsv", [(100, 20)])
    scores = score_files(tmp_path / "truth", tmp_path / "found")
    assert scores["event"]["sensitivity"] == 0.75
    assert list(scores["per_patient"]) == ["sub-1", "sub-2"]
    assert "sub-1_run-1" in scores["problems"][0] and "sub-3_run-0" in scores["problems"][1]


@pytest.mark.parametrize("layout", ["manifest", "annotations", "bids", "events"])
def test_a_missing_hypothesis_is_a_missed_seizure(tmp_path, layout):
    stems = [f"sub-{n}/ieeg/sub-{n}_task-a" for n in range(4)]
    table = events_tsv((20, 25, "seizure"))
    files = {
        "manifest": {f"{stem}.edf": edf_plus() for stem in stems}
        | {
            "manifest.csv": "file,patient,onset,duration\n"
            + "".join(f"{s}.edf,{s},20,25\n" for s in stems)
        },
        "annotations": {f"{stem}.edf": edf_plus((20, 25, "sz")) for stem in stems},
        "bids": {f"{stem}_ieeg.edf": edf_plus() for stem in stems} | {"task-a_events.tsv": table},
        "events": {f"{stem}_events.tsv": table for stem in stems},
    }
    write(tmp_path / "found" / f"{stems[0]}_ieeg_events.tsv", [(20, 25)], seconds=60)
    scores = score_files(write_files(tmp_path / "truth", files[layout]), tmp_path / "found")
    assert (scores["event"]["sensitivity"], scores["event"]["true"]) == (0.25, 4)
    assert layout == "events" or scores["event"]["hours"] == 240 / 3600


def test_a_program_marks_the_hypothesis_and_never_the_reference(tmp_path):
    detected = events_tsv((20, 25, "@SeizureDetected"))
    truths = {"a": events_tsv((20, 25, "seizure")), "b": detected, "c": events_tsv((20, 25, "K7"))}
    for name, table in truths.items():
        write_files(tmp_path, {f"truth/{name}.edf": edf_plus(), f"truth/{name}_events.tsv": table})
        write_files(tmp_path, {f"found/{name}_events.tsv": detected})
    scores = score_files(tmp_path / "truth", tmp_path / "found")
    assert (scores["recordings"], scores["event"]["hits"], scores["event"]["false_alarms"]) == (
        1,
        1,
        0,
    )
    assert mentions(scores["problems"], "c.edf is left unlabelled", "K7")
    assert score_files(tmp_path / "truth", tmp_path / "found", ["K7=seizure"])["event"]["hits"] == 2


def test_no_seizure_on_either_side_is_undefined(tmp_path):
    scores = score_files(write(tmp_path / "a.tsv", []), write(tmp_path / "b.tsv", []))["event"]
    assert (scores["sensitivity"], scores["f1"], scores["false_alarms_per_day"]) == (None, None, 0)


def test_bad_pairs_are_refused(tmp_path):
    reference = write(tmp_path / "truth" / "a_events.tsv", [(1, 2)])
    write(tmp_path / "found" / "b_events.tsv", [])
    (tmp_path / "bare.tsv").write_text("onset\tduration\teventType\n1\t2\tsz\n")
    for pair, message in (
        ((reference, tmp_path / "none.tsv"), "does not exist"),
        ((reference, tmp_path / "found"), "one is a folder"),
        ((tmp_path / "truth", tmp_path / "found"), "a_events.tsv"),
        ((tmp_path / "bare.tsv", tmp_path / "bare.tsv"), "recordingDuration"),
    ):
        with pytest.raises(InputError, match=message):
            score_files(*pair)


def test_detections_inside_a_corpus_are_not_its_reference(tmp_path):
    (recording,) = write_corpus(tmp_path, patients=1, recordings=1, minutes=1, sfreq=64)
    stem = recording.name.removesuffix(".edf")
    write(tmp_path / f"{stem}_events.tsv", [], seconds=60)
    (tmp_path / f"{stem}_detection.json").write_text("{}")
    assert score_files(tmp_path, tmp_path)["event"]["sensitivity"] == 0
