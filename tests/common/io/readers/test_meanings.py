"""What columns mean beyond their names: hemispheres, scales, void fixes and ids."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from codedtrack.common.io.readers.formats import lines


def json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


@pytest.mark.parametrize(
    ("header", "cells", "flags"),
    [
        ("lat,N/S,lon,E/W", "31.5,S,61.25,W", {}),
        ("lat,,lon,", "31.5,S,61.25,W", {}),
        ("a,lat,b,lon", "south,31.5,west,61.25", {}),
        ("lat,lon,lat_dir,lon_dir", "31.5,61.25, s, w", {}),
        ("GPSLatitude,GPSLongitude,GPSLatitudeRef,GPSLongitudeRef", "31.5,61.25,South,West", {}),
        ("lat,NS,lon,EW", "-31.5,S,-61.25,W", {}),
        ("lat,lon,p,q", "31.5,61.25,S,W", {"columns": "north_south=p,east_west=q"}),
        ("LATITUDE N/S,LONGITUDE E/W", "31.500000S,061.250000W", {}),
        ("Latitude (°S),Longitude (W)", "31.5,61.25", {}),
        ("lat,N/S,lon,E/W", "3130.000,S,06115.000,W", {"coordinates": "ddmm"}),
        ("lat,lon", "3130.000S,06115.000W", {"coordinates": "ddmm"}),
        ("lat,lon", "-3130,-6115", {"coordinates": "ddmm"}),
        ("lat,lon", "-315000000,-612500000", {}),
        ("lat,lon", "-315000000,-612500000", {"coordinates": "e7"}),
        ("lat,lon", "-31500000,-61250000", {"coordinates": "e6"}),
        ("position_lat,position_long", "-375809638,-730740964", {}),
        ("position_lat,position_long", "-31.5,-61.25", {}),
    ],
)
def test_south_and_west_in_any_form(either, header, cells, flags):
    empty = "," * cells.count(",")
    log = either(f"time,{header}\n0,{empty}\n1,{cells}\n", **flags)
    assert_allclose(log.values[:, :2], [[-61.25, -31.5]], atol=1e-7)


def test_letters_that_are_no_hemisphere(read):
    assert read("time,lon,lat,direction,ns\n0,5,6,S,9\n").values[0, :2].tolist() == [5, 6]


def test_the_length_unit_spares_columns_that_name_theirs(either):
    log = either("time,id,x,y (km),target,dx,dy\n0,a,10,2,b,20,30\n", length_unit="ft")
    assert_allclose(log.values[:, :2], [[3.048, 2000], [6.096, 9.144]])


def test_frames(either):
    assert either("frame,x,y\n1,1,2\n30,1,2\n", frame_rate=29.97).time == [1 / 29.97, 30 / 29.97]


def test_unit_flags_spare_a_format_that_fixes_its_units(either, sentence):
    text = sentence("GPRMC,000001,A,4830.0,N,01115.0,E,10,90,010124,,")
    log = either(text, speed_unit="km/h", coordinates="ddmm", frame_rate=25)
    assert_allclose(log.values[0, :3], [11.25, 48.5, 18520 / 3600])


@pytest.mark.parametrize(
    ("name", "good", "void"),
    [
        ("VALID", "SPS", "No fix"),
        ("valid", True, False),
        ("is_valid", 1, 0),
        ("gps_valid", "t", "f"),
        ("gps_status", "A", "V"),
        ("status", "A", "V"),
        ("status", 0, -1),
        ("fix", "3d", "none"),
        ("fix_quality", 1, 0),
        ("fix_type", 3, 1),
        ("FIX MODE", "2D", "NO_FIX"),
        ("gnssFixOK", 1.0, 0.0),
        ("mode", "A", "N"),
        ("quality", 4, 0),
    ],
)
@pytest.mark.parametrize("form", ["CSV", "JSON"])
def test_a_void_fix_is_believed(either, form, name, good, void):
    rows = [{"time": t, "x": t, "y": 0, "vx": 1, "vy": 0, name: v} for t, v in enumerate([good, void, good])]
    csv = "".join(",".join(map(str, row)) + "\n" for row in [rows[0], *map(dict.values, rows)])
    text = csv if form == "CSV" else json_lines(rows)
    log = either(text)
    assert (log.time, log.counts) == ([0, 2], {"no_fix": 1})
    assert either(text, columns="fix=").time == [0, 1, 2]


@pytest.mark.parametrize(
    ("name", "values"),
    [("status", "0 5 15"), ("mode", "D N R"), ("mode", "0 1 2"), ("fix_type", "1 1 2"), ("quality", "0 0 0")],
)
def test_other_codes_void_nothing(read, name, values):
    assert (
        read(f"time,x,y,{name}\n" + "".join(f"{t},1,2,{v}\n" for t, v in enumerate(values.split()))).rows == 3
    )


def test_a_void_fix_keeps_its_rows_measurement_of_a_neighbour(read):
    log = read("time,id,x,y,valid,target,dx,dy\n0,a,1,2,0,b,3,4\n1,a,,,0,b,3,4\n")
    assert (log.targets, log.counts) == (["b", "b"], {"no_fix": 1})


@pytest.mark.parametrize(
    "void",
    [
        ["GPRMC,000002,A,4830.0,N,01115.0,E,0,0,010124,,,N"],
        ["GPGLL,4830.0,N,01115.0,E,000002,A,N"],
        ["GPGLL,4830.0,N,01115.0,E,000002,A", "GPVTG,0,T,,M,0,N,0,K,N"],
        ["GNGNS,000002,4830.0,N,01115.0,E,NN,00,,,,,"],
    ],
)
def test_nmea_mode_n(read, sentence, void):
    log = read("".join(map(sentence, ["GPRMC,000001,A,4830.0,N,01115.0,E,0,0,010124,,,A,V", *void])))
    assert (log.rows, log.counts) == (1, {"no_fix": 1})


def test_a_void_vtg_costs_only_the_speed_and_one_constellation_is_enough(read, sentence):
    bodies = [
        "GLGGA,000001,,,,,0,00,,,,,,,",
        "GPGGA,000001,4830.0,N,01115.0,E,1,08,1,5,M,4,M,,",
        "GPVTG,0,T,,M,0,N,0,K,N",
    ]
    assert_allclose(read("".join(map(sentence, bodies))).values, [[11.25, 48.5, np.nan, np.nan]])


@pytest.mark.parametrize("coarse", ["{:.0f}", "{:.2f}"])
def test_sentences_that_round_the_time_are_one_fix(either, sentence, coarse):
    bodies = [
        body
        for time in (100001.266, 100002.266)
        for body in (
            f"GPRMC,{coarse.format(time)},A,4830,N,01115,E,1,0,,,",
            f"GPGGA,{time},4830,N,01115,E,1,8,1,5,M",
        )
    ]
    assert_allclose(either("".join(map(sentence, bodies))).time, [36001.266, 36002.266])


def test_gpx_fix_none(read):
    points = (
        f'<trkpt lat="50" lon="8"><time>2025-06-17T09:30:0{t}Z</time><fix>{fix}</fix></trkpt>'
        for t, fix in enumerate(["3d", "none", "dgps"])
    )
    log = read(f"<gpx>\n<trk><trkseg>{''.join(points)}</trkseg></trk></gpx>")
    assert (log.rows, log.counts) == (2, {"no_fix": 1})


@pytest.mark.parametrize(
    ("key", "flags", "sigmas"),
    [("mmsi", (1, 0), [np.nan] * 2), ("id", (True, False), [np.nan] * 2), ("id", (1, 4), [1, 4])],
)
def test_an_ais_accuracy_flag_is_not_metres(either, key, flags, sigmas):
    log = either(
        json_lines({"time": t, key: 7, "lat": 5, "lon": 6, "accuracy": a} for t, a in enumerate(flags))
    )
    assert_allclose(log.sigmas[:, 0], sigmas)
    assert not log.counts


def test_old_noaa_courses(either):
    log = either("time,MMSI,lat,lon,SOG,COG\n0,1,5,6,10,-139.6\n1,1,5,6,10,-49.6\n2,1,5,6,10,-204.8\n")
    assert_allclose(np.degrees(np.arctan2(*log.values[:, 2:].T)) % 360, [270, np.nan, 204.8])


def two_vehicles(**keys):
    return [
        {key: value(row) for key, value in keys.items()}
        | {"time": row // 2, "x": row // 2, "y": row % 2 * 500}
        for row in range(12)
    ]


@pytest.mark.parametrize("name", ["uid", "user_id", "tid", "vehicle_id", "deviceId"])
@pytest.mark.parametrize(
    "number", [{}, {"id": int}, {"_id": lambda row: f"{row * 7919:024x}"}, {"OBJECTID": lambda row: 99 - row}]
)
def test_the_id_is_never_a_row_number(either, name, number):
    assert either(json_lines(two_vehicles(**number, **{name: lambda row: "ab"[row % 2]}))).ids == list(
        "ab" * 6
    )


def test_a_row_number_alone_is_one_vehicle(read, caplog):
    assert set(read("id,time,x,y\n" + "".join(f"{t},{t},{t},0\n" for t in range(9))).ids) == {"vehicle"}
    assert "--columns id=id" in caplog.text


def test_without_its_row_number_a_log_shows_what_tells_its_vehicles_apart(read, caplog):
    read(json_lines(two_vehicles(id=int, Wagen=lambda row: "ab"[row % 2])))
    assert "Pass --columns id=Wagen." in caplog.text


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("GMS,GWk,Lat,Lng,Spd,GCrs,Status", "1,2,47.3,9.2,10,90"),
        ("lat,lon,vel,cog,eph,satellites_visible,fix_type", "473000000,92000000,1000,9000,120,9"),
        ("lat,lon,vel_e_m_s,vel_n_m_s,s_variance_m_s,fix_type", "473000000,92000000,10,0,0.3"),
    ],
    ids=["ArduPilot", "MAVLink", "PX4"],
)
def test_autopilots_units_and_kinds_of_fix(either, header, cells):
    log = either(f"time,{header}\n0,{cells},1\n1,{cells},6\n")
    assert_allclose(log.values, [[9.2, 47.3, 10, 0]], atol=1e-9)
    assert (log.counts, np.isnan(log.sigmas).all()) == ({"no_fix": 1}, True)


def test_a_large_fleet_that_reports_in_turn_is_no_row_number(read, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 200)
    assert len(read("id,time,x,y\n" + "".join(f"{t % 99},{t},{t},0\n" for t in range(200))).names) == 99


def test_a_live_row_number_is_pointed_out(live, caplog):
    live("id,time,x,y\n" + "".join(f"{t},{t},{t},0\n" for t in range(20)))
    assert "counts up and has never repeated" in caplog.text


@pytest.mark.parametrize(("own", "names"), [(lambda row: row % 2, ["0", "1"]), (str, ["vehicle"])])
def test_a_features_id(read, own, names):
    features = [
        {
            "type": "Feature",
            "id": own(row),
            "properties": {"time": row},
            "geometry": {"type": "Point", "coordinates": [9, 47]},
        }
        for row in range(4)
    ]
    assert read(json.dumps({"type": "FeatureCollection", "features": features}).encode()).names == names
    assert read(json_lines(features)).names == names


def test_owntracks(either):
    fix = {"_type": "location", "tid": "aa", "t": "u", "tst": 1750152640, "lat": 5, "lon": 6, "acc": 8}
    others = [{"_type": "lwt", "tst": 1}, {"_type": "waypoint", "tid": "aa", "tst": 2, "lat": 1, "lon": 1}]
    log = either(json_lines([*others, fix | {"vel": 36, "cog": 90}]))
    assert (log.time, log.ids, log.sigmas[0, 0], log.counts) == ([1750152640], ["aa"], 8, {"empty": 2})
    assert_allclose(log.values, [[6, 5, 10, 0]], atol=1e-12)


GREETING = '{"class":"VERSION"}\n{"class":"DEVICES","devices":[{"class":"DEVICE"}]}\n{"class":"WATCH"}\n'


def test_gpsd_in_nmea_and_in_json(either, sentence):
    log = either(GREETING + sentence("GPRMC,000001,A,4830.0,N,01115.0,E,0,0,010124,,"))
    assert (log.values[0, :2].tolist(), log.counts) == ([11.25, 48.5], {})
    assert (
        either((GREETING + sentence("GPGLL,4830.0,N,01115.0,E,000002,A")).replace("}\n", "}\r")).counts == {}
    )
    fix = {"class": "TPV", "lat": 5, "lon": 6, "speed": 10, "track": 90}
    log = either(GREETING + json_lines([fix | {"time": 0, "mode": 1}, fix | {"time": 1, "mode": 3}]))
    assert_allclose(log.values, [[6, 5, 10, 0]], atol=1e-12)
    assert log.counts["no_fix"] == 1


@pytest.mark.parametrize("above", ["", "# a remark\n", "Wagen,Zeit,Ost,Nord\n"])
def test_columns_by_number(either, above):
    text = above + "b,2025-06-17 09:30:40,9.5,47.5\nc,2025-06-17 09:30:41,9.25,47.25\n"
    log = either(text, columns="id=1,time=2,lon=3,lat=4")
    assert (log.ids, log.values[:, 0].tolist(), log.counts) == (["b", "c"], [9.5, 9.25], {})


def test_numbers_that_are_names_stay_names(read):
    assert read(",0,1,2\n0,5,6,7\n", columns="time=0,x=1,y=2").time == [5]
