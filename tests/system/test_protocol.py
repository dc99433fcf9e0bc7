"""The protocol's pages match the code, their client works, and real processes shrug off bad frames."""

import dataclasses
import random
import re
import subprocess
import sys
from ast import literal_eval

import msgpack
import pytest
import zmq
from support import ROOT, hear

import codedtrack.services.monitor.core  # noqa: F401  With it, every record is registered.
from codedtrack.common import estimate, rows, run, wire
from codedtrack.common.estimate import Health
from codedtrack.common.limits import MAX_OBSERVATION_BYTES
from codedtrack.common.net import messages, transport
from codedtrack.common.net.subscriber import Subscriber

PAGE = (ROOT / "docs/reference/protocol.md").read_text()
INTERNAL = (ROOT / "common/net/README.md").read_text()
# Each record's fields. A client's have a section, with fields before each colon; the rest have one item.
SECTIONS = {
    name: " ".join(re.findall(r"^- (.*?):", text, re.MULTILINE))
    for name, text in re.findall(r"^### `(\w+)`\n(.*?)(?=^#|\Z)", PAGE, re.DOTALL | re.MULTILINE)
} | dict(re.findall(r"^- \*\*`(\w+)`\*\*:(.*(?:\n  .*)*)", INTERNAL, re.MULTILINE))
RECORDS = {name: cls for name, cls in wire._RECORDS.items() if cls.__module__.startswith("codedtrack.")}
PUBLIC = {module.__name__ for module in (estimate, messages, rows, run)}


def test_the_page_has_this_version_and_names_every_record():
    assert PAGE.startswith(f"# Wire protocol, version {wire.PROTOCOL_VERSION}\n")
    assert SECTIONS.keys() == {name for name, cls in RECORDS.items() if cls.__module__ in PUBLIC}
    others = re.findall(r"`(\w+)`", INTERNAL.partition("## Other records")[2])
    assert set(others) == RECORDS.keys() - SECTIONS.keys()


@pytest.mark.parametrize("name", SECTIONS)
def test_the_page_names_every_field_and_marks_the_optional_ones(name):
    required = (dataclasses.MISSING, dataclasses.MISSING)
    fields = [field for field in dataclasses.fields(RECORDS[name]) if field.metadata != wire.LOCAL]
    marks = {field.name: "?" * ((field.default, field.default_factory) != required) for field in fields}
    assert dict(re.findall(r"`(\w+)`(\??)", SECTIONS[name])) == marks


def test_the_client_on_the_page_works_before_and_after_a_flood_of_bad_frames(roles):
    processes = [roles.start(role) for role in ("monitor", "encoder", "worker")]
    (code,) = re.findall(r"^```python\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
    assert re.findall(r"import (\w+)", code) == ["struct", "msgpack", "zmq"]
    code = code.replace("127.0.0.1:5570", roles.network.encoder).replace(
        "127.0.0.1:5572", roles.network.monitor
    )

    def report(name):
        command = [sys.executable, "-c", code.replace("my-car", name)]
        return literal_eval(subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout)

    assert report("my-car") == pytest.approx((12, -3.5, 0, 0), abs=1e-6)

    links = (transport.OBSERVATIONS, transport.HELLOS, transport.RESULTS, transport.PLANS)
    ports = [transport.address(roles.network, link)[1] for link in links]
    ports.append(int(re.search(r"listens on port (\d+)", processes[2].log.read_text())[1]))
    rng, misplaced = random.Random(0), wire.pack(messages.Summary({}))
    with zmq.Context() as context, Subscriber(roles.network, Health) as subscriber:
        sockets = [context.socket(zmq.PUSH) for _ in ports]
        try:
            for socket, port in zip(sockets, ports, strict=True):
                socket.connect(f"tcp://127.0.0.1:{port}")
                for _ in range(97):
                    socket.send(rng.randbytes(rng.randrange(60)))
                socket.send(misplaced)
                socket.send(misplaced[:-1])
                socket.send_multipart([b"two", b"frames"])
                socket.send(msgpack.packb(["hello", 2, {}]))
            sockets[0].send(bytes(MAX_OBSERVATION_BYTES + 1))
            sockets[2].send(wire.pack(messages.Result("another run", 1, 0, 0, 0, "w")))
            counts = {"malformed": 500, "version": 5, "oversize": 1}
            hear(subscriber, lambda now: counts.items() <= now.dropped.items() and "stale" in now.dropped)
        finally:
            context.destroy(linger=0)
    assert report("another") == pytest.approx((12, -3.5, 0, 0), abs=1e-6)
    assert [process.poll() for process in processes] == [None] * 3
