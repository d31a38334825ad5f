"""The formats other than EDF."""

import struct
import sys
from dataclasses import replace

import mne
import numpy as np
import pytest
from scipy.io import savemat

from data_pipeline.corpora import read_corpus
from data_pipeline.corpus import Event
from data_pipeline.errors import InputError
from data_pipeline.files.recording import open_recording
from tests.data_pipeline.corpora.layouts import mentions, write
from tests.data_pipeline.edf_files import ELECTRODES, RATE, eeg, preprocess, write_edf

VALUES = np.array([channel.values for channel in eeg()])


def make_raw():
    return mne.io.RawArray(VALUES * 1e-6, mne.create_info(ELECTRODES, RATE, "eeg"), verbose="error")


def fif(folder):
    make_raw().save(folder / "a_raw.fif", verbose="error")
    return folder / "a_raw.fif"


def brainvision(folder):
    VALUES.T.astype("<f4").tofile(folder / "a.eeg")
    lines = [
        *("Brain Vision Data Exchange Header File Version 1.0", "[Common Infos]"),
        *("Codepage=UTF-8", "DataFile=a.eeg", "DataFormat=BINARY", "DataOrientation=MULTIPLEXED"),
        *(f"NumberOfChannels={len(VALUES)}", f"SamplingInterval={1e6 / RATE}", "MarkerFile=a.vmrk"),
        *("[Binary Infos]", "BinaryFormat=IEEE_FLOAT_32", "[Channel Infos]"),
        *(f"Ch{i}={name},,1,µV" for i, name in enumerate(ELECTRODES, 1)),
    ]
    (folder / "a.vhdr").write_text("\n".join(lines), "utf-8")
    (folder / "a.vmrk").write_text("Brain Vision Data Exchange Marker File, Version 1.0\n")
    return folder / "a.vhdr"


def eeglab(folder):
    sizes = {"nbchan": len(VALUES), "pnts": VALUES.shape[1], "trials": 1, "srate": float(RATE)}
    labels = np.rec.fromarrays([ELECTRODES], names=["labels"])
    savemat(folder / "a.set", sizes | {"data": VALUES, "chanlocs": labels, "event": []})
    return folder / "a.set"


def persyst(folder, more=""):
    (100 * VALUES.T).round().astype("<i4").tofile(folder / "samples.dat")
    lines = [
        *("[FileInfo]", "File=samples.dat", f"SamplingRate={RATE}", "Calibration=0.01"),
        *(f"WaveformCount={len(VALUES)}", "DataType=7", "[ChannelMap]"),
        *(f"{name}-Ref={i}" for i, name in enumerate(ELECTRODES, 1)),
        *("[Patient]", "Sex=", "Hand=", "BirthDate=//", "TestDate=2020.01.01", "TestTime=22:00:00"),
    ]
    (folder / "a.lay").write_text("\n".join([*lines, more]))
    return folder / "a.lay"


def nicolet(folder):
    (50 * VALUES.T).round().astype("<i2").tofile(folder / "a.data")
    (folder / "a.head").write_text(
        f"start_ts=2020-01-01 22:00:00.000\nnum_samples={VALUES.shape[1]}\nsample_freq={RATE}\n"
        f"conversion_factor=0.02\nnum_channels={len(VALUES)}\nelec_names=[{','.join(ELECTRODES)}]\n"
    )
    return folder / "a.data"


def nihon_kohden(folder):
    data, version = bytearray(0x1827), b"EEG-1100A V01.00"
    fields = {0: version, 0x81: version, 0x91: b"\1\0\4", 0x411: b"\1\0\x18", 0x17FE: b"\1"}
    fields |= {0x181A: struct.pack("<HI", RATE, 200), 0x1826: bytes([len(VALUES)])}
    for at, value in fields.items():
        data[at : at + len(value)] = value
    codes = [
        "FP1",
        "FP2",
        "F3",
        "F4",
        "C3",
        "C4",
        "P3",
        "P4",
        "O1",
        "O2",
        "F7",
        "F8",
        "T3",
        "T4",
        "T5",
        "T6",
        "FZ",
        "CZ",
        "PZ",
    ]
    data += b"".join(bytes([codes.index(name)]).ljust(10, b"\0") for name in ELECTRODES)
    steps = np.vstack([VALUES * 10.24, 0 * VALUES[:1]]).T.round() + 2**15
    (folder / "A.EEG").write_bytes(data + steps.astype("<u2").tobytes())
    return folder / "A.EEG"


