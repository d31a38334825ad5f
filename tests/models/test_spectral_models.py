"""What DSMN-ESS, cross-modal attention, the multi-view autoencoders and their CNN share."""

import mne
import numpy as np
import pytest

from jaxsz.layers import images
from jaxsz.models import Spec
from jaxsz.models.crossmodal import CrossModal
from jaxsz.models.dsmn import DSMN
from jaxsz.models.multiview import MultiView
from jaxsz.models.stft_cnn import StftCNN
from tests.layers.gradients import with_gradients
from tests.models.plain import assert_close, quick_jit, random_variables

SPEC = Spec(tuple("ABCDEF"), 128.0, 256)


@pytest.mark.parametrize(
    "model",
    [
        DSMN(SPEC, image=(4, 4), lstm_width=2, signal_filters=(2, 2), spectral_filters=(16, 32)),
        MultiView(SPEC, view="c", hop_seconds=0.5, max_hz=12, filters=(3,), code=4, hidden=4),
    ],
    ids=["dsmn", "multiview"],
)
def test_tuned_equals_plain_on_real_eeg(both_forms, real_data, monkeypatch, model):
    path = min((real_data / "chbmit-excerpts").rglob("*_a.edf"))
    signal = mne.io.read_raw_edf(path, verbose="error").get_data(picks=range(6), units="uV")
    eeg = signal.T[:1024].reshape(4, 256, 6).astype(np.float32)
    eeg[1] += 20_000
    eeg[2, :, 1] = 0
    variables = random_variables(model, eeg)
    variables["scaling"]["scale"]["deviation"][:] = 3

    def results():
        def outputs(params):
            output = model.apply(variables | {"params": params}, eeg)
            return output.logits["detection"].T + sum((output.penalties or {}).values())

        return with_gradients(outputs, variables["params"])

    tuned = results()
    monkeypatch.setenv("JAXSZ_KERNELS", "0")
    monkeypatch.setattr(images, "_pool_on_cpu", images.plain_pool)
    monkeypatch.setattr(images, "_unpool_on_cpu", images.plain_unpool)
    for ours, expected in zip(tuned, results(), strict=True):
        assert_close(ours, expected, 1e-4)


@pytest.mark.parametrize(
    "model",
    [StftCNN(SPEC, max_hz=30), StftCNN(SPEC, input="raw"), CrossModal(SPEC, image=(4, 4))],
    ids=["stft", "raw", "crossmodal"],
)
def test_a_window_has_the_frames_of_the_signal_around_it(model):
    signal = np.random.default_rng(0).normal(100, 30, (1, 500, 6)).astype(np.float32)
    encode = quick_jit(lambda eeg: model.apply({}, eeg, np.ones((1, 6), bool), method="encode"))
    start = 3 * model.frame_hop()
    window = encode(signal[:, start : start + 256])
    np.testing.assert_allclose(window, encode(signal)[:, 3 : 3 + window.shape[1]], atol=2e-3)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (DSMN(SPEC, lstm_frame=7), "lstm_frame=7 must divide"),
        (DSMN(SPEC, signal_filters=(8,)), "as many blocks"),
        (DSMN(SPEC, activation="elu"), "'tanh' or 'relu'"),
        (CrossModal(SPEC, segments=3), "segments=3"),
        (CrossModal(SPEC, segments=16), "TQWT"),
        (CrossModal(SPEC, image=(16, 16)), "at least 32 pixels"),
        (CrossModal(SPEC, image=(32,)), "columns and scales"),
        (CrossModal(SPEC, stride=0), "stride"),
        (MultiView(SPEC, view="x"), "'s', 'c' or 'm'"),
        (MultiView(SPEC, kind="vae"), "'conva' or 'ssda'"),
        (StftCNN(SPEC, input="fft"), "'stft' or 'raw'"),
        (StftCNN(SPEC, frame_seconds=3), "frame=384"),
    ],
)
def test_bad_settings_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        random_variables(model, np.zeros((2, 256, 6), np.float32))
