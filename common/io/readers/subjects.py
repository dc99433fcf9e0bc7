"""What differs between reading a fleet's logs and a general model's. A run has one or the other."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np

from codedtrack.common.errors import InputError
from codedtrack.common.io.readers import columns, strays, survey
from codedtrack.common.io.readers.cells import Reader
from codedtrack.common.io.readers.fleet import FleetConverter
from codedtrack.common.io.readers.formats import Context
from codedtrack.common.io.readers.general import GeneralConverter, SensorColumns, wanted_columns
from codedtrack.common.io.readers.notes import Notes, log
from codedtrack.common.io.readers.settings import InputSettings, overrides
from codedtrack.common.io.readers.spool import REPORTER, TIME, Table
from codedtrack.common.limits import MAX_ROWS_PER_STEP, MAX_VEHICLES
from codedtrack.common.options import default_forget
from codedtrack.common.rows import Feed, TimeFormat, is_cooperative

Converter = FleetConverter | GeneralConverter

_BRISK_STEP = 0.25


@dataclass(frozen=True)
class SortedLog:
    """All the sources' rows, by time."""

    table: Table
    names: list[str]
    sources: list[str]
    time_format: TimeFormat
    is_geodetic: bool
    counts: Counter[str]  # of what is left out, to which a survey may add

    def moment(self, seconds: float) -> str:
        if self.time_format == "date":
            return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")
        return f"{seconds:.15g} s"


@dataclass(frozen=True)
class Surveyed:
    table: Table  # the rows to keep
    feed: Feed
    last_time: float
    sensed_width: int = 0


class LogSubject(ABC):
    """Sources are read one after another, each from `begin` to `end`."""

    widths: tuple[int, int]  # of a row's values and of its sigmas
    model_columns: Sequence[str] | None = None

    @abstractmethod
    def begin(self, context: Context, names: Sequence[str] = (), again: Reader | None = None) -> Converter:
        """`names` are the source's first columns, and `again` reads it from its start."""

    @abstractmethod
    def end(self, notes: Notes) -> bool:
        """Judges the source as a whole. Returns whether it has steps, even if they hold no values."""

    @abstractmethod
    def survey(self, whole: SortedLog, forget: float | None, anchors: Collection[str] | None) -> Surveyed: ...


def subject_of(
    settings: InputSettings, observers: Sequence[SensorColumns] | None, dt: float | None
) -> LogSubject:
    return _ModelLogs(observers, dt) if observers else _FleetLogs(settings, dt)


class _ModelLogs(LogSubject):
    def __init__(self, observers: Sequence[SensorColumns], dt: float | None) -> None:
        width = max(len(observer.columns) for observer in observers)
        self.widths = (width, width)
        self.model_columns = wanted_columns(observers)
        self._observers = observers
        self._dt = dt or 1.0
        self._steps = 0
        self._seen: set[str] = set()

    def begin(self, context: Context, names: Sequence[str] = (), again: Reader | None = None) -> Converter:
        self._converter = GeneralConverter(context.settings, context.notes, self._observers, self._dt)
        return self._converter

    def end(self, notes: Notes) -> bool:
        """Each log holds whole observers."""
        converter = self._converter
        if not converter.steps:
            return False
        whole = [wanted_columns([observer]) for observer in self._observers]
        held = [name for names in whole if converter.seen.issuperset(names) for name in names]
        if not held or converter.seen.difference(held):
            begun = [names for names in whole if converter.seen.intersection(names)] or whole
            missing = [name for names in begun for name in names if name not in converter.seen]
            found = [*notes.understood["columns"].values(), *notes.understood["ignored"]]
            raise notes.error(
                f"lacks the model's columns {columns.listing(missing)}. It has {columns.listing(found)}."
            )
        if converter.seen & self._seen:
            notes.warn(
                "repeats columns of another log. Both begin at step 0; join logs that are consecutive."
            )
        self._steps = max(self._steps, converter.steps)
        self._seen |= converter.seen
        return True

    def survey(self, whole: SortedLog, forget: float | None, anchors: Collection[str] | None) -> Surveyed:
        if missing := [name for name in wanted_columns(self._observers) if name not in self._seen]:
            raise InputError(
                f"{', '.join(whole.sources)}: no column is called {columns.listing(missing)}, "
                "which the model reads"
            )
        dt = self._dt
        most = survey.load(whole.table, len(whole.names), 0.0, dt, dt)[1]
        return Surveyed(
            whole.table, Feed(dt, 0.0, time_format="step", rows_per_step=most), (self._steps - 1) * dt
        )