def fieldtrip(folder):
    times = np.arange(VALUES.shape[1]) / RATE
    data = {"label": np.array(ELECTRODES, object), "trial": VALUES, "time": times}
    savemat(folder / "a.mat", {"data": data | {"fsample": float(RATE)}})
    return folder / "a.mat"


SAVERS = [fif, brainvision, eeglab, persyst, nicolet, nihon_kohden, fieldtrip]


@pytest.mark.parametrize("save", SAVERS)
def test_each_format_is_one_recording_in_a_folder_or_alone(tmp_path, save, capsys):
    path = save(tmp_path)
    for entered in (tmp_path, path):
        corpus = read_corpus(entered)
        assert [entry.path for entry in corpus.entries] == [path]
        assert not mentions(corpus.problems, "Left out") and not mentions(
            corpus.problems, "Skipped"
        )
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("a.TRC", "Export"),
        ("a.e", "Export"),
        ("a.edf.gz", "Unpack"),
        ("a.fdt", ".set"),
        ("a.h5", "Export"),
    ],
)
def test_any_other_recording_is_named(tmp_path, name, advice):
    write(tmp_path, {name: b"\7" * 5000, "notes.pdf": b"\7" * 5000})
    for entered in (tmp_path, tmp_path / name):
        with pytest.raises(InputError, match=f"{name}.*{advice}"):
            read_corpus(entered)
    problems = read_corpus(write_edf(tmp_path / "p/b.edf", eeg(2)).parents[1]).problems
    assert mentions(problems, name, advice) and not mentions(problems, "notes.pdf")


def test_a_part_of_a_recording_points_to_its_header(tmp_path):
    with pytest.raises(InputError, match=r"Give .*a\.vhdr"):
        read_corpus(brainvision(tmp_path).with_suffix(".eeg"))


def test_a_reader_that_is_not_installed_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "antio", None)
    with pytest.raises(InputError, match="pip install antio"):
        open_recording(write(tmp_path, {"a.cnt": b"RIFF" * 9}) / "a.cnt")


def test_brainvision_states_its_reference_and_its_pauses(tmp_path):
    path = brainvision(tmp_path)
    path.write_text(path.read_text("utf-8").replace(",,1,", ",FCz,1,"), "utf-8")
    marks = "[Marker Infos]\nMk1=New Segment,,1,1,0\nMk2=New Segment,,2049,1,0\n"
    (tmp_path / "a.vmrk").write_text((tmp_path / "a.vmrk").read_text() + marks)
    recording = open_recording(path)
    assert recording.usable_labels[0] == "FP1-FCZ"
    assert [(p.onset, p.seconds) for p in recording.pieces] == [(0, 8), (8, 12)]


def test_persyst_equals_mne_and_needs_no_patient(tmp_path):
    path = persyst(tmp_path, "[Comments]\n2.5,4,0,100,Début, p=1")
    raw, text = mne.io.read_raw_persyst(path, verbose="error"), path.read_text()
    assert open_recording(path).start == raw.info["meas_date"].replace(tzinfo=None)
    text = text.replace("BirthDate=//", "").replace("samples.dat", "D:\\eeg\\SAMPLES.DAT")
    path.write_text(text, "cp1252")
    recording = open_recording(path)
    values = recording.read([4, 1], 7, 99) * recording.signals[0].gain
    np.testing.assert_allclose(values, 1e6 * raw.get_data([4, 1], 7, 99), rtol=1e-6)
    assert recording.annotations() == [Event(2.5, 4, "Début, p=1")]


@pytest.mark.parametrize(
    ("text", "encoding"), [("Début de crise", "cp1252"), ("発作開始", "cp932")]
)
def test_nihon_kohden_marks_are_never_lost_in_silence(tmp_path, text, encoding):
    path = nihon_kohden(tmp_path)
    assert not open_recording(path).holds_marks
    head = b"EEG-1100A V01.00".ljust(0x91, b"\0") + b"\1\0\4"
    marks = [
        (text.encode(encoding).ljust(20, b"\0") + time).ljust(45) for time in (b"000005", b"000900")
    ]
    block = b"\0EEG-1100A V01.00\0\2\0" + b"".join(marks)
    path.with_suffix(".LOG").write_bytes(head.ljust(0x400, b"\0") + block)
    recording = open_recording(path)
    assert recording.annotations() == [Event(5, 0, text)]
    assert mentions(recording.problems, "outside the signal")


