import json
import random
from datetime import UTC, datetime
from functools import reduce
from operator import xor
from urllib.parse import unquote

import numpy as np
import pytest

from codedtrack.common.errors import InputError
from codedtrack.common.io.mqtt.address import BrokerAddress, topic_level
from codedtrack.common.io.mqtt.payloads import Delivery, PayloadReader
from codedtrack.common.io.readers import InputSettings
from codedtrack.common.models.linear.file import load_model

NOW = datetime(2025, 6, 17, 23, 59, 58, tzinfo=UTC).timestamp()


def reader(topic="fleet/+", observers=None, **settings):
    return PayloadReader(
        BrokerAddress.to_read(f"mqtt://localhost/{topic}"), InputSettings(**settings), observers
    )


def message(payload, topic="fleet/van", **flags):
    text = payload if isinstance(payload, str) else json.dumps(payload)
    return Delivery(topic, text.encode(), **flags)


def read(source, *deliveries, now=NOW):
    """Each row's vehicle, its time from NOW, and its position."""
    return [
        (
            str(rows.ids[who]),
            round(time - NOW, 3) if np.isfinite(time) else None,
            *values[:2].round(6).tolist(),
        )
        for rows in source.read(deliveries, now)
        for who, time, values in zip(rows.reporter, rows.time.tolist(), rows.values, strict=True)
    ]


def sentence(body):
    return f"${body}*{reduce(xor, body.encode()):02X}\r\n"


def rmc(clock, minutes=30):
    return sentence(f"GPRMC,{clock},A,50{minutes}.0,N,00115.0,W,10.0,90.0,170625,,")


def gga(clock, minutes=30):
    return sentence(f"GPGGA,{clock},50{minutes}.0,N,00115.0,W,1,08,0.9,10.0,M,46.9,M,,")


@pytest.mark.parametrize(
    ("wanted", "topic", "vehicle"),
    [
        ("fleet/+", "fleet/007", "007"),
        ("fleet/+/gps", "fleet/van/gps", "van"),
        ("fleet/#", "fleet/north/van", "north/van"),
        ("fleet/%23", "fleet/van", "van"),
        ("owntracks/+/+", "owntracks/ann/phone", "ann/phone"),
        ("fleet/van", "fleet/van", "van"),
        ("$share/trackers/fleet/+/gps", "fleet/van/gps", "van"),
    ],
)
def test_a_report_without_an_id_takes_it_from_the_topic(wanted, topic, vehicle):
    payloads = ({"x": 1, "y": 2}, {"id": None, "x": 1, "y": 3}, {"vehicle_id": "own", "x": 1, "y": 4})
    rows = read(reader(wanted), *(message(payload, topic) for payload in payloads))
    assert sorted(rows, key=lambda row: row[3]) == [
        (vehicle, None, 1, 2),
        (vehicle, None, 1, 3),
        ("own", None, 1, 4),
    ]


def test_devices_need_not_agree_on_keys_units_or_framing():
    source = reader()
    rows = read(
        source,
        message({"time": NOW, "lat": 50, "lon": 1}, "fleet/a"),
        message({"time": NOW * 1000 + 500, "lat": 50, "lon": 2}, "fleet/b"),
        message({"time": "2025-06-17T23:59:57Z", "lat": 50, "lon": 3}, "fleet/c"),
        message(json.dumps({"ts": NOW, "position": {"latitude": 50, "longitude": 4}}, indent=2), "fleet/d"),
        message([{"time": NOW - ago, "lat": 50, "lon": 5} for ago in (2, 1)], "fleet/e"),
        message('{"lat": 50, "lon": 6}\n{"lat": 50, "lon": 7}\n', "fleet/f"),
    )
    assert sorted((name, lon, time) for name, time, lon, _ in rows) == [
        *[("a", 1, 0), ("b", 2, 0.5), ("c", 3, -1), ("d", 4, 0)],
        *[("e", 5, -2), ("e", 5, -1), ("f", 6, None), ("f", 7, None)],
    ]
    assert source.counts == {}


