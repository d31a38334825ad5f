"""Each trial's loss and AUROC on the validation sample."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxsz.evaluation.calibration import softmax
from jaxsz.evaluation.windows import macro_auroc
from jaxsz.parallel.mesh import Placement, Tree
from jaxsz.runs import network
from jaxsz.training.feed import Feed
from jaxsz.training.standings import Row
from jaxsz.training.step import Program, supervised_loss


def validate(
    program: Program,
    placement: Placement,
    feed: Feed,
    weights: Tree,
    numbers: Tree,
) -> list[Row]:
    """`weights` are on the devices, and the trials' `numbers` on the host."""
    part, model = feed.validation, program.model.clone(axis_name=None)
    forward = network.compiled(network.loss_inputs, placement, model)
    batches = network.each_batch(
        forward, weights, feed.load_validation, len(part), feed.validation_batch, placement
    )
    output = network.join_rows(list(batches))
    # Filled up with unlabelled rows, so that folds of about one size share a compiled loss.
    spare = (1 << (len(part) - 1).bit_length()) - len(part)
    losses = _loss_of_trials(program)(
        numbers,
        {name: np.pad(x, ((0, 0), (0, spare), (0, 0))) for name, x in output["logits"].items()},
        {name: x.astype(np.float32).mean(1) for name, x in output["penalties"].items()},
        {name: np.pad(x, (0, spare), constant_values=-1) for name, x in part.labels.items()},
    )
    rows = []
    for loss, logits in zip(losses.tolist(), output["logits"][part.tasks[0].name], strict=True):
        finite = np.isfinite(logits).all()
        auroc = macro_auroc(part.main_labels, softmax(logits)) if finite else None
        rows.append({"validation_loss": loss, "validation_auroc": auroc})
    return rows


@functools.lru_cache(maxsize=32)
def _loss_of_trials(program: Program) -> Callable[..., jax.Array]:
    return jax.jit(jax.vmap(functools.partial(supervised_loss, program), (0, 0, 0, None)))
