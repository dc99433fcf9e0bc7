"""JSON Lines, and JSON documents that hold a list of objects or GeoJSON points."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, compress
from typing import Any, BinaryIO

import msgspec
import numpy as np

from codedtrack.common.io.readers import cells, geometry
from codedtrack.common.io.readers.cells import BATCH_ROWS, RawRows
from codedtrack.common.io.readers.formats import Context, lines
from codedtrack.common.io.readers.identity import FEATURE_ID
from codedtrack.common.io.readers.notes import NoRows, quoted

MAX_DOCUMENT_BYTES = 256 * 2**20
# Each takes up to 100 bytes of memory.
MAX_DOCUMENT_VALUES = 12_000_000
_MOST_KEYS = 5_000
_BATCH_CELLS = 2_000_000
_DEEPEST = 4
_FEATURE_KEYS = {"type", "id", "geometry", "properties", "bbox"}
OWNTRACKS_OTHERS = (
    *("beacon", "card", "cmd", "configuration", "dump", "encrypted", "lwt", "msg", "request", "status"),
    *("steps", "transition", "waypoint", "waypoints"),
)
_GPSD_OTHERS = ("VERSION", "DEVICE", "DEVICES", "WATCH", "SKY", "GST", "ATT", "IMU", "PPS", "TOFF", "ERROR")


def read_lines(blocks: Iterator[bytes], context: Context) -> Iterator[RawRows]:
    batcher = Batcher(context)
    first = 1
    for block in blocks:
        texts = block.removesuffix(b"\n").split(b"\n")
        records = []
        places = []
        for line, text in enumerate(texts, first):
            record = decode(text)
            if not isinstance(record, dict):
                if not text.strip() or text.startswith((b"```", b"//")):
                    continue
                context.notes.leave_out(
                    "damaged", "lines that are not a JSON object", line, quoted(text.decode())
                )
                if context.model_columns is None:
                    continue
                record = {}  # still a step
            records.append(record)
            places.append(line)
        first += len(texts)
        yield from batcher.batches(records, places)


def decode(text: bytes) -> Any:
    try:
        return msgspec.json.decode(text)
    except (ValueError, RecursionError, msgspec.DecodeError):
        pass
    try:
        # Python's own writer emits NaN and Infinity, and lines cut from a list end in a comma.
        return json.loads(text.decode().strip(" \t\x1e").removesuffix(","))
    except (ValueError, RecursionError):
        return None


def _document(file: BinaryIO, context: Context) -> Any:
    notes = context.notes
    data = bytearray()
    values = 0
    for piece in lines.texts(file, context.settings.encoding, notes):
        data += piece.encode()
        values += sum(map(piece.count, ",[{"))
        if len(data) > MAX_DOCUMENT_BYTES or values > MAX_DOCUMENT_VALUES:
            limit = f"{MAX_DOCUMENT_BYTES // 2**20} MiB or {MAX_DOCUMENT_VALUES:,} values"
            raise notes.error(f"is one JSON document past the limit of {limit}. Save it as JSON Lines.")
    with suppress(ValueError, RecursionError, msgspec.DecodeError):
        return msgspec.json.decode(data)
    # Python's parser is slower, but allows NaN and tells the line of a fault.
    data = re.sub(rb"\A\s*```\w*|(?m:^//.*)", b"", data).rstrip().removesuffix(b"```")  # type: ignore[assignment]
    try:
        return json.loads(data.decode())
    except json.JSONDecodeError as error:
        raise notes.error(f"is not valid JSON: {error.msg}", error.lineno) from None
    except (ValueError, RecursionError):
        raise notes.error("is not valid JSON: it nests past the limit, or has an endless number") from None


def _projected(batch: RawRows, crs: str, points: geometry.PointReader) -> RawRows:
    """GeoJSON's coordinates were read as lon and lat, but before 2016 it could name another CRS."""
    if "lon" not in batch.names or "lat" not in batch.names:
        return batch
    place = np.full((len(batch), 3), np.nan)
    for axis, name in enumerate(("lon", "lat")):
        values = batch.columns[batch.names.index(name)].to_pylist()
        place[:, axis] = [value if isinstance(value, int | float) else np.nan for value in values]
    kept = [pair for pair in zip(batch.names, batch.columns, strict=True) if pair[0] not in ("lon", "lat")]
    names, columns = zip(
        *kept, *points.placed("geometry", place, crs, np.zeros(len(batch), int)), strict=True
    )
    return RawRows(names, columns, batch.lines)


