"""Choosing a reader, and the limits that all readers share."""

import pytest

from data_pipeline.corpora import events, folder, read_corpus
from data_pipeline.errors import InputError
from data_pipeline.files import table, text
from data_pipeline.store.table import TABLE
from tests.data_pipeline.corpora.layouts import CHBMIT, MANIFEST, SIENA, edf, mentions, write


@pytest.mark.parametrize(
    ("files", "entered", "message"),
    [
        ({}, "absent", "does not exist"),
        ({}, "x" * 300, "cannot be opened"),
        ({"notes.txt": "x"}, "", "holds no recordings"),
        ({TABLE: "{}"}, "", "is a prepared store"),
        ({"chbmit.zip": "PK"}, "", "Unpack chbmit.zip"),
        ({"chbmit.tar.gz": "x"}, "chbmit.tar.gz", "is an archive"),
        ({"a/1.edf": "x"}, "", "no usable recording.*1.edf"),
        ({"a/1.edf": edf(), "manifest.xlsx": "PK"}, "", "Save it as CSV"),
        ({f"inner/{name}": data for name, data in MANIFEST.items()}, "", "Give .*inner itself"),
        (MANIFEST | {"Manifest.tsv": "x"}, "", "Keep one"),
        (CHBMIT | SIENA, "", r"several corpora \(chbmit, siena\)"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_wrong_folder_gets_its_remedy(tmp_path, files, entered, message):
    with pytest.raises(InputError, match=message):
        read_corpus(write(tmp_path, files) / entered)


def test_a_manifest_overrides_the_layout(tmp_path):
    write(tmp_path, CHBMIT | {"manifest.csv": "file,patient\nchb01/chb01_03.edf,a\n"})
    assert read_corpus(tmp_path).layout == "manifest"


def test_an_unrelated_manifest_above_does_no_harm(tmp_path):
    write(tmp_path, {"manifest.csv": "parcel,weight\n"})
    assert read_corpus(write(tmp_path / "chbmit", CHBMIT)).layout == "chbmit"


def test_a_copy_that_kept_only_the_links_gets_its_remedy(tmp_path):
    (tmp_path / "a_s001_t000.edf").symlink_to("../tuh_eeg/a_s001_t000.edf")
    with pytest.raises(InputError, match=r"links that lead nowhere.*rsync -L"):
        read_corpus(tmp_path)


def test_links_are_followed_once(tmp_path):
    write(tmp_path / "disk", CHBMIT)
    (tmp_path / "view").mkdir()
    (tmp_path / "view/chb01").symlink_to(tmp_path / "disk/chb01")
    (tmp_path / "view/loop").symlink_to(tmp_path / "view")
    corpus = read_corpus(tmp_path / "view")
    assert len(corpus.entries) == 2
    assert mentions(corpus.problems, "loop", "already read")


@pytest.mark.parametrize(
    ("module", "limit"),
    [
        (events, "MAX_EVENTS"),
        (folder, "MAX_FILES"),
        (table, "MAX_ROWS"),
        (table, "MAX_COLUMNS"),
        (text, "MAX_TEXT_BYTES"),
    ],
)
def test_limits_are_enforced(tmp_path, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 1)
    with pytest.raises(InputError, match=r"limit|over 1 columns"):
        read_corpus(write(tmp_path, MANIFEST))
