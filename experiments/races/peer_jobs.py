"""Whole jobs as an expert in MNE and PyTorch would write them. It imports nothing of JAX.

    python -m experiments.races.peer_jobs (detect | crossval) SOURCE OUT SETTINGS

`SETTINGS` is JSON: the `channels`, and the recipe's `data` and `train` tables.
"""

import copy
import csv
import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import mne
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

Settings = dict[str, Any]

_OLD_NAMES = {"T7": "T3", "T8": "T4", "P7": "T5", "P8": "T6"}
_MICROVOLTS_PER_UNIT = 50
_CHUNK_SECONDS = 3600  # A whole day in MNE's float64 takes over 10 GB.
_MARGIN_SECONDS = 8
_FOLDS = 5

mne.set_log_level("error")


def preprocess(raw: mne.io.BaseRaw, settings: Settings, n_jobs: int = 1) -> np.ndarray:
    """Read, derive, notch, band-pass and resample, to float32 microvolts `[channel, time]`."""
    signals, data = {}, settings["data"]
    for label, values in zip(raw.ch_names, raw.get_data(), strict=True):
        names = label.removeprefix("EEG ").removesuffix("-REF").split("-")[:2]
        signals.setdefault("-".join(_OLD_NAMES.get(name, name) for name in names), values)
    pairs = [
        signals[pair] if pair in signals else np.subtract(*map(signals.get, pair.split("-")))
        for pair in settings["channels"]
    ]
    raw = mne.io.RawArray(pairs, mne.create_info(settings["channels"], raw.info["sfreq"], "eeg"))
    raw.notch_filter([50, 60], n_jobs=n_jobs)
    raw.filter(data["low_hz"] or None, data["high_hz"] or None, n_jobs=n_jobs)
    raw.resample(data["sfreq"], npad="auto", n_jobs=n_jobs)
    return raw.get_data(units="uV").astype(np.float32)


def _windows(signal: np.ndarray, data: Settings) -> np.ndarray:
    """`[window, time, channel]`."""
    length, stride = (round(data[k] * data["sfreq"]) for k in ("window_seconds", "stride_seconds"))
    signal = np.divide(signal.T, _MICROVOLTS_PER_UNIT, order="C")
    return sliding_window_view(signal, length, axis=0)[::stride].swapaxes(1, 2)


def _network(shape: tuple[int, ...]) -> Any:
    from experiments.races.twins.reordered import ReorderedEEGNet

    return ReorderedEEGNet(shape[2], 2, shape[1])


def _logits(network: Any, windows: np.ndarray, batch_size: int) -> Any:
    import torch

    network.eval()
    with torch.inference_mode():
        batches = (windows[i : i + batch_size] for i in range(0, len(windows), batch_size))
        return torch.cat([network(torch.from_numpy(np.array(batch))) for batch in batches])


def detect(path: Path, out: Path, settings: Settings) -> None:
    """Hour by hour, on all cores. The weights are untrained, which takes the same time."""
    raw, data = mne.io.read_raw_edf(path), settings["data"]
    seconds, overlap = raw.duration, data["window_seconds"] - data["stride_seconds"]

    def hour(start: float) -> np.ndarray:
        first, stop = (
            max(start - _MARGIN_SECONDS, 0),
            min(start + _CHUNK_SECONDS + overlap, seconds),
        )
        part = raw.copy().crop(first, min(stop + _MARGIN_SECONDS, raw.times[-1]))
        begin, end = (round((time - first) * data["sfreq"]) for time in (start, stop))
        return _windows(preprocess(part, settings)[:, begin:end], data)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        hours = list(pool.map(hour, np.arange(0, seconds, _CHUNK_SECONDS)))
    network = _network(hours[0].shape)
    logits = [_logits(network, windows, settings["train"]["batch_size"]) for windows in hours]
    probabilities = np.concatenate([each.softmax(1)[:, 1] for each in logits])
    above = np.convolve(probabilities, np.ones(3) / 3, "same") > 0.5
    edges = np.flatnonzero(np.diff(above, prepend=False, append=False))
    np.savetxt(out, edges.reshape(-1, 2) * data["stride_seconds"], delimiter="\t")


def crossval(corpus: Path, out: Path, settings: Settings) -> None:
    """Five folds of patients, for a manifest whose files are seizure or not from end to end."""
    import torch
    from sklearn.metrics import roc_auc_score

    rows, train = list(csv.DictReader((corpus / "manifest.csv").open())), settings["train"]
    files = [
        _windows(preprocess(mne.io.read_raw_edf(corpus / row["file"]), settings), settings["data"])
        for row in rows
    ]
    windows, counts = np.concatenate(files), [len(file) for file in files]
    labels = torch.from_numpy(np.repeat([int(bool(row["onset"])) for row in rows], counts))
    patients = np.repeat([row["patient"] for row in rows], counts)
    rng, loss_of, scores = np.random.default_rng(0), torch.nn.functional.cross_entropy, []
    for fold in range(_FOLDS):
        test = np.isin(patients, np.unique(patients)[fold::_FOLDS])
        rest = np.unique(patients[~test])
        held = round(len(rest) * settings["data"]["validation_share"])
        validation = np.isin(patients, rng.permutation(rest)[:held])
        classes = [np.flatnonzero(~test & ~validation & (labels.numpy() == c)) for c in (0, 1)]
        network, least = _network(windows.shape), np.inf
        optimizer = torch.optim.Adam(
            network.parameters(),
            train["learning_rate"],
            weight_decay=train["weight_decay"],
            fused=True,
        )
        for step in range(1, train["steps"] + 1):
            batch = np.concatenate([rng.choice(c, train["batch_size"] // 2) for c in classes])
            network.train()
            optimizer.zero_grad()
            loss_of(network(torch.from_numpy(windows[batch])), labels[batch]).backward()
            optimizer.step()
            if step % train["eval_every"] == 0 or step == train["steps"]:
                logits = _logits(network, windows[validation], train["batch_size"])
                if (loss := loss_of(logits, labels[validation])) < least:
                    least, best = loss, copy.deepcopy(network.state_dict())
        network.load_state_dict(best)
        logits = _logits(network, windows[test], train["batch_size"])
        scores.append(roc_auc_score(labels[test], logits.softmax(1)[:, 1]))
    out.write_text(json.dumps({"auroc": scores}))


if __name__ == "__main__":
    job, source, result, text = sys.argv[1:]
    {"detect": detect, "crossval": crossval}[job](Path(source), Path(result), json.loads(text))
