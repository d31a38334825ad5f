"""CE-stSENet (Li et al. 2020, doi:10.1109/TNSRE.2020.2973434), with or without TIE."""

import math
from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxsz import ops
from jaxsz.layers.convolution import Taps
from jaxsz.layers.initializers import uniform_by_fan
from jaxsz.layers.norm import BatchNorm
from jaxsz.layers.tie import TIE
from jaxsz.models.base import Model, Output

_BAND_TAPS = {"gamma": 7, "beta": 7, "alpha": 3, "theta": 3, "delta": 3}
_POOLS = (4, 4, 2, 1)
_GROUPS = 2
_SQUEEZE = 8
_GLOROT = nn.initializers.glorot_uniform()


class _Block(nn.Module):
    """A grouped convolution, normalisation, squeeze-and-excitation, ELU and a maximum pool."""

    features: int
    taps: int
    pool: int
    axis_name: str | None

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        taps = Taps(self.features, self.taps, kernel_init=_GLOROT, name="conv")
        kernel, bias = taps(x.shape[-1] // _GROUPS)
        x = ops.convolve(x, kernel)
        norm = BatchNorm(axis_name=self.axis_name, name="norm")
        scale, shift = norm.scale_and_shift(x, train=train, offset=bias)
        means = ops.mean_over_time(x, scale, shift)
        hidden = nn.elu(self._dense(means, self.features // _SQUEEZE, "squeeze"))
        gate = nn.sigmoid(self._dense(hidden, self.features, "excite"))
        return ops.gate_and_pool(x, scale, shift, gate, ops.elu, self.pool).astype(x.dtype)

    def _dense(self, x: jax.Array, features: int, name: str) -> jax.Array:
        return nn.Dense(features, False, kernel_init=uniform_by_fan(x.shape[-1]), name=name)(x)


class CEstSENet(Model):
    """A channel embedding, five bands from wavelets and from learned filters, and a branch each.

    Attributes:
        tie: The TIE variant on the five learned filters; see `jaxsz.layers.tie.TIE`.
        omega: TIE's divisor of time.
        sigma: The deviation for `tie="noise"`, in units of `unit_microvolts`.
        filters: The maps of a branch's four blocks, each a multiple of 8.
        pool: Whether the first three blocks end in a pool, which needs windows of 4 s.
        unit_microvolts: What the input is divided by.
    """

    tie: str = "none"
    omega: float = 32.0
    sigma: float = 0.1
    filters: tuple[int, ...] = (64, 128, 64, 32)
    pool: bool = True
    unit_microvolts: float = 50.0

    traced: ClassVar[tuple[str, ...]] = ("omega", "sigma")

    @nn.compact
    def classify(self, features: jax.Array, mask: jax.Array, *, train: bool) -> Output:
        levels = self._checked_levels()
        stack = self._embed((features / self.unit_microvolts).astype(self.dtype), train=train)
        low, highs = stack, []
        for _ in range(levels):
            low, high = ops.wavelet_step(low)
            highs.append(high)
        block = nn.remat(_Block, static_argnums=2) if self.remat else _Block
        bands = []
        for (band, taps), spectral in zip(_BAND_TAPS.items(), [*highs[-4:], low], strict=True):
            temporal = self._temporal(stack, band, spectral.shape[1], train=train)
            x = ops.join([temporal, spectral])
            for index, (maps, pool) in enumerate(zip(self.filters, _POOLS, strict=True)):
                pool = pool if self.pool else 1
                x = block(maps, taps, pool, self.axis_name, name=f"{band}{index}")(x, train)
            bands.append(x.mean(1, dtype=jnp.float32))
        embedding = jnp.concatenate(bands, -1)
        hidden = nn.Dense(32, False, kernel_init=_GLOROT, name="dense")(embedding)
        hidden = self._norm("dense_norm")(hidden, train=train)
        task, n_classes = self.spec.tasks[0]
        logits = nn.Dense(n_classes, False, kernel_init=_GLOROT, name="head")(hidden)
        return Output({task: logits}, embedding)

    def _checked_levels(self) -> int:
        """The number of wavelet steps that leaves the delta band."""
        if self.spec.sfreq < 128:
            raise ValueError(f"CE-stSENet needs data.sfreq of 128 or more, not {self.spec.sfreq:g}")
        if len(self.filters) != len(_POOLS) or any(n < 1 or n % _SQUEEZE for n in self.filters):
            raise ValueError(f"filters={self.filters} must be four multiples of {_SQUEEZE}")
        levels = int(math.log2(self.spec.sfreq)) - 3
        least = 2**levels * (math.prod(_POOLS) if self.pool else 1)
        if self.spec.n_times % 2**levels or self.spec.n_times < least:
            raise ValueError(
                f"CE-stSENet needs windows of at least {least} samples and a multiple of "
                f"{2**levels}, not {self.spec.n_times}; change data.window_seconds, "
                "or set model.pool=false for short windows"
            )
        return levels

    def _norm(self, name: str) -> BatchNorm:
        return BatchNorm(axis_name=self.axis_name, name=name)

    def _embed(self, eeg: jax.Array, *, train: bool) -> jax.Array:
        """Eight learned maps, stacked before the channels."""

        def conv(x: jax.Array, features: int, taps: int, name: str) -> jax.Array:
            kernel, _ = Taps(features, taps, False, _GLOROT, name=name)(x.shape[-1])
            return ops.convolve(x, kernel)

        first = self._norm("embed_norm0")(conv(eeg, 4, 3, "embed0"), train=train)
        second = self._norm("embed_norm1")(conv(first, 8, 3, "embed1"), train=train)
        summed = conv(second, 8, 3, "embed2") + conv(first, 8, 1, "embed_skip")
        return ops.join([self._norm("embed_norm2")(summed, train=train), eeg])

    def _temporal(self, stack: jax.Array, band: str, length: int, *, train: bool) -> jax.Array:
        """A convolution whose stride is its length, which leaves `length` samples."""
        _, n_times, maps = stack.shape
        taps = n_times // length
        kernel, _ = Taps(maps, taps, False, _GLOROT, name=f"{band}_conv")(maps)
        x = ops.convolve(stack, kernel, "VALID", stride=taps)
        tie = TIE(self.tie, self.omega, self.sigma, self.axis_name, name=f"{band}_tie")
        return ops.elu(self._norm(f"{band}_norm")(tie(x, stack, taps, train=train), train=train))
