"""Reading several sources into one Recording."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from codedtrack.common.errors import InputError
from codedtrack.common.io.readers.formats import Context
from codedtrack.common.io.readers.general import SensorColumns
from codedtrack.common.io.readers.notes import NoRows, Notes, log
from codedtrack.common.io.readers.recording import Recording
from codedtrack.common.io.readers.settings import InputSettings
from codedtrack.common.io.readers.sources import Source, list_sources
from codedtrack.common.io.readers.spool import VALUES, Sorter
from codedtrack.common.io.readers.subjects import SortedLog, subject_of
from codedtrack.common.overlap import Behind
from codedtrack.common.rows import TimeFormat

_READING_SHARE = 0.8  # of the progress bar; the rest is sorting


class LogReader:
    def __init__(
        self,
        folder: Path,
        settings: InputSettings,
        observers: Sequence[SensorColumns] | None,
        dt: float | None,
    ) -> None:
        self._folder = folder
        self._settings = settings
        self._subject = subject_of(settings, observers, dt)
        folder.mkdir(parents=True, exist_ok=True)
        self._sorter = Sorter(folder, VALUES + sum(self._subject.widths))
        self._counts: Counter[str] = Counter()
        self._understood: dict[str, Any] = {}
        self._time_formats: dict[TimeFormat, str] = {}  # each with a source that has it
        self._frames: dict[bool, str] = {}  # whether geodetic, likewise

    def read(self, given: Sequence[Any], progress: Callable[[float], None]) -> None:
        sources = list_sources(given, self._folder, self._settings)
        total = sum(source.size for source in sources)
        done = 0
        empty = []
        for source in sources:

            def report(share: float, done: int = done, size: int = source.size) -> None:
                progress(_READING_SHARE * (done + share * size) / total)

            try:
                self._read_one(source, report)
            except NoRows as error:
                empty.append(str(error))
            done += source.size
        if len(empty) == len(sources):
            raise InputError("\n".join(empty) or "no log was given")
        for message in empty:
            log.warning("%s", message)

    def _read_one(self, source: Source, progress: Callable[[float], None]) -> None:
        notes = Notes(source.name)
        context = Context(self._settings, notes, self._subject.model_columns, source.vehicle, source.is_alone)
        ahead = replace(context, notes=Notes(source.name, quiet=True))
        converter = None
        rows = 0
        with Behind() as spooling:
            for batch in source.batches(context, progress):
                if len(batch):
                    converter = converter or self._subject.begin(
                        context, batch.names, lambda: source.batches(ahead)
                    )
                    for piece in batch.split(converter.most_rows):
                        converted = converter.convert(piece)
                        spooling.call(self._sorter.add, converted)
                        rows += len(converted)
        has_steps = converter is not None and self._subject.end(notes)
        self._counts.update(notes.counts)
        self._understood[source.name] = notes.understood | {"observations": rows}
        if converter is None or not (rows or (has_steps and not notes.counts)):
            if not notes.counts:
                raise NoRows(f"{source.name}: has a header but no rows")
            # One receiver that never got a fix should not stop a fleet; a misread file should.
            kind = NoRows if notes.counts.keys() <= {"empty", "null_island", "no_fix"} else InputError
            raise kind(f"{source.name}: no row is usable. It has only {'; '.join(notes.faults())}")
        notes.finish()
        self._understood[source.name] |= notes.understood
        self._time_formats.setdefault(converter.time_format, source.name)
        if converter.geodetic is not None:
            self._frames.setdefault(converter.geodetic, source.name)
        if len(self._frames) > 1:
            raise InputError(
                f"{self._frames[True]} has latitude and longitude but {self._frames[False]} has x and y. "
                "Logs of one run need the same kind of position."
            )

    def finish(self, forget: float | None, anchors: Collection[str] | None = None) -> Recording:
        table = self._sorter.finish()
        if self._sorter.duplicates:
            self._counts["duplicate"] += self._sorter.duplicates
            log.info("%s repeated observations count once", f"{self._sorter.duplicates:,}")
        whole = SortedLog(
            table,
            list(self._sorter.names),
            list(self._understood),
            "date" if "date" in self._time_formats else next(iter(self._time_formats)),
            True in self._frames,
            self._counts,
        )
        found = self._subject.survey(whole, forget, anchors)
        return Recording(
            found.feed,
            found.last_time,
            dict(self._counts),
            self._understood,
            whole.names,
            whole.is_geodetic,
            self._subject.widths[0],
            found.table,
            found.sensed_width,
        )
