"""The files of a run, and `run.json`: what training found out, beside what it was asked."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from data_pipeline.errors import InputError
from data_pipeline.sampling.tasks import Task
from data_pipeline.signal.preprocess import Preprocessing
from jaxsz.evaluation.calibration import Calibration
from jaxsz.evaluation.predictions import task_from_json
from jaxsz.evaluation.windows import Metrics
from jaxsz.runs import files
from jaxsz.runs.files import read_json, write_json

FORMAT = 1

CONFIG = "config.toml"
ORIGIN = "origin.json"
RECORD = "run.json"
WEIGHTS = "weights.safetensors"
HISTORY = "history.jsonl"
PREDICTIONS = "predictions.npz"
CHECKPOINTS = files.CHECKPOINTS
METRICS = "metrics.json"
"""Written last, so it marks a folder as finished."""

PRETRAINED = "pretrained"
"""Names the run that comes with jaxsz, unless the working folder holds a run of that name."""


@dataclass(frozen=True, kw_only=True)
class Record:
    """What a finished run needs beside its settings and weights.

    Attributes:
        corpus: The name of the data.
        data: Its paths at the time, which only `adapt` and `report` try to open again.
        montage: The montage that `montage=auto` led to.
        patients: The ids in "train", "validation" and "test".
        seen: As "corpus/id", patients whose labels shaped the weights, in earlier runs too.
        fingerprints: Their recordings, which are known by these under any other name.
        members: For each set of weights, the candidate settings that it was trained with.
        operating_points: Event scores on the validation patients at each threshold.
        adapted_to: The name of the unlabelled target, after `adapt`.
        target: Its paths at the time, which only `report` tries to open again.
    """

    corpus: str
    data: list[str]
    simulated: bool
    montage: str
    preprocessing: Preprocessing
    n_times: int
    tasks: tuple[Task, ...]
    fold: int | None
    patients: dict[str, list[str]]
    seen: list[str]
    fingerprints: list[str]
    members: list[dict[str, Any]]
    calibration: Calibration
    threshold: float
    operating_points: list[Metrics]
    adapted_to: str | None = None
    target: list[str] | None = None

    def write(self, folder: Path) -> None:
        write_json(folder / RECORD, {"format": FORMAT, **dataclasses.asdict(self)})

    @classmethod
    def read(cls, folder: Path) -> "Record":
        if not (folder / RECORD).is_file():
            raise InputError(f"{folder} is not a finished run. {_what_it_is(folder)}")
        fields = read_json(folder / RECORD)
        try:
            if (version := fields.pop("format")) > FORMAT:
                raise InputError(
                    f"{folder} has run format {version}, and this jaxsz reads up to {FORMAT}. "
                    "Upgrade jaxsz."
                )
            channels = tuple(fields["preprocessing"].pop("channels"))
            fields["preprocessing"] = Preprocessing(channels=channels, **fields["preprocessing"])
            fields["tasks"] = tuple(map(task_from_json, fields["tasks"]))
            fields["calibration"] = Calibration(*fields["calibration"])
            return cls(**fields)
        except (AttributeError, KeyError, TypeError) as error:
            raise InputError(
                f"{folder / RECORD} is damaged ({error!r}). Copy the run again, whole."
            ) from None


def _what_it_is(folder: Path) -> str:
    if inner := sorted(folder.glob(f"*/{RECORD}")):
        return f"It holds runs: give one of them, such as {inner[0].parent}."
    if (folder / CONFIG).is_file():
        return "Its training has not ended: run the same command again to go on."
    return "Give the --out folder of `jaxsz train`."
