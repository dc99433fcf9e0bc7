"""From a broker's messages to Rows, with no socket and no clock.

Each payload becomes flat records that name their vehicle. Records with the same keys and the same kind of
time then share one of the pipe's converters, so devices need not agree with each other.
"""

import math
import re
from collections import OrderedDict, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from codedtrack.common.errors import cause_of
from codedtrack.common.io.mqtt.address import BrokerAddress
from codedtrack.common.io.readers import InputSettings, cells, columns
from codedtrack.common.io.readers.cells import RawRows
from codedtrack.common.io.readers.formats import nmea, records, with_derived
from codedtrack.common.io.readers.formats.lines import MAX_LINE_BYTES
from codedtrack.common.io.readers.general import SensorColumns
from codedtrack.common.io.readers.live import LiveConverter
from codedtrack.common.io.readers.notes import Notes, quoted
from codedtrack.common.io.readers.settings import overrides
from codedtrack.common.limits import MAX_VEHICLES
from codedtrack.common.rows import Rows, TimeFormat

Record: TypeAlias = dict[str, object]

FRESH = 60.0  # seconds for which a retained message still says where its vehicle is
_REMEMBERED = 100_000  # reports, to know one that comes again
_MOST_LAYOUTS = 256
_MOST_KEYS = 1_000
_SENTENCE_GAP = 1.0  # seconds after which a receiver has nothing to add to its last fix
_PROMPT = 1.0  # seconds that a report without a time may wait, and still be of now
_DAY = 86_400
_NMEA = re.compile(rb"\$[A-Z]{5},")
_NMEA_TIME = re.compile(rb"(GGA|GNS|RMC|GST|ZDA),\d|GLL,\d")
# The rest would mislead: `_id` numbers the messages, `t` is a trigger, and phones may share a `tid`.
_OWNTRACKS = ("_type", "tst", "lat", "lon", "alt", "acc", "vel", "cog", "id")


@dataclass(frozen=True)
class Delivery:
    topic: str
    payload: bytes
    is_retained: bool = False  # the broker's copy of the topic's last message, which may be of any age
    is_resent: bool = False  # it may have been delivered before, under the same number
    number: int = 0
    arrived: float = math.inf  # Unix time


@dataclass(frozen=True)
class _Parsed:
    record: Record
    topic: str
    serial: int  # of its message
    is_retained: bool
    settings: InputSettings  # by which to read it


class _TopicNotes(Notes):
    """Tells of a fault by its message's number and topic."""

    def __init__(self, name: str) -> None:
        super().__init__(name, live=True)
        self.unit = "message"
        self.places: list[tuple[int, str]] = []  # of each line being read; the last stands for any after it

    def leave_out(self, reason: str | None, what: str, line: int, example: str = "", count: int = 1) -> None:
        serial, topic = self.places[min(line, len(self.places) - 1)]
        super().leave_out(reason, what, serial, f"{example} on {quoted(topic)}".lstrip(), count)


def _kind_of_time(value: object) -> Hashable:
    """Equal for times that one converter reads alike: dates, or counts of the same unit."""
    try:
        size = abs(float(value))  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return re.sub(r"\d+", "0", str(value)[:40])
    return sum(size >= limit for limit in (1e11, 1e14, 1e17))


def _objects(payload: bytes) -> list[object]:
    """One JSON value, a list of them, or one on each line. What is not JSON is None."""
    if (whole := records.decode(payload)) is not None:
        return whole if isinstance(whole, list) else [whole]
    found = [records.decode(line) for line in payload.splitlines() if line.strip()]
    return found if any(isinstance(each, dict) for each in found) else [None]


def _iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="microseconds")


def _nmea_records(batch: RawRows, now: float) -> Iterator[Record]:
    """Without a date, a time of day is of the day that brings it nearest to now."""
    times, *others = batch.columns
    if pa.types.is_timestamp(times.type):
        seconds = cells.to_ints(times, 0) / 1e6
    else:
        seconds = cells.to_floats(times)
        seconds = seconds + _DAY * np.round((now - seconds) / _DAY)
    dates = map(_iso, seconds.tolist())
    for values in zip(dates, *(column.to_pylist() for column in others), strict=True):
        yield dict(zip(batch.names, values, strict=True))


