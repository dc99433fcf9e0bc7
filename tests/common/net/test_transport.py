"""Queues and keys, on loopback. tests/system/test_live.py tries keys on whole clusters."""

import time
from dataclasses import replace

import pytest
import zmq
from support import wait_for
from zmq.utils.monitor import recv_monitor_message

from codedtrack.common import wire
from codedtrack.common.errors import InputError
from codedtrack.common.net import keys, line, transport
from codedtrack.common.net.messages import Hello
from codedtrack.common.net.outbox import _PROMPT
from codedtrack.common.net.transport import Transport
from codedtrack.common.options import Network
from codedtrack.local.cluster import reserve_ports

LINKS = ["OBSERVATIONS", "HELLOS", "TASKS", "BROADCAST", "RESULTS", "PLANS"]
ADMITTED = ["observer", "worker", "encoder", "encoder worker subscriber", "worker", "encoder"]


@pytest.fixture
def network():
    found, claim = reserve_ports()
    with claim:
        yield found


def test_a_queue_keeps_the_newest_for_an_absent_peer_and_counts_the_rest(network, monkeypatch):
    monkeypatch.setattr("codedtrack.common.net.outbox._OUTBOX_MESSAGES", 3)
    with Transport(network, "worker") as worker, Transport(network, "encoder") as encoder:
        outbox, heard = worker.push(transport.HELLOS), []
        for name in "abcde":
            worker.post(outbox, Hello(name))
        assert worker.dropped == {"unsent": 2}
        inbox = encoder.listen(transport.HELLOS, Hello)
        wait_for(
            lambda: outbox.flush() or heard.extend(m.worker for m, _ in inbox.drain()) or len(heard) == 3
        )
        assert heard == list("cde")


def test_a_replay_runs_only_a_few_messages_ahead_of_an_encoder_that_is_not_reading(network):
    frame = bytes(8 * 2**20)  # More than the kernel buffers.
    with (
        Transport(network, "encoder", replay=True) as encoder,
        Transport(network, "observer", replay=True) as observer,
    ):
        inbox, outbox = encoder.listen(transport.OBSERVATIONS), observer.push(transport.OBSERVATIONS)
        assert outbox.socket.poll(60_000, zmq.POLLOUT)
        taken = sum(bool(outbox.socket.poll(20, zmq.POLLOUT)) and outbox.offer(frame) for _ in range(30))
        assert inbox.socket.poll(60_000)
        assert 1 <= taken <= 12


def test_what_is_queued_when_a_peer_is_given_up_is_counted(network):
    with Transport(network, "worker") as worker:
        worker.post(outbox := worker.push(transport.HELLOS), Hello("a"))
        outbox.close()
        assert worker.dropped == {"unsent": 1}


@pytest.mark.parametrize(("name", "admitted"), [*zip(LINKS, ADMITTED, strict=True)])
def test_each_link_admits_only_its_own_roles(network, tmp_path, name, admitted):
    keys.make(ours := tmp_path / "ours")
    keys.make(foreign := tmp_path / "foreign")
    link, network = getattr(transport, name), replace(network, keys=str(ours))
    (foreign / f"{link.server}.key").write_bytes((ours / f"{link.server}.key").read_bytes())
    clients = [(role, network, role in admitted.split()) for role in keys.ROLES]
    clients.append((link.clients[0], replace(network, keys=str(foreign)), False))
    with Transport(network, link.server) as server:
        inbox = server.listen(link, Hello)
        port = int(inbox.socket.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2])
        for role, settings, welcome in clients:
            with Transport(settings, role) as client:
                outbox = client.push(link, ("127.0.0.1", port))
                events = outbox.socket.get_monitor_socket()
                outbox.socket.disconnect(endpoint := f"tcp://127.0.0.1:{port}")
                outbox.socket.connect(endpoint)  # Again, now that the handshake is watched.
                outbox.send(wire.pack(Hello(role)))
                if welcome:
                    heard = wait_for(lambda outbox=outbox: outbox.flush() or list(inbox.drain()))
                    assert [message.worker for message, _ in heard] == [role]
                else:
                    while recv_monitor_message(events)["event"] != zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                        outbox.flush()
                    assert not list(inbox.drain())
        assert server.dropped["unknown_key"] >= sum(not welcome for *_, welcome in clients)


