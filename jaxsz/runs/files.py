"""Writing files so that a crash or a full disk never leaves half of one."""

import json
import math
from pathlib import Path
from typing import Any

from data_pipeline import places
from data_pipeline.disk import replacing
from data_pipeline.errors import InputError

CHECKPOINTS = "checkpoints"


def open_folder(place: places.Place) -> Path:
    """A result's folder. For a bucket it is a local copy, which `write_whole` writes through."""
    return places.working_copy(place, without=CHECKPOINTS)  # Only training needs them.


def write_whole(path: Path, content: str | bytes) -> None:
    """Replaces `path` in one step, or leaves it as it was."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path, durable=True, locked=False) as file:
            file.write(content.encode() if isinstance(content, str) else content)
    except OSError as error:
        raise unwritable(path, error.strerror) from error
    places.publish(path)


def unwritable(path: Path, cause: str | None) -> InputError:
    return InputError(
        f"{path} cannot be written: {cause}. What was saved before is intact. "
        "Free some space or choose another folder, and run the command again."
    )


def to_json(value: Any, *, indent: int | None = 2) -> str:
    """Strict JSON: what is not a finite number becomes null."""
    return json.dumps(_finite(value), indent=indent, allow_nan=False)


def write_json(path: Path, value: Any) -> None:
    write_whole(path, to_json(value) + "\n")


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path} cannot be read ({error}). Copy the folder again, whole."
        ) from None


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