def read_document(file: BinaryIO, context: Context) -> Iterator[RawRows]:
    notes = context.notes
    document = _document(file, context)
    crs = None
    if isinstance(document, dict) and "features" in document:
        stated = flattened({"crs": document.get("crs")}).get("crs.properties.name")
        crs = context.settings.crs or geometry.crs_text(stated)
    points = geometry.PointReader(None, notes)
    if isinstance(document, dict):
        lists = [
            value
            for value in document.values()
            if isinstance(value, list) and value and isinstance(value[0], dict)
        ]
        document = document.get("features", lists[0] if len(lists) == 1 else None)
    if not isinstance(document, list) or not all(isinstance(record, dict) for record in document):
        raise notes.error(
            "must be a list of objects, one per report, or GeoJSON with one Point feature per report"
        )
    if not document:
        raise NoRows(f"{notes.name}: is an empty list")
    notes.unit = "item"
    batcher = Batcher(context)
    for first in range(0, len(document), BATCH_ROWS):
        part = document[first : first + BATCH_ROWS]
        for batch in batcher.batches(part, range(first + 1, first + 1 + len(part))):
            yield _projected(batch, crs, points) if crs and not crs.endswith("CRS84") else batch


def _point(shape: object) -> dict[str, Any]:
    place = shape.get("coordinates") if isinstance(shape, dict) and shape.get("type") == "Point" else None
    if not isinstance(place, list):
        return {}
    # A height of 0 is mostly padding. The nested name lets a height among the properties come first.
    height = {"geometry.alt (m)": place[2]} if len(place) > 2 and place[2] else {}
    return dict(zip(("lon", "lat"), place, strict=False)) | height


def _is_report(record: dict[str, Any]) -> bool:
    """OwnTracks and gpsd send much besides fixes, and some of it has a position: a waypoint, say."""
    return record.get("_type") not in OWNTRACKS_OTHERS and record.get("class") not in _GPSD_OTHERS


def flattened(record: dict[str, Any], depth: int = 0) -> dict[str, Any]:
    """{"position": {"lat": 1}} as {"position.lat": 1}, and a GeoJSON point as its properties, lon and lat."""
    if "geometry" in record and (
        record.get("type") == "Feature" or {"properties"} <= record.keys() <= _FEATURE_KEYS
    ):
        properties = record.get("properties")
        own = {FEATURE_ID: record["id"]} if "id" in record else {}
        record = (properties if isinstance(properties, dict) else {}) | own | _point(record["geometry"])
    elif depth and (point := _point(record)):
        record = point
    flat = {}
    for key, value in record.items():
        if isinstance(value, dict) and depth < _DEEPEST:
            flat.update({f"{key}.{inner}": item for inner, item in flattened(value, depth + 1).items()})
        else:
            flat[key] = value
    return flat


class Batcher:
    """Turns records into columns."""

    def __init__(self, context: Context) -> None:
        self._notes = context.notes
        self._keys: dict[str, None] = {}

    def batches(self, records: list[dict[str, Any]], places: Sequence[int]) -> Iterator[RawRows]:
        if not {"_type", "class"}.isdisjoint(chain.from_iterable(records)):
            is_report = list(map(_is_report, records))
            what = "messages of OwnTracks or gpsd that are no fix"
            self._notes.leave_out_rows("empty", what, ~np.array(is_report), np.array(places))
            records = list(compress(records, is_report))
            places = list(compress(places, is_report))
        if dict in map(type, chain.from_iterable(map(dict.values, records))):
            records = [flattened(record) for record in records]
        keys = self._notes.supply.carried_over(self._keys) | dict.fromkeys(chain.from_iterable(records))
        if len(keys) > _MOST_KEYS:
            cause = f"has more than {_MOST_KEYS:,} different keys. Write one object per report."
            self._notes.supply.refuse(self._notes.error(cause))
            if len(records) == 1:
                self._notes.leave_out("damaged", f"lines with more than {_MOST_KEYS:,} keys", places[0])
            else:
                for record, place in zip(records, places, strict=True):
                    yield from self.batches([record], [place])
            return
        self._keys = keys
        names = tuple(key.encode(errors="replace").decode() for key in keys)  # JSON allows half a surrogate
        size = _BATCH_CELLS // max(len(keys), 1)
        for first in range(0, max(len(records), 1), size):
            part = records[first : first + size]
            columns = [cells.from_values([record.get(key) for record in part]) for key in keys]
            yield RawRows(names, columns, np.array(places[first : first + size], np.int64))
