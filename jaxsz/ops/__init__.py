"""The heavy operations. Each has a plain definition, and `forms.pick` finds it a fast form."""

from jaxsz.ops.activations import arcsinh, elu, sigmoid, softplus
from jaxsz.ops.arrays import adadelta, append, cut, dense, join, matmul, moments, moveaxis
from jaxsz.ops.convolution import (
    activate_and_convolve,
    convolve,
    convolve_and_pool,
    convolve_as_colour,
    unpool_and_convolve,
)
from jaxsz.ops.cpu.compiler import compiler_options
from jaxsz.ops.filtered_moments import Term
from jaxsz.ops.filters import filter_normalise_mix
from jaxsz.ops.pooling import (
    activate_and_average,
    activate_and_pool,
    average_pool,
    gate_and_pool,
    max_over_time,
    max_pool,
    mean_over_time,
    sliding_max,
)
from jaxsz.ops.randomness import keep_mask
from jaxsz.ops.recurrent import deep_gru, lstm
from jaxsz.ops.rhythms import bands_and_peaks, frame_summary
from jaxsz.ops.spectra import power_spectra
from jaxsz.ops.wavelets import filter_bank, wavelet_step

__all__ = [
    "Term",
    "activate_and_average",
    "activate_and_convolve",
    "activate_and_pool",
    "adadelta",
    "append",
    "arcsinh",
    "average_pool",
    "bands_and_peaks",
    "compiler_options",
    "convolve",
    "convolve_and_pool",
    "convolve_as_colour",
    "cut",
    "deep_gru",
    "dense",
    "elu",
    "filter_bank",
    "filter_normalise_mix",
    "frame_summary",
    "gate_and_pool",
    "join",
    "keep_mask",
    "lstm",
    "matmul",
    "max_over_time",
    "max_pool",
    "mean_over_time",
    "moments",
    "moveaxis",
    "power_spectra",
    "sigmoid",
    "sliding_max",
    "softplus",
    "unpool_and_convolve",
    "wavelet_step",
]
