"""Files that describe a recording are read as their standard says, or named."""

import json
import struct

import pytest

from data_pipeline.corpora import read_corpus
from tests.data_pipeline.corpora.layouts import edf, edf_plus, events, events_tsv, mentions, write

SEIZURE = [(20, 45, "sz")]
STEM = "sub-1/ses-a/eeg/sub-1_ses-a_task-x"
SEIZEIT = "# Source: SeizeIt1\n# Seizure Type: FIAS, FA\n \n\n"


def read_bids(folder, files, signal=None):
    corpus = read_corpus(write(folder, {f"{STEM}_eeg.edf": signal or edf(60)} | files))
    return next(iter(events(corpus).values())), corpus.problems


@pytest.mark.parametrize(
    ("columns", "rows", "sidecar"),
    [
        ("trial_type value", [(5, 2, "n/a", "eyes closed"), (20, 25, "annotation", "seizure")], {}),
        ("trial_type value", [(20, 0, "seizure", "onset"), (45, 0, "seizure", "offset")], {}),
        ("trial_type value sample", [(5, "n/a", "eyes open", 1, 9), (20, 25, "seizure", 2, 9)], {}),
        ("trial_type notes", [(20, 25, "video", "typical seizure")], {}),
        ("seizure", [(0, 20, 0), (20, 25, 1)], {}),
        (
            "HED",
            [(20, 25, "(Focal-onset-epileptic-seizure, Left)"), (1, 1, "Eye-blink-artifact")],
            {},
        ),
        (
            "value",
            [(20, 25, "2.0"), (1, 1, 1)],
            {"value": {"Levels": {"1": "Eyes open", "2": "A seizure"}}},
        ),
        (
            "Code",
            [(20, 25, "b")],
            {"Code": {"Levels": {"b": {"Description": "Seizure, onset to offset"}}}},
        ),
        (
            "trial_type",
            [(20, 0, "a"), (45, 0, "z")],
            {"trial_type": {"HED": {"a": "(Def/Seizure, Onset)", "z": "(Def/Seizure, Offset)"}}},
        ),
    ],
)
def test_events_in_any_column_and_through_their_codes(tmp_path, columns, rows, sidecar):
    files = {f"{STEM}_events.tsv": events_tsv(*rows, columns=columns)}
    assert read_bids(tmp_path, files | {"task-x_events.json": json.dumps(sidecar)}) == (SEIZURE, ())


@pytest.mark.parametrize(
    ("table", "sidecar", "reason"),
    [
        (events_tsv((20, 25, 2)), "{}", "'2'"),
        (events_tsv((20, 25, "n/a")), "{}", "'n/a'"),
        (events_tsv(), "{}", "no row"),
        (events_tsv((20, 25, 2)), "{", "events.json is not a JSON sidecar"),
        (
            events_tsv((20, 25, "sz")),
            '{"trial_type": {"Levels": {"sz": "By a seizure detector"}}}',
            "detector",
        ),
    ],
)
def test_events_that_say_nothing_leave_it_unlabelled(tmp_path, table, sidecar, reason):
    found, problems = read_bids(tmp_path, {f"{STEM}_events.tsv": table, "events.json": sidecar})
    assert found is None
    assert mentions(problems, f"{STEM}_eeg.edf", reason)


def test_the_nearest_file_that_applies_wins(tmp_path):
    wrong = events_tsv((1, 2, "seizure"))
    files = {"task-x_events.tsv": wrong, "sub-1/sub-1_events.tsv": events_tsv((20, 25, "sz"))}
    files |= {"sub-1/ses-a/sub-1_task-y_events.tsv": wrong, f"{STEM}_run-2_events.tsv": wrong}
    found, problems = read_bids(tmp_path, files)
    assert found == SEIZURE
    assert mentions(problems, "Not read", "run-2_events.tsv")
    assert list(events(read_corpus(tmp_path / f"{STEM}_eeg.edf")).values()) == [SEIZURE]