def test_a_report_without_a_time_that_had_to_wait_keeps_its_arrival():
    deliveries = (message({"x": x, "y": 0}, arrived=NOW - x) for x in (20, 0))
    assert read(reader(), *deliveries) == [("van", -20, 20, 0), ("van", None, 0, 0)]


def test_flags_for_json_do_not_apply_to_nmea_beside_it():
    source = reader(coordinates="e7", columns="lat=a,lon=b")
    rows = read(source, message({"a": 505000000, "b": 10000000}), message(gga("235958") + rmc("235958")))
    assert rows == [("van", None, 1, 50.5), ("van", 0, -1.25, 50.5)]


def test_columns_can_be_named():
    source = reader(columns="id=tag,x=a,y=b")
    assert read(source, message({"tag": "t", "a": 1, "b": 2}), message({"a": 3, "b": 4})) == [
        ("t", None, 1, 2),
        ("van", None, 3, 4),
    ]


def test_owntracks():
    source = reader("owntracks/#")
    fix = {
        "_type": "location",
        "_id": "3f9a",
        "tid": "ne",
        "t": "u",
        "tst": int(NOW),
        "lat": 47.3,
        "lon": 9.2,
    }
    fix |= {"acc": 8, "vel": 36, "cog": 90, "batt": 80}
    deliveries = [
        message(fix, "owntracks/ann/phone"),
        message(fix, "owntracks/bob/phone"),
        message(fix | {"_id": "77c1", "t": "p", "batt": 79}, "owntracks/bob/phone"),
        message({"_type": "lwt", "tst": int(NOW)}, "owntracks/ann/phone"),
        message({"_type": "waypoint", "tst": int(NOW), "lat": 1, "lon": 1}, "owntracks/ann/phone/waypoint"),
    ]
    (rows,) = source.read(deliveries, NOW)
    assert rows.ids[rows.reporter].tolist() == ["ann/phone", "bob/phone"]
    assert (rows.time[0], rows.sigmas[0, 0]) == (NOW, 8)
    assert rows.values[0] == pytest.approx([9.2, 47.3, 10, 0])
    assert source.counts == {"duplicate": 1, "not_a_report": 2}


def test_each_topic_is_a_receiver_of_its_own():
    source = reader()
    parts = [
        message(kind("235957", minutes), f"fleet/{minutes}") for kind in (gga, rmc) for minutes in (15, 30)
    ]
    assert read(source, *parts) == [("15", -1, -1.25, 50.25), ("30", -1, -1.25, 50.5)]
    assert read(source, message(gga("235958") + rmc("235958"), "fleet/30"), parts[1]) == [
        ("30", 0, -1.25, 50.5)
    ]
    assert read(source, now=NOW + 2) == []
    assert source.counts == {"duplicate": 1}


def test_a_lone_sentence_does_not_wait_for_the_next_fix_and_gets_the_nearest_date():
    source = reader()
    assert read(source, message(gga("000001"))) + read(source, now=NOW + 1.5) == [("van", 3, -1.25, 50.5)]
    assert read(source, message(gga("000031")), now=NOW + 33) == [("van", 33, -1.25, 50.5)]


def test_a_retained_message_counts_only_if_it_is_known_to_be_fresh(caplog):
    source = reader()
    payloads = {
        "old": {"time": NOW - 3600, "lat": 1, "lon": 2},
        "fresh": {"time": NOW - 5, "lat": 1, "lon": 2},
        "unknown": {"lat": 1, "lon": 2},
        "ship": rmc("235950"),
        "wreck": rmc("120000"),
    }
    retained = [message(payload, f"fleet/{name}", is_retained=True) for name, payload in payloads.items()]
    assert [row[:2] for row in read(source, *retained)] == [("fresh", -5), ("ship", -8)]
    assert source.counts == {"retained": 3}
    assert "'old'" in caplog.text
    assert read(source, *retained) == []  # as after a reconnection


def test_a_repeat_is_used_once_but_a_parked_vehicle_may_say_the_same_again():
    source = reader()
    stamped, parked = {"time": NOW, "x": 1, "y": 2}, {"x": 1, "y": 2}
    assert len(read(source, message(stamped, number=1), message(stamped, number=2))) == 1
    assert (
        len(read(source, message(parked, number=3), message(parked, number=4), message(parked, number=3)))
        == 3
    )
    assert read(source, message(parked, number=4, is_resent=True)) == []
    assert len(read(source, message(parked, number=5, is_resent=True))) == 1
    assert source.counts == {"duplicate": 2}


