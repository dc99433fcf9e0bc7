"""Invented data in the layouts of real exports. Every vehicle goes straight at a steady speed.

expected.json gives each file's flags, and then its vehicles, their speed and course and some true fixes, or
else the flag that a message must name.
"""

import json
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import codedtrack
from codedtrack.common.errors import InputError

FOLDER = Path(__file__).with_name("awkward")
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
# Its times are a day in any zone.
NOTHING_GIVES_IT_AWAY = ("autumn-second-only.csv", "spring-nonexistent.csv")


def track(name, flags):
    options = {flag[2:].replace("-", "_"): value for flag, value in zip(flags[::2], flags[1::2], strict=True)}
    return codedtrack.track(FOLDER / name, scheme="central", **options)


def said(name, flags, caplog):
    try:
        track(name, flags)
    except InputError as error:
        return f"{caplog.text} {error}"
    return caplog.text


@pytest.mark.parametrize("name", [name for name, case in EXPECTED.items() if "fixes" in case])
def test_the_tracks_are_right(name, caplog):
    case = EXPECTED[name]
    result = track(name, case["flags"])
    rows = result.to_pandas()
    assert rows.id.nunique() == case["vehicles"]
    assert len(rows) <= case.get("most_rows", np.inf)
    assert not result.summary["observations"].get("rejected")
    assert not any("doubts" in source for source in result.summary["input"].values())
    time = seconds(rows.time)
    for moment, *place in case["fixes"]:
        moment = datetime.fromisoformat(moment).timestamp() if isinstance(moment, str) else moment
        then = rows[np.abs(time - moment) < 1e-3]
        if case.get("metres"):
            errors = np.hypot(then.x - place[0], then.y - place[1])
        else:
            errors = 111_200 * np.hypot(
                then.lat - place[0], (then.lon - place[1]) * np.cos(np.radians(place[0]))
            )
        assert errors.min() < 1.5, (moment, place)
    last = rows.groupby("id").last()
    if case["speed"]:
        np.testing.assert_allclose(np.hypot(last.vx, last.vy), case["speed"], rtol=0.1)
    if "course" in case:
        np.testing.assert_allclose(np.degrees(np.arctan2(last.vx, last.vy)) % 360, case["course"], atol=1)


def seconds(times):
    if times.dtype.kind in "if":  # in the log's own unit
        return times / 10 ** max(len(str(int(times.iloc[0]))) - 10, 0)
    return (pd.to_datetime(times, utc=True) - pd.Timestamp(0, tz="UTC")).dt.total_seconds()


@pytest.mark.parametrize("name", [name for name, case in EXPECTED.items() if "message_names" in case])
def test_an_ambiguous_file_gets_a_message_that_names_the_flag(name, caplog):
    assert EXPECTED[name]["message_names"] in said(name, EXPECTED[name]["flags"], caplog)


@pytest.mark.parametrize(
    "name", [name for name, case in EXPECTED.items() if case["flags"] and name not in NOTHING_GIVES_IT_AWAY]
)
def test_missing_flags_are_named(name, caplog):
    message = said(name, [], caplog)
    assert [flag for flag in EXPECTED[name]["flags"][::2] if flag not in message] == []


def test_a_silent_ship_says_for_how_long():
    rows = track("ship-goes-silent.csv", []).to_pandas()
    assert rows.groupby("id").silent_for.max().to_dict() == {"a1": 0, "b2": 20 * 900}
