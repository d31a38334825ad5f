"""The pauses and joins that a recording's marks tell of, and the pieces between them."""

import math
import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction

from data_pipeline.corpus import Event

_SKIP = re.compile(r"bad[ _]acq[ _]skip", re.I)
_JOIN = re.compile(
    r"edge([ _]\w+)?$|(bad[ _])?(boundary|discontinuity)$|-99$|new segment|dc correction"
    r"|segment: rec start",
    re.I,
)
_HALT = r"(re)?start(s|ed)?|stop(s|ped)?|pause[ds]?|resume[ds]?|interrupted|ends?|gap"
_RECORDING = r"recording|acquisition"
_PAUSE = re.compile(
    rf"({_RECORDING})[ _]({_HALT})\W*$|({_HALT})[ _](of |in )?({_RECORDING})$|(pause|resume)d?$",
    re.I,
)
_SETTLING_SECONDS = 5  # Systems note a start or a stop a moment away from the first or last sample.


@dataclass(frozen=True)
class Piece:
    """A stretch without a gap, in seconds.

    Attributes:
        onset: When it begins, gaps included.
        start: How much signal the file holds before it.
    """

    onset: float
    start: Fraction
    seconds: Fraction


def is_seam(text: str) -> bool:
    """Whether a mark says that the signal is broken there."""
    bare = _bare(text)
    return any(kind.match(bare) for kind in (_SKIP, _JOIN, _PAUSE))


def _bare(text: str) -> str:
    return text.strip().removeprefix("Comment/").removeprefix("Stimulus/")


def cut(pieces: Sequence[Piece], marks: Iterable[Event], rate: Fraction) -> tuple[Piece, ...]:
    """Cuts at each seam, and leaves out the filler that stands for a skipped stretch."""
    seams = sorted(mark for mark in marks if is_seam(mark.label))
    skips = [mark for mark in seams if _SKIP.match(_bare(mark.label))]
    times = [mark.onset for mark in seams]
    parts = []
    for piece in pieces:
        size = round(piece.seconds * rate)

        def sample(time: float, piece: Piece = piece, size: int = size) -> int:
            # EEGLAB and MNE put a seam half a sample before the first one after it.
            return min(max(math.floor((time - piece.onset) * rate + 0.51), 0), size)

        holes = [(sample(skip.onset), sample(skip.end)) for skip in skips]
        within = slice(
            bisect_left(times, piece.onset), bisect_right(times, piece.onset + size / rate)
        )
        for mark in seams[within]:
            margin = _SETTLING_SECONDS * rate if _PAUSE.match(_bare(mark.label)) else 1
            if margin < (at := sample(mark.onset)) < size - margin:
                holes.append((at, at))
        first = 0
        for stop, resume in [*sorted(holes), (size, size)]:
            if (first, stop) == (0, size):
                parts.append(piece)
            elif stop > first:
                start = first / rate
                parts.append(Piece(piece.onset + start, piece.start + start, (stop - first) / rate))
            first = max(first, resume)
    return tuple(parts)
