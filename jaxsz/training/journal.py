"""Shows training as it goes: a progress bar, `history.jsonl`, and TensorBoard if asked."""

import itertools
import logging
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from data_pipeline.errors import InputError
from jaxsz.parallel.hosts import is_primary
from jaxsz.runs.files import to_json, unwritable, write_whole
from jaxsz.runs.network import Batch
from jaxsz.runs.record import HISTORY
from jaxsz.training.standings import Row, Standing

logger = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 20
_STEPS_TO_SETTLE, _SECONDS_TO_JUDGE, _MOST_WAITING = 10, 30, 0.3


class Journal:
    def __init__(
        self, folder: Path, standings: Sequence[Standing], left: range, *, tensorboard: bool
    ) -> None:
        done, steps = left.start, left.stop
        self._folder, self._standings, self._steps = folder, standings, steps
        if is_primary():  # A kill may have left lines from after the checkpoint.
            write_history(folder, standings)
        self._board = _tensorboard(folder, done) if tensorboard and is_primary() else None
        quiet = None if is_primary() else True
        self._bar = tqdm(
            total=steps, initial=done, desc="Training", unit="step", leave=False, disable=quiet
        )
        self._began, self._last_line = (time.monotonic(), done), time.monotonic()

    def timed(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        """Passes batches on, and says once if training spends much of its time waiting for them."""
        yield from itertools.islice(batches, _STEPS_TO_SETTLE)
        began, waited = time.monotonic(), 0.0
        while waited < _MOST_WAITING * max((asked := time.monotonic()) - began, _SECONDS_TO_JUDGE):
            if (batch := next(batches, None)) is None:
                return
            waited += time.monotonic() - asked
            yield batch
        logger.warning(
            "Training waits for its input %.0f%% of the time. Give the job more CPU cores, or "
            "copy the store to a local disk (for a corpus, point JAXSZ_CACHE at one).",
            100 * waited / (asked - began),
        )
        yield from batches

    def advance(self, step: int) -> None:
        self._bar.update(step - self._bar.n)

    def record(self, step: int) -> None:
        if not is_primary():
            return
        standings = self._standings
        latest = {
            i: s.history[-1] for i, s in enumerate(standings) if s.history[-1]["step"] == step
        }
        try:
            with (self._folder / HISTORY).open("a") as file:
                file.writelines(_line(trial, row) for trial, row in latest.items())
        except OSError as error:
            raise unwritable(self._folder / HISTORY, error.strerror) from error
        for trial, row in latest.items() if self._board else ():
            for name, value in row.items():
                if isinstance(value, float):
                    tag = name if len(standings) == 1 else f"{name}/trial-{trial}"
                    self._board.add_scalar(tag, value, step)  # type: ignore[union-attr]
        self._show(step, max(latest.values(), key=lambda row: row["validation_auroc"] or 0))

    def close(self) -> None:
        self._bar.close()
        if self._board:
            self._board.close()

    def _show(self, step: int, row: Row) -> None:
        text = f"loss {row['loss']:.3f}"
        if row["validation_auroc"] is not None:
            text += f", validation AUROC {row['validation_auroc']:.3f}"
        now, (began, first_step) = time.monotonic(), self._began
        if not self._bar.disable:
            self._bar.set_postfix_str(text)
        elif now - self._last_line > _SECONDS_BETWEEN_LINES:  # A log file gets lines, not a bar.
            left = tqdm.format_interval((now - began) * (self._steps - step) / (step - first_step))
            logger.info("Step %d of %d: %s; %s left.", step, self._steps, text, left)
            self._last_line = now


def write_history(folder: Path, standings: Sequence[Standing]) -> None:
    """One line for each evaluation and trial."""
    rows = [(trial, row) for trial, standing in enumerate(standings) for row in standing.history]
    rows.sort(key=lambda pair: pair[1]["step"])
    write_whole(folder / HISTORY, "".join(itertools.starmap(_line, rows)))


def _line(trial: int, row: Row) -> str:
    return to_json(row | {"trial": trial}, indent=None) + "\n"


def _tensorboard(folder: Path, done: int) -> Any:
    try:
        from tensorboardX import SummaryWriter
    except ImportError:
        raise InputError("train.tensorboard needs tensorboardX: pip install tensorboardX") from None
    return SummaryWriter(str(folder / "tensorboard"), purge_step=done + 1)
