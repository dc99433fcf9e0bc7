"""Small text files, in the encodings that editors save."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from codedtrack.common.errors import InputError

MAX_NESTING = 100
# tomllib's time and memory grow with the square of a dotted key's parts.
_KEY = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_DEEP_KEY = re.compile(rf"(?m)(?:^|[\[{{,])(?:{_KEY}\.){{{MAX_NESTING}}}")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    sample = head[:400]
    for zeros, encoding in ((sample[1::2], "utf-16-le"), (sample[::2], "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros) > 0 and sample.count(0) < 0.6 * len(sample):
            return encoding
    return None


def read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    try:
        content = data.decode(marked_encoding(data) or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8 text. Save the file as UTF-8.") from None
    return content.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def parse_toml(content: str, path: Path | str) -> dict[str, Any]:
    too_deep = InputError(f"{path}: nests past the limit of {MAX_NESTING} levels")
    if _DEEP_KEY.search(content):
        raise too_deep
    try:
        table = tomllib.loads(content)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:  # which an endless number raises too
        raise InputError(f"{path}: not valid TOML: {error}") from None
    level: list[Any] = [table]
    for _ in range(MAX_NESTING):
        inner = (each.values() if isinstance(each, dict) else each for each in level)
        level = [value for values in inner for value in values if isinstance(value, dict | list)]
    if level:
        raise too_deep
    return table
