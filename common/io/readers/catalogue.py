"""The file formats: how each is recognised, and what reads it. A new one is a module and a row here."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Format:
    reader: str  # "module:function" in formats/, which takes the source and a Context and yields RawRows
    by_line: bool = False  # whether the source is blocks of lines, and so may be live, or a seekable file
    fixes_units: bool = True  # whether flags such as --speed-unit must be meant for another log
    magic: bytes | None = None  # a pattern that its first bytes match
    root: str | None = None  # its XML root element
    sign: str | None = None  # a pattern found in its first lines


# JSON and NMEA can hold each other's signs, so formats/ tells them apart. Any other text is CSV.
CATALOGUE = {
    "csv": Format("delimited:read", by_line=True, fixes_units=False),
    "jsonl": Format("records:read_lines", by_line=True, fixes_units=False),
    "json": Format("records:read_document", fixes_units=False),
    "parquet": Format("tables:read_parquet", fixes_units=False, magic=b"PAR1"),
    "xlsx": Format("workbook:read", fixes_units=False, magic=b"PK\x03\x04"),
    "gpx": Format("markup:read_gpx", root="gpx"),
    "nmea": Format("nmea:read", by_line=True),
    "sumo": Format("markup:read_sumo", root="fcd-export"),
    "kml": Format("kml:read", fixes_units=False, root="kml"),
    "tcx": Format("markup:read_tcx", root="TrainingCenterDatabase"),
    "fit": Format("fit:read", magic=rb"(?s)[\x0c\x0e].{7}\.FIT"),
    "geolife": Format("geolife:read", by_line=True, sign=r"(?im)^\W*geolife\s+trajectory"),
    "rtklib": Format(
        "rtklib:read",
        by_line=True,
        sign=r"(?im)^\W?%\s*(program\s*:|(GPST|UTC|JST)\b.*(latitude\s?\(d|x-ecef|e-baseline))"
        r"|\A\d{4}/\d\d/\d\d [\d:.]+( +-?\d+\.\d+){3} +[0-7] +\d+( +-?\d+\.\d+){8}",
    ),
}
