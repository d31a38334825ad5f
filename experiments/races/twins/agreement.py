"""Whether a twin is the same model as ours: in its logits, its loss and its gradients."""

import copy

import numpy as np
import torch

from experiments.races.twins.base import Twin
from jaxsz.parallel.mesh import Tree

_OF_LOGITS, _OF_LOSS = 2e-3, 1e-3
# Rounding moves a few inputs of a ReLU or a maximum to the other side, which shows in a deep net.
_OF_GRADIENTS = 2e-2
# A bias before a normalisation has no gradient, and PyTorch gives rounding noise for it.
_LEAST_GRADIENT = 1e-3


def check_logits(twin: Twin, inputs: torch.Tensor, ours: np.ndarray) -> None:
    """Both sides must agree to a small share of how much the logits differ between windows."""
    with torch.no_grad():
        theirs = twin.eval().as_ours()(inputs).numpy()
    error, spread = np.abs(ours - theirs).max(), np.ptp(ours, axis=0).max()
    if not error < _OF_LOGITS * spread:
        raise AssertionError(f"The twin's logits are off by {error:.3g}; ours span {spread:.3g}.")


def check_gradients(
    twin: Twin, inputs: torch.Tensor, labels: torch.Tensor, loss: float, gradients: Tree
) -> None:
    """`gradients` are ours in the place of the parameters, so `load` gives them the twin's form."""
    ours = copy.deepcopy(twin)
    ours.load(gradients)
    theirs = twin.train().as_ours().loss(inputs, labels)
    theirs.backward()
    if not abs(theirs.item() - loss) < _OF_LOSS * loss:
        raise AssertionError(f"The twin's loss is {theirs.item():.6g}, and ours {loss:.6g}.")
    expected = {k: v.detach() for k, v in ours.named_parameters() if v.requires_grad}
    least = _LEAST_GRADIENT * max(each.norm() for each in expected.values())
    for name, gradient in expected.items():
        found = twin.get_parameter(name).grad
        error = (gradient - (0 if found is None else found)).norm() / max(gradient.norm(), least)
        if not error < _OF_GRADIENTS:
            raise AssertionError(f"The twin's gradient of {name} is off by {error:.1%}.")
