"""Formats of maps, sports devices and surveying."""

import io
import json
import struct
import zipfile

import geopandas
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely
from numpy.testing import assert_allclose
from pyproj import Transformer

from codedtrack.common.errors import InputError

MOMENT = 1750152640  # 2025-06-17T09:30:40Z
STAMPS = ["2025-06-17T09:30:40Z", "2025-06-17T09:30:41Z"]
PLACES = [(9.2, 47.3), (9.2001, 47.3001)]
FRAME = geopandas.GeoDataFrame({"time": STAMPS}, geometry=shapely.points(PLACES), crs=4326)
UTM = FRAME.to_crs(32632)


def parquet(frame, **options):
    frame.to_parquet(buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def as_csv(texts):
    return pd.DataFrame({"time": STAMPS, "geom": texts}).to_csv(index=False)


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def kml(body):
    return f'<kml xmlns:gx="urn:gx">\n<Document><name>Trip</name>{body}</Document></kml>'


def placemark(row, name="", extra=""):
    lon, lat = PLACES[row % 2]
    time = f"<TimeStamp><when>2025-06-17T09:30:{40 + row}Z</when></TimeStamp>"
    point = f"<Point><coordinates>\n {lon},{lat},0 </coordinates></Point>"
    return f"<Placemark><name>{name}</name>{time}{extra}{point}</Placemark>"


WHENS = [f"<when>{stamp}</when>" for stamp in STAMPS]
COORDS = [f"<gx:coord>{lon} {lat} 0</gx:coord>" for lon, lat in PLACES]
TRACK = f"<Placemark><name>bus</name><gx:Track>{''.join(WHENS + COORDS)}</gx:Track></Placemark>"
SEGMENTS = "".join(f"<gx:Track>{when}{coord}</gx:Track>" for when, coord in zip(WHENS, COORDS, strict=True))
TRACKPOINTS = "".join(
    f"<Trackpoint><Time>{stamp}</Time><Position><LatitudeDegrees>{lat}</LatitudeDegrees>"
    f"<LongitudeDegrees>{lon}</LongitudeDegrees></Position></Trackpoint>"
    for stamp, (lon, lat) in zip(STAMPS, PLACES, strict=True)
)


def tcx(*tracks):
    activities = "".join(f"<Activity><Lap><Track>{track}</Track></Lap></Activity>" for track in tracks)
    return f"<TrainingCenterDatabase>\n<Activities>{activities}</Activities></TrainingCenterDatabase>"


def fit(places):
    """A definition of message 20, the record, as timestamp, latitude and longitude; then the records."""
    body = struct.pack("<BBBHB9B", 0x40, 0, 0, 20, 3, 253, 4, 0x86, 0, 4, 0x85, 1, 4, 0x85)
    for row, place in enumerate(places):
        lon, lat = (round(degrees * 2**31 / 180) for degrees in place) if place else (2**31 - 1,) * 2
        body += struct.pack("<BIii", 0, MOMENT - 631065600 + row, lat, lon)
    data = struct.pack("<BBHI4s", 12, 16, 2100, len(body), b".FIT") + body
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return data + struct.pack("<H", crc)


GEOLIFE = (
    "Geolife trajectory\nWGS 84\nAltitude is in Feet\nReserved 3\n0,2,255,My Track,0,0,2,8421376\n0\n"
    + "".join(
        f"{lat},{lon},0,-777,45825.39,2025-06-17,09:30:4{row}\n" for row, (lon, lat) in enumerate(PLACES)
    )
)
SOURCES = {
    "GeoDataFrame": lambda: FRAME,
    "GeoDataFrame in UTM": lambda: UTM,
    "GeoDataFrame in feet": lambda: FRAME.to_crs("+proj=tmerc +lon_0=9 +units=us-ft +datum=WGS84"),
    "GeoDataFrame beside its x and y": lambda: FRAME.assign(x=FRAME.geometry.x, y=FRAME.geometry.y),
    "DataFrame of points": lambda: pd.DataFrame({"time": STAMPS, "at": list(FRAME.geometry)}),
    "GeoParquet": lambda: parquet(FRAME),
    "GeoParquet in Web Mercator": lambda: parquet(FRAME.to_crs(3857), write_covering_bbox=True),
    "GeoParquet with the north first": lambda: parquet(FRAME.to_crs(31467)),
    "GeoParquet as GeoArrow": lambda: parquet(UTM, geometry_encoding="geoarrow"),
    "GeoArrow": lambda: pa.table(UTM.to_arrow(geometry_encoding="geoarrow")),
    "Parquet with plain WKB": lambda: pd.DataFrame(FRAME.to_wkb()).to_parquet(),
    "GeoJSON in UTM": lambda: UTM.to_json().encode(),
    "WKT": lambda: FRAME.to_csv(),
    "EWKT": lambda: as_csv("SRID=32632;" + UTM.geometry.to_wkt()),
    "PostGIS's hex": lambda: as_csv(
        shapely.to_wkb(shapely.set_srid(np.array(UTM.geometry), 32632), hex=True, include_srid=True)
    ),
    "JSON with points": lambda: "".join(
        json.dumps({"time": stamp, "loc": {"type": "Point", "coordinates": place}}) + "\n"
        for stamp, place in zip(STAMPS, PLACES, strict=True)
    ),
    "KML track": lambda: kml(placemark(7, "Start") + TRACK),
    "KML track in segments": lambda: kml(f"<Placemark><gx:MultiTrack>{SEGMENTS}</gx:MultiTrack></Placemark>"),
    "KML placemarks": lambda: kml(placemark(0, "Point 1") + placemark(1, "Point 2")),
    "KMZ": lambda: zipped({"doc.kml": kml(TRACK), "files/icon.png": "picture"}),
    "TCX": lambda: tcx(TRACKPOINTS),
    "FIT": lambda: fit(PLACES),
    "GeoLife": lambda: GEOLIFE,
}


@pytest.mark.parametrize("form", SOURCES)
def test_every_format_gives_the_same_fixes(read, form):
    log = read(SOURCES[form]())
    assert (log.time, len(log.names), log.geodetic, log.counts) == ([MOMENT, MOMENT + 1], 1, True, {})
    assert_allclose(log.values[:, :2], PLACES, rtol=0, atol=1e-7)


def test_points_without_a_crs(either, caplog):
    text = as_csv(UTM.geometry.to_wkt())
    assert not either(text).geodetic
    assert "--crs" in caplog.text
    assert_allclose(either(text, crs="EPSG:32632").values[:, :2], PLACES, rtol=0, atol=1e-7)
    assert either(as_csv(["POINT Z (1 2 3)"] * 2), columns="x=geom.lon,y=geom.lat").values[
        0, :2
    ].tolist() == [1, 2]


def test_what_is_not_a_point_is_counted(read):
    shapes = [shapely.Point(9, 47), None, shapely.Point(), shapely.LineString(PLACES), shapely.Point(9, 47)]
    log = read(parquet(geopandas.GeoDataFrame({"time": range(5)}, geometry=shapes, crs=4326)))
    assert (log.time, log.counts) == ([0, 4], {"empty": 3})


def test_kml_vehicles(read):
    by_name = "".join(placemark(row, "ab"[row % 2]) for row in range(4))
    by_folder = "".join(f"<Folder><name>{n}</name>{placemark(0, 1)}{placemark(1, 2)}</Folder>" for n in "ab")
    by_folder = by_folder.replace("<name>1", "<name>0", 1)
    data = '<ExtendedData><Data name="vehicle_id"><value>{}</value></Data></ExtendedData>'
    by_data = "".join(placemark(row, row, data.format("ab"[row % 2])) for row in range(4))
    for body in (by_name, by_folder, by_data, TRACK.replace("bus", "a") + TRACK.replace("bus", "b")):
        assert read(kml(body)).ids == list("abab")


def test_points_without_a_position_are_counted(read):
    sources = (
        kml(TRACK.replace("</gx:Track>", "<when>2025-06-17T09:30:42Z</when><gx:coord/></gx:Track>")),
        tcx(TRACKPOINTS + "<Trackpoint><Time>2025-06-17T09:30:42Z</Time></Trackpoint>"),
        fit([*PLACES, None]),
    )
    assert [(log.rows, log.counts) for log in map(read, sources)] == [(2, {"no_fix": 1})] * 3


def test_a_fit_file_that_was_cut_short_keeps_what_it_has(read):
    log = read(fit(PLACES)[:-5])
    assert (log.time, log.counts) == ([MOMENT], {"damaged": 1})


X, Y, Z = Transformer.from_crs(4979, 4978).transform(-0.5, -90, 10)
SIGMAS = "Q ns sdn(m) sde(m) sdu(m)"


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (
            f"UTC latitude(deg) longitude(deg) height(m) {SIGMAS}",
            "2025/06/17 09:30:40.000 -0.5 -90 10 2 9 1 7 50",
        ),
        (
            f"GPST latitude(deg) longitude(deg) height(m) {SIGMAS}",
            "2025/06/17 09:30:58.0 -0.5 -90 10 2 9 1 7 50",
        ),
        (
            f"JST latitude(deg) longitude(deg) height(m) {SIGMAS}",
            "2025/06/17 18:30:40 -0.5 -90 10 2 9 1 7 50",
        ),
        (f"GPST latitude(deg) longitude(deg) height(m) {SIGMAS}", "2371 207058.000 -0.5 -90 10 2 9 1 7 50"),
        (
            f"GPST latitude(d'\") longitude(d'\") height(m) {SIGMAS}",
            "2371 207058 -0 30 00 -90 00 00 10 2 9 1 7 50",
        ),
        (
            "GPST ,x-ecef(m), y-ecef(m), z-ecef(m),Q,ns,sdx(m),sdy(m),sdz(m),sdxy(m),sdyz(m),sdzx(m)",
            f"2371,207058.000, {X}, {Y}, {Z},2,9,7,50,1,0,0,0",
        ),
        (None, "2025/06/17 09:30:58.000 -0.5 -90.0 10.0 2 9 1.0 7.0 50.0 0.0 0.0 0.0 0.00 0.0"),
    ],
)
def test_rtklib_in_every_form(either, header, row):
    log = either((f"% program   : RTKPOST\n%\n%  {header}\n" if header else "") + row + "\n")
    assert (log.time, log.counts) == ([MOMENT], {})
    assert_allclose(log.values[0, :2], [-90, -0.5], atol=1e-9)
    assert_allclose(log.sigmas[0, 0], 5, rtol=0.01)


