"""Garmin's FIT files, of which the `record` messages hold the fixes."""

import itertools
import warnings
from collections.abc import Iterator
from typing import BinaryIO

import fitdecode

from codedtrack.common.io.readers import cells
from codedtrack.common.io.readers.cells import BATCH_ROWS, RawRows
from codedtrack.common.io.readers.formats import Context
from codedtrack.common.io.readers.notes import NoRows, Notes

_NAMES = ("time", "lat (semicircles)", "lon (semicircles)", "alt (m)", "accuracy (m)")
_FIELDS = ("timestamp", "position_lat", "position_long", "enhanced_altitude", "gps_accuracy")


def _records(file: BinaryIO, notes: Notes) -> Iterator[tuple[int, list[object]]]:
    number = 0
    reader = fitdecode.FitReader(
        file, check_crc=fitdecode.CrcCheck.RAISE, error_handling=fitdecode.ErrorHandling.IGNORE
    )
    try:
        for frame in reader:
            if frame.frame_type == fitdecode.FIT_FRAME_DATA and frame.name == "record":
                number += 1
                values = [frame.get_value(name, fallback=None) for name in _FIELDS]
                if None in values[1:3]:
                    notes.leave_out("no_fix", "records without a position", number)
                else:
                    yield number, values
    except fitdecode.FitEOFError:
        # A device whose battery ran out leaves its file unfinished.
        notes.leave_out("damaged", "the end of the file, which is cut short", number + 1)
    except fitdecode.FitCRCError:
        notes.warn("fails its checksum, so some of its records may be wrong")
    except (OSError, EOFError):
        raise
    except Exception as error:  # fitdecode lets through whatever damaged bytes make it raise
        if not number:
            raise notes.error(f"is not a readable FIT file: {error}") from None
        notes.leave_out("damaged", "the rest of the file, which cannot be decoded", number + 1)


def read(file: BinaryIO, context: Context) -> Iterator[RawRows]:
    context.notes.unit = "record"
    records = _records(file, context.notes)
    count = 0
    while True:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of fields that we do not read
            part = list(itertools.islice(records, BATCH_ROWS))
        if not part:
            break
        count += len(part)
        yield cells.from_rows(_NAMES, [values for _, values in part], [number for number, _ in part])
    if not count and not context.notes.counts:
        raise NoRows(f"{context.notes.name}: has no record messages, so no positions")
