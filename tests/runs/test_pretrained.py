"""The weights that come with jaxsz."""

import csv
from pathlib import Path

import edfio
import mne
import numpy as np
import pytest

import jaxsz
from jaxsz.cli import main

ELECTRODES = "Fp1 Fp2 F7 F3 Fz F4 F8 T3 C3 Cz C4 T4 T5 P3 Pz P4 T6 O1 O2".split()  # noqa: SIM905

pytestmark = pytest.mark.xdist_group("pretrained")


@pytest.fixture(scope="module")
def pretrained():
    return jaxsz.load("pretrained")


def background(seconds, microvolts=20.0):
    """Noise whose power falls with frequency, as EEG's does."""
    white = np.random.default_rng(0).normal(size=(len(ELECTRODES), seconds * 128))
    pink = np.fft.irfft(np.fft.rfft(white) / (2 + np.fft.rfftfreq(seconds * 128, 1 / 128)))
    return microvolts * pink / pink.std()


def raw(microvolts, names=ELECTRODES):
    return mne.io.RawArray(microvolts * 1e-6, mne.create_info(names, 128, "eeg"), verbose=False)


def test_it_is_small_and_holds_no_path(pretrained):
    assert sum(path.stat().st_size for path in pretrained.path.iterdir()) < 2e6
    assert not pretrained.record.data and not pretrained.record.simulated


def test_one_command_gives_events_and_a_report(tmp_path, monkeypatch):
    signals, time = background(200), np.arange(30 * 128) / 128
    phase = 2 * np.pi * (4.5 - 0.04 * time) * time  # From 4.5 Hz down to 2.1 Hz.
    for name, microvolts in (("T4", 300), ("F8", 100), ("T6", 100), ("C4", 60)):
        signals[ELECTRODES.index(name), 80 * 128 : 110 * 128] += microvolts * np.sin(
            phase + np.sin(phase)
        )
    edfio.Edf(
        [
            edfio.EdfSignal(x, 128, label=name, physical_dimension="uV")
            for x, name in zip(signals, ELECTRODES, strict=True)
        ]
    ).write(tmp_path / "night.edf")
    monkeypatch.chdir(tmp_path)
    assert not main(["detect", "pretrained", "night.edf"])
    lines = Path("detections/night_events.tsv").read_text().splitlines()
    (event,) = csv.DictReader(lines, delimiter="\t")
    assert event["eventType"] == "sz"
    assert float(event["onset"]) == pytest.approx(80, abs=10)
    assert float(event["duration"]) == pytest.approx(30, abs=15)
    assert all("T4" in channel for channel in event["channels"].split(",")[:2])
    assert "found 1 event" in Path("detections/report.html").read_text()


def test_a_real_seizure_is_found_and_real_rest_is_not(pretrained, real_data):
    """The weights were trained on both, so this guards the path from file to event alone."""
    seizure = sorted((real_data / "chbmit-excerpts/chb01").glob("*_a.edf"))[0]
    rest = sorted((real_data / "background-guinea-bissau").rglob("*.edf"))[0]
    assert pretrained.detect(seizure).events and not pretrained.detect(rest).events


@pytest.mark.parametrize(
    ("signals", "doubt"),
    [
        (background(60), None),
        (background(60, 5_000), "Check its unit"),
        (background(60).clip(-15, 15), "clipped"),
        (
            background(120) * (np.arange(120 * 128) < 60 * 128),
            "of the time, which cannot be judged",
        ),
        (background(12), "too short to judge well: 12 s"),
    ],
)
def test_a_doubtful_recording_is_named_as_such(pretrained, signals, doubt):
    problems = pretrained.detect(raw(signals)).problems
    assert any(doubt in problem for problem in problems) if doubt else not problems


@pytest.mark.parametrize(
    ("recording", "cause"),
    [
        (lambda: raw(background(60, 0.02)), "flat or in another unit"),
        (lambda: raw(background(60) * 0), "Flat throughout"),
        (lambda: raw(background(60)[:3], ["C3", "X1", "X2"]), "4 are needed"),
        (lambda: raw(background(3)), "no unbroken stretch of 4 s"),
    ],
)
def test_one_that_cannot_be_judged_is_refused(pretrained, recording, cause):
    with pytest.raises(jaxsz.InputError, match=cause):
        pretrained.detect(recording())


def test_a_threshold_is_fitted_to_background_if_there_is_enough(pretrained):
    quiet = raw(background(660))
    with pytest.raises(jaxsz.InputError, match=r"11\.0 min .* Give 22 min or more"):
        pretrained.fit_threshold([quiet], 2)
    often, seldom = (pretrained.fit_threshold([quiet], rate) for rate in (1000, 5))
    assert often < seldom
    assert pretrained.detect(quiet, threshold=often).events
    assert not pretrained.detect(quiet, threshold=seldom).events


def test_fine_tuning_starts_from_each_member(pretrained, corpus, tmp_path):
    settings = {"train.steps": 2, "train.batch_size": 4, "train.devices": 1}
    tuned = jaxsz.train("segmenter-tune", corpus, tmp_path, settings)
    before, after = (run.weights["params"]["hidden"]["kernel"] for run in (pretrained, tuned))
    assert 0 < np.abs(after - before).max() < 0.01 < np.abs(before[0] - before[1]).mean()
