"""Whether a twin is the same model as ours: in its logits, its loss and its gradients."""

import copy

import numpy as np
import torch

from experiments.races.twins.base import Twin
from jaxsz.parallel.mesh import Tree

_OF_LOGITS, _OF_LOSS = 2e-3, 1e-3
_OF_GRADIENTS, _MOST_OF_GRADIENTS = 2e-2, 0.1
_ROUNDING = 1e-5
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
    """`gradients` are ours in the place of the parameters, so `load` gives them the twin's form.

    Rounding moves some inputs of a ReLU or a maximum to the other side, which DenseNet's depth
    magnifies. So an error may be up to three times what rounded inputs change in the twin itself.
    """
    ours = copy.deepcopy(twin)
    ours.load(gradients)
    twin.train().as_ours()
    theirs, found = _loss_and_gradients(twin, inputs, labels)
    if not abs(theirs - loss) < _OF_LOSS * loss:
        raise AssertionError(f"The twin's loss is {theirs:.6g}, and ours {loss:.6g}.")
    noise = torch.randn(inputs.shape, generator=torch.Generator().manual_seed(0))
    _, again = _loss_and_gradients(twin, inputs * (1 + _ROUNDING * noise), labels)
    least = _LEAST_GRADIENT * max(each.norm() for each in found.values())
    for name, gradient in found.items():
        error, unsure = (
            (other - gradient).norm().item() / max(gradient.norm(), least)
            for other in (ours.get_parameter(name), again[name])
        )
        if not error < np.clip(3 * float(unsure), _OF_GRADIENTS, _MOST_OF_GRADIENTS):
            raise AssertionError(
                f"The twin's gradient of {name} is off by {error:.1%}; rounding gives {unsure:.1%}."
            )


def _loss_and_gradients(
    twin: Twin, inputs: torch.Tensor, labels: torch.Tensor
) -> tuple[float, dict[str, torch.Tensor]]:
    learned = {name: each for name, each in twin.named_parameters() if each.requires_grad}
    loss = twin.loss(inputs, labels)
    gradients = torch.autograd.grad(loss, list(learned.values()), materialize_grads=True)
    return loss.item(), dict(zip(learned, gradients, strict=True))
