"""A run as a `jax.export` program, which runs without jaxsz."""

import dataclasses
import functools

import jax
import jax.export
import jax.numpy as jnp

from data_pipeline.errors import InputError
from data_pipeline.places import Place
from jaxsz.parallel.mesh import over_trials
from jaxsz.runs import network
from jaxsz.runs.files import open_folder, write_json, write_whole
from jaxsz.runs.parts import windowing
from jaxsz.runs.run import Run

MODEL = "model.jaxexport"
ABOUT = "preprocessing.json"
PLATFORMS = ("cpu", "cuda", "tpu")


def export_run(run: Run, out: Place) -> None:
    """Writes `(eeg[batch, time, channel], mask[batch, channel]) -> probabilities[batch, class]`."""
    out = open_folder(out)
    if (out / MODEL).exists() or (out / ABOUT).exists():
        raise InputError(f"{out} holds an export already. Choose a new folder.")
    run.network()  # Refuses a baseline.
    record, spec = run.record, run.spec
    model, task = network.build_model(run.config, spec), record.tasks[0]
    members = over_trials(functools.partial(network.scores, model))

    def probabilities(eeg: jax.Array, mask: jax.Array) -> jax.Array:
        weights = jax.tree.map(jnp.asarray, run.weights)
        logits = members(weights, {"eeg": eeg, "mask": mask})["logits"][task.name].mean(0)
        slope, offset = record.calibration
        return jax.nn.softmax((slope * logits).at[:, -1].add(offset))

    (batch,) = jax.export.symbolic_shape("batch")
    exported = jax.export.export(jax.jit(probabilities), platforms=PLATFORMS)(
        jax.ShapeDtypeStruct((batch, spec.n_times, len(spec.channels)), jnp.float32),
        jax.ShapeDtypeStruct((batch, len(spec.channels)), bool),
    )
    write_whole(out / MODEL, bytes(exported.serialize()))
    about = {
        **dataclasses.asdict(record.preprocessing),
        "unit": "uV",
        "n_times": spec.n_times,
        "windows": dataclasses.asdict(windowing(run.config)),
        "task": dataclasses.asdict(task),
        "threshold": record.threshold,
        "events": dataclasses.asdict(run.config.events),
        "trained_on": record.corpus,
        "simulated": record.simulated,
    }
    write_json(out / ABOUT, about)
