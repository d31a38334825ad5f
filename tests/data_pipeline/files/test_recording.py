"""The formats other than EDF."""

import mne
import numpy as np
import pytest
from scipy.io import savemat

from data_pipeline.corpus import Event
from data_pipeline.errors import InputError
from data_pipeline.files.recording import open_recording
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


@pytest.mark.parametrize("save", [lambda _: make_raw(), fif, brainvision, eeglab])
def test_mne_formats_give_the_same_signal_as_edf(tmp_path, save):
    expected, _ = preprocess(write_edf(tmp_path / "a.edf", eeg()))
    np.testing.assert_allclose(preprocess(save(tmp_path))[0], expected, rtol=1e-3, atol=0.06)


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
