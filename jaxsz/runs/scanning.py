"""A model's pass over one recording, and the events that follow from it."""

import dataclasses
import logging
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np

from data_pipeline.errors import InputError
from data_pipeline.files.signals import Recording
from data_pipeline.sampling.tasks import Task
from data_pipeline.signal.streaming import WindowStream, stream_windows
from jaxsz.config import Config
from jaxsz.config.schema import Events
from jaxsz.evaluation.events import DetectedEvent, Trace
from jaxsz.evaluation.predictions import seizure_probability
from jaxsz.evaluation.windows import vote
from jaxsz.runs.parts import windowing
from jaxsz.runs.record import Record
from jaxsz.runs.scorers import Scorer, progress_bar
from jaxsz.runs.soundness import amplitudes, doubts

logger = logging.getLogger(__name__)

_NAMED_CHANNELS = 4


@dataclass(frozen=True, kw_only=True)
class Scan:
    """Each window's `probabilities[window, class]` and any channel weights."""

    recording: Recording
    task: Task
    onsets: np.ndarray
    window_seconds: float
    stride_seconds: float
    probabilities: np.ndarray
    channel_weights: np.ndarray | None
    channels: tuple[str, ...]
    mask: np.ndarray
    missing: tuple[str, ...]
    problems: tuple[str, ...]

    @property
    def seizure_probability(self) -> np.ndarray:
        return seizure_probability(self.task, self.probabilities)

    def trace(self, rules: Events) -> Trace:
        return Trace(
            self.onsets,
            self.seizure_probability,
            window_seconds=self.window_seconds,
            stride_seconds=self.stride_seconds,
            rules=rules,
        )

    def cut_events(self, rules: Events, threshold: float) -> tuple[DetectedEvent, ...]:
        trace, events = self.trace(rules), []
        for first, last in trace.spans(threshold):
            rows = np.arange(first, last + 1)
            event = dataclasses.replace(trace.event(first, last), channels=self._drivers(rows))
            if self.task.name == "type+background":
                event = dataclasses.replace(event, label=self._vote(rows)[0])
            events.append(event)
        return tuple(events)

    def label_events(self, spans: Sequence[tuple[float, float]]) -> tuple[DetectedEvent, ...]:
        """Gives each `(onset, duration)` the class that most of its windows have."""
        centres, events = self.onsets + self.window_seconds / 2, []
        for onset, duration in spans:
            if not (0 <= onset < self.recording.duration and duration >= 0):
                raise InputError(
                    f"{self.recording.source} lasts {self.recording.duration:g} s, so it has no "
                    f"event of {duration:g} s at {onset:g} s. Give this recording's own events."
                )
            distance = np.abs(centres - (onset + duration / 2))
            rows = np.flatnonzero(distance <= max(duration / 2, distance.min()))
            label, confidence = self._vote(rows)
            events.append(DetectedEvent(onset, duration, confidence, self._drivers(rows), label))
        return tuple(events)

    def _vote(self, rows: np.ndarray) -> tuple[str, float]:
        classes = list(self.task.seizure or range(len(self.task.classes)))
        probabilities = self.probabilities[rows][:, classes]
        (winner,) = vote(np.zeros(len(rows), int), probabilities)
        return self.task.classes[classes[winner]], float(probabilities[:, winner].mean())

    def _drivers(self, rows: np.ndarray) -> tuple[str, ...]:
        """The few present channels whose weight is above the mean, the strongest first."""
        if self.channel_weights is None:
            return ()
        weights = np.where(self.mask, self.channel_weights[rows].mean(0), -np.inf)
        floor = min(weights[self.mask].mean(), weights.max())
        ranked = np.argsort(-weights, kind="stable")[:_NAMED_CHANNELS]
        return tuple(self.channels[i] for i in ranked if weights[i] >= floor)


def open_stream(
    recording: Recording, config: Config, record: Record, chunk_seconds: float = 600.0
) -> WindowStream:
    """The windows of a recording as a run reads them, of which there is at least one."""
    stream = stream_windows(
        recording,
        record.preprocessing,
        windowing(config),
        chunk_seconds=chunk_seconds,
        min_channels=config.data.min_channels or None,
    )
    if not stream.n_windows:
        raise InputError(
            f"{recording.source} has no unbroken stretch of {config.data.window_seconds:g} s, "
            "the length of the run's windows. Give a longer recording."
        )
    return stream


def scan(
    recording: Recording,
    scorer: Scorer,
    config: Config,
    record: Record,
    chunk_seconds: float = 600.0,
) -> Scan:
    stream = open_stream(recording, config, record, chunk_seconds)
    onsets, results, microvolts = [], [], []
    sfreq, least = record.preprocessing.sfreq, config.events.min_microvolts
    with progress_bar(stream.n_windows, recording.name) as bar:
        for strip in stream:
            onsets.append(strip.onsets)
            results.append(scorer.score_strip(strip, stream.mask))
            if least:
                microvolts.append(amplitudes(strip, stream.mask, sfreq))
            bar.update(len(strip.onsets))
    problems = list(stream.problems)
    if least:
        seconds = record.n_times / sfreq
        problems += doubts(recording, np.hstack(microvolts), least=least, context_seconds=seconds)
    for problem in problems:
        logger.warning("%s: %s", recording.name, problem)
    scores, task = jax.tree.map(lambda *leaves: np.concatenate(leaves), *results), record.tasks[0]
    return Scan(
        recording=recording,
        task=task,
        onsets=np.concatenate(onsets),
        window_seconds=config.data.window_seconds,
        stride_seconds=config.data.test_stride_seconds,
        probabilities=record.calibration.probabilities(scores["logits"][task.name]),
        channel_weights=scores.get("channel_weights"),
        channels=tuple(stream.channels),
        mask=stream.mask,
        missing=tuple(stream.missing),
        problems=tuple(problems),
    )