def test_persyst_pauses_where_its_clock_jumps(tmp_path):
    path = persyst(tmp_path, "[SampleTimes]\n0=86398\n1024=2\n2048=500")
    assert [(p.onset, p.seconds) for p in open_recording(path).pieces] == [(0, 8), (8, 12)]


@pytest.mark.parametrize(
    ("mark", "pieces"),
    [
        (b"+8\x14EDGE boundary", [(0, 8), (8, 12)]),
        (b"+7.998047\x15900\x14boundary", [(0, 8), (8, 12)]),
        (b"+8\x14Segment: REC START BP ALL", [(0, 8), (8, 12)]),
        (b"+8\x14Recording paused", [(0, 8), (8, 12)]),
        (b"+8\x154\x14BAD_ACQ_SKIP", [(0, 8), (12, 8)]),
        (b"+0.5\x14Start Recording", [(0, 20)]),
        (b"+8\x14Video Recording ON", [(0, 20)]),
    ],
)
def test_no_filter_crosses_a_marked_seam(tmp_path, mark, pieces):
    path = write_edf(tmp_path / "a.edf", eeg(), stamps=range(20), notes=mark + b"\x14\0")
    assert [(p.onset, p.seconds) for p in open_recording(path).pieces] == pieces
    onset, seconds = pieces[-1]
    last = write_edf(
        tmp_path / "b.edf", [replace(c, values=c.values[onset * RATE :]) for c in eeg()]
    )
    np.testing.assert_array_equal(preprocess(path)[0][-128 * seconds :], preprocess(last)[0])


def test_lists_of_annotations_without_a_nul_between_keep_their_times(tmp_path):
    notes = b"+0\x14\x14+0.5\x14a\x14+0.75\x152\x14b\x14\0+3\x14-1\x14\0"
    path = write_edf(tmp_path / "a.edf", eeg(4), stamps=range(4), notes=notes)
    assert open_recording(path).annotations() == [
        Event(0.5, 0, "a"),
        Event(0.75, 2, "b"),
        Event(3, 0, "-1"),
    ]


@pytest.mark.parametrize("save", [lambda _: make_raw(), *SAVERS])
def test_mne_formats_give_the_same_signal_as_edf(tmp_path, save):
    expected, _ = preprocess(write_edf(tmp_path / "a.edf", eeg()))
    np.testing.assert_allclose(preprocess(save(tmp_path))[0], expected, rtol=1e-3, atol=0.15)


def test_bad_channels_are_missing_and_the_raw_is_untouched():
    raw = make_raw()
    raw.info["bads"] = ["FZ"]
    assert preprocess(raw)[1].missing == ("FZ-CZ",)
    np.testing.assert_array_equal(raw.get_data(), VALUES * 1e-6)


def test_joined_and_cropped_raws_keep_their_seams_and_times():
    raw = mne.concatenate_raws(
        [make_raw().set_annotations(mne.Annotations(9, 2, "sz")), make_raw()]
    )
    recording = open_recording(raw.crop(5))
    assert [(p.onset, p.seconds) for p in recording.pieces] == [(0, 15), (15, 20)]
    assert recording.annotations()[0] == Event(4, 2, "sz")


def test_values_that_are_not_finite_are_refused():
    raw = make_raw()
    raw[3, 1000] = np.nan
    with pytest.raises(InputError, match="not finite"):
        preprocess(raw)


def test_bonn_text(tmp_path):
    (tmp_path / "N001.TXT").write_bytes(b"12\r\n-7\r\n3\r\n")
    recording = open_recording(tmp_path / "N001.TXT")
    assert recording.sfreq == 173.61
    assert recording.read([0], 0, 3).tolist() == [[12, -7, 3]]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["a.txt", "a.fif", "a.vhdr", "a.set", "a.pdf", "absent.edf", "."])
def test_other_files_are_refused_by_name(tmp_path, name):
    if name.startswith("a."):
        (tmp_path / name).write_text("Dear colleague,\n")
    with pytest.raises(InputError) as refusal:
        open_recording(tmp_path / name)
    assert str(tmp_path / name) in str(refusal.value)
