"""A misreading gets one doubt, whose advice mends it. A sound log gets none."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from codedtrack.common.errors import InputError

SECONDS = np.arange(60.0)
NOISE = np.random.default_rng(0).normal(0, 0.3, (2, 60))
X, Y = 6 * SECONDS + NOISE[0], 8 * SECONDS + NOISE[1]
COURSE = np.degrees(np.arctan2(6, 8))
LAT = 47.3 + Y / 111_200
LON = 109.2 + X / 111_200 / np.cos(np.radians(47.3))
PLANE = {"time": SECONDS, "x": X, "y": Y}
GLOBE = {"time": SECONDS, "lat": LAT, "lon": LON}
MOVING = {"vx": 6, "vy": 8}

MISREAD = {
    "milliseconds": GLOBE | {"time": 1e3 * SECONDS},
    "microseconds since boot": GLOBE | {"time": 1.5e9 + 1e6 * SECONDS},
    "nanoseconds since boot": PLANE | {"time": 3e12 + 1e9 * SECONDS},
    "minutes": PLANE | MOVING | {"time": SECONDS / 60},
    "frames": PLANE | MOVING | {"time": 25 * SECONDS},
    "feet": PLANE | MOVING | {"x": X / 0.3048, "y": Y / 0.3048},
    "degrees in x and y": {"time": SECONDS, "X (map)": LON, "Y (map)": LAT},
    "latitude in x": {"time": SECONDS, "x": LAT, "y": LON},
    "swapped": GLOBE | {"lat": LON, "lon": LAT},
    "degrees and minutes": GLOBE
    | {"lat": LAT // 1 * 100 + LAT % 1 * 60, "lon": LON // 1 * 100 + LON % 1 * 60},
    "radians": GLOBE | {"lat": np.radians(LAT), "lon": np.radians(LON)},
    "metres in lat and lon": GLOBE | {"lat": 5.24e6 + Y, "lon": 5e5 + X},
    "km/h as m/s": GLOBE | {"speed (m/s)": 36, "course": COURSE},
    "a course in radians": GLOBE | {"speed (m/s)": 10, "course": np.radians(COURSE)},
    "two vehicles": PLANE | {"x": X + SECONDS % 2 * 300, "Wagen": ["a", "b"] * 30},
}


def messages(read, text, caplog, **flags):
    caplog.clear()
    try:
        read(text, **flags)
    except InputError as error:
        return [str(error)]
    return [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize("case", MISREAD)
def test_following_the_first_advice_gives_ten_metres_a_second(either, caplog, case):
    text = pd.DataFrame(MISREAD[case]).to_csv(index=False)
    advice = next(message for message in messages(either, text, caplog) if " --" in message)
    flag, value = shlex.split(re.search(r"--\S+ ('[^']*'|\S*\w)", advice)[0])
    flags = {flag[2:].replace("-", "_"): value}
    assert [message for message in messages(either, text, caplog, **flags) if " --" in message] == []
    log = either(text, **flags)
    moved = (log.values[-2, :2] - log.values[0, :2]) * ([75_400, 111_200] if log.geodetic else 1)
    assert_allclose(moved / (log.time[-2] - log.time[0]), [6, 8], rtol=0.02)
    assert np.isnan(log.values[0, 2]) or np.allclose(log.values[0, 2:], [6, 8])


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (GLOBE | {"time": pd.date_range("2025-01-01", periods=60, freq="30D")}, "every 30 days"),
        (GLOBE | {"id": ["a", "b"] * 30, "lat": [47, 48] * 30, "lon": 9}, "no vehicle ever moves"),
        (GLOBE | {"id": "a", "time": SECONDS // 30, "gps_date_time": 0}, "in many places at one time"),
        (PLANE | {"x": 1000 * X, "y": 1000 * Y}, "--length-unit"),
    ],
)
def test_other_doubts(read, table, words):
    (understood,) = read(pd.DataFrame(table)).understood.values()
    assert [words in doubt for doubt in understood["doubts"]] == [True]


WALK = np.cumsum(np.random.default_rng(1).normal(0, 3, (2, 60)), axis=1)
SOUND = {
    "parked": GLOBE | {"time": 60 * SECONDS, "lat": 47.3 + NOISE[0] / 1e4, "lon": 9 + NOISE[1] / 1e4},
    "a robot at 100 Hz": {"time": SECONDS / 100, "x": 3 + SECONDS / 1000, "y": 2},
    "noisy at 100 Hz": PLANE | MOVING | {"time": SECONDS / 100, "x": 20 * NOISE[0], "y": 20 * NOISE[1]},
    "a bus every ten minutes": PLANE
    | MOVING
    | {"time": 600 * SECONDS, "x": 500 * WALK[0], "y": 500 * WALK[1]},
    "an animal every six hours": PLANE
    | {"time": 1.7e9 + 21600 * SECONDS, "x": 99 * WALK[0], "y": 99 * WALK[1]},
    "circling": {"time": SECONDS, "x": 30 * np.sin(SECONDS / 3), "y": 30 * np.cos(SECONDS / 3)}
    | {"vx": 10 * np.cos(SECONDS / 3), "vy": -10 * np.sin(SECONDS / 3)},
    "circling, with noise": {"time": SECONDS, "x": 90 * np.sin(SECONDS / 9) + 9 * NOISE[0]}
    | {"y": 90 * np.cos(SECONDS / 9), "vx": 10 * np.cos(SECONDS / 9), "vy": -10 * np.sin(SECONDS / 9)},
    "an airliner": GLOBE | {"lat": 47 + SECONDS / 400, "phase": ["climb"] * 30 + ["cruise"] * 30},
}


@pytest.mark.parametrize("case", SOUND)
def test_sound_logs_get_no_warning(either, caplog, case):
    assert messages(either, pd.DataFrame(SOUND[case]).to_csv(index=False), caplog) == []
