"""Which plots and tables the page has, in which order, and how to read each."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from matplotlib.figure import Figure

from jaxsz.report import tables
from jaxsz.report.detections import Detections
from jaxsz.report.plots import model, scores, training
from jaxsz.report.results import Result
from jaxsz.report.tables import Table
from jaxsz.report.trials import varied_settings


class Plot(NamedTuple):
    title: str
    caption: str
    draw: Callable[[Result], Figure]


class Section(NamedTuple):
    key: str
    title: str
    plots: Sequence[Plot] = ()
    tables: Sequence[Table] = ()
    lead: str = ""


RECORDINGS = Section("recordings", "Recordings")
"""The viewer, which has no plots or tables."""

_SCORES = (
    Plot(
        "Sensitivity against false alarms",
        "Events by SzCORE's rules. Thresholds that are ruled out flag nearly all windows or nearly "
        "none.",
        scores.plot_false_alarms,
    ),
    Plot("ROC", "Test windows at every threshold. Dotted is chance.", scores.plot_roc),
    Plot(
        "Precision and recall",
        "Unlike the ROC, it depends on how rare the class is in this data.",
        scores.plot_precision_recall,
    ),
    Plot(
        "Calibration",
        "On the dotted line, a probability comes true as often as it says.",
        scores.plot_calibration,
    ),
    *(
        Plot(
            title,
            f"{what}, and their share of each true class.",
            partial(scores.plot_confusion, level=level),
        )
        for level, title, what in (
            ("window", "Confusion", "Windows by their likeliest class"),
            ("vote", "Confusion by seizure", "Seizures by the vote of their windows"),
            ("recording", "Confusion by recording", "Recordings by the vote of their windows"),
            ("second_task", "Confusion of the second task", "Windows by their likeliest class"),
        )
    ),
    Plot(
        "Learning curves",
        "The AUROC is on validation windows. Each fold and candidate has its own line.",
        training.plot_learning_curves,
    ),
)
_PATIENTS = Plot(
    "The worst first", f"Up to {scores.MOST_PATIENTS} with the lowest score.", scores.plot_patients
)
_MODEL = (
    Plot(
        "Channel weights",
        "Seen from above. A pair's weight lies midway between its electrodes. It shows where the "
        "model looks, which need not be where a seizure begins.",
        model.plot_channel_weights,
    ),
    Plot(
        "Embedding by class",
        "Windows that the model finds alike lie together. Distances between clusters mean little.",
        model.plot_embedding,
    ),
    Plot(
        "Embedding by domain",
        "Where the colours keep apart, the model can tell whose EEG it reads.",
        partial(model.plot_embedding, by="domain"),
    ),
    Plot(
        "Spectral entropy",
        "Of the signal itself, as a mean over channels. It is low where power gathers in a "
        "few frequencies.",
        model.plot_spectral_entropy,
    ),
    Plot("Attention", "Means over each class's windows.", model.plot_attention),
)
_RECONSTRUCTION = Plot(
    "Reconstructions",
    "For each class, the channel of a window whose error is the median.",
    model.plot_reconstruction,
)


def sections(result: Result, *, eeg: bool) -> list[Section]:
    metrics = result.metrics
    patients = Section("patients", "Patients", [_PATIENTS], [tables.patient_table(metrics)])
    if isinstance(result, Detections):
        return [RECORDINGS, patients]
    whose = "the first fold's" if result.kind == "crossval" else "the"
    found = [
        RECORDINGS,
        Section(
            "scores",
            "Scores",
            _SCORES,
            [of(metrics) for of in (tables.corpus_table, tables.level_table, tables.fold_table)],
            lead=metrics.get("threshold_choice", ""),
        ),
        patients,
        Section(
            "model",
            "What the model sees",
            (*_MODEL, _RECONSTRUCTION) if eeg else _MODEL,
            lead=f"From a sample of {whose} test windows.",
        ),
    ]
    if result.sweep:
        caption = "One mark a trial; bars are one standard deviation. Only validation chooses."
        plots = [
            Plot(f"Score against {setting}", caption, partial(training.plot_sweep, setting=setting))
            for setting in varied_settings(result.sweep)
        ]
        found.insert(0, Section("trials", "Trials", plots, [tables.trial_table(result.sweep)]))
    return found
