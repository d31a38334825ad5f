"""Stated types, the stated reference and the other names in a file decide what a signal is."""

import json
from dataclasses import replace

import mne
import numpy as np
import pytest

from data_pipeline.errors import InputError
from data_pipeline.files.labels import own_channels
from data_pipeline.files.recording import open_recording
from data_pipeline.signal.montages import MONTAGES, derive
from tests.data_pipeline.corpora.layouts import mentions, write
from tests.data_pipeline.edf_files import ELECTRODES, RATE, eeg, opened, preprocess, write_edf

STEM = "sub-1/eeg/sub-1_task-x"


def numbered(letters, count):
    return tuple(f"{letter}{n}" for letter in letters.split() for n in range(1, count + 1))


def against_cz(keep):
    channels = eeg(6)
    cz = channels[ELECTRODES.index("CZ")].values
    return [replace(c, values=c.values - cz) for c in channels if keep or c.label != "CZ"]


@pytest.mark.parametrize(
    "form", ["[A] {} (1-45 Hz", "Sensor-B:{}", "Ch7 {}", "7: EEG {}-Ref", "{} [uV]", "{} EEG"]
)
def test_an_electrode_amid_an_amplifiers_words(form):
    assert derive(("FP1-F3",), (form.format("Fp1"), form.format("F3")))[0][1] == ((0, 1), (1, -1))


def test_the_skin_and_the_heart_are_no_eeg():
    labels = ("BTEleft", "Sensor-E:EDA (Ha", "[G] HRV-LF", "GSR", "ACC X", "Temp", "TEMP1", "ACC1")
    assert own_channels(labels) == ("BTELEFT", "TEMP1", "ACC1")


@pytest.mark.parametrize(
    "labels", [numbered("A B C D", 32), numbered("F C P T", 6), ("F1-F2", "F2-F3", "F3-C3")]
)
def test_numbered_contacts_are_never_paired(labels):
    assert own_channels(labels) == labels
    assert not any(terms for name in MONTAGES for _, terms in derive(MONTAGES[name], labels))


@pytest.mark.parametrize(
    "name", ["biosemi64", "easycap-M1", "easycap-M43", "brainproducts-RNP-BA-128"]
)
def test_dense_caps_stay_on_the_scalp(name):
    labels = tuple(mne.channels.make_standard_montage(name).ch_names)
    assert all(terms for _, terms in derive(MONTAGES["double-banana"], labels)) == ("Cz" in labels)


@pytest.mark.parametrize("way", ["table", "suffix", "transducer", "fif"])
def test_stated_contacts_are_never_paired(tmp_path, way):
    names = ("F3", "C3", "P3", "O1", "T7")
    if way == "fif":
        info = mne.create_info(names, RATE, "seeg")
        values = 1e-6 * np.array([c.values for c in eeg(6, electrodes=names)])
        mne.io.RawArray(values, info, verbose="error").save(tmp_path / "a_raw.fif")
    else:
        path = tmp_path / f"{STEM}_{'ieeg' if way == 'suffix' else 'eeg'}.edf"
        data = write_edf(path, eeg(6, electrodes=names)).read_bytes()
        if way == "table":
            write(
                tmp_path, {"channels.tsv": "name\ttype\n" + "".join(f"{n}\tECOG\n" for n in names)}
            )
        elif way == "transducer":
            path.write_bytes(data[:336] + b"Depth electrode".ljust(80) * 5 + data[736:])
    assert opened(tmp_path).preprocessing.channels == names
    with pytest.raises(InputError, match=r"ECoG.*montage=own"):
        opened(tmp_path, montage="any")
    assert not opened(tmp_path, montage="own").recordings[0].missing


def test_bad_and_retyped_channels_are_missing_and_named(tmp_path):
    channels = [replace(c, label=f"EEG {c.label}-REF") for c in eeg(6)]
    path = write_edf(tmp_path / f"{STEM}_eeg.edf", channels)
    table = "Name;Type;Status\nT3;EEG;Bad\nFz;EOG;good\nCz;n/a;n/a\nQ9;EEG;bad\n"
    write(
        tmp_path,
        {"task-x_channels.tsv": "name\tstatus\nO1\tbad", "sub-1/sub-1_channels.tsv": table},
    )
    maker = preprocess(path)[1]
    assert maker.missing == ("F7-T3", "T3-T5", "FZ-CZ")
    for words in (("bad", "T3"), ("no EEG", "FZ-REF (EOG)"), ("Not in the recording", "Q9")):
        assert mentions(maker.problems, *words)


@pytest.mark.parametrize("keep", [True, False])
@pytest.mark.parametrize(
    "sidecar",
    [
        {"task-x_eeg.json": json.dumps({"EEGReference": "Single electrode placed on Cz"})},
        {
            "channels.tsv": "name\treference\n"
            + "".join(f"{n}\tCz\n" for n in ELECTRODES if n != "CZ")
        },
    ],
)
def test_the_stated_reference_gives_its_pairs(tmp_path, sidecar, keep):
    expected = preprocess(write_edf(tmp_path / "plain.edf", eeg(6)))[0]
    found, maker = preprocess(
        write_edf(write(tmp_path, sidecar) / f"{STEM}_eeg.edf", against_cz(keep))
    )
    np.testing.assert_allclose(found, expected, atol=0.15)
    assert maker.problems == ()


@pytest.mark.parametrize("reference", ["between Cz and CPz", "average", "Fz"])
def test_a_flat_electrode_that_is_not_the_reference_is_dead(tmp_path, reference):
    write(tmp_path, {"eeg.json": json.dumps({"EEGReference": reference})})
    path = write_edf(tmp_path / f"{STEM}_eeg.edf", against_cz(True))
    assert preprocess(path)[1].missing == ("FZ-CZ", "CZ-PZ")


def test_a_raw_that_was_referred_to_one_electrode():
    values = 1e-6 * np.array([channel.values for channel in eeg(6)])
    raw = mne.io.RawArray(values, mne.create_info(ELECTRODES, RATE, "eeg"), verbose="error")
    assert preprocess(raw.set_eeg_reference(["CZ"], verbose="error"))[1].missing == ()


@pytest.mark.parametrize("name", ["eeg.json", "channels.tsv"])
def test_a_damaged_sidecar_is_named(tmp_path, name):
    path = write_edf(write(tmp_path, {name: "<html>"}) / f"{STEM}_eeg.edf", eeg(6))
    (problem,) = open_recording(path).problems
    assert name in problem and str(tmp_path) not in problem


@pytest.mark.parametrize(
    ("usual", "extra", "is_named"),
    [
        (("BTEleft", "CROSStop"), ("BTEright",), True),
        (ELECTRODES, numbered("LAT", 4), True),
        (ELECTRODES, ("A1", "T1", "EKG", "26", "X1"), False),
    ],
)
def test_dropped_eeg_is_named(tmp_path, usual, extra, is_named):
    for n, names in enumerate([usual, usual, usual + extra]):
        write_edf(tmp_path / f"{n}.edf", eeg(6, n, electrodes=names))
    problems = opened(
        write(tmp_path, {"manifest.csv": "file,patient\n0.edf,a\n1.edf,b\n2.edf,c"})
    ).problems
    assert [p.startswith("2.edf") and extra[-1] in p for p in problems] == [True] * is_named
