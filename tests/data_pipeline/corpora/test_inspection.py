import json

import pytest

from data_pipeline.corpora.inspection import describe, inspect_corpus
from data_pipeline.errors import InputError
from data_pipeline.montage import MONTAGES
from tests.data_pipeline.corpora.layouts import edf, mentions, write

BANANA = MONTAGES["double-banana"]
FILES = {
    "manifest.csv": "file,patient,onset,duration,label,split,site\n"
    "a.edf,p1,1,5,cpsz,train,x\na.edf,p1,30,10,absz,train,x\nb.edf,p1,,,,train,x\n"
    "c.edf,p2,0,1.5,cpsz,test,y\x07\nd.edf,p3,0,9,cpsz,test,y\n",
    "a.edf": edf(36, labels=BANANA),
    "b.edf": edf(34, labels=BANANA),
    "c.edf": edf(2, labels=BANANA[:-1]),
    "d.edf": b"not an EDF",
}


def test_totals_by_type_and_split(tmp_path):
    summary = json.loads(json.dumps(inspect_corpus(write(tmp_path, FILES)), allow_nan=False))
    keys = ("layout", "patients", "recordings", "hours", "seizures", "seizure_seconds", "rates")
    assert [summary[key] for key in keys] == ["manifest", 2, 3, 0.02, 3, 16.5, {"16": 3}]
    assert summary["seizure_types"] == {
        "absz": {"seizures": 1, "seizure_seconds": 10, "patients": 1},
        "cpsz": {"seizures": 2, "seizure_seconds": 6.5, "patients": 2},
    }
    assert {name: part["seizures"] for name, part in summary["splits"].items()} == {
        "train": 2,
        "test": 1,
    }


def test_every_problem_is_listed(tmp_path):
    problems = inspect_corpus(write(tmp_path, FILES))["problems"]
    expected = [
        ("a.edf", "30 to 40 s runs past the end"),
        ("Skipped", "d.edf"),
        ("shorter than a window", "c.edf"),
        ("No CZ-PZ", "c.edf"),
    ]
    assert len(problems) == len(expected)
    assert problems[0].startswith("Skipped")
    assert all(mentions(problems, *words) for words in expected)


def test_the_text_is_printable_and_bounded(tmp_path):
    summary = inspect_corpus(write(tmp_path, FILES))
    text = describe(summary | {"problems": [f"fault {n}" for n in range(100)]})
    assert "2 (6 s) in 2 patient(s)" in text
    assert "y? (1)" in text
    assert text.endswith("and 60 more, which --json lists.")


def test_a_corpus_without_a_readable_file_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"no readable recording.*d\.edf"):
        inspect_corpus(write(tmp_path, {"manifest.csv": "file,patient\nd.edf,p\n", "d.edf": "x"}))


@pytest.mark.parametrize(("name", "seconds"), [("chbmit", 919), ("siena", 325)])
def test_real_seizures_count_as_annotated_and_are_listed_as_past_the_end(real_data, name, seconds):
    summary = inspect_corpus(real_data / "layouts" / name)
    assert (summary["layout"], summary["seizures"], summary["seizure_seconds"]) == (
        name,
        5,
        seconds,
    )
    assert sum("past the end" in problem for problem in summary["problems"]) == 5
    assert "double-banana" in summary["derivable_montages"]
