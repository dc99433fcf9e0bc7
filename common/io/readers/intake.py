"""Reading several sources into one Recording."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from codedtrack.common.errors import InputError
from codedtrack.common.io.readers import columns, strays, survey
from codedtrack.common.io.readers.fleet import FleetConverter
from codedtrack.common.io.readers.formats import Context
from codedtrack.common.io.readers.general import GeneralConverter, SensorColumns, wanted_columns
from codedtrack.common.io.readers.notes import NoRows, Notes, log
from codedtrack.common.io.readers.recording import Recording
from codedtrack.common.io.readers.settings import InputSettings, overrides
from codedtrack.common.io.readers.sources import Source, list_sources
from codedtrack.common.io.readers.spool import REPORTER, TIME, VALUES, Sorter, Table
from codedtrack.common.limits import MAX_ROWS_PER_STEP, MAX_VEHICLES
from codedtrack.common.options import default_forget
from codedtrack.common.rows import Feed, TimeFormat, is_cooperative

_BRISK_STEP = 0.25
_READING_SHARE = 0.8  # of the progress bar; the rest is sorting


def _infer_step(table: Table, forget: float | None) -> float:
    gaps = survey.intervals(table)
    if not len(gaps):
        log.warning(
            "no vehicle reports at two different times, so there is nothing to follow. Were the times "
            "rounded, or is the id a row number? --columns id= reads a log as one vehicle."
        )
        return 1.0
    dt = survey.tidy_step(gaps)
    log.info("steps of %g s, as vehicles report every %.4g s (--dt overrides)", dt, np.median(gaps))
    if forget is None and gaps.max() > (silence := default_forget(dt)):
        log.info(
            "a vehicle that is silent for %g s is dropped, and starts afresh (--forget overrides)", silence
        )
    return dt


def _infer_cooperative_step(table: Table, vehicles: int) -> float:
    """As often as one target is measured or, since radios take theirs in turn, at 4 Hz if rows allow."""
    apart = (table.time(table.stop - 1) - table.time(table.first)) * vehicles / len(table)
    dt = survey.nearest_tidy(max(apart, _BRISK_STEP))
    if len(gaps := survey.intervals(table)):
        dt = min(dt, survey.tidy_step(gaps))
    log.info("steps of %g s (--dt overrides)", dt)
    return dt


class LogReader:
    def __init__(
        self,
        folder: Path,
        settings: InputSettings,
        observers: Sequence[SensorColumns] | None,
        dt: float | None,
    ) -> None:
        self._folder, self._settings, self._observers, self._dt = folder, settings, observers, dt
        self._values = max(len(observer.columns) for observer in observers) if observers else 4
        folder.mkdir(parents=True, exist_ok=True)
        self._sorter = Sorter(folder, VALUES + self._values + (self._values if observers else 2))
        self._counts: Counter[str] = Counter()
        self._understood: dict[str, Any] = {}
        self._time_formats: dict[TimeFormat, str] = {}  # each with a source that has it
        self._frames: dict[bool, str] = {}  # whether geodetic, likewise
        self._steps = 0
        self._model_columns: set[str] = set()

    def read(self, given: Sequence[Any], progress: Callable[[float], None]) -> None:
        sources = list_sources(given, self._folder, self._settings)
        total, done = sum(source.size for source in sources), 0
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
        wanted = wanted_columns(self._observers) if self._observers else None
        context = Context(self._settings, notes, wanted, source.vehicle, source.is_alone)
        converter, rows = None, 0
        for batch in source.batches(context, progress):
            if len(batch):
                converter = converter or self._converter(source, context, batch.names)
                for piece in batch.split(converter.most_rows):
                    converted = converter.convert(piece)
                    self._sorter.add(converted)
                    rows += len(converted)
        if isinstance(converter, FleetConverter):
            converter.finish()
        self._counts.update(notes.counts)
        self._understood[source.name] = notes.understood | {"observations": rows}
        has_steps = isinstance(converter, GeneralConverter) and self._take_steps(converter, notes)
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

    def _converter(
        self, source: Source, context: Context, names: Sequence[str]
    ) -> FleetConverter | GeneralConverter:
        settings, notes = self._settings, context.notes
        if self._observers:
            return GeneralConverter(settings, notes, self._observers, self._dt)
        settings = context.format_settings
        if not source.is_alone:
            chosen = overrides(settings.columns)
            absent = [name for name in chosen.values() if name and not columns.locate(names, name)]
            if absent:
                notes.warn(f"lacks {columns.listing(absent)} of --columns, so the usual names apply")
                kept = [f"{role}={name}" for role, name in chosen.items() if name not in absent]
                settings = replace(settings, columns=",".join(kept))
        ahead = replace(context, notes=Notes(source.name, quiet=True))
        return FleetConverter(settings, notes, source.vehicle, lambda: source.batches(ahead))

    def _take_steps(self, converter: GeneralConverter, notes: Notes) -> bool:
        """Whether a general model's log has any steps. Each log holds whole observers."""
        if not converter.steps:
            return False
        whole = [wanted_columns([observer]) for observer in self._observers or ()]
        held = [name for names in whole if converter.seen.issuperset(names) for name in names]
        if not held or converter.seen.difference(held):
            begun = [names for names in whole if converter.seen.intersection(names)] or whole
            missing = [name for names in begun for name in names if name not in converter.seen]
            found = [*notes.understood["columns"].values(), *notes.understood["ignored"]]
            raise notes.error(
                f"lacks the model's columns {columns.listing(missing)}. It has {columns.listing(found)}."
            )
        if converter.seen & self._model_columns:
            notes.warn(
                "repeats columns of another log. Both begin at step 0; join logs that are consecutive."
            )
        self._steps = max(self._steps, converter.steps)
        self._model_columns |= converter.seen
        return True

    def finish(self, forget: float | None, anchors: Collection[str] | None = None) -> Recording:
        table = self._sorter.finish()
        if self._sorter.duplicates:
            self._counts["duplicate"] += self._sorter.duplicates
            log.info("%s repeated observations count once", f"{self._sorter.duplicates:,}")
        if self._observers:
            wanted = wanted_columns(self._observers)
            if missing := [name for name in wanted if name not in self._model_columns]:
                raise InputError(
                    f"{', '.join(self._understood)}: no column is called {columns.listing(missing)}, "
                    "which the model reads"
                )
            dt = self._dt or 1.0
            most = survey.load(table, len(self._sorter.names), 0.0, dt, dt)[1]
            feed, last_time = Feed(dt, 0.0, time_format="step", rows_per_step=most), (self._steps - 1) * dt
        else:
            table = self._without_strays(table)
            feed, last_time = self._feed(table, forget, anchors), table.time(table.stop - 1)
        names, geodetic = list(self._sorter.names), True in self._frames
        sensed = 0 if self._observers else table.width - survey.FLEET_WIDTH
        return Recording(
            feed,
            last_time,
            dict(self._counts),
            self._understood,
            names,
            geodetic,
            self._values,
            table,
            sensed,
        )

    @property
    def _time_format(self) -> TimeFormat:
        return "date" if "date" in self._time_formats else next(iter(self._time_formats))

    def _moment(self, seconds: float) -> str:
        if self._time_format == "date":
            return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")
        return f"{seconds:.15g} s"

    def _without_strays(self, table: Table) -> Table:
        kept = table if self._settings.keep_stray_clocks else strays.without_stray_clocks(table)
        names = list(self._sorter.names)
        for stray in (replace(table, stop=kept.first), replace(table, first=kept.stop)):
            if len(stray):
                self._counts["stray_clock"] += len(stray)
                rows = next(stray.chunks(survey.CHUNK_ROWS))
                log.warning(
                    "left out %s observations by %s whose time, such as %s, is far from the rest, "
                    "which begin at %s. To keep them, pass --keep-stray-clocks.",
                    f"{len(stray):,}",
                    columns.listing([names[int(code)] for code in np.unique(rows[:, REPORTER])]),
                    self._moment(rows[0, TIME]),
                    self._moment(kept.time(kept.first)),
                )
        return kept

    def _feed(self, table: Table, forget: float | None, anchors: Collection[str] | None) -> Feed:
        start, dt = table.time(table.first), self._dt
        sensors, linked = survey.sensors(table, always=anchors is not None), 0
        if is_cooperative(sensors) or anchors is not None:
            is_vehicle = np.array([name not in (anchors or ()) for name in self._sorter.names])
            linked = survey.linked(table, is_vehicle)
            dt = dt or _infer_cooperative_step(table, max(int(is_vehicle.sum()), 1))
        if dt is None:
            dt = _infer_step(table, forget)
        # Rounding to steps at either end keeps a vehicle for up to two steps more.
        memory = (forget or default_forget(dt)) + 2 * dt
        vehicles, rows_per_step = survey.load(table, len(self._sorter.names), start, dt, memory)
        if vehicles > MAX_VEHICLES:
            raise InputError(
                f"the log has {vehicles:,} vehicles at once, and the limit is {MAX_VEHICLES:,}. "
                "Split it, shorten --forget, or name the right id column with --columns id=NAME."
            )
        if rows_per_step > MAX_ROWS_PER_STEP:
            raise InputError(
                f"one step of {dt:g} s has {rows_per_step:,} observations, and the limit is "
                f"{MAX_ROWS_PER_STEP:,}. Pass a shorter --dt."
            )
        origin = (survey.centre(table) or (0.0, 0.0)) if True in self._frames else None
        feed = Feed(dt, start, None, origin, self._time_format, vehicles, rows_per_step)
        return replace(feed, sensors=sensors, linked=min(linked, vehicles), angles=self._settings.angles)
