import itertools
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from codedtrack.common import settings
from codedtrack.common.io.readers import InputSettings, Recording, prepare, stream


@dataclass
class Read:
    """A prepared log, with its chunks joined."""

    recording: Recording
    time: list
    ids: list
    targets: list
    values: np.ndarray
    sigmas: np.ndarray

    def __getattr__(self, name):
        return getattr(self.recording, name)

    def assert_same(self, other):
        assert (self.ids, self.targets) == (other.ids, other.targets)
        np.testing.assert_allclose(self.time, other.time, rtol=0, atol=1e-6)
        np.testing.assert_allclose(self.values, other.values, rtol=1e-13)
        np.testing.assert_allclose(self.sigmas, other.sigmas, rtol=1e-13)


def joined(chunks):
    return (
        [time for chunk in chunks for time in chunk.time.tolist()],
        [name for chunk in chunks for name in chunk.ids[chunk.reporter].tolist()],
        [name for chunk in chunks for name in np.append(chunk.ids, "")[chunk.target].tolist()],
        np.concatenate([chunk.values for chunk in chunks] or [[]]),
        np.concatenate([chunk.sigmas for chunk in chunks] or [[]]),
    )


@pytest.fixture
def read(tmp_path, caplog):
    """Prepare logs. Text with a line end, and bytes, are saved to a file first."""
    caplog.set_level("INFO", "codedtrack")
    numbers = itertools.count(1)

    def saved(source):
        if isinstance(source, str) and "\n" in source:
            source = source.encode()
        if not isinstance(source, bytes):
            return source
        path = tmp_path / f"log{next(numbers)}.txt"
        path.write_bytes(source)
        return path

    def run(*sources, dt=None, forget=None, observers=None, **flags):
        sources = [saved(source) for source in sources]
        folder = tmp_path / f"spool{next(numbers)}"
        prepare(
            sources, folder, settings.load(InputSettings, flags), dt=dt, forget=forget, observers=observers
        )
        recording = Recording.open(folder)
        recording.feed.check()
        chunks = list(recording.chunks())
        for chunk in chunks:
            chunk.check()
        return Read(recording, *joined(chunks))

    return run


@pytest.fixture
def live(caplog):
    """Read text from a pipe that gives one line at a time."""
    caplog.set_level("INFO", "codedtrack")

    def run(text, **flags):
        lines = iter(text.encode().splitlines(keepends=True))
        log = stream(
            SimpleNamespace(read1=lambda size: next(lines, b"")), settings.load(InputSettings, flags)
        )
        chunks = list(log)
        facts = SimpleNamespace(counts=log.counts, geodetic=any(chunk.geodetic for chunk in chunks))
        return Read(facts, *joined(chunks))

    return run


@pytest.fixture(params=["read", "live"])
def either(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def sentence():
    def make(body):
        return f"${body}*{np.bitwise_xor.reduce(list(body.encode())):02X}\r\n"

    return make


@pytest.fixture
def shared():
    folder = Path(__file__).resolve().parents[5] / "shared"
    if not (folder / "logs").is_dir():
        pytest.skip("the public logs are not in ../shared")
    return folder
