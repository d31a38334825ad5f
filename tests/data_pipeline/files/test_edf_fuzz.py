"""Damaged files end in a signal or an `InputError`. JAXSZ_FUZZ sets the number of cases."""

import os
import tracemalloc
from collections import Counter

import numpy as np
import pytest

from data_pipeline.errors import InputError
from data_pipeline.files.recording import open_recording
from data_pipeline.signal.preprocess import Preprocessing
from tests.data_pipeline.edf_files import SETTINGS, edf_bytes, eeg, preprocess

CASES = int(os.environ.get("JAXSZ_FUZZ", 500))
WORDS = (
    *(b"", b"0", b"-1", b"1", b"2", b"7", b"0.5", b"0.0013", b"1.00001", b"3.99", b"9999"),
    *(b"99999999", b"-9999999", b"1e308", b"-1e308", b"1e-320", b"nan", b"inf", b"1_0", b"0x10"),
    *(b"\xff\xfe", b"\0", b"EDF+D", b"mV", b"C3", b"C4-C3", b"-", b"EDF Annotations"),
)
ELECTRODES = ("C3", "C4", "CZ")


def fields(n_signals):
    """The offset and width of each field."""
    widths = [8, 80, 80, 8, 8, 8, 44, 8, 8, 4]
    widths += np.repeat([16, 80, 8, 8, 8, 8, 8, 80, 8, 32], n_signals).tolist()
    return list(zip((np.cumsum(widths) - widths).tolist(), widths, strict=True))


def damage(original, rng):
    data, places = bytearray(original), fields(len(ELECTRODES) + 1)
    for _ in range(rng.integers(1, 4)):
        kind = rng.integers(8)
        if kind < 5:
            at, width = places[rng.integers(10 if kind == 0 else len(places))]
            data[at : at + width] = WORDS[rng.integers(len(WORDS))].ljust(width)[:width]
        elif kind == 5:
            data[rng.integers(256 * 5)] = rng.integers(256)
        elif kind == 6:
            marks = np.flatnonzero(np.frombuffer(original, np.uint8) == 0x14)
            word = WORDS[rng.integers(len(WORDS))]
            at = rng.choice(marks) - rng.integers(3)
            data[at : at + len(word)] = word
        else:
            return bytes(data[: rng.integers(len(data))]) + rng.bytes(rng.integers(99))
    return bytes(data)


@pytest.mark.filterwarnings("error")
def test_damaged_files(tmp_path):
    channels, notes = eeg(4, rate=64, electrodes=ELECTRODES), b"+1.5\x152\x14sz\x14\0"
    originals = [
        edf_bytes(channels, 4, stamps=range(4), notes=notes),
        edf_bytes(channels, 4, stamps=[0, 1, 7, 8], notes=notes, reserved="BDF+D", bdf=True),
    ]
    settings, path = Preprocessing(("C3-CZ", "C4"), **SETTINGS), tmp_path / "fuzz.edf"
    path.write_bytes(originals[0])
    preprocess(path, settings)  # So that imports are not counted as allocations.
    outcomes = Counter()
    tracemalloc.start()
    try:
        for case in range(CASES):
            path.write_bytes(damage(originals[case % 2], np.random.default_rng(case)))
            tracemalloc.reset_peak()
            before = tracemalloc.get_traced_memory()[0]
            try:
                events = open_recording(path).annotations()
                signal, _ = preprocess(path, settings)
            except InputError as error:
                assert path.name in str(error), case
                outcomes["refused"] += 1
            else:
                assert np.isfinite(signal).all(), case
                assert np.isfinite([(e.onset, e.duration) for e in events]).all(), case
                outcomes["read"] += 1
            assert tracemalloc.get_traced_memory()[1] - before < 2**26, case
    finally:
        tracemalloc.stop()
    assert min(outcomes["read"], outcomes["refused"]) > CASES / 10
