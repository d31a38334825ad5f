"""Writes EDF byte by byte, faults included, and shares no code with the reader."""

from dataclasses import dataclass, replace

import numpy as np

from data_pipeline.files.recording import open_recording
from data_pipeline.montage import MONTAGES
from data_pipeline.signal.preprocess import Preprocessing, Preprocessor
from data_pipeline.store.dataset import open_dataset

RATE = 256
BANANA = MONTAGES["double-banana"]
ELECTRODES = tuple(dict.fromkeys(name for pair in BANANA for name in pair.split("-")))
SETTINGS = {"sfreq": 128.0, "low_hz": 0.5, "high_hz": 0.0, "notch": True}
PREPROCESSING = Preprocessing(BANANA, **SETTINGS)


@dataclass(frozen=True)
class Channel:
    label: str
    values: np.ndarray
    unit: str = "uV"
    physical: tuple = (-500, 500)
    digital: tuple | None = None


def eeg(seconds=20, seed=0, rate=RATE, electrodes=ELECTRODES):
    """Channels of about 30 µV: brown and white noise, and an offset."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(2, len(electrodes), round(seconds * rate)))
    drift = noise[0].cumsum(axis=1)
    values = 20 * (drift - drift.mean(1, keepdims=True)) / drift.std() + 20 * noise[1]
    return [
        Channel(name, x + rng.uniform(-50, 50)) for name, x in zip(electrodes, values, strict=True)
    ]


def relabel(channels, rename):
    return [replace(channel, label=rename(channel.label)) for channel in channels]


def bipolar(channels, pairs=BANANA):
    values = {channel.label: channel.values for channel in channels}
    return [Channel(pair, np.subtract(*map(values.get, pair.split("-")))) for pair in pairs]


def _field(value, width):
    text = value if isinstance(value, bytes) else str(value).encode("latin-1")
    assert len(text) <= width, text
    return text.ljust(width)


def edf_bytes(channels, records, *, bdf=False, stamps=None, notes=b"", **fields):
    """A file of `records` records. `stamps` gives their times; `fields` replace the header's."""
    width = 3 if bdf else 2
    full = (-(2 ** (8 * width - 1)), 2 ** (8 * width - 1) - 1)
    rows, blocks = [], []
    for channel in channels:
        (low, high), (first, last) = channel.physical, channel.digital or full
        steps = (channel.values - float(low)) / (float(high) - float(low)) * (last - first) + first
        stored = steps.round().clip(first, last).astype("<i4").view(np.uint8)
        blocks.append(stored.reshape(-1, 4)[:, :width].reshape(records, -1))
        samples = len(channel.values) // records
        rows.append((channel.label, "", channel.unit, low, high, first, last, "", samples, ""))
    if stamps is not None:
        size = 6 * (len(notes) // 6 + 5)
        texts = [b"%+.12g\x14\x14\0" % stamp + notes * (i == 0) for i, stamp in enumerate(stamps)]
        blocks.append(np.array([list(text.ljust(size, b"\0")) for text in texts], np.uint8))
        rows.append(
            (f"{'B' if bdf else 'E'}DF Annotations", "", "", -1, 1, *full, "", size // width, "")
        )
    header = {
        "version": (b"\xffBIOSEMI" if bdf else "0", 8),
        "patient": ("X X X X", 80),
        "recording": ("Startdate X X X X", 80),
        "date": ("02.03.04", 8),
        "time": ("05.06.07", 8),
        "header_bytes": (256 * (len(rows) + 1), 8),
        "reserved": ("" if stamps is None else "EDF+C", 44),
        "n_records": (records, 8),
        "record_seconds": (1, 8),
        "n_signals": (len(rows), 4),
    }
    assert set(fields) <= set(header)
    parts = [_field(fields.get(name, value), size) for name, (value, size) in header.items()]
    for column, size in zip(
        zip(*rows, strict=True), (16, 80, 8, 8, 8, 8, 8, 80, 8, 32), strict=True
    ):
        parts += [_field(value, size) for value in column]
    return b"".join(parts) + np.concatenate(blocks, axis=1).tobytes()


def write_edf(path, channels, records=None, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(edf_bytes(channels, records or len(channels[0].values) // RATE, **options))
    return path


def preprocess(source, settings=PREPROCESSING, **options):
    """Float32 `[time, channel]` of all pieces, and the preprocessor that made it."""
    maker = Preprocessor(open_recording(source), settings, **options)
    blocks = [block for piece in range(len(maker.lengths)) for block in maker.blocks(piece)]
    return np.concatenate([np.empty((0, len(maker.mask)), np.float32), *blocks]), maker


def write_corpus(folder, patients=3, seconds=20, seed=0, **options):
    """One recording a patient, each with a seizure from 6 s to 12 s."""
    rows = ["file,patient,onset,duration"]
    for number in range(patients):
        write_edf(folder / f"p{number}.edf", eeg(seconds, 100 * seed + number, **options), seconds)
        rows.append(f"p{number}.edf,p{number},6,6")
    (folder / "manifest.csv").write_text("\n".join(rows))
    return folder


def opened(*paths, **changes):
    return open_dataset(paths, **SETTINGS | changes)


def everything(dataset, windowing):
    return dataset.windows(windowing).gather(slice(None))[0]
