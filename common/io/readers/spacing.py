"""Whether the times in a general model's log bear out that its rows are consecutive steps."""

import numpy as np
import pyarrow as pa

from codedtrack.common.arrays import Bools, Floats
from codedtrack.common.io.readers import cells, columns, dates, numbers
from codedtrack.common.io.readers.cells import Cells, RawRows
from codedtrack.common.io.readers.notes import Notes, quoted

_SAMPLE = 200  # intervals, whose median is the usual one
_FEWEST = 4
_MOSTLY = 0.75
_JITTER = 0.5  # of the usual interval


def is_clock(name: str) -> bool:
    meaning = columns.meaning(name)
    return columns.simplified(name) == "step" or (meaning is not None and meaning[0] == "time")


def _times(column: Cells) -> Floats:
    """In any unit, with NaN for a cell that is neither a number nor ISO 8601."""
    if pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type):
        column = column.cast(pa.int64())
    try:
        return cells.to_floats(column)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        if not cells.is_text(column):
            return np.full(len(column), np.nan)
    if (stamps := dates.iso(column)) is not None:
        return stamps[0]
    return np.array([numbers.parse((text or "").replace(",", ".")) for text in column.to_pylist()], float)


class Spacing:
    """Follows one source, and doubts it at the first row that is out of step."""

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self._last = np.nan
        self._sample = np.empty(0)
        self._has_doubted = False

    def _usual(self) -> float:
        """NaN unless most intervals agree: "T" may be a temperature, and a clock coarser than the steps."""
        if len(self._sample) < _FEWEST:
            return np.nan
        median = float(np.median(self._sample))
        agreeing = np.mean(np.abs(self._sample - median) < _JITTER * median)
        return median if agreeing >= _MOSTLY else np.nan

    def check(self, batch: RawRows, index: int, is_step: Bools) -> None:
        if self._has_doubted or not is_step.any():
            return
        steps = batch if is_step.all() else batch.take(is_step)
        times = _times(steps.columns[index])
        with np.errstate(all="ignore"):
            intervals = np.diff(times, prepend=self._last)
        intervals[np.isinf(intervals)] = np.nan
        self._last = times[-1]
        self._sample = np.append(self._sample, intervals[np.isfinite(intervals)])[:_SAMPLE]
        usual = self._usual()
        if len(uneven := np.flatnonzero(np.abs(intervals - usual) > _JITTER * usual)):
            row = int(uneven[0])
            self._has_doubted = True
            self._notes.doubt(
                f"at {self._notes.unit} {steps.lines[row]}, {quoted(batch.names[index])} moves by "
                f"{intervals[row] / usual:.3g} times its usual interval, yet each row is taken as one step. "
                "Add a row with empty values for each missing step."
            )