class _FleetLogs(LogSubject):
    widths = (4, 2)

    def __init__(self, settings: InputSettings, dt: float | None) -> None:
        self._settings = settings
        self._dt = dt

    def begin(self, context: Context, names: Sequence[str] = (), again: Reader | None = None) -> Converter:
        settings = context.format_settings
        chosen = overrides(settings.columns)
        absent = [name for name in chosen.values() if name and not columns.locate(names, name)]
        if absent and not context.is_alone:
            context.notes.warn(f"lacks {columns.listing(absent)} of --columns, so the usual names apply")
            kept = [f"{role}={name}" for role, name in chosen.items() if name not in absent]
            settings = replace(settings, columns=",".join(kept))
        self._converter = FleetConverter(settings, context.notes, context.vehicle, again)
        return self._converter

    def end(self, notes: Notes) -> bool:
        self._converter.finish()
        return False

    def survey(self, whole: SortedLog, forget: float | None, anchors: Collection[str] | None) -> Surveyed:
        table = self._without_strays(whole)
        feed = self._feed(replace(whole, table=table), forget, anchors)
        return Surveyed(table, feed, table.time(table.stop - 1), table.width - survey.FLEET_WIDTH)

    def _without_strays(self, whole: SortedLog) -> Table:
        table = whole.table
        kept = table if self._settings.keep_stray_clocks else strays.without_stray_clocks(table)
        for stray in (replace(table, stop=kept.first), replace(table, first=kept.stop)):
            if len(stray):
                whole.counts["stray_clock"] += len(stray)
                rows = next(stray.chunks(survey.CHUNK_ROWS))
                log.warning(
                    "left out %s observations by %s whose time, such as %s, is far from the rest, "
                    "which begin at %s. To keep them, pass --keep-stray-clocks.",
                    f"{len(stray):,}",
                    columns.listing([whole.names[int(code)] for code in np.unique(rows[:, REPORTER])]),
                    whole.moment(rows[0, TIME]),
                    whole.moment(kept.time(kept.first)),
                )
        return kept

    def _feed(self, whole: SortedLog, forget: float | None, anchors: Collection[str] | None) -> Feed:
        table = whole.table
        start = table.time(table.first)
        dt = self._dt
        sensors = survey.sensors(table, always=anchors is not None)
        linked = 0
        if is_cooperative(sensors) or anchors is not None:
            is_vehicle = np.array([name not in (anchors or ()) for name in whole.names])
            linked = survey.linked(table, is_vehicle)
            dt = dt or _infer_cooperative_step(table, max(int(is_vehicle.sum()), 1))
        if dt is None:
            dt = _infer_step(table, forget)
        # Rounding to steps at either end keeps a vehicle for up to two steps more.
        memory = (forget or default_forget(dt)) + 2 * dt
        vehicles, rows_per_step = survey.load(table, len(whole.names), start, dt, memory)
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
        origin = (survey.centre(table) or (0.0, 0.0)) if whole.is_geodetic else None
        feed = Feed(dt, start, None, origin, whole.time_format, vehicles, rows_per_step)
        return replace(feed, sensors=sensors, linked=min(linked, vehicles), angles=self._settings.angles)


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