class PayloadReader:
    def __init__(
        self,
        address: BrokerAddress,
        settings: InputSettings,
        observers: Sequence[SensorColumns] | None = None,
        dt: float | None = None,
    ) -> None:
        self._address = address
        self._settings = settings
        self._chosen = overrides(settings.columns)
        self._notes = _TopicNotes(f"{address}/{address.topic}")
        self._converter = lru_cache(_MOST_LAYOUTS)(
            lambda settings, layout: LiveConverter(settings, self._notes, observers, dt)
        )
        self._keys_of = lru_cache(_MOST_LAYOUTS)(self._find_keys)
        # A general model's rows are its steps, in the order of their arrival, and have no vehicle.
        self._is_fleet = not observers
        self._converter(settings, None)  # Loads its libraries before a message waits.
        self._first: LiveConverter | None = None  # to have made a row
        self._seen: OrderedDict[int, None] = OrderedDict()
        self._receivers: OrderedDict[str, nmea.Receiver] = OrderedDict()
        self._unfinished: dict[str, float] = {}  # when each topic with an open NMEA fix was last heard
        self._serial = 0
        self._told = 0

    @property
    def counts(self) -> dict[str, int]:
        return dict(self._notes.counts)

    @property
    def time_format(self) -> TimeFormat:
        return self._first.time_format if self._first else "seconds"

    def read(self, deliveries: Sequence[Delivery], now: float, overflow: int = 0) -> Iterator[Rows]:
        """Call it now and then even with nothing. `overflow` counts messages that a full queue dropped."""
        if overflow:
            self._notes.places = [(self._serial + 1, self._address.topic)]
            self._notes.leave_out(
                "overflow", "messages that came faster than they could be read", 0, "", overflow
            )
            self._serial += overflow
        entries = [entry for delivery in deliveries for entry in self._entries(delivery, now)]
        for topic in [topic for topic, heard in self._unfinished.items() if now - heard > _SENTENCE_GAP]:
            entries += self._fixes(Delivery(topic, b""), now, is_whole=True)
        groups: defaultdict[tuple[InputSettings, Hashable, bool], list[_Parsed]] = defaultdict(list)
        for entry in entries:
            groups[entry.settings, self._layout(entry.record), entry.is_retained].append(entry)
        for (settings, layout, is_retained), group in groups.items():
            rows = self._convert(converter := self._converter(settings, layout), group)
            if rows is not None and is_retained:
                rows = self._fresh(rows, now)
            if rows is not None:
                self._first = self._first or converter
                self._told = self._notes.counts.total()
                yield rows
        # Until a row has been read, the time format is unknown.
        if self._first and self._notes.counts.total() > self._told:
            self._told = self._notes.counts.total()
            yield self._first.nothing()

    def _leave_out(self, reason: str, what: str, example: str = "", count: int = 1) -> None:
        self._notes.leave_out(reason, what, 0, example, count)

    def _entries(self, delivery: Delivery, now: float) -> Iterator[_Parsed]:
        self._serial += 1
        self._notes.places = [(self._serial, delivery.topic)]
        payload = delivery.payload.removeprefix(b"\xef\xbb\xbf").strip(b" \t\r\n\0")
        if len(payload) > MAX_LINE_BYTES:
            self._leave_out("damaged", f"messages longer than {MAX_LINE_BYTES:,} bytes")
        elif not payload:
            self._leave_out("empty", "empty messages")
        elif payload.startswith((b"{", b"[")) or not _NMEA.search(payload):
            for position, found in enumerate(_objects(payload)):
                if not isinstance(found, dict):
                    example = quoted(payload[:80].decode(errors="replace"))
                    self._leave_out("damaged", "messages that are neither a JSON object nor NMEA", example)
                elif (record := self._report(found)) is not None:
                    yield from self._admit(record, delivery, position, now)
        elif not self._is_repeat(delivery, payload, bool(_NMEA_TIME.search(payload))):
            yield from self._fixes(delivery, now, is_whole=delivery.is_retained)

    def _report(self, found: Record) -> Record | None:
        """The flat record, if it is a device's report."""
        kind = found.get("_type")
        if kind in records.OWNTRACKS_OTHERS:
            # Waypoints have a latitude too, which is not the phone's.
            self._leave_out("not_a_report", f"OwnTracks messages of the type {kind!r}")
            return None
        if "run" in found and "step" in found and ("status" in found or "time_to_closest" in found):
            self._leave_out("not_a_report", "codedtrack's own estimates, which the filter should not match")
            return None
        record = records.flattened(found)
        if len(record) > _MOST_KEYS:
            self._leave_out("damaged", f"messages with more than {_MOST_KEYS:,} keys")
            return None
        if kind == "location" and "tst" in record:
            return {key: record[key] for key in (*_OWNTRACKS, *self._chosen.values()) if key in record}
        return record

    def _find_keys(self, role: str, keys: tuple[str, ...]) -> list[str]:
        if role in self._chosen:
            return [keys[index] for index in columns.find(keys, self._chosen[role])]
        return [key for key in keys if (meaning := columns.meaning(key)) and meaning[0] == role]

    def _values(self, record: Record, role: str) -> list[object]:
        return [record[key] for key in self._keys_of(role, tuple(record)) if record[key] not in (None, "")]

    def _vehicle(self, delivery: Delivery) -> str:
        return self._settings.vehicle_id or self._address.vehicle_of(delivery.topic)

    def _admit(self, record: Record, delivery: Delivery, position: int, now: float) -> Iterator[_Parsed]:
        if self._is_fleet and not self._values(record, "id"):
            for key in self._keys_of("id", tuple(record)):
                del record[key]
            record[self._chosen.get("id") or "device"] = self._vehicle(delivery)
        is_stamped = bool(self._values(record, "time"))
        if delivery.is_retained and not (is_stamped and self._is_fleet):
            self._leave_out("retained", "retained messages of unknown age")
        elif not self._is_repeat(delivery, (repr(record), 0 if is_stamped else position), is_stamped):
            if self._is_fleet and not is_stamped and now - delivery.arrived > _PROMPT:
                record[self._chosen.get("time") or "time"] = _iso(delivery.arrived)
            yield _Parsed(record, delivery.topic, self._serial, delivery.is_retained, self._settings)

    def _is_repeat(self, delivery: Delivery, content: Hashable, is_stamped: bool) -> bool:
        """Counts one that is. Without a time, a parked vehicle says the same thing again and means it."""
        key = hash((delivery.topic, content, None if is_stamped else delivery.number))
        if key in self._seen and (is_stamped or delivery.is_resent):
            self._leave_out("duplicate", "reports that came before")
            return True
        self._seen[key] = None
        if len(self._seen) > _REMEMBERED:
            self._seen.popitem(last=False)
        return False

    def _fixes(self, delivery: Delivery, now: float, *, is_whole: bool) -> Iterator[_Parsed]:
        """A fix may be spread over several messages, so each topic has a receiver of its own."""
        topic = delivery.topic
        self._notes.places = [(self._serial, topic)]
        receiver = self._receivers.pop(topic, None) or nmea.Receiver(self._notes)
        self._receivers[topic] = receiver
        if len(self._receivers) > MAX_VEHICLES:
            self._receivers.popitem(last=False)
        receiver.feed(b"\n".join(delivery.payload.strip(b" \t\r\n\0").splitlines()))
        self._unfinished[topic] = now
        if is_whole:
            receiver.finish()
            del self._unfinished[topic]
        for record in _nmea_records(receiver.batch(is_last=is_whole), now):
            record["device"] = self._vehicle(delivery)
            # NMEA fixes its own columns and units, whatever the flags say of the JSON beside it.
            yield _Parsed(record, topic, self._serial, delivery.is_retained, InputSettings())

    def _layout(self, record: Record) -> Hashable:
        if not self._is_fleet:
            return None
        return tuple(record), tuple(map(_kind_of_time, self._values(record, "time")))

    def _convert(self, converter: LiveConverter, entries: list[_Parsed]) -> Rows | None:
        self._notes.places = [(entry.serial, entry.topic) for entry in entries]
        batcher = records.Batcher(converter.context)
        batches = batcher.batches([entry.record for entry in entries], range(len(entries)))
        counts = self._notes.counts.copy()
        try:
            parts = [
                rows
                for batch in with_derived(batches, converter.context)
                if (rows := converter.convert(batch)) is not None
            ]
        except Exception as error:  # Anyone may publish, and a retained message would end each restart too.
            self._notes.counts = counts
            if len(entries) == 1:
                self._leave_out("damaged", "messages that cannot be read", quoted(cause_of(error)))
                return None
            halves = (entries[: len(entries) // 2], entries[len(entries) // 2 :])
            parts = [rows for half in halves if (rows := self._convert(converter, half)) is not None]
        return Rows.join(parts) if parts else None

    def _fresh(self, rows: Rows, now: float) -> Rows | None:
        is_old = ~(np.abs(now - rows.time) <= FRESH)
        if is_old.any():
            self._notes.places = [(self._notes.places[0][0], self._address.topic)]
            vehicle = quoted(rows.ids[rows.reporter[is_old][0]])
            self._leave_out("retained", f"retained messages over {FRESH:g} s old", vehicle, int(is_old.sum()))
        return None if is_old.all() else rows.take(~is_old).compact()
