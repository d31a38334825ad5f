from dataclasses import replace
from fractions import Fraction

import mne
import numpy as np
import pytest
from scipy import signal as scipy_signal

from data_pipeline.errors import InputError
from data_pipeline.files.recording import open_recording
from data_pipeline.signal.filters import Filter, kernels
from data_pipeline.signal.preprocess import Preprocessing, Preprocessor
from tests.data_pipeline.edf_files import (
    PREPROCESSING,
    RATE,
    Channel,
    eeg,
    preprocess,
    write_edf,
)

PAIR = ("C3", "C4")


def raw_of(values, rate):
    info = mne.create_info(list(PAIR[: len(values)]), rate, "eeg")
    return mne.io.RawArray(np.array(values) * 1e-6, info, verbose="error")


def noise(seconds, rate):
    return np.array([c.values for c in eeg(seconds, rate=rate, electrodes=PAIR)])


@pytest.mark.parametrize(("low", "high"), [(0.5, 40), (1, 0), (0, 70), (8, 13)])
def test_band_pass_agrees_with_mne(low, high):
    values = noise(300, RATE)
    ours, _ = preprocess(raw_of(values, RATE), Preprocessing(PAIR, RATE, low, high, False))
    theirs = mne.filter.filter_data(values, RATE, low or None, high or None, verbose="error")
    inner = slice(4 * RATE, -4 * RATE)  # MNE turns the sign of its mirror image.
    assert np.std(ours.T[:, inner] - theirs[:, inner]) < 0.005 * theirs.std()


@pytest.mark.parametrize("offset", [0, 30_000])
def test_blocks_equal_scipy_on_the_whole_signal(offset):
    values = noise(300, RATE) + offset
    ours, _ = preprocess(raw_of(values, RATE), Preprocessing(PAIR, 128, 0.5, 45, True))
    whole = np.pad(values, ((0, 0), (4096, 4096)), "reflect")
    for kernel in kernels(Filter(Fraction(RATE), Fraction(128), 0.5, 45, True)):
        whole = scipy_signal.fftconvolve(whole, kernel[None], "same", axes=1)
    np.testing.assert_allclose(ours.T, whole[:, 4096:-4096:2], rtol=1e-3, atol=0.03)


@pytest.mark.parametrize(("rate", "up", "down"), [(250, 64, 125), (500, 32, 125), (100, 32, 25)])
def test_resampling_agrees_with_scipy(rate, up, down):
    low_pass = scipy_signal.butter(12, 25, fs=rate, output="sos")
    values = scipy_signal.sosfiltfilt(low_pass, noise(300, rate))
    ours, _ = preprocess(raw_of(values, rate), Preprocessing(PAIR, 128, 0, 0, False))
    theirs = scipy_signal.resample_poly(values, up, down, axis=1, window=("kaiser", 10))
    np.testing.assert_allclose(ours.T[:, 256:-256], theirs[:, 256:-256], rtol=2e-3, atol=0.1)


def tone(hz, rate, seconds):
    return 100 * np.sin(2 * np.pi * hz * np.arange(int(seconds * rate)) / rate)


@pytest.mark.parametrize("rate", [128, 173.61, 199.9993, 250, 256, 400, 512, 1000, 5000.7])
def test_a_tone_keeps_its_size_and_time_at_any_rate(rate):
    settings = replace(PREPROCESSING, channels=("C3",))
    ours, _ = preprocess(raw_of([tone(11, rate, 280)], rate), settings)
    assert len(ours) in (280 * 128 - 1, 280 * 128)
    np.testing.assert_allclose(ours[768:35_000, 0], tone(11, 128, 280)[768:35_000], atol=1)


@pytest.mark.parametrize(
    ("sfreq", "hz", "gain"),
    [
        *((256, hz, 0) for hz in (49.8, 50, 60, 60.2, 100, 120)),
        *((256, hz, 1) for hz in (1, 48, 55, 62, 110)),
        *((128, hz, 0) for hz in (65, 90, 200)),
    ],
)
def test_mains_and_aliases_are_removed_and_their_neighbours_kept(sfreq, hz, gain):
    settings = Preprocessing(("C3",), sfreq, 0.5, 0, True)
    ours, _ = preprocess(raw_of([tone(hz, 512, 30)], 512), settings)
    assert ours[10 * sfreq : 20 * sfreq].std() * 2**0.5 / 100 == pytest.approx(gain, abs=0.01)


def test_threads_give_the_same_bits(tmp_path):
    recording = open_recording(write_edf(tmp_path / "a.edf", eeg(400, electrodes=PAIR)))
    maker = Preprocessor(recording, replace(PREPROCESSING, channels=("C3-C4",)))
    alone, shared = (list(maker.blocks(0, workers)) for workers in (1, 3))
    assert len(alone) > 2
    np.testing.assert_array_equal(np.concatenate(alone), np.concatenate(shared))


@pytest.mark.parametrize("start", [0, 15_001, 25_000])
def test_an_excerpt_is_that_part_of_the_whole(start):
    whole, maker = preprocess(raw_of(noise(200, 250), 250), replace(PREPROCESSING, channels=PAIR))
    np.testing.assert_allclose(
        maker.excerpt(0, start, 3000), whole[start : start + 3000], rtol=1e-3, atol=0.03
    )


def test_an_electrode_that_comes_loose_is_named(tmp_path):
    first, second = eeg(400, electrodes=PAIR)
    loose = Channel("C4", np.where(np.arange(400 * RATE) < 100 * RATE, second.values, 0))
    path = write_edf(tmp_path / "a.edf", [first, loose])
    _, maker = preprocess(path, replace(PREPROCESSING, channels=PAIR))
    assert maker.mask.all()
    assert maker.problems[0].startswith("Flat for a time: C4 (")


@pytest.mark.parametrize(
    "change",
    [
        *({"sfreq": value} for value in (1, 1e6, np.nan)),
        *({"low_hz": value} for value in (-1, 1e-6, 64, np.nan)),
        *({"high_hz": value} for value in (-1, 0.2, np.nan)),
        {"channels": ()},
    ],
)
def test_impossible_settings_are_refused(change):
    with pytest.raises(InputError, match=r"sfreq=|no channel"):
        replace(PREPROCESSING, **change)
