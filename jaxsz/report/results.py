"""Tells what kind of result a folder holds."""

from collections.abc import Sequence
from os import PathLike

from data_pipeline.errors import InputError
from data_pipeline.places import Place, staged
from jaxsz.evaluation.event_files import ABOUT
from jaxsz.report.detections import Detections
from jaxsz.report.errors import NotApplicableError
from jaxsz.report.scored import Scored
from jaxsz.runs import record
from jaxsz.runs.files import open_folder
from jaxsz.runs.run import Run

Result = Scored | Detections
Source = str | PathLike[str] | Run | Result
"""A run, or the folder of a run, cross-validation, evaluation, sweep or detections."""


def open_result(source: Source, data: Sequence[Place] = ()) -> Result:
    """`data` is where the recordings are, if they have moved."""
    if isinstance(source, Result):
        return source
    folder = source.path if isinstance(source, Run) else open_folder(source)
    remedy = "Give the --out folder of train, crossval, sweep, adapt, evaluate or detect."
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. {remedy}")
    moved = [staged(place) for place in data]
    for path in moved:
        if not path.exists():
            raise InputError(f"{path} does not exist. Give the folder of the recordings.")
    try:
        if (folder / record.METRICS).is_file():
            return Scored(folder, moved)
        if (folder / record.ORIGIN).is_file():
            raise InputError(f"{folder} is not finished. Run its command again to go on.")
        if inner := sorted(folder.glob(f"*/{record.METRICS}")):
            raise InputError(f"{folder} holds results. Give one of them, as {inner[0].parent}.")
        if any(folder.rglob(f"*{ABOUT}")):
            return Detections(folder, moved)
    except (KeyError, TypeError) as error:
        raise InputError(f"{folder} is damaged or not from jaxsz ({error!r}). {remedy}") from None
    raise InputError(f"{folder} holds no result. {remedy}")


def open_scored(source: Source) -> Scored:
    result = open_result(source)
    if isinstance(result, Detections):
        raise NotApplicableError(
            f"{result.folder} holds detections alone. Give a run, or the --out of `jaxsz evaluate`."
        )
    return result
