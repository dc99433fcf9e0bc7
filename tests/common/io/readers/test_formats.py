"""Formats other than CSV."""

import gzip
import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from codedtrack.common.errors import InputError

NAN = np.nan
FRAME = pd.DataFrame(
    {
        "time": pd.to_datetime(["2024-01-31 13:02:11.25", "2024-01-31 13:02:12.00"]),
        "id": ["007", "8"],
        "lat": [50.5, 50.75],
        "lon": [-1, -2],
        "vx": [NAN, 1.5],
        "vy": [NAN, 2.5],
    }
)
RECORDS = json.loads(FRAME.to_json(orient="records", date_format="iso"))


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append([None if value != value else value for value in row])
    book.save(buffer)
    return buffer.getvalue()


def nested(record):
    return {k: v for k, v in record.items() if k[0] != "l"} | {"gps": {k: record[k] for k in ("lat", "lon")}}


def feature(record):
    geometry = {"type": "Point", "coordinates": [record["lon"], record["lat"]]}
    return {
        "type": "Feature",
        "geometry": geometry,
        "properties": {k: v for k, v in record.items() if k[0] != "l"},
    }


SOURCES = {
    "DataFrame": lambda: FRAME,
    "DataFrame indexed by time": lambda: FRAME.set_index("time").rename_axis(None),
    "DataFrame of other types": lambda: FRAME.astype({"id": "category", "lat": "float32", "vx": "Float64"}),
    "DataFrame with a zone": lambda: FRAME.assign(
        time=FRAME.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    ),
    "DataFrame of mixed objects": lambda: FRAME.assign(
        id=["007", 8], lat=["50.5", 50.75], junk=[{}, object()]
    ),
    "Arrow table": lambda: pa.table(FRAME),
    "Arrow stream": lambda: pa.table(FRAME).to_reader(max_chunksize=1),
    "dict": lambda: {name: FRAME[name].to_numpy() for name in FRAME},
    "Parquet": lambda: FRAME.to_parquet(),
    "xlsx": lambda: workbook(notes=[["Read me"]], log=[["Title"], [], list(FRAME), *FRAME.values.tolist()]),
    "JSON Lines": lambda: "\n\n".join(map(json.dumps, RECORDS)),
    "JSON Lines with NaN": lambda: "\n".join(map(json.dumps, RECORDS)).replace("null", "NaN"),
    "JSON Lines, nested": lambda: gzip.compress("\n".join(json.dumps(nested(r)) for r in RECORDS).encode()),
    "JSON list": lambda: json.dumps(RECORDS).encode(),
    "JSON object": lambda: json.dumps({"count": 2, "data": RECORDS}, indent=1).encode("utf-16"),
    "GeoJSON": lambda: json.dumps(
        {"type": "FeatureCollection", "features": [*map(feature, RECORDS)]}
    ).encode(),
}


@pytest.mark.parametrize("form", SOURCES)
def test_every_format_gives_the_same_rows(read, form):
    log = read(SOURCES[form]())
    assert (log.time, log.ids, log.counts) == ([1706706131.25, 1706706132], ["007", "8"], {})
    assert_array_equal(log.values, [[-1, 50.5, NAN, NAN], [-2, 50.75, 1.5, 2.5]])
    assert log.feed.time_format == "date"


def test_numeric_ids_read_as_they_would_print(read):
    log = read({"time": [0, 0], "id": [1, 2], "target": [2.0, NAN], "dx": [1, None], "x": [None, 3]})
    assert (log.ids, log.targets) == (["1", "2"], ["2", ""])


def test_bad_json_lines_are_counted(read):
    log = read('{"time":0,"x":1,"y":2}\n{"time":1,"x\n[1]\n{"time":2,"x":[1],"y":3}\n{"x":1}\n')
    assert_array_equal(log.values[:, :2], [[1, 2], [NAN, 3]])
    assert log.counts == {"damaged": 2, "bad_time": 1}