def test_rtklib_baselines_velocities_and_lost_solutions(read):
    header = (
        "%  GPST e-baseline(m) n-baseline(m) u-baseline(m) Q ns sde(m) sdn(m) vn(m/s) ve(m/s) sdvn sdve\n"
    )
    log = read(header + "2371 1 1 2 3 1 9 1 1 4 5 2 2\n2371 2 1 2 3 0 0 0 0 0 0 0 0\n2371 3 1 2\n")
    assert (log.values.tolist(), log.counts) == ([[1, 2, 5, 4]], {"no_fix": 1, "damaged": 1})
    assert_allclose(log.sigmas[0], [1, 2])


@pytest.mark.parametrize(
    ("source", "flags", "message"),
    [
        (
            kml("<Placemark><LineString><coordinates>1,2 3,4</coordinates></LineString></Placemark>"),
            {},
            "no times",
        ),
        (as_csv(["POINT (1 2)"] * 2), {"crs": "mine"}, "'mine' is no known CRS"),
        ("a,2025-06-17 09:30:40,9.5,47.5\n", {}, "no header.*--columns time=1"),
        (b"\x0c\x10\x00\x00\x09\x00\x00\x00.FIT" + bytes(range(11)), {}, "not a readable FIT"),
    ],
    ids=["KML", "CRS", "header", "FIT"],
)
def test_what_cannot_be_read_is_named(read, source, flags, message):
    with pytest.raises(InputError, match=message):
        read(source, **flags)


def test_parquets_own_geometry_type(read, tmp_path):
    class Wkb(pa.ExtensionType):
        def __arrow_ext_serialize__(self):
            return b'{"crs": "EPSG:32632"}'

        @classmethod
        def __arrow_ext_deserialize__(cls, storage, serialized):
            return cls(storage, "geoarrow.wkb")

    points = Wkb(pa.binary(), "geoarrow.wkb").wrap_array(pa.array(UTM.geometry.to_wkb()))
    pq.write_table(pa.table({"time": STAMPS, "at": points}), path := tmp_path / "log", store_schema=False)
    if not str(pq.ParquetFile(path).schema.column(1).logical_type).startswith("Geometry"):
        pytest.skip("this PyArrow does not know the type")
    assert_allclose(read(path).values[:, :2], PLACES, rtol=0, atol=1e-7)
