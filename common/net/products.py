"""A quick way to open the commonest message: a result that holds one matrix and nothing more.

The coded gain's monitor opens one per worker and step. What this declines, `wire` reads or refuses.
"""

from typing import Annotated, Literal

import msgspec
import numpy as np

from codedtrack.common.arrays import no_ints
from codedtrack.common.limits import MAX_MESSAGE_BYTES
from codedtrack.common.net.messages import MAX_NAME, MAX_STEP, Result

_Size = Annotated[int, msgspec.Meta(ge=0, le=MAX_MESSAGE_BYTES)]
_Nothing = Annotated[bytes, msgspec.Meta(max_length=0)]


class _Array(msgspec.Struct, forbid_unknown_fields=True, rename={"kind": "$"}):
    kind: Literal["array"]


class _Matrix(_Array):
    dtype: Literal["<f8"]
    shape: tuple[_Size, _Size]
    data: bytes


class _NoRows(_Array):
    dtype: Literal["<i8"]
    shape: tuple[Literal[0]]
    data: _Nothing


class _NoCounts(msgspec.Struct, forbid_unknown_fields=True):
    pass


class _Fields(msgspec.Struct, forbid_unknown_fields=True):
    run: str
    epoch: int
    step: Annotated[int, msgspec.Meta(ge=0, le=MAX_STEP)]
    job: int
    share: int
    worker: Annotated[str, msgspec.Meta(max_length=MAX_NAME)]
    payload: _Matrix
    tally: _NoCounts
    rejected: _NoRows
    error: None


_DECODER = msgspec.msgpack.Decoder(tuple[Literal["result"], Literal[1], _Fields])
_NO_ROWS = no_ints()


def unpack(data: bytes | memoryview) -> Result | None:
    """As `wire.unpack`, or None if the message has any other form."""
    try:
        got = _DECODER.decode(data)[2]
    except (msgspec.DecodeError, UnicodeError):
        return None
    rows, columns = got.payload.shape
    if 8 * rows * columns != len(got.payload.data):
        return None
    matrix = np.ndarray((rows, columns), np.float64, got.payload.data)
    return Result(got.run, got.epoch, got.step, got.job, got.share, got.worker, matrix, {}, _NO_ROWS)
