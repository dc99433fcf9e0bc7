"""Steady gains on disk, one file for each model. docs/reference/formats.md gives the format."""

import logging
import os
import struct
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from codedtrack.common import wire
from codedtrack.common.estimation.steady import FixedSystem, Spreads, SteadyGain

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_MAGIC = b"CODEDGAN"
# Magic, version, CRC-32 of all that follows, the model's SHA-256, and the matrix's rows and columns.
_HEADER = struct.Struct(">8sII32sQQ")


class _OtherVersion(ValueError):
    pass


def default_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "codedtrack"


def path_of(system: FixedSystem, folder: str | None) -> Path:
    return Path(folder or default_folder()).expanduser() / f"{system.digest[:16]}.gain"


def read(path: Path, digest: str) -> SteadyGain:
    """Raises OSError, or ValueError with the cause. The matrix is mapped, not loaded."""
    data = np.memmap(path, np.uint8, "r").view(np.ndarray)
    if len(data) < _HEADER.size or data[: len(_MAGIC)].tobytes() != _MAGIC:
        raise ValueError("it is damaged, or not a gain")
    _, version, crc, model, rows, columns = _HEADER.unpack_from(data.data)
    if version != FORMAT_VERSION:
        raise _OtherVersion(f"it has format version {version}, and this release reads {FORMAT_VERSION}")
    body = data[_HEADER.size :]
    if zlib.crc32(body.data) != crc or model.hex() != digest:
        raise ValueError("it is damaged, or for another model")
    size = 8 * rows * columns
    spreads = wire.loads(body[size:].tobytes())
    if not isinstance(spreads, Spreads) or len(spreads.growth) != rows:
        raise ValueError("it is damaged")
    return SteadyGain(body[:size].view("<f8").reshape(rows, columns), spreads)


def write(path: Path, digest: str, gain: SteadyGain) -> None:
    """Atomically, since several processes may share the folder."""
    matrix = np.ascontiguousarray(gain.matrix, "<f8")
    spreads = wire.dumps(gain.spreads)
    crc = zlib.crc32(spreads, zlib.crc32(matrix.data))
    header = _HEADER.pack(_MAGIC, FORMAT_VERSION, crc, bytes.fromhex(digest), *matrix.shape)
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="draft-", dir=path.parent) as folder:
        with (draft := Path(folder) / path.name).open("wb") as file:
            file.writelines([header, matrix.data, spreads])
        draft.replace(path)


def fetch(system: FixedSystem, folder: str | None, solve: Callable[[], SteadyGain]) -> SteadyGain:
    """The gain from its file, or else solved and written there. A run does not need the file to exist."""
    path = path_of(system, folder)
    try:
        return read(path, system.digest)
    except (FileNotFoundError, NotADirectoryError):
        pass
    except _OtherVersion as error:
        log.warning("%s is left as it is, and the gain computed again, since %s", path, error)
        return solve()
    except (OSError, ValueError) as error:
        log.warning("%s: computing the gain again, since %s", path, error)
    gain = solve()
    try:
        write(path, system.digest, gain)
    except OSError as error:
        log.warning("cannot keep the gain in %s: %s; name a --gain-dir", path.parent, error.strerror)
        return gain
    log.info("kept the steady gain in %s", path)
    return read(path, system.digest)
