import numpy as np
import pytest
import pywt

from jaxsz.ops import wavelet_step
from tests.models.plain import quick_jit


@pytest.mark.parametrize("length", [2, 32])
def test_equals_pywavelets(length):
    x = np.random.default_rng(0).normal(size=(2, length, 3)).astype(np.float32)
    expected = pywt.dwt(x, "db4", "periodization", axis=1)
    np.testing.assert_allclose(quick_jit(wavelet_step)(x), expected, atol=1e-5)
