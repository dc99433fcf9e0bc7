"""Rows of observations from the cells of a general model's log, which has one row per step."""

import re
from collections.abc import Sequence

import numpy as np

from codedtrack.common.arrays import Bools, Floats
from codedtrack.common.io.readers import columns, numbers
from codedtrack.common.io.readers.cells import RawRows
from codedtrack.common.io.readers.notes import Notes
from codedtrack.common.io.readers.settings import InputSettings
from codedtrack.common.io.readers.spacing import Spacing, is_clock
from codedtrack.common.limits import MAX_MAGNITUDE, UNUSED_VARIANCE
from codedtrack.common.rows import Rows, TimeFormat
from codedtrack.common.rows import SensorColumns as SensorColumns

_BATCH_VALUES = 1_000_000
_TOTALS = re.compile(r"(?i)\s*(grand )?(totals?|sum|summe|mean|average):?\s*")


def wanted_columns(observers: Sequence[SensorColumns]) -> list[str]:
    return list(dict.fromkeys(name for o in observers for name in (*o.columns, *o.sigma_columns)))


class GeneralConverter:
    """Converts one source, batch by batch. Its row k is step k."""

    geodetic = False
    time_format: TimeFormat = "step"

    def __init__(
        self, settings: InputSettings, notes: Notes, observers: Sequence[SensorColumns], dt: float | None
    ) -> None:
        self.steps = 0  # up to the last row that is more than padding
        self.seen: set[str] = set()  # the model's columns that this source has
        self._notes = notes
        self._observers = observers
        self._dt = dt or 1.0
        self._numbers = numbers.Numbers(settings.decimal, notes)
        self._sigma_names = {name for observer in observers for name in observer.sigma_columns}
        self._width = max(len(observer.columns) for observer in observers)
        # Rows are padded to the widest observer, so a batch can grow far beyond its text.
        self.most_rows = max(_BATCH_VALUES // (len(observers) * self._width), 1)
        self._rows = 0
        self._is_first = True
        self._names: tuple[str, ...] | None = None
        self._where: dict[str, int] = {}
        self._clock: int | None = None  # a column of times that the model does not use
        self._spacing = Spacing(notes)

    @property
    def has_layout(self) -> bool:
        return self._names is not None

    def convert(self, batch: RawRows) -> Rows:
        if batch.names != self._names:
            self._understand(batch)
        numeric = list(self._where.values())
        read = {name: self._numbers.read(batch, index, numeric, None) for name, index in self._where.items()}
        is_step = self._steps(batch, read)
        if self._clock is not None:
            self._spacing.check(batch, self._clock, is_step)
        step = self._rows + np.cumsum(is_step) - 1
        self._rows += int(is_step.sum())
        counts = is_step & ~batch.blank(is_step) if batch.saved_as_text else is_step
        if counts.any():
            self.steps = int(step[counts][-1]) + 1

        clean = {name: self._clean(batch, name, *read[name], is_step) for name in read}
        values, sigmas = np.full((2, len(batch), len(self._observers), self._width), np.nan)
        spoilt = np.zeros(values.shape[:2], bool)
        for i, observer in enumerate(self._observers):
            for into, names in ((values, observer.columns), (sigmas, observer.sigma_columns)):
                for j, name in enumerate(names):
                    if name in clean:
                        into[:, i, j] = clean[name][0]
                        spoilt[:, i] |= clean[name][1] & (into is values)
        observed = ~np.isnan(values).all(axis=2) & is_step[:, None]
        if lost := int((spoilt & ~observed).sum()):
            self._notes.counts["damaged"] += lost
        row, reporter = np.nonzero(observed)
        ids = np.array([observer.name for observer in self._observers], str)
        time = step[row].astype(np.float64) * self._dt
        return Rows(ids, time, reporter, np.full(len(row), -1), values[observed], sigmas[observed])

    def _understand(self, batch: RawRows) -> None:
        wanted = wanted_columns(self._observers)
        exact = {name: index for index, name in enumerate(batch.names)}
        is_unique = len(exact) == len(batch.names)
        where = {}
        for name in wanted:
            found = [exact[name]] if is_unique and name in exact else columns.find(batch.names, name)
            # With the model's columns "v" and "V", a log's "V" must not stand in for "v".
            found = [i for i in found if batch.names[i] == name or batch.names[i] not in wanted]
            if len(found) > 1:
                raise self._notes.error(f"{len(found)} columns are called {name!r}. Rename all but one.")
            if found:
                where[name] = found[0]
        missing = [name for name in wanted if name not in where]
        # Files are judged together, once all are read.
        if missing and not self._notes.supply.is_whole and batch.saved_as_text and where:
            self._notes.warn(f"lacks the model's columns {columns.listing(missing)}")
        if not where and batch.saved_as_text:
            raise self._notes.error(
                f"has none of the model's columns {columns.listing(wanted)}. "
                f"Its columns are {columns.listing(batch.names)}."
            )
        self._names = batch.names
        self._where = where
        self.seen |= where.keys()
        ignored = [name for i, name in enumerate(batch.names) if name.strip() and i not in where.values()]
        self._clock = next((exact[name] for name in ignored if is_clock(name)), None)
        self._notes.understood.update(
            columns={name: batch.names[index] for name, index in where.items()},
            ignored=ignored,
            times="steps",
        )
        message = f"read {columns.listing(list(where))}, one row per step"
        self._notes.info(message + (f"; ignored {columns.listing(ignored)}" if ignored else ""))

    def _steps(self, batch: RawRows, read: dict[str, tuple[Floats, Bools]]) -> Bools:
        """All rows but a row of units, a repeated header and totals, which would shift or spoil the steps."""
        is_step = np.ones(len(batch), bool)
        if not len(batch) or not read:
            return is_step
        no_number = np.all([np.isnan(values) for values, _ in read.values()], axis=0)
        words = no_number & np.any([bad for _, bad in read.values()], axis=0)
        for row in np.flatnonzero(words).tolist():
            texts = {batch.names[index]: str(batch.cell(index)(row)) for index in self._where.values()}
            is_step[row] = any(text.strip() != name.strip() for name, text in texts.items())
        if self._is_first and no_number[0]:
            first = [str(batch.cell(index)(0) or "").strip() for index in range(len(batch.names))]
            has_words = words[0] or (len(first) > len(read) and set(first) == {"-"})
            is_step[0] &= not has_words or any(re.match(r"#|[-+.]?\d", text) for text in first)
        self._is_first = False
        last = len(batch) - 1
        if _TOTALS.fullmatch(str(batch.cell(0)(last))):
            is_step[last] = False
        what = "rows of units, names or totals, which are no steps"
        self._notes.leave_out_rows("damaged", what, ~is_step, batch.lines)
        return is_step

    def _clean(
        self, batch: RawRows, name: str, values: Floats, bad: Bools, is_step: Bools
    ) -> tuple[Floats, Bools]:
        if name in self._sigma_names:
            values = np.where(values >= UNUSED_VARIANCE**0.5, np.inf, values)
            bad = bad | (values < 0)
            due = "a number from 0 up, so the model's R applies"
        else:
            bad = bad | (np.abs(values) > MAX_MAGNITUDE)
            due = "a finite number"
        bad &= is_step
        cell = batch.cell(self._where[name])
        self._notes.leave_out_rows(None, f"values of {name!r} that are not {due}", bad, batch.lines, cell)
        return np.where(bad, np.nan, values), bad
