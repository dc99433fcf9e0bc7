"""Columns that look like a height or like odometry, and are not."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import codedtrack


def heights(log):
    return np.concatenate([chunk.sensed[:, 0] for chunk in log.chunks()])


def table(header, *rows):
    return f"time,lat,lon,{header}\n" + "".join(f"{time},50.5,8.5,{row}\n" for time, row in enumerate(rows))


@pytest.mark.parametrize("header", ["x,y,z,altitude", "pos_x,pos_y,pos_z,gps_alt", "x,y,z,gps.ele"])
def test_an_altitude_outranks_the_third_of_unused_axes(read, header):
    log = table(header, "0.1,0.2,9.81,500", "0.1,0.2,9.81,501")
    assert_array_equal(heights(read(log)), [500, 501])
    assert_array_equal(heights(read(log, columns="z=" + header.split(",")[2])), [9.81, 9.81])


def test_the_third_of_unused_axes_is_doubted(read, caplog):
    assert_array_equal(heights(read(table("x,y,z", "1,2,3", "1,2,4"))), [3, 4])
    assert "--columns z=" in caplog.text


@pytest.mark.parametrize(
    ("column", "codes", "is_flat"),
    [
        ("fix", ("3d", "2d"), True),
        ("gps_status", ("3D Fix", "2D Fix"), True),
        ("fix_type", (3, 2), True),
        ("fix_quality", (1, 2), False),  # GGA's differential fix
        ("mode", (3, 2), False),
    ],
)
def test_a_2d_fix_has_a_position_and_no_height(read, column, codes, is_flat):
    text = table(f"alt,{column}", f"500,{codes[0]}", f"0,{codes[1]}")
    log = read(text)
    assert_array_equal(heights(log), [500, np.nan if is_flat else 0])
    assert np.isfinite(log.values[:, :2]).all()
    assert_array_equal(heights(read(text, columns="fix=")), [500, 0])


def test_nmea_is_flat_if_no_constellation_has_a_3d_fix(read, sentence):
    text = "".join(
        sentence(f"GPGGA,12000{second},4807.038,N,01131.000,E,1,04,0.9,545,M,46.9,M,,")
        + "".join(sentence(f"GNGSA,A,{kind},04,05,09,,,,,,,,,,2.5,1.3,2.1") for kind in kinds)
        for second, kinds in enumerate(["3", "2", "23", "32", "12", "22"])
    )
    assert_array_equal(heights(read(text)), [545, np.nan, 545, 545, np.nan, np.nan])


@pytest.mark.parametrize(("name", "size"), [("alt", 1), ("alt (ft)", 0.3048)])
def test_a_code_for_unknown_is_no_height(read, name, size, caplog):
    assert_allclose(heights(read(table(name, -400, -9999, -777))), [-400 * size, np.nan, np.nan])
    assert "mean unknown" in caplog.text


@pytest.mark.parametrize(("properties", "expected"), [({}, 500), ({"ele": 7}, 7)])
def test_geojson_has_a_third_coordinate(read, properties, expected):
    point = {"type": "Point", "coordinates": [8.5, 50.5, 500]}
    features = [
        {"type": "Feature", "properties": {"time": t} | properties, "geometry": point} for t in (0, 1)
    ]
    log = read(json.dumps({"type": "FeatureCollection", "features": features}) + "\n")
    assert_array_equal(heights(log), [expected] * 2)


def test_a_ships_rate_of_turn_is_no_odometry(read):
    assert read(table("mmsi,turn_rate", "244123000,-128", "244123000,-128")).feed.sensors == ()


def test_heights_alone_are_refused():
    with pytest.raises(codedtrack.InputError, match="no vehicle has a position"):
        codedtrack.track({"time": [0, 1], "z": [1, 2]})
