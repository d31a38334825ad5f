import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsz.layers import activations


@pytest.mark.parametrize("own", [jax.nn.elu, jax.nn.sigmoid, jax.nn.softplus, jnp.arcsinh])
def test_each_equals_jaxs_own_in_values_and_gradients(own):
    x = np.float32([*np.linspace(-12, 12, 97), -200, 200])
    ours, plain = (
        jax.vmap(jax.value_and_grad(f))(x) for f in (getattr(activations, own.__name__), own)
    )
    np.testing.assert_allclose(ours, plain, atol=3e-7, rtol=1e-6)
