"""JSON Lines, and JSON documents that hold a list of objects or GeoJSON points."""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, BinaryIO

import msgspec
import numpy as np

from codedtrack.common.io.readers import cells
from codedtrack.common.io.readers.cells import BATCH_ROWS, RawRows
from codedtrack.common.io.readers.formats import Context, lines
from codedtrack.common.io.readers.notes import NoRows, quoted

MAX_DOCUMENT_BYTES = 256 * 2**20
_MOST_KEYS = 5_000
_BATCH_CELLS = 2_000_000
_DEEPEST = 4


def read_lines(blocks: Iterator[bytes], context: Context) -> Iterator[RawRows]:
    batcher, first = Batcher(context), 1
    for block in blocks:
        texts = block.removesuffix(b"\n").split(b"\n")
        records, places = [], []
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


def read_document(file: BinaryIO, context: Context) -> Iterator[RawRows]:
    notes = context.notes
    pieces = []
    for piece in lines.texts(file, context.settings.encoding, notes):
        pieces.append(piece)
        if sum(map(len, pieces)) > MAX_DOCUMENT_BYTES:
            size = MAX_DOCUMENT_BYTES // 2**20
            raise notes.error(f"is one JSON document of over {size} MiB. Save it as JSON Lines.")
    text = re.sub(r"\A\s*```\w*|(?m:^//.*)", "", "".join(pieces)).rstrip().removesuffix("```")
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise notes.error(f"is not valid JSON: {error.msg}", error.lineno) from None
    except (ValueError, RecursionError):
        raise notes.error("is not valid JSON: it nests too deeply or has an endless number") from None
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
        yield from batcher.batches(part, range(first + 1, first + 1 + len(part)))


def flattened(record: dict[str, Any], depth: int = 0) -> dict[str, Any]:
    """{"position": {"lat": 1}} as {"position.lat": 1}, and a GeoJSON point as its properties, lon and lat."""
    geometry, properties = record.get("geometry"), record.get("properties")
    if record.get("type") == "Feature" and isinstance(properties, dict):
        point = (
            geometry.get("coordinates")
            if isinstance(geometry, dict) and geometry.get("type") == "Point"
            else None
        )
        record = properties | (
            dict(zip(("lon", "lat"), point, strict=False)) if isinstance(point, list) else {}
        )
    flat = {}
    for key, value in record.items():
        if isinstance(value, dict) and depth < _DEEPEST:
            flat.update({f"{key}.{inner}": item for inner, item in flattened(value, depth + 1).items()})
        else:
            flat[key] = value
    return flat


class Batcher:
    """A file's keys add up, so that a stretch of lines without a key is a stretch of empty cells."""

    def __init__(self, context: Context) -> None:
        self._notes = context.notes
        self._keys: dict[str, None] = {}

    def batches(self, records: list[dict[str, Any]], places: Sequence[int]) -> Iterator[RawRows]:
        if dict in map(type, chain.from_iterable(map(dict.values, records))):
            records = [flattened(record) for record in records]
        keys = ({} if self._notes.live else self._keys) | dict.fromkeys(chain.from_iterable(records))
        if len(keys) > _MOST_KEYS:
            if not self._notes.live:
                raise self._notes.error(
                    f"has more than {_MOST_KEYS:,} different keys. Write one object per report."
                )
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