def test_choosing_a_sheet(read, caplog):
    book = workbook(Mon=[["time", "x", "y"], [0, 1, 2]], Tue=[["time", "x", "y"], [9, 1, 2]])
    assert read(book).time == [0]
    assert "'Tue', pass --sheet" in caplog.text
    assert read(book, sheet="tue").time == [9]
    with pytest.raises(InputError, match="the sheets are"):
        read(book, sheet="Wed")


GPX = """<?xml version="1.0" encoding="ISO-8859-1"?>
<gpx xmlns="http://www.topografix.com/GPX/1/1" xmlns:e="urn:e">
<metadata><time>2000-01-01T00:00:00Z</time></metadata>
<wpt lat="9" lon="9"><name>home</name></wpt>
<trk><name>Zoë</name><trkseg>
<trkpt lat="50" lon="8"><time>1970-01-02T00:00:00Z</time><name>start</name><hdop>2</hdop></trkpt>
<trkpt lat="51" lon="8"/>
</trkseg><trkseg><trkpt lat="52" lon="8"><time>1970-01-02T00:00:01Z</time>
<extensions><e:speed>3</e:speed><e:course>180</e:course></extensions></trkpt></trkseg></trk>
<trk><name>Zoë</name><trkseg><trkpt lat="53" lon="8"><time>1970-01-02T00:00:02Z</time></trkpt></trkseg></trk>
</gpx>
"""


def test_gpx(read):
    log = read(GPX.encode("latin-1"), speed_unit="knots")
    assert (log.time, log.ids, log.counts) == (
        [86400, 86401, 86402],
        ["Zoë", "Zoë", "Zoë #2"],
        {"bad_time": 1},
    )
    assert_allclose(log.values, [[8, 50, NAN, NAN], [8, 52, 0, -3], [8, 53, NAN, NAN]], atol=1e-12)
    assert_array_equal(log.sigmas[:, 0], [6, NAN, NAN])


SUMO = """<?xml version="1.0"?>
<!-- <configuration>{}</configuration> -->
<fcd-export><timestep time="0.00"/><timestep time="1.00">
<vehicle id="0.0" x="13.5" y="52.5" angle="90.00" speed="2.00" friction="1"/>
<person id="walker" x="13.25" y="52.25" angle="360.00" speed="1.00"/>
</timestep></fcd-export>
"""


@pytest.mark.parametrize("option", ["", '<fcd-output.geo value="true"/>'])
def test_sumo(read, option):
    log = read(SUMO.format(option))
    assert (log.time, log.ids, log.geodetic) == ([1, 1], ["0.0", "walker"], bool(option))
    assert_allclose(log.values, [[13.5, 52.5, 2, 0], [13.25, 52.25, 0, 1]], atol=1e-12)


def test_xml_that_was_cut_short_keeps_what_it_has(read):
    log = read(SUMO.format("").partition('angle="360')[0])
    assert (log.ids, log.counts) == (["0.0"], {"damaged": 1})


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ('<?xml version="1.0"?>\n<svg/>', "is XML, but not GPX"),
        ("<gpx>\n<trk></gpx>", "line 2: is not well-formed"),
        ('<gpx>\n<wpt lat="1" lon="2"/></gpx>', "no track points"),
        ('<!DOCTYPE gpx [<!ENTITY a "b">]>\n<gpx>&a;</gpx>', "entities"),
        (b"PAR1 and no more", "not a readable Parquet"),
        (b"\xd0\xcf\x11\xe0 and so on", "Save it as xlsx"),
        ('[\n{"time": 1},\n]', "line 3: is not valid JSON|line 2: is not valid JSON"),
        ("!AIVDM,1,1,,A,13u?etPv2;0n:dDPwUM1U1Cb069D,0*24\n", "raw AIS"),
        ({"time": [0, 1], "x": [1]}, "'x' has 1 rows"),
        ({"time": 0}, "'time' must be a sequence"),
        (42, "not int"),
        (FRAME[:0], "no rows"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "other",
)
def test_what_cannot_be_read_is_named(read, source, message):
    with pytest.raises(InputError, match=message):
        read(source)
