"""A log that arrives line by line through a pipe."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from codedtrack.common.errors import InputError
from codedtrack.common.io.readers.notes import Notes
from codedtrack.common.io.readers.settings import InputSettings
from codedtrack.common.rows import Rows, TimeFormat

if TYPE_CHECKING:
    from codedtrack.common.io.readers.cells import RawRows
    from codedtrack.common.io.readers.general import SensorColumns


class LiveConverter:
    """Makes Rows of cells as they arrive. A bad line is counted, and spoils no other."""

    def __init__(
        self,
        settings: InputSettings,
        notes: Notes,
        observers: "Sequence[SensorColumns] | None",
        dt: float | None,
    ) -> None:
        from codedtrack.common.io.readers import cells, formats, subjects

        cells.from_values([0])  # PyArrow may import pandas now, and must not when a report waits
        self._notes = notes
        self._subject = subjects.subject_of(settings, observers, dt)
        vehicle = settings.vehicle_id or "vehicle"
        self.context = formats.Context(settings, notes, self._subject.model_columns, vehicle, True)
        self._converter = self._subject.begin(self.context)
        self._has_begun = False

    @property
    def time_format(self) -> TimeFormat:
        return self._converter.time_format

    def convert(self, batch: "RawRows") -> Rows | None:
        """None if no row of it is usable."""
        if not self._has_begun:
            # Only now is the format known, which decides whether the flags for units apply.
            self._converter = self._subject.begin(self.context)
            self._has_begun = True
        pieces = batch.split(self._converter.most_rows)
        parts = [rows for piece in pieces for rows in self._convert(piece) if len(rows)]
        return Rows.join([self._in_frame(rows) for rows in parts]) if parts else None

    def _convert(self, batch: "RawRows") -> Iterator[Rows]:
        """Halves a batch that is refused, until the bad lines stand alone."""
        counts = self._notes.counts.copy()
        try:
            yield self._converter.convert(batch)
        except InputError as error:
            self._notes.counts = counts
            if batch.saved_as_text and not self._converter.has_layout:
                raise  # The header is at fault, so no later line can do better.
            if len(batch) == 1:
                cause = str(error).partition(": ")[2]
                self._notes.leave_out("damaged", "lines that cannot be used", int(batch.lines[0]), cause)
                return
            first_half = np.arange(len(batch)) < len(batch) // 2
            for half in (batch.take(first_half), batch.take(~first_half)):
                yield from self._convert(half if half.saved_as_text else half.without_empty_columns())

    def _in_frame(self, rows: Rows) -> Rows:
        return replace(rows, geodetic=bool(self._converter.geodetic))

    def nothing(self) -> Rows:
        values, sigmas = (np.empty((0, width)) for width in self._subject.widths)
        none = np.empty(0, np.int64)
        return self._in_frame(Rows(np.empty(0, "U1"), np.empty(0), none, none, values, sigmas))


class LiveLog:
    """Yields Rows as soon as whole lines have arrived, and empty ones when it only counted something."""

    def __init__(
        self,
        file: BinaryIO,
        settings: InputSettings,
        observers: "Sequence[SensorColumns] | None",
        dt: float | None,
    ) -> None:
        self._file = file
        self._notes = Notes("standard input", live=True)
        self._converter = LiveConverter(settings, self._notes, observers, dt)
        self._has_worked = False

    @property
    def counts(self) -> dict[str, int]:
        """Observations left out so far, by reason."""
        return dict(self._notes.counts)

    @property
    def time_format(self) -> TimeFormat:
        return self._converter.time_format

    def __iter__(self) -> Iterator[Rows]:
        from codedtrack.common.io.readers import formats

        counted = 0
        for batch in formats.read_live(self._file, self._converter.context):
            rows = self._converter.convert(batch)
            # Until a row has been read, the time format is unknown.
            self._has_worked |= rows is not None
            if rows is not None:
                yield rows
            elif self._has_worked and self._notes.counts.total() > counted:
                yield self._converter.nothing()
            counted = self._notes.counts.total()
        if not self._has_worked and counted:
            yield self._converter.nothing()


def stream(
    file: BinaryIO,
    settings: InputSettings,
    observers: "Sequence[SensorColumns] | None" = None,
    dt: float | None = None,
) -> LiveLog:
    """Read CSV, TSV, JSON Lines or NMEA from a pipe. Without a time column, times are NaN: now."""
    return LiveLog(file, settings, observers, dt)
