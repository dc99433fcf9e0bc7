"""Public logs that are not part of the repository, read with no flag."""

import pytest


@pytest.mark.parametrize(
    ("pattern", "rows", "vehicles", "dt", "counts"),
    [
        ("logs/solent-ais/*.csv", 18_620, 91, 10, {"duplicate": 3}),
        ("logs/austin-buses/*.csv", 19_637, 281, 600, {"null_island": 53}),
        ("logs/sumo/*.xml", 943, 26, 1, {}),
        ("logs/limerick-bus/*.gpx", 2_144, 1, 1, {}),
        ("logs/drive-nmea/*.nmea", 1_654, 1, 1, {"damaged": 13}),
        ("logs/drive-nmea/*.gga", 1_748, 1, 1, {"damaged": 1_748}),
        ("cases/platoon/observations.csv", 18_582, 11, 0.1, {"empty": 18}),
    ],
)
def test_public_log(read, shared, pattern, rows, vehicles, dt, counts):
    log = read(*sorted(shared.glob(pattern)))
    assert (log.rows, len(set(log.ids)), log.feed.dt, log.counts) == (rows, vehicles, dt, counts)
