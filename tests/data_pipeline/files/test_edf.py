"""EDF as it is written: each fault gives the clean file's signal, or a message."""

import tracemalloc
from dataclasses import replace
from datetime import datetime

import edfio
import mne
import numpy as np
import pytest

from data_pipeline import limits
from data_pipeline.corpus import Event
from data_pipeline.errors import InputError
from data_pipeline.files.recording import open_recording
from data_pipeline.montage import own_channels
from data_pipeline.signal.preprocess import Preprocessing
from tests.data_pipeline.edf_files import (
    BANANA,
    RATE,
    SETTINGS,
    Channel,
    preprocess,
    write_edf,
)
from tests.data_pipeline.edf_ways import BESIDE, CLEAN, MODERN, OTHER, SECONDS, WAYS, in_unit, saved


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return preprocess(write_edf(tmp_path_factory.mktemp("edf") / "clean.edf", CLEAN))[0]


@pytest.fixture
def file_of(tmp_path):
    def write(data):
        (tmp_path / "file.edf").write_bytes(data)
        return tmp_path / "file.edf"

    return write


def assert_same_signal(found, expected):
    """Within the file's steps of 0.03 µV at most, and float16's one part in a thousand."""
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=0.06)


@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_saving_gives_the_same_signal(way, clean, file_of):
    write, warning = WAYS[way]
    signal, maker = preprocess(file_of(write()))
    assert clean.std() > 10
    assert_same_signal(signal, clean)
    assert maker.mask.all()
    assert [warning in problem for problem in maker.problems] == ([True] if warning else [])


def calibrated(recording, index):
    signal = recording.signals[index]
    return recording.read([index], 0, recording.n_samples(index))[0] * signal.gain + signal.offset


@pytest.mark.parametrize("bdf", [False, True])
def test_values_agree_with_mne(tmp_path, bdf):
    path = write_edf(tmp_path / ("a.bdf" if bdf else "a.edf"), CLEAN, bdf=bdf)
    recording = open_recording(path)
    ours = [calibrated(recording, i) for i in range(len(CLEAN))]
    np.testing.assert_allclose(ours, mne.io.read_raw(path).get_data() * 1e6, atol=1e-6)
    assert recording.start == datetime(2004, 3, 2, 5, 6, 7)


def test_a_file_from_another_writer(tmp_path, clean):
    signals = [
        edfio.EdfSignal(c.values, RATE, label=c.label, physical_dimension="uV") for c in CLEAN
    ]
    notes = [edfio.EdfAnnotation(3.5, 2, "Anfall ü")]
    edfio.Edf(signals, annotations=notes).write(tmp_path / "a.edf")
    assert_same_signal(preprocess(tmp_path / "a.edf")[0], clean)
    assert open_recording(tmp_path / "a.edf").annotations() == [Event(3.5, 2, "Anfall ü")]


@pytest.mark.parametrize("read_bytes", [100, 25_000, 2**21])
def test_any_range_can_be_read(file_of, monkeypatch, read_bytes):
    recording = open_recording(file_of(saved(BESIDE[:2] + CLEAN)))
    whole = recording.read([9, 2], 0, RATE * SECONDS)
    monkeypatch.setattr("data_pipeline.files.edf._READ_BYTES", read_bytes)
    for start, stop in np.sort(np.random.default_rng(0).integers(0, RATE * SECONDS, (20, 2))):
        np.testing.assert_array_equal(recording.read([9, 2], start, stop), whole[:, start:stop])


def test_eeg_keeps_its_rate_beside_faster_channels(file_of):
    assert open_recording(file_of(saved(BESIDE + CLEAN))).sfreq == RATE


def test_electrodes_at_different_rates(file_of):
    def tone(label, hz, rate):
        return Channel(label, 50 * np.sin(2 * np.pi * hz * np.arange(SECONDS * rate) / rate))

    path = file_of(saved([tone("C3", 5, 200), tone("C4", 9, 512)]))
    signal, _ = preprocess(path, Preprocessing(("C3-C4",), **SETTINGS))
    expected = tone("", 5, 128).values - tone("", 9, 128).values
    np.testing.assert_allclose(signal[640:-640, 0], expected[640:-640], atol=0.5)


@pytest.mark.parametrize("reserved", ["EDF+D", "EDF+C"])
def test_no_filter_spans_a_gap(tmp_path, file_of, reserved):
    stamps = [*range(12), *range(112, 120)]
    notes = b"+114\x153\x14seizure\x14\0"
    path = file_of(saved(stamps=stamps, reserved=reserved, notes=notes))
    recording = open_recording(path)
    assert [(p.onset, p.seconds) for p in recording.pieces] == [(0, 12), (112, 8)]
    assert recording.duration == 120
    assert recording.annotations() == [Event(114, 3, "seizure")]
    apart = [
        preprocess(
            write_edf(tmp_path / "part.edf", [replace(c, values=c.values[part]) for c in CLEAN])
        )[0]
        for part in (slice(12 * RATE), slice(12 * RATE, None))
    ]
    signal, maker = preprocess(path)
    np.testing.assert_array_equal(signal, np.concatenate(apart))
    assert "1 gap(s) of 100 s" in maker.problems[0]


def test_times_count_from_the_first_sample(file_of):
    notes = b"+2.25\x151\x14d\xe9but\x14\0"
    recording = open_recording(file_of(saved(stamps=np.arange(SECONDS) + 0.25, notes=notes)))
    assert recording.annotations() == [Event(2, 1, "début")]
    assert recording.start == datetime(2004, 3, 2, 5, 6, 7, 250_000)


