"""What DSMN-ESS, cross-modal attention, the multi-view autoencoders and their CNN share."""

import numpy as np
import pytest

from jaxsz.models import Spec
from jaxsz.models.crossmodal import CrossModal
from jaxsz.models.dsmn import DSMN
from jaxsz.models.multiview import MultiView
from jaxsz.models.stft_cnn import StftCNN
from tests.models.plain import quick_jit, random_variables

SPEC = Spec(tuple("ABCDEF"), 128.0, 256)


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
