"""Groups of settings, and how defaults, a TOML file, variables and flags rank.

A group is a frozen dataclass whose fields come from `setting`. One declaration gives the flag, the
`CODEDTRACK_*` variable, the TOML key and the keyword of the Python API.
"""

import dataclasses
import difflib
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any, TypeVar

from codedtrack.common.errors import InputError
from codedtrack.common.text import parse_toml, read_text

T = TypeVar("T")
Parser = Callable[[Any], Any]


def setting(default: T, parse: Parser, help: str, metavar: str | None = None) -> T:
    """A field of a group. `parse` takes text or a typed value, and raises ValueError with the cause."""
    return dataclasses.field(default=default, metadata={"parse": parse, "help": help, "metavar": metavar})


def number(low: float = 0.0, high: float = 1e12, *, above: bool = False) -> Parser:
    def parse(value: Any) -> float:
        try:
            result = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            result = math.nan
        if math.isnan(result):
            raise ValueError("must be a number, such as 0.5")
        if result < low or (above and result == low):
            raise ValueError(f"must be {'above' if above else 'at least'} {low:g}")
        if result > high:
            raise ValueError(f"must be at most {high:g}")
        return result

    return parse


def integer(low: int = 0, high: int = 2**62) -> Parser:
    def parse(value: Any) -> int:
        try:
            result = int(str(value))
        except ValueError:
            raise ValueError("must be a whole number") from None
        if not low <= result <= high:
            raise ValueError(f"must be at least {low}" if result < low else f"must be at most {high}")
        return result

    return parse


def choice(*options: str) -> Parser:
    def parse(value: Any) -> str:
        chosen = str(value).strip().lower()
        if chosen not in options:
            raise ValueError(f"must be one of {', '.join(options)}")
        return chosen

    return parse


def switch(value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "1", "yes", "on", "false", "0", "no", "off"):
        raise ValueError("must be true or false")
    return word in ("true", "1", "yes", "on")


def text(value: Any) -> str:
    if not isinstance(value, str | Path):
        raise ValueError("must be text, such as a file's name")
    return str(value)


def fraction(value: Any) -> float:
    try:
        result = float(Fraction(str(value).strip()))
    except (ValueError, ZeroDivisionError):
        raise ValueError("must be a fraction such as 1/3") from None
    if not 1 / 256 <= result <= 1:
        raise ValueError("must lie between 1/256 and 1")
    return result


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def variable(name: str) -> str:
    return "CODEDTRACK_" + name.upper()


def names(*groups: type) -> list[str]:
    return [field.name for group in groups for field in dataclasses.fields(group)]


def refuse_unknown(keys: Iterable[str], known: Collection[str], where: str) -> None:
    for key in keys:
        if key not in known:
            close = difflib.get_close_matches(str(key), list(known), 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Known: {', '.join(sorted(known))}."
            raise InputError(f"{where}: unknown key {key!r}. {hint}")


def misspelt(environment: Iterable[str], known: Collection[str]) -> dict[str, str]:
    """Variables that are nearly a setting's. Others may be anyone's: Kubernetes makes some of its own."""
    ours = [name.removeprefix(variable("")).lower() for name in environment if name.startswith(variable(""))]
    close = {
        name: difflib.get_close_matches(name, list(known), 1, 0.85) for name in ours if name not in known
    }
    return {variable(name): variable(found[0]) for name, found in close.items() if found}


def read_file(
    path: str, known: Collection[str], others: Callable[[], Collection[str]] = tuple
) -> dict[str, Any]:
    """`others` gives the further keys that are allowed. It may be slow, so it is called only if needed."""
    table = parse_toml(read_text(Path(path)), path)
    values = {key.strip().lower().replace("-", "_"): value for key, value in table.items()}
    if len(values) < len(table):
        raise InputError(f"{path}: a setting is given twice, in two spellings")
    if not values.keys() <= set(known):
        known = {*known, *others()}
    for key, value in values.items():
        if isinstance(value, dict) and key not in known:
            raise InputError(f"{path}: settings go at the top of the file, with no [{key}] above them")
    refuse_unknown(values, known, path)
    return values


def load(
    group: type[T],
    flags: Mapping[str, Any],
    environment: Mapping[str, str] | None = None,
    file: tuple[str, Mapping[str, Any]] = ("", {}),
    label: Callable[[str], str] = flag,
) -> T:
    """Fill a group from the highest-ranking source of each field. None and empty variables are unset."""
    values = {}
    for field in dataclasses.fields(group):  # type: ignore[arg-type]
        name = field.name
        sources = (
            (label(name), flags.get(name)),
            (variable(name), (environment or {}).get(variable(name)) or None),
            (f"{file[0]}: {name}", file[1].get(name)),
        )
        for where, value in reversed(sources):
            if value is not None:
                try:
                    values[name] = field.metadata["parse"](value)
                except ValueError as error:
                    plain = isinstance(value, str | int | float | list)
                    shown = repr(value) if plain else f"a {type(value).__name__}"
                    raise InputError(f"{where} {error}, not {shown}") from None
    return group(**values)


def as_flags(*groups: Any) -> list[str]:
    """The flags that give a child process these settings."""
    flags = []
    for group in groups:
        for field in dataclasses.fields(group):
            value = getattr(group, field.name)
            if value != field.default:
                flags.append(flag(field.name) if value is True else f"{flag(field.name)}={value}")
    return flags
