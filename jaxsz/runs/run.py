"""A finished run, and what can be done with it."""

import functools
import logging
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from data_pipeline import places
from data_pipeline.corpora.folder import name_some
from data_pipeline.errors import InputError
from data_pipeline.files.recording import Recording, open_recording
from jaxsz.config.settings import BASELINE
from jaxsz.evaluation.predictions import can_detect
from jaxsz.evaluation.windows import Metrics
from jaxsz.models import Model
from jaxsz.models.base import Variables
from jaxsz.parallel.compilation import keep_compiled_programs
from jaxsz.parallel.hosts import is_primary
from jaxsz.recipes import load_recipe
from jaxsz.runs import network, record
from jaxsz.runs.detection import Detection
from jaxsz.runs.files import open_folder, read_json
from jaxsz.runs.parts import Data, Part, open_data, spec_of, windowing
from jaxsz.runs.record import PRETRAINED
from jaxsz.runs.scanning import open_stream, scan
from jaxsz.runs.scorers import Scorer, make_scorer
from jaxsz.runs.seen import seen_patients
from jaxsz.runs.weights import read_weights

if TYPE_CHECKING:
    from mne.io import BaseRaw

logger = logging.getLogger(__name__)


class Run:
    """A trained model with its preprocessing, calibration and threshold. `load` makes one.

    Attributes:
        path: Its folder; for a run in a bucket, a local copy that lasts as long as the process.
        config: Its settings.
        spec: The channels, rate, input length and tasks of its model.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        shipped = str(path) == PRETRAINED and not Path(PRETRAINED, record.RECORD).exists()
        self.path = Path(__file__).parents[1] / PRETRAINED if shipped else open_folder(path)
        self.record = record.Record.read(self.path)
        self.config = load_recipe(self.path / record.CONFIG)
        self.spec = spec_of(self.record.preprocessing, self.record.n_times, self.record.tasks)
        self.weights = read_weights(self.path / record.WEIGHTS)

    def __repr__(self) -> str:
        where = places.with_urls(str(self.path))
        return f"<Run {where}: {self.config.model['name']} on {self.record.corpus}>"

    @property
    def metrics(self) -> Metrics:
        """The scores on the test patients, as in `metrics.json`."""
        return read_json(self.path / record.METRICS)

    def network(self, member: int = 0) -> tuple[Model, Variables]:
        """The Flax module and its variables, for `model.apply(variables, eeg)`."""
        if self.config.model["name"] == BASELINE:
            raise InputError(f"{self.path} holds a classical baseline, which is not a network.")
        variables = jax.tree.map(lambda leaf: leaf[member], self.weights)
        settings = jax.tree.map(float, variables.pop(network.SETTINGS, {}))
        return network.build_model(self.config, self.spec).clone(**settings), variables

    def windows(
        self, source: "str | PathLike[str] | BaseRaw"
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A recording as `detect` gives it to the model. All is held at once, so crop a long one.

        Returns:
            Each window's onset in seconds; float16 microvolts `[window, time, channel]`, context
            included; and bool `[window, channel]`, false for a missing channel.
        """
        stream = open_stream(_open(source), self.config, self.record)
        strips, times = list(stream), np.arange(self.spec.n_times)
        eeg = np.concatenate([strip.signal[strip.starts[:, None] + times] for strip in strips])
        onsets = np.concatenate([strip.onsets for strip in strips])
        return onsets, eeg, np.tile(stream.mask, (len(eeg), 1))

    def evaluate(
        self, data: Data, *, out: str | PathLike[str] | None = None, include_seen: bool = False
    ) -> Metrics:
        """Scores the run on the patients of `data` that it was not trained or validated on.

        Args:
            data: A corpus, store or TFDS folder, or several.
            out: A new folder for the metrics and predictions, which `jaxsz report` reads.
            include_seen: Score every patient. The result is marked as sharing patients.
        """
        from jaxsz.runs import results

        folder = None if out is None else open_folder(out)
        if folder and (folder / record.METRICS).exists():
            raise InputError(f"{out} holds a result already. Choose a new folder.")
        dataset = open_data(data, self.config, self.record.preprocessing)
        part = Part.whole(dataset, self.record.tasks, windowing(self.config))
        seen = sorted(seen_patients(self.record, dataset.recordings))
        if seen and not include_seen:
            if len(seen) == len(part.patients):
                raise InputError(
                    f"{self.path} was trained or validated on every patient of {dataset.name}, "
                    "going by their ids and signals. Give other patients, or add --include-seen."
                )
            logger.warning(
                "Leaving out %d patient(s) that the run was trained or validated on: %s.",
                len(seen),
                name_some(seen),
            )
            part = part.of_patients(set(part.patients) - set(seen))
        if not (part.main_labels >= 0).any():
            raise InputError(
                f"No window of {dataset.name} has a label for the task {part.tasks[0].name}. "
                "Check its annotations with `jaxsz inspect`, or use `jaxsz detect`."
            )
        gain, target = network.gain_of(self.weights), self.record.adapted_to
        if target and gain != 1 and dataset.name == self.record.corpus != target:
            logger.warning(
                "The run was adapted to %s, and multiplies its EEG by %.2g. That does not suit its "
                "source, %s, for which use the first run.",
                target,
                gain,
                dataset.name,
            )
        scorer = make_scorer(self.config, self.spec, self.weights)
        predictions = part.predictions(part.logits(scorer, "Testing"), self.record.calibration)
        shared = include_seen and bool(seen)
        metrics = results.measure(self.config, self.record, dataset, predictions, shared=shared)
        metrics |= {"kind": "evaluation", "left_out": [] if include_seen else seen}
        if folder and is_primary():
            sources = {"run": places.address(self.path), "data": results.absolute(data)}
            results.write(folder, predictions, metrics | {"sources": sources})
        return metrics

    def detect(
        self,
        source: "str | PathLike[str] | BaseRaw",
        *,
        threshold: float | None = None,
        false_alarms_per_day: float | None = None,
        events: Sequence[tuple[float, float]] | None = None,
        chunk_seconds: float = 600.0,
    ) -> Detection:
        """Finds the seizures in one recording, of any length, rate and reference.

        Args:
            source: A file, or an `mne.io.Raw`.
            threshold: Replaces the one that was chosen on the validation patients.
            false_alarms_per_day: Takes the threshold that kept to this rate on them instead.
            events: For a run that tells seizure types, the onset and duration of each seizure.
            chunk_seconds: How much signal is held at once. It does not change the result.
        """
        if events is None:
            self._check_detects()
        if not chunk_seconds > 0:
            raise InputError(f"chunk_seconds={chunk_seconds} must be above 0.")
        threshold = self.operating_threshold(threshold, false_alarms_per_day)
        found = scan(_open(source), self._scorer, self.config, self.record, chunk_seconds)
        if events is None:
            detected = found.cut_events(self.config.events, threshold)
        else:
            detected = found.label_events(events)
        return Detection(
            name=found.recording.name,
            duration=found.recording.duration,
            start=found.recording.start,
            events=detected,
            onsets=found.onsets,
            window_seconds=self.config.data.window_seconds,
            probabilities=found.seizure_probability,
            threshold=threshold,
            missing_channels=found.missing,
            problems=found.problems,
        )

    def operating_threshold(
        self, threshold: float | None = None, false_alarms_per_day: float | None = None
    ) -> float:
        """The threshold that `detect` uses when given these arguments."""
        if false_alarms_per_day is not None:
            from jaxsz.evaluation.thresholds import threshold_for

            if threshold is not None:
                raise InputError("Give a threshold or a rate of false alarms, not both.")
            return threshold_for(self.record.operating_points, false_alarms_per_day)
        if threshold is not None and not 0 <= threshold <= 1:
            raise InputError(f"The threshold {threshold} must be a probability, from 0 to 1.")
        return self.record.threshold if threshold is None else threshold

    def fit_threshold(
        self, background: "Sequence[str | PathLike[str] | BaseRaw]", false_alarms_per_day: float
    ) -> float:
        """The threshold that keeps to a rate on EEG like the seizure-free `background`.

        It takes 10 minutes or more, and the lower the rate the more. Give it to `detect`.
        """
        from jaxsz.evaluation.thresholds import threshold_from_background

        self._check_detects()
        scans = (scan(_open(each), self._scorer, self.config, self.record) for each in background)
        traces = [found.trace(self.config.events) for found in scans]
        return threshold_from_background(traces, false_alarms_per_day)

    def _check_detects(self) -> None:
        if not can_detect(task := self.record.tasks[0]):
            raise InputError(
                f"{self.path} tells {', '.join(task.classes)} apart, and cannot find seizures. "
                "Train with task=detection, or give the events to label with --events."
            )

    @functools.cached_property
    def _scorer(self) -> Scorer:
        return make_scorer(self.config, self.spec, self.weights, alone=True)


def _open(source: "str | PathLike[str] | BaseRaw") -> Recording:
    return open_recording(places.staged(source) if isinstance(source, str | PathLike) else source)


def load(run: str | PathLike[str]) -> Run:
    """Opens the folder of a finished run, or "pretrained": the detector that comes with jaxsz."""
    keep_compiled_programs()
    return Run(run)
