"""Datasets without signals, for tests of labels and splits."""

from types import SimpleNamespace

from data_pipeline.signal.preprocess import Preprocessing
from data_pipeline.store.dataset import Dataset
from data_pipeline.store.table import StoredRecording, Table

PREPROCESSING = Preprocessing(("CZ",), 16, 0, 0, False)


def recording(patient, *seizures, seconds=60, split=None, **labels):
    return StoredRecording(
        name=f"{patient}.edf",
        corpus="ward",
        patient=patient,
        duration=seconds,
        events=labels.pop("events", seizures),
        split=split,
        labels=labels,
        pieces=((0.0, 16 * seconds),),
    )


def dataset_of(recordings):
    table = Table(
        name="ward",
        simulated=True,
        has_patient_ids=True,
        montage="own",
        preprocessing=PREPROCESSING,
        problems=(),
        recordings=tuple(recordings),
    )
    return Dataset([SimpleNamespace(table=table)], "own", PREPROCESSING)