def test_bad_messages_are_counted_named_and_spoil_no_other(caplog):
    source = reader()
    own = {"run": "r", "step": 1, "id": "van", "x": 1, "y": 2, "status": "complete"}
    bad = ["", "online", "{", "[1]", '{"x": "far", "y": []}', '{"battery": 3}', "{" + " " * 2**20 + "}", own]
    deliveries = [message(payload, "fleet/bad") for payload in bad]
    deliveries += [Delivery("fleet/bad", b"\xff\x00\xfe"), message({"x": 1, "y": 2}, "fleet/" + "n" * 500)]
    assert read(source, *deliveries, message({"x": 1, "y": 2})) == [("van", None, 1, 2)]
    assert sum(source.counts.values()) == len(deliveries)
    assert "message 2: 'online' on 'fleet/bad'" in caplog.text


def test_every_mangled_report_is_a_row_or_counted(recwarn):
    rng, source, rows = random.Random(0), reader(), 0
    odd = [None, "", "x", -1, 1e308, 2**70, [], {"a": {"b": 1}}, True, "\ud800", "2025-13-01", float("nan")]
    for number in range(300):
        report = {"id": "a", "time": NOW + number, "lat": 50.0, "lon": 1.0, "speed_kmh": 3, "course": 4}
        report |= {key: rng.choice(odd) for key in rng.sample(sorted(report), 2)}
        rows += len(read(source, message(report)))
        assert rows + sum(source.counts.values()) >= number + 1, report
    assert 50 < rows < 250
    assert not [each for each in recwarn if each.category is RuntimeWarning]


def test_a_general_models_messages_are_its_steps(tmp_path):
    observers = [{"name": "gauge", "columns": ["level"], "H": [[1]], "R": 1}]
    (path := tmp_path / "model.json").write_text(
        json.dumps({"F": [[1]], "Q": 1, "x0": [0], "P0": 1, "observers": observers})
    )
    source = reader(observers=load_model(path).observers)
    (rows,) = source.read(
        [message({"level": 9}, is_retained=True), message({"level": 3}), message({"level": 3})], NOW
    )
    assert (rows.time.tolist(), rows.values.tolist()) == ([0, 1], [[3], [3]])


@pytest.mark.parametrize("name", ["a/b", "+", "#", "50%2F", "\0\n\x85", "\uffff", "Zoë 7"])
def test_any_id_is_one_level_of_a_topic_and_can_be_read_back(name):
    level = topic_level(name)
    assert level.isprintable() and not set(level) & set("/+#")
    assert unquote(level) == name


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("mqtt://localhost", "write mqtt://HOST:PORT/FILTER"),
        ("mqtt://localhost:99999/a", "write mqtt://HOST:PORT/FILTER"),
        ("mqtt://local..host/a", "not a host's name"),
        ("mqtt://localhost/a/#/b", "whole level"),
        ("mqtt://localhost/a+", "whole level"),
        ("mqtt://ann:secret@localhost/a", "no credentials"),
        ("mqtt://ann:secret/x@localhost/a", "no credentials"),
    ],
)
def test_a_bad_address_is_explained_without_its_password(url, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        BrokerAddress.to_read(url)
    assert "secret" not in str(refusal.value)


def test_payloads_get_the_readers_care_for_points_hemispheres_void_fixes_and_row_numbers():
    source = reader()
    payloads = (
        {"at": "SRID=4326;POINT (9 47)"},
        {"lat": 31, "ns": "S", "lon": 61, "ew": "W"},
        {"lat": 1, "lon": 2, "valid": False},
        {"id": 7, "user_id": "ann", "lat": 3, "lon": 4},
    )
    rows = read(source, *map(message, payloads))
    assert rows == [("van", None, 9, 47), ("van", None, -61, -31), ("ann", None, 4, 3)]
    assert source.counts == {"no_fix": 1}