def test_beyond_loopback_a_bind_needs_keys_or_an_opt_out():
    for settings in ({}, {"bind": "localhost"}, {"bind": "::", "keys": "k"}, {"bind": "*", "insecure": True}):
        transport.guard_bind(Network(**settings))
    for host in ("0.0.0.0", "*", "eth0", "127.example"):
        with pytest.raises(InputError, match="--keys"):
            transport.guard_bind(Network(bind=host))


@pytest.mark.parametrize(
    ("contents", "cause"), [(None, "No such file"), (b"short", "is not a key"), (b"0" * 40, "not a pair")]
)
def test_a_bad_key_file_is_named(tmp_path, contents, cause):
    keys.make(tmp_path)
    path = tmp_path / "worker.secret"
    path.unlink() if contents is None else path.write_bytes(contents)
    with pytest.raises(InputError, match=f"worker.secret.*{cause}"):
        keys.Keys(str(tmp_path), "worker")


def delivered(outbox, inbox, heard, count):
    """Wait until so many workers' names have been heard."""
    wait_for(
        lambda: outbox.flush() or heard.extend(m.worker for m, _ in inbox.drain()) or len(heard) >= count
    )
    return heard


@pytest.mark.parametrize("keyless", ["monitor", "worker"])
def test_a_link_recovers_from_failed_handshakes_and_says_why_they_fail(
    network, tmp_path, monkeypatch, caplog, keyless
):
    monkeypatch.setattr(line, "_LOOK_EVERY", 0.05)
    keys.make(tmp_path)
    keyed = replace(network, keys=str(tmp_path))
    right, wrong = (keyed, network) if keyless == "monitor" else (network, keyed)
    with Transport(right, "worker") as worker:
        with Transport(wrong, "monitor") as monitor:
            inbox = monitor.listen(transport.RESULTS, Hello)
            worker.post(outbox := worker.push(transport.RESULTS), Hello("a"))
            wait_for(lambda: outbox.flush() or "the same --keys" in caplog.text)
            assert not list(inbox.drain())
        with Transport(right, "monitor") as monitor:
            assert delivered(outbox, monitor.listen(transport.RESULTS, Hello), [], 1) == ["a"]


def test_a_peer_that_stops_reading_is_not_taken_for_one_that_is_cut_off(network, monkeypatch):
    monkeypatch.setattr(transport, "is_loopback", lambda host: False)  # For the options of a real network.
    monkeypatch.setattr(transport, "_GIVE_UP", 100)
    monkeypatch.setattr(line, "_UNANSWERED", 100)
    monkeypatch.setattr(line, "_LOOK_EVERY", 0.05)
    network, names = replace(network, insecure=True), [str(number) for number in range(400)]
    with Transport(network, "worker") as worker, Transport(network, "monitor") as monitor:
        inbox, outbox = monitor.listen(transport.RESULTS, Hello), worker.push(transport.RESULTS)
        for name in names:
            worker.post(outbox, Hello(name, address="x" * 100_000))
        pause = time.monotonic() + 1.5
        wait_for(lambda: outbox.flush() or time.monotonic() > pause)
        assert outbox.waiting
        assert delivered(outbox, inbox, [], len(names)) == names
        assert not worker.dropped


def test_what_may_have_died_with_a_peer_is_sent_again_with_its_delay(network):
    def delayed(frame, seconds):
        return wire.pack(Hello(wire.unpack(frame).worker + " late"))

    with Transport(network, "worker") as worker:
        outbox = worker.push(transport.RESULTS, delayed=delayed)
        with Transport(network, "monitor") as monitor:
            inbox = monitor.listen(transport.RESULTS, Hello)
            assert outbox.socket.poll(60_000, zmq.POLLOUT)
            worker.post(outbox, Hello("a"))
            delivered(outbox, inbox, [], 1)
        wait_for(lambda: outbox.flush() or outbox.waiting)
        worker.post(outbox, Hello("b"))
        time.sleep(_PROMPT)
        with Transport(network, "monitor") as monitor:
            assert delivered(outbox, monitor.listen(transport.RESULTS, Hello), [], 2) == ["a late", "b late"]
