"""deploy/compose.mqtt.yml, and the history on the monitor's volume."""

import itertools
from datetime import datetime

import pytest
from outages import play
from pyproj import Geod

pytestmark = [pytest.mark.docker, pytest.mark.timeout(600)]

GEOD = Geod(ellps="WGS84")
SHIPS = 4


def position(ship, seconds):
    """Northwards at 10 m/s."""
    return GEOD.fwd(-1.1 + ship / 100, 50.7, 0, 10 * seconds)[:2]


def reports():
    for number in itertools.count():
        ship, seconds = number % SHIPS, number / SHIPS
        lon, lat = position(ship, seconds)
        yield seconds, f"fleet/{ship}", {"lat": lat, "lon": lon, "speed_kmh": 36, "course": 0}


def test_a_fleet_is_tracked_through_the_death_of_each_part(stack, tmp_path):
    after = play(stack, tmp_path, reports(), "--scale=worker=2")
    counts = dict(after.observations)
    read = counts.pop("read")
    assert sum(counts.values()) == read
    # A broker that is killed loses what it had acknowledged and not yet passed on.
    assert read - counts.get("duplicate", 0) == pytest.approx(after.sent, abs=2 * SHIPS)
    assert counts["used"] > 0.8 * after.sent

    keys = [(row["run"], row["step"], row["id"]) for row in after.history]
    assert keys == sorted(set(keys))
    assert len({run for run, _, _ in keys}) == 1
    assert keys[0][1] <= 3, "what the killed monitor wrote is gone"
    for row in after.history:
        true = position(int(row["id"]), datetime.fromisoformat(row["time"]).timestamp() - after.began)
        assert GEOD.inv(row["lon"], row["lat"], *true)[2] < 20, row
    assert max(row["silent_for"] for row in after.history) >= 1
    assert {topic for topic, _ in after.heard} == {f"tracks/{ship}" for ship in range(SHIPS)}
