import numpy as np
import pytest
from scipy import ndimage, signal

from jaxsz.features import rhythms

TIME = np.arange(6 * 128) / 128
EEG = np.random.default_rng(0).normal(0, 30, (2, len(TIME))).astype(np.float32)


def welch(second):
    hz, power = signal.welch(EEG[:, 128 * second :][:, :512], 128, nperseg=256, scaling="spectrum")
    return hz[1:80], power[:, 1:80] / 2


def test_frames_and_bands_match_scipy():
    power = rhythms.welch_frames(EEG, 128)
    assert power.shape == (2, 3, 79)
    hz, expected = welch(2)
    np.testing.assert_allclose(power[:, 2], expected, rtol=1e-3)
    theta = expected[:, (hz >= 4.5) & (hz < 6)].sum(1)
    np.testing.assert_allclose(rhythms.log_band_power(power)[:, 2, 4], np.log(theta), atol=5e-3)


def test_features_of_channels_side_by_side_equal_those_of_each():
    power = rhythms.welch_frames(EEG, 128)
    expected = np.concatenate([rhythms.log_band_power(power), rhythms.peak_prominence(power)], -1)
    together = rhythms.channel_features(EEG.T[None], 128, peaks=True)
    np.testing.assert_allclose(together[0].swapaxes(0, 1), expected, atol=1e-4)


def test_an_offset_changes_nothing():
    expected = rhythms.welch_frames(EEG, 128)
    np.testing.assert_allclose(rhythms.welch_frames(EEG + 20_000, 128), expected, rtol=2e-2)


def test_prominence_matches_a_running_mean():
    hz, power = welch(0)
    excess = np.log(power) - ndimage.uniform_filter1d(np.log(power), 11, mode="nearest")
    ranges = [(1, 4), (4, 8), (8, 13.5), (13.5, 25.5)]
    expected = [excess[:, (hz >= low) & (hz < high)].max(1) for low, high in ranges]
    np.testing.assert_allclose(rhythms.peak_prominence(power).T, expected, atol=5e-3)


def test_a_rhythm_stands_out_in_its_own_band_at_any_gain():
    eeg = (EEG[0] + 60 * np.sin(2 * np.pi * 6 * TIME)) * np.array([[1], [10]])
    weak, strong = rhythms.peak_prominence(rhythms.welch_frames(eeg, 128)).mean(1)
    assert weak[1] > 2 * np.delete(weak, 1).max()
    np.testing.assert_allclose(weak, strong, atol=1e-2)


@pytest.mark.parametrize(("samples", "sfreq"), [(511, 128), (640, 64)])
def test_too_short_or_too_slow_a_signal_is_refused(samples, sfreq):
    with pytest.raises(ValueError, match="4 s or more at 80 Hz or more"):
        rhythms.welch_frames(np.zeros(samples), sfreq)
