"""What a model makes of a sample of the scored windows, for the papers' figures."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from data_pipeline.errors import InputError
from data_pipeline.signal.windows import Windows
from data_pipeline.store.dataset import Dataset
from jaxsz.config.settings import BASELINE
from jaxsz.evaluation.predictions import Predictions
from jaxsz.features import spectral_entropy, spectrogram
from jaxsz.models import Model
from jaxsz.parallel.mesh import Placement, Tree
from jaxsz.report.errors import NotApplicableError
from jaxsz.report.excerpts import channel_names
from jaxsz.runs import network
from jaxsz.runs.parts import Part, windowing
from jaxsz.runs.run import Run
from jaxsz.runs.scorers import load_windows

SAMPLE = 500
"""Windows in a figure: enough to show clusters, and few enough for a t-SNE in seconds."""

_FEWEST_POINTS = 5
_IMAGES = ("batch", "channel", "time", "frequency")
_VIEWS = {
    "channel_weights": ("batch", "channel"),
    "attention": ("batch", "query", "key"),
    "input": _IMAGES,
    "reconstruction": _IMAGES,
}


class Probe:
    """A sample of the test windows, as even over the classes as their counts allow.

    `places` has the index in `dataset` of each recording of `scored`. `of_source` marks the run's
    own test patients, whom an adapted run reads without the target's gain.
    """

    def __init__(
        self,
        run: Run,
        dataset: Dataset,
        scored: Predictions,
        places: Sequence[int],
        of_source: bool = False,
    ) -> None:
        self._run, self._dataset, self._of_source = run, dataset, of_source
        self.classes = scored.tasks[0].classes
        recording = np.array(places)[scored.recording]
        # Pieces and windows are both sorted by recording and then onset, as complex numbers are.
        pieces, half_sample = dataset.pieces, 0.5 / dataset.sfreq
        keys = pieces.recording + 1j * pieces.onset
        piece = np.searchsorted(keys, recording + 1j * (scored.onset + half_sample)) - 1
        start = np.rint((scored.onset - pieces.onset[piece]) * dataset.sfreq).astype(np.int64)
        self.tested = Windows.at(dataset, windowing(self._run.config), piece, start)
        whole = Part(dataset, scored.tasks, self.tested, scored.labels, None)
        sample = whole.balanced_sample(SAMPLE, seed=0)
        self.windows, self.labels = sample.windows, sample.main_labels

    @cached_property
    def mask(self) -> np.ndarray:
        """Bool `[window, channel]`, false for a missing channel."""
        return self.windows.gather(slice(None))[1]

    @cached_property
    def channels(self) -> np.ndarray:
        """The channels' names, `[window, channel]`."""
        return np.array([channel_names(self._dataset, i) for i in self.windows.recording])

    def present_classes(self) -> list[tuple[int, str, np.ndarray]]:
        """The number, name and windows of each class that the sample has."""
        return [(k, self.classes[k], self.labels == k) for k in np.unique(self.labels).tolist()]

    def view(self, name: str) -> np.ndarray:
        """One of the model's `Output.views`, `[window, ...]`."""
        if name not in self._outputs:
            model, what = self._run.config.model["name"], name.replace("_", " ")
            raise NotApplicableError(f"The model {model} gives no {what} among its views.")
        view, axes = self._outputs[name], _VIEWS[name]
        if view.ndim != len(axes) or (axes[1] == "channel" and view.shape[:2] != self.mask.shape):
            raise InputError(
                f"The model's view {name} has the shape {view.shape}. Make it [{', '.join(axes)}]."
            )
        return view

    def entropy(self) -> np.ndarray:
        """Each labelled window's spectral entropy in nats, a mean over its present channels."""
        grid, (eeg, mask) = self.windows.grid, self.windows.gather(slice(None))
        frame = min(round(self._run.spec.sfreq), grid.length)
        if frame < 2:
            raise NotApplicableError("A window of one sample has no spectrum.")
        by_channel = _entropy(eeg[:, grid.before : grid.before + grid.length], frame)
        return (np.asarray(by_channel) * mask).sum(1) / mask.sum(1)

    @cached_property
    def points(self) -> np.ndarray:
        """The t-SNE of the sample's embeddings."""
        return _tsne(self._outputs["embedding"])

    def domains(self, sides: Mapping[str, Windows]) -> tuple[str, np.ndarray, np.ndarray]:
        """What a domain is here, each point's domain, and the points.

        The source is the first of `sides`. Without any, the domains are corpora or patients.
        """
        if not sides:
            stored = [self._dataset.recordings[i] for i in self.windows.recording]
            several = len({recording.corpus for recording in stored}) > 1
            if not (several or self._dataset.has_patient_ids):
                raise NotApplicableError(
                    "The data has one corpus and no patient ids to tell apart."
                )
            names = [recording.corpus if several else recording.patient for recording in stored]
            return "corpus" if several else "patient", np.array(names), self.points
        # Both sides are drawn at random: an even share of seizures on one would pass for a shift.
        rng, names, embeddings = np.random.default_rng(0), [], []
        for index, (name, windows) in enumerate(sides.items()):
            rows = np.sort(rng.permutation(len(windows))[: SAMPLE // 2])
            embeddings.append(self._apply(windows.select(rows), index == 0)["embedding"])
            names += [name] * len(rows)
        return "domain", np.array(names), _tsne(np.concatenate(embeddings))

    @cached_property
    def _outputs(self) -> dict[str, np.ndarray]:
        return self._apply(self.windows, self._of_source)

    def _apply(self, windows: Windows, of_source: bool) -> dict[str, np.ndarray]:
        """The embedding and views of an ensemble's first member, or of the only one."""
        config, placement = self._run.config, Placement.alone()
        if config.model["name"] == BASELINE:
            raise NotApplicableError("A classical baseline has no embedding or views.")
        forward = network.compiled(_inner, placement, network.build_model(config, self._run.spec))
        weights = jax.tree.map(lambda leaf: leaf[:1], self._run.weights)
        if of_source and self._run.record.adapted_to:
            weights = network.with_gain(weights, 1)
        weights = placement.put_trials(weights)
        size = config.train.batch_size // config.train.accumulate
        batches = network.each_batch(
            forward, weights, load_windows(windows), len(windows), size, placement
        )
        return {name: rows[0] for name, rows in network.join_rows(list(batches)).items()}


def _inner(model: Model, weights: Tree, batch: network.Batch) -> Tree:
    output = network.apply(model, weights, batch)
    views = {name: view for name, view in (output.views or {}).items() if name in _VIEWS}
    return {k: v.astype(jnp.float32) for k, v in (views | {"embedding": output.embedding}).items()}


@partial(jax.jit, static_argnames="frame")
def _entropy(eeg: jax.Array, frame: int) -> jax.Array:
    return spectral_entropy(spectrogram(eeg.swapaxes(1, 2), frame=frame, hop=frame // 2))


def _tsne(embeddings: np.ndarray) -> np.ndarray:
    from sklearn.manifold import TSNE

    if not np.isfinite(embeddings).all() or len(np.unique(embeddings, axis=0)) < _FEWEST_POINTS:
        raise InputError(
            f"The model gives fewer than {_FEWEST_POINTS} distinct, finite embeddings."
        )
    tsne = TSNE(
        perplexity=min(30, (len(embeddings) - 1) / 3),
        max_iter=500,
        init="pca" if embeddings.shape[1] > 1 else "random",
        random_state=0,
    )
    with threadpool_limits(1):  # So few points gain nothing from threads, which then only spin.
        return tsne.fit_transform(embeddings)
