"""Whether a recording is one that a model can judge, so that "no seizures" means something."""

import numpy as np

from data_pipeline.errors import InputError
from data_pipeline.files.signals import Recording
from data_pipeline.signal.streaming import Strip

_FLAT_MICROVOLTS = 0.1
_USUAL_MICROVOLTS = (2.0, 500.0)
_SECONDS_APART, _SAMPLES_APART = 4, 4
_FLAT_SHARE, _CLIPPED_SHARE = 0.02, 0.02
_EXCERPTS = 16


def amplitudes(strip: Strip, mask: np.ndarray, sfreq: float) -> np.ndarray:
    """The median channel's deviation in microvolts, in one second of every few."""
    second = round(sfreq)
    starts = np.arange(0, max(len(strip.signal) - second, 1), _SECONDS_APART * second)
    times = starts + np.arange(0, min(second, len(strip.signal)), _SAMPLES_APART)[:, None]
    return np.median(strip.signal[times].astype(np.float32).std(0)[:, mask], axis=1)


def doubts(
    recording: Recording, microvolts: np.ndarray, *, least: float, context_seconds: float
) -> list[str]:
    """A sentence for each reason to distrust a result.

    Args:
        microvolts: The `amplitudes` of all strips.
        least: EEG that is typically weaker is refused.
    """
    live = microvolts[microvolts >= _FLAT_MICROVOLTS]
    typical, flat = np.median(live) if len(live) else 0.0, 1 - len(live) / len(microvolts)
    if typical < least:
        raise InputError(
            f"{recording.source} cannot be judged: its EEG is flat or in another unit than its "
            f"header says, with a typical amplitude of {np.median(microvolts):.2g} µV where scalp "
            "EEG has 5 to 100. Check the electrodes and the unit."
        )
    notes = []
    if not _USUAL_MICROVOLTS[0] <= typical <= _USUAL_MICROVOLTS[1]:
        notes.append(
            f"Its typical amplitude is {typical:,.1f} µV, where scalp EEG has 5 to 100. "
            "Check its unit before trusting the result."
        )
    if flat >= _FLAT_SHARE:
        notes.append(f"Most channels are flat {flat:.0%} of the time, which cannot be judged.")
    if (clipped := _clipped_share(recording)) >= _CLIPPED_SHARE:
        notes.append(
            f"About {clipped:.0%} of a typical signal is clipped, which can hide a seizure or "
            "pass for one."
        )
    if (longest := max(float(piece.seconds) for piece in recording.pieces)) < context_seconds:
        notes.append(
            f"It is too short to judge well: {longest:.0f} s without a break, where the model "
            f"reads {context_seconds:g} s. The rest was mirrored."
        )
    return notes


def _clipped_share(recording: Recording) -> float:
    """Samples at a signal's extremes, which need not be the ends of the range in its header."""
    shares = []
    for group in recording.by_rate([i for i, name in enumerate(recording.usable_labels) if name]):
        for values in recording.excerpts(group, _EXCERPTS):
            if (low := values.min()) < (high := values.max()):
                shares.append(((values == low) | (values == high)).mean())
    return float(np.median(shares)) if shares else 0.0
