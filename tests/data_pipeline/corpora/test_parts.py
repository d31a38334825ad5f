"""A recording in several files counts once, and a seizure may span them."""

import mne
import numpy as np
import pytest

from data_pipeline.corpora import read_corpus
from data_pipeline.errors import InputError
from tests.data_pipeline.corpora.layouts import edf, edf_plus, events, events_tsv, mentions, write

SPANNING = [[(50, 60, "sz")], [(0, 60, "sz")], [(0, 15, "sz")], []]
STARTS = [f"22:0{minute}:00" for minute in range(4)]


@pytest.mark.parametrize(
    "marks",
    [
        [[(50, 0, "seizure start")], [], [(15, 0, "seizure end")], []],
        [[(50, 85, "seizure")], [], [], []],
    ],
)
def test_an_export_in_parts(tmp_path, marks):
    # The clock gives the order, which is not that of the names.
    names = [f"p/night_{n}.edf" for n in (8, 9, 10, 11)]
    files = {n: edf_plus(*m, start=s) for n, m, s in zip(names, marks, STARTS, strict=True)}
    corpus = read_corpus(write(tmp_path, files))
    assert ([events(corpus)[name[2:]] for name in names], corpus.problems) == (SPANNING, ())


@pytest.mark.parametrize(("second", "start"), [("p/2.edf", "22:05:00"), ("q/2.edf", "22:01:00")])
def test_files_apart_in_time_or_person_share_no_seizure(tmp_path, second, start):
    files = {"p/1.edf": edf_plus((50, 0, "sz start"), start="22:00:00")}
    corpus = read_corpus(
        write(tmp_path, files | {second: edf_plus((15, 0, "sz end"), start=start)})
    )
    assert events(corpus) == {"1.edf": None, "2.edf": None}


def test_a_seizure_without_an_end_may_reach_into_the_next_part(tmp_path):
    files = {
        "p/1.edf": edf_plus((50, 0, "sz start"), start=STARTS[0]),
        "q/3.edf": edf_plus((1, 2, "sz")),
    }
    corpus = read_corpus(write(tmp_path, files | {"p/2.edf": edf_plus(start=STARTS[1])}))
    assert events(corpus)["2.edf"] is None
    assert mentions(corpus.problems, "p/2.edf is left unlabelled", "p/1.edf")


def test_a_manifest_of_parts(tmp_path):
    files = {f"{n}.edf": edf(60, start) for n, start in enumerate(STARTS)}
    files["manifest.csv"] = "file,patient,onset,duration\n0.edf,p,50,85\n1.edf,p\n2.edf,p\n3.edf,p"
    assert list(events(read_corpus(write(tmp_path, files))).values()) == SPANNING


@pytest.mark.parametrize("entity", ["run", "split"])
def test_bids_in_parts(tmp_path, entity):
    stems = [f"sub-1/eeg/sub-1_task-x_{entity}-{n}" for n in range(4)]
    files = {f"{stem}_eeg.edf": edf(60) for stem in stems}
    if entity == "split":
        files["sub-1/eeg/sub-1_task-x_events.tsv"] = events_tsv((50, 85, "seizure"))
    else:
        rows = [(50, 0, "onset"), (1, 0, "asleep"), (15, 0, "offset"), (1, 0, "asleep")]
        files |= {f"{s}_events.tsv": events_tsv(row) for s, row in zip(stems, rows, strict=True)}
        files["sub-1/sub-1_scans.tsv"] = "filename\tacq_time\n" + "".join(
            f"{s[6:]}_eeg.edf\t1920-01-01T{t}Z\n" for s, t in zip(stems, STARTS, strict=True)
        )
    corpus = read_corpus(write(tmp_path, files))
    assert (list(events(corpus).values()), corpus.problems) == (SPANNING, ())


def test_a_mark_that_is_not_understood_unlabels_the_part_that_it_lies_in(tmp_path):
    files = {f"sub-1_split-{n}_eeg.edf": edf(60) for n in (1, 2)}
    corpus = read_corpus(write(tmp_path, files | {"sub-1_events.tsv": events_tsv((70, 9, "K1"))}))
    assert list(events(corpus).values()) == [[], None]


@pytest.mark.parametrize(("name", "naming"), [("a_raw.fif", "neuromag"), ("a_eeg.fif", "bids")])
def test_a_split_fif_counts_once(tmp_path, name, naming):
    raw = mne.io.RawArray(np.zeros((10, 60_000)), mne.create_info(10, 1000, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations(20, 25, "seizure"))
    parts = raw.save(tmp_path / name, split_size="2MB", split_naming=naming, verbose="error")
    raw.crop(0, 5).save(tmp_path / "a_raw-9.fif", verbose="error")  # Only named like a part.
    assert len(parts) > 2
    assert events(read_corpus(tmp_path)) == {parts[0].name: [(20, 45, "sz")], "a_raw-9.fif": []}
    rows = f"file,patient,onset,duration\n{parts[0].name},p,20,25\n{parts[1].name},p"
    assert len(read_corpus(write(tmp_path, {"manifest.csv": rows})).entries) == 1
    with pytest.raises(InputError, match="continues another file"):
        read_corpus(write(tmp_path, {"manifest.csv": rows + ",1,2"}))
