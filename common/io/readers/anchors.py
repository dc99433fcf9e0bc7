"""The file of --anchors, in any format that a log may have."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from codedtrack.common.anchors import Anchors
from codedtrack.common.errors import InputError
from codedtrack.common.io.readers import columns
from codedtrack.common.io.readers.fleet import FleetConverter
from codedtrack.common.io.readers.formats import Context
from codedtrack.common.io.readers.notes import Notes, log
from codedtrack.common.io.readers.settings import InputSettings
from codedtrack.common.io.readers.sources import list_sources
from codedtrack.common.limits import MAX_ANCHORS
from codedtrack.common.rows import Rows

_NEEDS = "Anchors need an id, and x and y or lat and lon; z is optional."
_OTHER_IDS = ("name", "anchor", "anchorid", "target", "landmark", "beacon")


def _rows(given: Any, settings: InputSettings, folder: Path) -> tuple[Rows, Notes]:
    (source,) = list_sources([given], folder, settings)
    name = source.name if isinstance(source.content, Path) else "anchors"
    context = Context(settings, Notes(name, quiet=True), None, "", True)
    # As for a pipe, whose rows need no time.
    notes = Notes(name, live=True, quiet=True)
    converter = None
    parts = []
    for batch in source.batches(context):
        if converter is None:
            meanings = {found[0] for column in batch.names if (found := columns.meaning(column))}
            named = [column for column in batch.names if columns.simplified(column) in _OTHER_IDS]
            if not (("id" in meanings or named) and meanings & {"x", "lat"} and meanings & {"y", "lon"}):
                raise notes.error(f"the columns are {columns.listing(batch.names)}. {_NEEDS}")
            chosen = "time=" if "id" in meanings else f"time=,id={named[0]}"
            converter = FleetConverter(replace(settings, columns=chosen), notes, "")
        parts.append(converter.convert(batch))
        if sum(map(len, parts)) > MAX_ANCHORS:
            raise notes.error(f"has more than {MAX_ANCHORS:,} anchors, which is the limit")
    # One anchor silently missing would become a vehicle.
    if faults := [*context.notes.faults(), *notes.faults()]:
        raise notes.error(f"has {'; '.join(faults)}. {_NEEDS}")
    if not sum(map(len, parts)):
        raise notes.error(f"has no rows. {_NEEDS}")
    return Rows.join(parts), notes


def read_anchors(given: Any, reading: InputSettings) -> Anchors:
    """`given` is a path or a table. Of the flags for reading logs, those that name a unit apply."""
    settings = InputSettings(length_unit=reading.length_unit, coordinates=reading.coordinates)
    try:
        with tempfile.TemporaryDirectory(prefix="codedtrack-") as folder:
            rows, notes = _rows(given, settings, Path(folder))
    except InputError as error:
        raise InputError(f"--anchors {error}") from None
    places = np.column_stack([rows.values[:, :2], rows.sensed_columns(1)])
    first = np.unique(rows.reporter, return_index=True)[1]
    usual = places[first][rows.reporter]
    for wrong, cause in (
        (~(np.abs(places[:, :2]) < 1e12).all(axis=1), "lacks a coordinate"),
        (((places != usual) & ~(np.isnan(places) & np.isnan(usual))).any(axis=1), "has two different places"),
    ):
        if wrong.any():
            raise InputError(f"--anchors {notes.name}: {str(rows.ids[rows.reporter[wrong][0]])!r} {cause}")
    if 0 < np.isnan(places[:, 2]).sum() < len(places):
        log.warning("--anchors %s: some have no z, so ranges to those count as level", notes.name)
    return Anchors(rows.ids, places[first], rows.geodetic)
