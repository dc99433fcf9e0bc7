"""Telling clocks that are wrong from a fleet that was silent.

The log is cut at its longest silences. The piece with the most reports is right. Another piece is stray
only if it lies at an end of the log, far away, and is made by few vehicles or few reports.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from codedtrack.common.io.readers.spool import REPORTER, TIME, Table
from codedtrack.common.io.readers.survey import CHUNK_ROWS
from codedtrack.common.overlap import ahead

_SILENCE = 60.0
_FAR = 30 * 86400.0
_MOST_CUTS = 64
# Counts of seconds below the first are stopwatches or unset clocks; above the second, dates.
_UNSET, _DATED = 1e8, 3e8


@dataclass(frozen=True)
class _Burst:
    rows: Table
    begin: float
    end: float
    reports: int  # distinct pairs of vehicle and time, so a clock that stands still makes one
    vehicles: int


def without_stray_clocks(table: Table) -> Table:
    edges = [table.first, *_cuts(table), table.stop]
    if len(edges) == 2:
        return table
    pieces = [_piece(replace(table, first=a, stop=b)) for a, b in pairwise(edges)]
    main = max(pieces, key=lambda piece: piece.reports)
    dated = max(pieces, key=lambda piece: piece.reports * (piece.begin > _DATED))
    if main.end < _UNSET and dated.begin > _DATED and 10 * dated.reports > main.reports:
        main = dated
    first = last = main
    at = pieces.index(main)
    for piece in pieces[at + 1 :]:
        if not _is_stray(piece, main, piece.begin - last.end, last.end - first.begin):
            last = piece
    for piece in reversed(pieces[:at]):
        if not _is_stray(piece, main, first.begin - piece.end, last.end - first.begin):
            first = piece
    return replace(table, first=first.rows.first, stop=last.rows.stop)


def _is_stray(piece: _Burst, main: _Burst, distance: float, span: float) -> bool:
    if piece.end < _UNSET and main.begin > _DATED and distance > max(_UNSET, span):
        return True
    few_vehicles = 2 * piece.vehicles <= main.vehicles
    if piece.begin == piece.end == 0 and distance > 10 * span:
        return few_vehicles or len(piece.rows) > 10 * piece.reports
    few_reports = piece.reports <= 2 and main.reports >= 10 * piece.reports
    return distance > max(_FAR, span / 2) and (few_vehicles or few_reports)


def _cuts(table: Table) -> list[int]:
    """The rows that follow the longest silences."""
    rows = np.empty(0, np.int64)
    lengths = np.empty(0)
    previous = table.time(table.first)
    offset = table.first
    for chunk in ahead(table.chunks(CHUNK_ROWS)):
        gaps = np.diff(chunk[:, TIME], prepend=previous)
        long = np.flatnonzero(gaps > _SILENCE)
        rows = np.append(rows, offset + long)
        lengths = np.append(lengths, gaps[long])
        longest = np.argsort(lengths, kind="stable")[-_MOST_CUTS:]
        rows = rows[longest]
        lengths = lengths[longest]
        previous = chunk[-1, TIME]
        offset = offset + len(chunk)
    if not len(rows) or (lengths.max() < _FAR and table.time(table.first) != 0):
        return []
    # Silences far shorter than the longest are the log's own rhythm.
    return sorted(rows[lengths > min(lengths.max() / 10, _FAR)].tolist())


def _piece(rows: Table) -> _Burst:
    reports = 0
    vehicles = np.empty(0)
    for chunk in rows.chunks(CHUNK_ROWS):
        reports += len(np.unique(chunk[:, TIME] + 1j * chunk[:, REPORTER]))
        vehicles = np.union1d(vehicles, chunk[:, REPORTER])
    return _Burst(rows, rows.time(rows.first), rows.time(rows.stop - 1), reports, len(vehicles))
