"""The source and the sink, against a real Mosquitto."""

import socket
import subprocess
import threading
from contextlib import closing, contextmanager

import pytest
from brokers import Mosquitto, device
from estimates import live
from support import wait_for

from codedtrack.common.errors import InputError
from codedtrack.common.io.mqtt.address import PASSWORD, USERNAME, BrokerAccess, BrokerAddress
from codedtrack.common.io.mqtt.payloads import PayloadReader
from codedtrack.common.io.mqtt.publishing import BrokerSink
from codedtrack.common.io.mqtt.source import BrokerSource
from codedtrack.common.io.readers import InputSettings
from codedtrack.common.io.sinks.archive import Archive, Outlet


@contextmanager
def subscribed(url, **access):
    address = BrokerAddress.to_read(f"{url}/fleet/+")
    reader = PayloadReader(address, InputSettings())
    with closing(BrokerSource(address, BrokerAccess(**access), reader)) as source:
        wait_for(source.is_ready)
        yield source


def until(source, last):
    """The x of each row, up to this one."""
    found = []
    for rows in source:
        found += rows.values[:, 0].tolist()
        if last in found:
            return found


def publishing(url, **access):
    sink = BrokerSink(BrokerAddress.to_publish(f"{url}/tracks/"), BrokerAccess(**access))
    return sink, closing(Archive([Outlet(url, "estimates", sink, batch_size=1)]))


def fix(x):
    return {"x": x, "y": 0}


def test_both_ends_come_back_after_the_broker_is_killed(tmp_path, caplog):
    with Mosquitto(tmp_path) as broker, subscribed(broker.url) as source:
        sink, outputs = publishing(broker.url)
        with outputs as archive:
            with device(broker.port) as phone:
                phone.publish("fleet/van", fix(1))
                assert until(source, 1) == [1]
            assert sink.connection.is_up.wait(60)
            broker.kill()
            wait_for(lambda: caplog.text.count("lost the broker") == 2)
            for step in range(3):
                archive.write(live(step))
            source._is_subscribed = False
            broker.start()
            wait_for(source.is_ready)
            with device(broker.port) as phone:
                phone.publish("fleet/van", fix(2))
                assert until(source, 2) == [2]
    assert (archive.unstored, sink.undelivered) == ({}, 0)


def test_a_named_observer_gets_what_was_published_while_it_was_down(tmp_path):
    with Mosquitto(tmp_path) as broker, device(broker.port) as phone:
        with subscribed(broker.url, mqtt_client_id="depot"):
            pass
        for x in range(5):
            phone.publish("fleet/van", fix(x)).wait_for_publish(60)
        with subscribed(broker.url, mqtt_client_id="depot") as source:
            assert until(source, 4) == [0, 1, 2, 3, 4]


def test_what_an_observer_is_too_slow_for_is_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(BrokerSource, "most_bytes", 3_000)
    with Mosquitto(tmp_path) as broker, device(broker.port) as phone:
        phone.publish("fleet/old", fix(-1), retain=True).wait_for_publish(60)
        with subscribed(broker.url) as source:
            for x in range(100):
                phone.publish("fleet/van", fix(x))
            wait_for(lambda: source._overflow > 50)
            assert len(until(source, 99)) + source.counts["overflow"] == 101


def test_estimates_and_warnings_are_published_whatever_the_ids(tmp_path):
    with Mosquitto(tmp_path) as broker, device(broker.port, "tracks/#") as listener:
        with publishing(broker.url)[1] as archive:
            archive.write(live(3, ["a/+#\n", "warnings", "Zoë"]))
        wait_for(lambda: len(listener.heard) == 4)
    heard = dict(listener.heard)
    assert list(heard) == [
        f"tracks/{end}" for end in ("a%2F%2B%23%0A", "warnings", "Zoë", "warnings/a%2F%2B%23%0A/Zoë")
    ]
    key = {"run": "run", "step": 3, "time": "2023-11-14T22:13:23Z"}
    row = dict.fromkeys(("x", "y", "vx", "vy"), 3) | {"id": "Zoë", "sigma_x": 1, "sigma_y": 1}
    assert heard["tracks/Zoë"] == key | row | {"status": "complete", "lat": 50, "lon": -1, "silent_for": 0}
    numbers = dict.fromkeys(("time_to_closest", "distance", "probability"), 3)
    assert listener.heard[-1][1] == key | {"first": "a/+#\n", "second": "Zoë"} | numbers


def test_credentials_and_permissions(tmp_path, monkeypatch, caplog):
    subprocess.run(["mosquitto_passwd", "-c", "-b", tmp_path / "passwords", "ann", "s3:cret "], check=True)
    (tmp_path / "acl").write_text("user ann\ntopic read fleet/#\n")
    (login := tmp_path / "login").write_text("ann:s3:cret \n")
    with Mosquitto(tmp_path, f"password_file {tmp_path}/passwords", f"acl_file {tmp_path}/acl") as broker:
        monkeypatch.setenv(USERNAME, "ann")
        monkeypatch.setenv(PASSWORD, "s3:cret ")
        sink, outputs = publishing(broker.url)
        with outputs as archive:
            archive.write(live(0))
        assert sink.undelivered == 3
        assert "Not authorized" in caplog.text
        monkeypatch.setenv(PASSWORD, "wrong")
        with pytest.raises(InputError, match=f"refused the credentials.*{PASSWORD}"), subscribed(broker.url):
            pass
        with subscribed(broker.url, mqtt_credentials=str(login)) as source:
            assert source.is_ready()
    assert "cret" not in caplog.text


def test_tls_checks_the_brokers_certificate_and_shows_its_own(tmp_path):
    certificate, key = str(tmp_path / "certificate.pem"), str(tmp_path / "key.pem")
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=broker"
    options = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", certificate, "-keyout", key]
    subprocess.run([*request.split(), *options], check=True, capture_output=True)
    files = (f"cafile {certificate}", f"certfile {certificate}", f"keyfile {key}")
    access = {"mqtt_ca": certificate, "mqtt_certificate": certificate, "mqtt_key": key}
    with Mosquitto(tmp_path, *files, "require_certificate true", "allow_anonymous true") as broker:
        url = f"mqtts://127.0.0.1:{broker.port}"
        with subscribed(url, **access) as source:
            assert source.is_ready()
        for wrong, given in ((url, {}), (url.replace("127.0.0.1", "localhost"), access)):
            with pytest.raises(InputError, match="certificate is not trusted"), subscribed(wrong, **given):
                pass
        with pytest.raises(InputError, match="Write mqtts://"), subscribed(broker.url, **access):
            pass


def test_a_broker_without_version_5_gets_3_1_1(tmp_path):
    """Mosquitto cannot be made to refuse 5, so this stands in for an older broker."""

    def serve():
        for answer in (b"\x20\x02\x00\x01", b"\x20\x02\x00\x00"):
            with server.accept()[0] as connection:
                versions.append(connection.recv(999)[8])
                connection.sendall(answer)
                if request := connection.recv(999).removeprefix(b"\xe0\x00"):
                    connection.sendall(b"\x90\x03" + request[2:4] + b"\x80")
                    connection.recv(999)

    versions = []
    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        url = f"mqtt://127.0.0.1:{server.getsockname()[1]}"
        with pytest.raises(InputError, match=r"refused the subscription to fleet/\+"), subscribed(url):
            pass
    assert versions == [5, 4]
