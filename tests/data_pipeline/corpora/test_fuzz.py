"""Damaged annotation files give a corpus or an InputError, in little memory.

JAXSZ_FUZZ_ROUNDS sets the number of damaged copies of each file.
"""

import contextlib
import faulthandler
import math
import os
import random
import re
import tracemalloc

import pytest

from data_pipeline.corpora import read_corpus
from data_pipeline.corpora.szcore import read_events
from data_pipeline.errors import InputError
from tests.data_pipeline.corpora import layouts

ROUNDS = int(os.environ.get("JAXSZ_FUZZ_ROUNDS", "60"))
BESIDE = {
    "marks.csv": "mark,meaning\nEv*,start\n",
    "p/a.csv": "start,end,label\n1,,sz onset\n3,,offset\n4,5,seizure\n",
    "p/a_a1.tsv": "# Source: SeizeIt1\n\n1\t3\tFIA\n",
    "p/a.lay": "[FileInfo]\nFile=a.edf\n[Comments]\n1,2,0,100,seizure\n",
}
TARGETS = {
    "manifest.csv": layouts.MANIFEST,
    f"{layouts.TUSZ_TRAIN}.csv": layouts.TUSZ,
    f"{layouts.TUSZ_TRAIN}.csv_bi": layouts.TUSZ,
    f"{layouts.OLD_TRAIN}.tse": layouts.TUSZ_1_5,
    "chb02/chb02-summary.txt": layouts.CHBMIT,
    "PN10/Seizures-list-PN10.txt": layouts.SIENA,
    "subject_info.csv": layouts.SIENA,
    f"{layouts.BIDS_RUN}0_events.tsv": layouts.BIDS,
    "sub-02/eeg/sub-02_task-rest_events.tsv": layouts.BIDS,
    "participants.tsv": layouts.BIDS,
    **{name: {"p/a.edf": layouts.edf(), name: text} for name, text in BESIDE.items()},
}
TOKENS = [
    *(bytes([byte]) for byte in b"\0\n\r\t ,;:.\"'#-/\\\xff\x85\x1a"),
    *b"nan inf -1 0 1e99 1e999 1e-99 0.0000001 99:99:99 1,234 1.234,5 n/a .. sz".split(),
    *(text.encode() for text in ("\ufeff", "\u2028", "²", "٣", "İ", "9" * 5000)),
    *(b"\xff\xfe", b"\xfe\xff", b"\xff\xfe\0\0", b"PK\x03\x04"),
]


def damage(data, rng):
    for _ in range(rng.choice([1, 1, 2, 5])):
        at, token = rng.randint(0, len(data)), rng.choice(TOKENS)
        lines, words = data.split(b"\n"), re.split(rb"([,\t\n]|: )", data)
        match rng.randrange(8):
            case 0:
                data = data[:at]
            case 1:
                data = data[:at] + data[at + rng.randint(1, 20) :]
            case 2:
                data = data[:at] + rng.randbytes(rng.randint(1, 4)) + data[at + 1 :]
            case 3:
                data = data[:at] + token + data[at:]
            case 4:
                data = data[:at] + token[:8] * rng.choice([3, 300, 3000]) + data[at:]
            case 5:
                data = b"\n".join(rng.choices(lines[:50], k=min(len(lines), 50)))
            case _:
                words[rng.randrange(0, len(words), 2)] = token
                data = b"".join(words)
    return data


@pytest.fixture(autouse=True)
def watchdog():
    """Ends a hang with its traceback, even within a regular expression."""
    faulthandler.dump_traceback_later(300 + ROUNDS, exit=True, file=2)
    yield
    faulthandler.cancel_dump_traceback_later()


def check(folder, name):
    with contextlib.suppress(InputError):
        for entry in read_corpus(folder).entries:
            assert entry.patient
            assert list(entry.events or ()) == sorted(entry.events or ())
            assert all(0 <= e.onset < e.end < math.inf for e in entry.events or ())
    if name.endswith("_events.tsv"):
        with contextlib.suppress(InputError):
            read_events(folder / name)


@pytest.mark.parametrize("name", TARGETS, ids=lambda name: name[-24:])
def test_random_damage(tmp_path, name):
    path = layouts.write(tmp_path, TARGETS[name]) / name
    clean = path.read_bytes()
    tracemalloc.start()
    try:
        for seed in range(ROUNDS):
            path.write_bytes(damage(clean, random.Random(f"{name} {seed}")))
            check(tmp_path, name)
            assert tracemalloc.get_traced_memory()[1] < 32 * 2**20, seed
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", TARGETS, ids=lambda name: name[-24:])
def test_long_runs_of_one_character(tmp_path, name):
    """A pattern that backtracks would take hours on these."""
    path = layouts.write(tmp_path, TARGETS[name]) / name
    clean = path.read_bytes()
    for run in (b"1", b" ", b"\r", b'"', b",", b"1.", b'" '):
        path.write_bytes(clean[:-20] + run * 100_000 + clean[-20:])
        check(tmp_path, name)
