"""Which column is what, in which unit, and which values are left out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from codedtrack.common import settings
from codedtrack.common.errors import InputError
from codedtrack.common.io.readers import InputSettings

NAN = np.nan


@pytest.mark.parametrize(
    "header",
    [
        "timestamp,vehicle_id,latitude,longitude",
        "BaseDateTime,MMSI,LAT,LON",
        "Time (s),Vehicle ID,Latitude [deg],Lng [°]",
        "t,deviceId,Latitude_degrees,Longitude in degrees",
    ],
)
def test_usual_names(read, header):
    log = read(f"{header},note\n5,3e3078,50.5,-1.25,hello\n")
    assert (log.time, log.ids, log.values[0, :2].tolist()) == ([5], ["3e3078"], [-1.25, 50.5])
    assert log.geodetic
    (understood,) = log.understood.values()
    assert (list(understood["columns"].values()), understood["ignored"]) == (header.split(","), ["note"])


def test_the_flag_names_columns_and_turns_them_off(read):
    text = "Zeit,Wagen,Ost (km),Nord,vx,vy\n1,a,2,3,4,5\n"
    log = read(text, columns="time=zeit,id=Wagen,x=Ost (km),y=Nord,vx=,vy=")
    assert_array_equal(log.values, [[2000, 3, NAN, NAN]])
    with pytest.raises(InputError, match=r"--columns names 'Uhr' for time.*'Zeit'"):
        read(text, columns={"time": "Uhr"})


def test_flags_for_one_log_spare_the_others(read):
    log = read("Zeit,id,x,y\n1,a,2,3\n", "time,id,x,y\n0,b,4,5\n", columns="time=Zeit")
    assert log.ids == ["b", "a"]


@pytest.mark.parametrize(
    "flags",
    [{"columns": "when=t"}, {"time_zone": "Mars/Base"}, {"encoding": "zip"}, {"speed_unit": "fast"}],
)
def test_wrong_flags_are_refused(flags):
    with pytest.raises(InputError, match=settings.flag(*flags)):
        settings.load(InputSettings, flags)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("timestamp,datetime,x,y\n1,2,3,4\n", "--columns time=NAME"),
        ("time,x,x,y\n1,2,3,4\n", "2 columns are called 'x'"),
        ("time,lat,altitude\n1,2,3\n", "--columns lon=NAME"),
    ],
)
def test_an_ambiguous_time_id_or_position_stops_the_run(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_an_ambiguous_optional_column_is_left_out(read, caplog):
    assert np.isnan(read("time,x,y,hacc,eph\n0,1,2,3,4\n").sigmas).all()
    assert "--columns sigma_gnss=NAME" in caplog.text


def test_of_two_kinds_of_position_the_filled_one_is_used(read):
    assert not read("time,x,y,lat,lon\n0,1,2,,\n").geodetic
    assert read("time,x,y,lat,lon\n0,1,2,3,4\n").values[0, :2].tolist() == [4, 3]
    with pytest.raises(InputError, match="same kind of position"):
        read("time,x,y\n0,1,2\n", "time,lat,lon\n0,1,2\n")


@pytest.mark.parametrize(
    ("header", "cells", "flags"),
    [
        ("speed_kmh,course", "36,90", {}),
        ("Speed (km/h),heading", "36,90", {}),
        ("speed_mph,bearing", f"{10 / 0.44704},90", {}),
        ("SOG_knots,COG", f"{36000 / 1852},90", {}),
        ("MMSI,SOG,COG,Heading", f"1,{36000 / 1852},90,511", {}),
        ("speed_ms,course_rad", f"10,{np.pi / 2}", {}),
        ("speed,course", "36,90", {"speed_unit": "km/h"}),
        ("vx (km/h),vy (km/h)", "36,0", {}),
    ],
)
def test_ten_metres_a_second_east(read, header, cells, flags):
    assert_allclose(read(f"time,x,y,{header}\n0,1,2,{cells}\n", **flags).values, [[1, 2, 10, 0]], atol=1e-12)


def test_a_speed_without_a_unit_is_left_out_and_names_the_flag(read, caplog):
    assert_array_equal(read("time,x,y,speed,course\n0,1,2,3,4\n").values, [[1, 2, NAN, NAN]])
    assert "--speed-unit" in caplog.text


def test_values_that_mean_unknown(read):
    log = read("time,mmsi,lat,lon,sog,cog\n0,1,5,6,3,360\n1,1,5,6,102.3,9\n2,1,5,6,0,360\n3,1,91,181,,\n")
    assert_array_equal(log.values[:, 2:], [[NAN, NAN], [NAN, NAN], [0, 0]])
    assert log.counts == {"out_of_range": 1}
    assert_allclose(read("time,x,y,speed_mps,course\n0,1,2,3,360\n").values[0, 2:], [0, 3], atol=1e-12)


def test_fixes_at_zero_are_left_out_but_the_equator_and_greenwich_are_not(read):
    log = read("time,lat,lon,vx,vy\n0,0,0,,\n1,0,32.5,,\n2,51.5,0,,\n3,0.0,0.0,1,2\n4,10,350,,\n5,10,,,\n")
    expected = [[32.5, 0, NAN, NAN], [0, 51.5, NAN, NAN], [NAN, NAN, 1, 2], [-10, 10, NAN, NAN]]
    assert_array_equal(log.values, expected)
    assert log.counts == {"null_island": 2, "damaged": 1}


def test_noise_per_row(read, caplog):
    log = read(
        "time,id,x,y,target,dx,dy,sigma_gnss,sigma_v2v,sigma_speed\n"
        "0,a,1,2,b,3,4,5,0.5,0.25\n1,a,1,2,,,,1e308,,inf\n2,a,1,2,,,,-1,,0\n"
    )
    assert_array_equal(log.sigmas, [[5, 0.25], [0.5, 0.25], [np.inf, np.inf], [NAN, 0]])
    assert "--sigma-gnss" in caplog.text


def test_a_receivers_accuracy_fields(read):
    log = read("time,lat,lon,accuracy,hdop\n0,1,2,4.5,1\n1,1,2,0,2\n2,1,2,,0\n")
    assert_array_equal(log.sigmas[:, 0], [4.5, 6, NAN])


def test_targets(read):
    log = read("time,id,target,dx,dy\n0,1,2.0,1,1\n0,1,1,1,1\n0,1,,1,1\n0,1,never-reports,1,1\n")
    assert log.targets == ["2", "never-reports"]
    assert log.counts == {"self_target": 1, "no_target": 1}


def test_ids_stay_text(read):
    ids = ["007", "7", "7.0", "3e3078", "NA", "null", "-5", "TRUE"]
    assert read("time,id,x,y\n" + "".join(f"0,{name},1,2\n" for name in ids)).ids == ids


def test_ids_that_look_the_same_are_one(read):
    assert read("time,id,x,y\n0,Zoë 1,1,2\n1,Zoe\u0308\u00a01 ,1,2\n").ids == ["Zoë 1", "Zoë 1"]


def test_logs_without_ids_are_one_vehicle_each(read, tmp_path):
    paths = [tmp_path / car / "drive.csv" for car in ("red", "blue")]
    for path in paths:
        path.parent.mkdir()
        path.write_text("time,x,y\n0,1,2\n")
    assert read(paths[0]).ids == ["vehicle"]
    assert read(*paths).ids == ["red/drive", "blue/drive"]
    assert read(*paths, vehicle_id="car").ids == ["car"]


def test_an_id_column_with_an_unknown_name_is_pointed_out(read, caplog):
    read("time,Kennzeichen,x,y\n0,a,1,2\n0,b,3,4\n")
    assert "--columns id=NAME" in caplog.text