def test_seizures_that_a_converter_left_in_the_recording_count(tmp_path):
    files = {f"{STEM}_events.tsv": events_tsv((1, 1, "eyes open"))}
    found, problems = read_bids(tmp_path, files, edf_plus((20, 25, "seizure")))
    assert found == SEIZURE
    assert mentions(problems, "own annotations")


def test_an_ictal_run_without_a_seizure_is_no_background(tmp_path):
    files = {f"sub-1_task-{task}_ieeg.edf": edf() for task in ("ictal", "interictal")}
    corpus = read_corpus(write(tmp_path, files | {"events.tsv": events_tsv((0, 0, "A1+A2 OFF"))}))
    assert list(events(corpus).values()) == [None, []]


def test_detections_are_no_labels(tmp_path):
    files = {f"{STEM}_events.tsv": events_tsv((20, 25, "sz")), f"{STEM}_detection.json": "{}"}
    assert read_bids(tmp_path, files)[0] is None


def wfdb(rate, *marks):
    """The MIT format of annot(5): a note of the rate, then each mark after a long skip."""
    note = b"## time resolution: %d" % rate
    data, before = (
        struct.pack("<HH", 22 << 10, 63 << 10 | len(note)) + note + b"\0" * (len(note) % 2),
        0,
    )
    for seconds, code in marks:
        data += struct.pack(
            "<HHHH", 59 << 10, *divmod((seconds - before) * rate, 2**16), code << 10
        )
        before = seconds
    return data + b"\0\0"


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("night.edf.seizures", wfdb(4096, (20, 32), (45, 33)), SEIZURE),
        ("night.edf.seizures", wfdb(256, (20, 32), (45, 33))[:-7], None),
        ("night_a1.tsv", SEIZEIT + "20\t45\tFIA\tHem:L, Orig:Temp\n", SEIZURE),
        ("night_a1.tsv", SEIZEIT, []),
        ("night_a1.tsv", SEIZEIT + "#REF!\t45\tFIA\n", None),
        ("night_a1.tsv", SEIZEIT + "20\tNone\tFIA\n", None),
        (
            "night-annot.txt",
            "# MNE-Annotations\n# onset, duration, description\n20,25,sz\n",
            SEIZURE,
        ),
        ("night_annotations.txt", "Onset,Duration,Annotation\n+20.0000,25.0,Seizure\n", SEIZURE),
        ("Night.CSV", "Start;End;Label\n0:00:20;45,0;Anfall\n", SEIZURE),
        ("night.csv", "onset,duration,label\n,,bckg\n", []),
        ("night.csv", "onset,duration,label\n", None),
        (
            "night.lay",
            "[FileInfo]\nFile=C:\\a\\night.edf\n[Comments]\n20,25,0,100,sz\n1,9,0,0,@Sz p=0.9\n",
            SEIZURE,
        ),
        ("night-marks.edf", edf_plus((10, 25, "seizure"), seconds=0, start="00:00:10"), SEIZURE),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_marks_beside_a_plain_recording(tmp_path, name, content, expected):
    files = {"a/night.edf": edf(60), f"a/{name}": content, "a/night_2.edf": edf_plus((1, 2, "sz"))}
    corpus = read_corpus(write(tmp_path, files))
    assert events(corpus) == {"night.edf": expected, "night_2.edf": [(1, 3, "sz")]}
    assert len(corpus.problems) == (expected is None)
    assert events(read_corpus(tmp_path / "a/night.edf")) == {"night.edf": expected}


def test_files_that_are_not_read_are_named(tmp_path):
    files = {"a/night.edf": edf_plus(), "a/night.xml": "<Events/>", "seizures.xlsx": "PK"}
    corpus = read_corpus(write(tmp_path, files | {"b/day.edf": edf_plus((1, 2, "sz"))}))
    assert events(corpus)["night.edf"] is None
    assert mentions(corpus.problems, "a/night.edf is left unlabelled", "night.xml")
    assert mentions(corpus.problems, "Not read", "seizures.xlsx")