@pytest.mark.parametrize("fault", ["absent", "flat"])
def test_a_lost_electrode_is_named_zeroed_and_masked(file_of, clean, fault):
    channels = [c for c in CLEAN if c.label != "O1"]
    channels += [Channel("O1", np.full(RATE * SECONDS, 7.0))] * (fault == "flat")
    signal, maker = preprocess(file_of(saved(channels)))
    assert maker.missing == ("T5-O1", "P3-O1")
    assert "T5-O1, P3-O1" in maker.problems[-1]
    assert ("Flat throughout, so not used: O1." in maker.problems) == (fault == "flat")
    np.testing.assert_array_equal(signal, clean * maker.mask)


def test_a_clipped_channel_is_named(file_of):
    _, maker = preprocess(file_of(saved([replace(CLEAN[0], values=OTHER * 4), *CLEAN[1:]])))
    (problem,) = maker.problems
    assert problem.startswith(f"Clipped: FP1 ({np.mean(abs(OTHER) > 125):.0%}"[:-2])
    assert "F7" not in problem


def test_a_wrong_unit_is_doubted(file_of):
    assert "under 1 µV" in preprocess(file_of(saved(in_unit("uV", 1e6))))[1].problems[0]
    signal, maker = preprocess(file_of(saved(in_unit("V"))))
    assert np.isfinite(signal).all()
    assert "Check the file's unit" in maker.problems[0]


def test_too_few_channels_are_refused_by_name(file_of):
    path = file_of(saved(CLEAN[:5]))
    with pytest.raises(InputError, match=r"gives 4 of the 18 .* lacks FP1-F3, F3-C3.* CZ-PZ\."):
        preprocess(path)
    assert preprocess(path, min_channels=4)[1].mask.sum() == 4


REFUSED = {
    "empty": (lambda: b"", "does not begin with"),
    "a web page": (lambda: b"<html>" + bytes(999), "does not begin with"),
    "half a header": (lambda: saved()[:900], "ends within its header"),
    "only a header": (lambda: saved(n_records=-1)[: 256 * 20], "no whole record"),
    "claims more": (lambda: saved(n_records=99_999_999), "claims 1e.08 records and it holds 20"),
    "no duration": (lambda: saved(record_seconds=0), "last 0 s"),
    "too wide": (lambda: saved(n_signals=9999), f"not 1 to {limits.MAX_SIGNALS}"),
    "too fast": (lambda: saved(record_seconds=0.001), "256000 Hz, outside the limits"),
    "too slow": (lambda: saved(record_seconds=100), "2.56 Hz, outside the limits"),
    "too long": (
        lambda: saved(stamps=[*range(SECONDS - 1), 9e6], reserved="EDF+D"),
        "days, and the limit is 60",
    ),
    "overlapping": (lambda: saved(stamps=[0] * SECONDS, reserved="EDF+D"), "lost or overlap"),
    "vast records": (lambda: saved().replace(b"256     ", b"99999999"), "the limit is 268435456"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_refusals_name_the_file_and_allocate_little(fault, file_of):
    write, cause = REFUSED[fault]
    path = file_of(write())
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=rf"file\.edf.*{cause}"):
            open_recording(path)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def test_limits_on_annotations_and_gaps(file_of, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ANNOTATIONS", 3)
    monkeypatch.setattr(limits, "MAX_PIECES", 3)
    with pytest.raises(InputError, match="more than 3 annotations"):
        open_recording(
            file_of(saved(stamps=range(SECONDS), notes=b"+1\x14x\x14\0" * 4))
        ).annotations()
    with pytest.raises(InputError, match="limit of 3 gaps"):
        open_recording(file_of(saved(stamps=range(0, 2 * SECONDS, 2), reserved="EDF+D")))


@pytest.mark.parametrize("name", ["chb12_27.edf", "chb12_28.edf"])
def test_chb12_gives_the_double_banana(real_data, name):
    path = real_data / "odd-edf" / name
    raw = mne.io.read_raw_edf(path, verbose="error")
    names = [label.removesuffix("-CS2").replace("01", "O1") for label in raw.ch_names]
    values = dict(zip(names, raw.get_data() * 1e6, strict=True))
    expected = [np.subtract(*(values[MODERN.get(e, e)] for e in p.split("-"))) for p in BANANA]
    signal, maker = preprocess(path, Preprocessing(BANANA, RATE, 0, 0, False))
    assert maker.mask.all()
    assert_same_signal(signal.T, expected)


@pytest.mark.parametrize(
    ("name", "sfreq", "first", "count"),
    [
        ("duplicate_channel_labels.edf", 250, "F1", 2),
        ("test_bdf_stim_channel.bdf", 500, "C3", 3),
        ("test_edf_stim_channel.edf", 128, "FP1", 19),
        ("test_uneven_samp.edf", 100, "3HZ +5/-5 V", 1),
    ],
)
def test_odd_real_files(real_data, name, sfreq, first, count):
    path = real_data / "odd-edf" / name
    recording = open_recording(path)
    channels = own_channels(recording.usable_labels)
    assert (recording.sfreq, channels[0], len(channels)) == (sfreq, first, count)
    theirs = mne.io.read_raw(path, verbose="error").get_data([0])[0] * 1e6
    np.testing.assert_allclose(calibrated(recording, 0), theirs, rtol=1e-6, atol=1e-3)
    assert np.isfinite(preprocess(path, Preprocessing(channels, **SETTINGS))[0]).all()
