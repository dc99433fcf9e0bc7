"""Records as msgpack. docs/reference/protocol.md describes the format.

Nothing received is executed: only registered dataclasses, plain values and arrays of a few dtypes
are rebuilt, and each field is checked against its annotation.
"""

import dataclasses
import os
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from types import UnionType
from typing import Any, NamedTuple, NoReturn, TypeVar, Union, get_args, get_origin, get_type_hints

import msgpack
import msgspec
import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints, Texts, same
from codedtrack.common.limits import MAX_GAIN_STATES, MAX_ID_LENGTH, MAX_MESSAGE_BYTES, MAX_VEHICLES

PROTOCOL_VERSION = 1
LOCAL = {"sent": False}  # the metadata of a field that stays in its process; it needs a default

_DTYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}
# An empty container is one byte on the wire and some 60 in memory, so bytes alone bound nothing.
_MAX_ITEMS = 4_000_000
_CONTAINER_COST = 8
_BOUNDS: dict[str, Any] = {"max_array_len": 2**20, "max_map_len": 2**16, "max_ext_len": 0}
_HEAD_BYTES = 128
_ARRAY_DTYPES: dict[Any, np.dtype[Any]] = {
    Floats: np.dtype(np.float64),
    Ints: np.dtype(np.int64),
    Bools: np.dtype(np.bool_),
    Texts: np.dtype(np.str_),
}
_PLAIN_TYPES: dict[str, set[type]] = {"f": {float, int, type(None)}, "i": {int}, "b": {bool}}
_RECORDS: dict[str, type] = {}
_SENT_DTYPES = {name: np.dtype(name) for name in _DTYPES.values()}
# The same names come step after step, and are slow to check and convert, so the latest are remembered.
_NAMES: dict[tuple[str, ...], Texts] = {}
_MAX_NAME_LISTS, _MAX_NAME_BYTES = 256, 32 * 1024
_LONG = 500
_LONG_NAMES: "deque[_Names]" = deque(maxlen=16)
# msgpack copies its buffer as it grows, and again at the end. So it gets a stand-in for whatever is large,
# which no text or array can hold by chance, and the real bytes are copied once.
_STAND_IN = os.urandom(16)
_PACKED_STAND_IN = msgpack.packb(_STAND_IN)
_LARGE = 2**13  # bytes
_Piece = bytes | memoryview

T = TypeVar("T")


class _Names(NamedTuple):
    """A long list of names, in the forms that are quick to compare."""

    packed: bytes
    texts: Texts


class WireError(ValueError):
    """A message that must be dropped. `reason` is the name under which it is counted."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(f"{reason}: {detail}")
        self.reason = reason


def record(name: str) -> Callable[[type[T]], type[T]]:
    """Let a dataclass travel under this name. Its `check` method, if any, runs on arrival.

    Where the format differs from the fields, `to_wire` gives those to send in their place, and the static
    `from_wire` turns them back before they are checked.
    """

    def register(cls: type[T]) -> type[T]:
        _RECORDS[name] = cls
        cls.wire_name = name  # type: ignore[attr-defined]
        return cls

    return register


def _sent_fields(cls: type) -> list[dataclasses.Field[Any]]:
    return [field for field in dataclasses.fields(cls) if field.metadata != LOCAL]


@cache
def _field_names(cls: type) -> tuple[str, ...]:
    return tuple(field.name for field in _sent_fields(cls))


def _fields(value: Any) -> dict[str, Any]:
    fields = {name: getattr(value, name) for name in _field_names(value.__class__)}
    return fields | value.to_wire() if hasattr(value, "to_wire") else fields


def _binary(large: list[list[_Piece]], data: _Piece, size: int) -> _Piece:
    if size < _LARGE:
        return data
    large.append([b"\xc5" + size.to_bytes(2) if size < 2**16 else b"\xc6" + size.to_bytes(4), data])
    return _STAND_IN


def _flatten(large: list[list[_Piece]], value: Any) -> Any:
    """What msgpack takes in its place. The bytes that each stand-in stands for are added to `large`."""
    if isinstance(value, np.ndarray):
        if (kind := value.dtype.kind) == "U":
            return {"$": "texts", "items": _items(large, value)}
        dtype = _DTYPES[kind]
        data = np.ascontiguousarray(value, _SENT_DTYPES[dtype]).data
        return {"$": "array", "dtype": dtype, "shape": value.shape, "data": _binary(large, data, data.nbytes)}
    if isinstance(value, Packed):
        return {"$": "packed", "data": _binary(large, value.data, len(value.data))}
    if isinstance(value, np.generic):
        return value.item()
    if hasattr(value, "wire_name"):
        return {"$": value.wire_name, **_fields(value)}
    raise TypeError(f"cannot send a {type(value).__name__}")


def _texts(items: Any) -> Texts:
    if not isinstance(items, list):
        raise ValueError("expected a list of strings")
    if len(items) >= _LONG:
        packed = msgpack.packb(items, default=_not_text)
        return _long(lambda known: known.packed == packed, lambda: _Names(packed, _checked(items))).texts
    with suppress(KeyError, TypeError):
        return _NAMES[tuple(items)]
    texts = _checked(items)
    if texts.nbytes <= _MAX_NAME_BYTES:
        if len(_NAMES) >= _MAX_NAME_LISTS:
            _NAMES.clear()
        _NAMES[tuple(items)] = texts
    return texts


def _not_text(_: object) -> NoReturn:
    raise ValueError("expected a list of strings")


def _checked(items: list[Any]) -> Texts:
    if not set(map(type, items)) <= {str}:
        raise ValueError("expected a list of strings")
    # One long item would widen every cell of the array.
    if (width := max(map(len, items), default=0)) > MAX_ID_LENGTH:
        raise ValueError(f"a name is longer than {MAX_ID_LENGTH} characters")
    texts = np.array(items, f"U{width or 1}")
    texts.flags.writeable = False
    return texts


def _frozen(texts: Texts) -> Texts:
    copy = texts.copy()
    copy.flags.writeable = False
    return copy


def _items(large: list[list[_Piece]], texts: Texts) -> list[str] | bytes:
    if texts.ndim != 1 or len(texts) < _LONG or texts.itemsize > 4 * MAX_ID_LENGTH:
        items: list[str] = texts.tolist()
        return items
    names = _long(
        lambda known: known.texts[0] == texts[0] and same(known.texts, texts),
        lambda: _Names(msgpack.packb(texts.tolist()), _frozen(texts)),
    )
    large.append([names.packed])
    return _STAND_IN


def _long(is_it: Callable[[_Names], bool], make: Callable[[], _Names]) -> _Names:
    """Comparing a long list with the latest is quicker than hashing it."""
    for known in tuple(_LONG_NAMES):  # Another thread may add one meanwhile.
        if is_it(known):
            return known
    if len((made := make()).texts) <= max(MAX_GAIN_STATES, MAX_VEHICLES):
        _LONG_NAMES.appendleft(made)
    return made


def _array(fields: dict[str, Any]) -> np.ndarray:
    dtype = _SENT_DTYPES.get(fields["dtype"])
    shape = fields["shape"]
    data = fields["data"]
    if dtype is None:
        raise ValueError("arrays hold <f8, <i8 or |b1")
    if len(shape) > 5:
        raise ValueError("bad array shape")
    size = dtype.itemsize
    for n in shape:
        if type(n) is not int or not 0 <= n <= MAX_MESSAGE_BYTES:
            raise ValueError("bad array shape")
        size *= n
    if type(data) is not bytes or size != len(data):
        raise ValueError("an array's shape does not match its bytes")
    return np.ndarray(shape, dtype, data)


def _from_list(wanted: np.dtype[Any], value: Any) -> np.ndarray:
    """Plain lists are welcome in place of arrays, for clients without NumPy."""
    if not isinstance(value, list):
        raise ValueError(f"expected an array of {wanted.name}")
    if wanted.kind == "U":
        return _texts(value)
    items = [item for row in value for item in row] if value and isinstance(value[0], list) else value
    if not set(map(type, items)) <= _PLAIN_TYPES[wanted.kind]:
        raise ValueError(f"expected a list of {wanted.name}")
    return np.array(value, wanted)


def _own_check(annotation: Any) -> Callable[[Any], Any] | None:
    """A check for arrays, records and lists of records, which msgspec does not know."""
    options = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)
    optional = type(None) in options
    many = get_origin(annotation) is list
    if arrays := [option for option in options if option in _ARRAY_DTYPES]:
        wanted = _ARRAY_DTYPES[arrays[0]]
        kind = wanted.kind

        def check_array(value: Any) -> Any:
            if (type(value) is np.ndarray and value.dtype.kind == kind) or (value is None and optional):
                return value
            return _from_list(wanted, value)

        return check_array
    options = tuple(get_origin(option) or option for option in (get_args(annotation) if many else options))
    if not any(hasattr(option, "wire_name") for option in options):
        return None

    expected = f"expected {'a list of ' * many}{getattr(options[0], 'wire_name', '')}"

    def check_one(value: Any) -> Any:
        if not isinstance(value, options):
            raise ValueError(expected)
        return value

    def check_many(values: Any) -> Any:
        if not isinstance(values, list):
            raise ValueError(expected)
        return list(map(check_one, values))

    return check_many if many else check_one


def _mirrored(field: dataclasses.Field[Any], annotation: Any) -> tuple[str, Any, Any]:
    if field.default_factory is not dataclasses.MISSING:
        return field.name, annotation, msgspec.field(default_factory=field.default_factory)
    default = msgspec.NODEFAULT if field.default is dataclasses.MISSING else field.default
    return field.name, annotation, default


class _Builder:
    """Makes one kind of record from its fields. Unknown ones are ignored, for later releases' sake."""

    def __init__(self, cls: Any) -> None:
        hints = get_type_hints(cls)
        own = {name: check for name in _field_names(cls) if (check := _own_check(hints[name]))}
        fields = [_mirrored(f, Any if f.name in own else hints[f.name]) for f in _sent_fields(cls)]
        self._cls = cls
        self._own = list(own.items())
        # It checks the plain fields, and fills in the defaults.
        self._struct = msgspec.defstruct(cls.__name__, fields, kw_only=True)
        # A frozen dataclass sets its fields one by one, which takes as long as reading them does.
        self._is_plain = not (hasattr(cls, "__post_init__") or hasattr(cls, "__slots__"))
        self._check = getattr(cls, "check", None)
        self._from_wire = getattr(cls, "from_wire", None)

    def build(self, fields: dict[str, Any]) -> Any:
        if self._from_wire is not None:
            self._from_wire(fields)
        try:
            for key, check in self._own:
                if key in fields:
                    fields[key] = check(fields[key])
        except ValueError as error:
            raise ValueError(f"{self._cls.wire_name}.{key}: {error}") from None
        values = msgspec.structs.asdict(msgspec.convert(fields, self._struct))
        if self._is_plain:
            built = object.__new__(self._cls)
            object.__setattr__(built, "__dict__", values)
        else:
            built = self._cls(**values)
        if self._check is not None:
            self._check(built)
        return built


_builder = cache(_Builder)


def _build(name: str, fields: dict[str, Any]) -> Any:
    if (cls := _RECORDS.get(name)) is None:
        raise ValueError("unknown kind of record")
    return _builder(cls).build(fields)


def _rebuild(fields: dict[str, Any]) -> Any:
    name = fields.get("$")
    if type(name) is not str:  # A map by id may have "$" among its keys, but never with text for its value.
        return fields
    if name == "array":
        return _array(fields)
    if name == "texts":
        return _texts(fields["items"])
    return _build(name, fields)


def _load(data: bytes | memoryview) -> Any:
    if len(data) * (1 + _CONTAINER_COST) <= _MAX_ITEMS:  # Too short to hold that many, so none is counted.
        return msgpack.unpackb(data, object_hook=_rebuild, **_BOUNDS)
    return _load_counting(data)


def _load_counting(data: bytes | memoryview) -> Any:
    room = _MAX_ITEMS

    def spend(container: Any) -> Any:
        nonlocal room
        room -= len(container) + _CONTAINER_COST
        if room < 0:
            raise WireError("oversize", "too many items")
        return container

    def rebuild(fields: dict[str, Any]) -> Any:
        return _rebuild(spend(fields))

    return msgpack.unpackb(data, object_hook=rebuild, list_hook=spend, **_BOUNDS)


def dumps(value: Any) -> bytes:
    """Plain values, arrays and records as bytes."""
    large: list[list[_Piece]] = []
    data: bytes = msgpack.packb(value, default=partial(_flatten, large))
    if not large:
        return data
    first, *others = data.split(_PACKED_STAND_IN)
    rest = (piece for pieces, after in zip(large, others, strict=True) for piece in (*pieces, after))
    return b"".join([first, *rest])


def loads(data: bytes | memoryview) -> Any:
    try:
        return _load(data)
    except WireError:
        raise
    except Exception as error:  # msgpack, msgspec, NumPy and `check` each have their own types.
        raise WireError("malformed", str(error)[:200] or type(error).__name__) from None


@record("packed")
@dataclasses.dataclass(frozen=True)
class Packed:
    """A value that is packed once for several messages, and that a receiver may never need to open."""

    data: bytes


def opened(value: Any) -> Any:
    return loads(value.data) if isinstance(value, Packed) else value


def topic(cls: type) -> bytes:
    """The bytes with which every message of this class starts, for a subscription."""
    return _topic(cls.wire_name)  # type: ignore[attr-defined]


@cache
def _topic(name: str) -> bytes:
    return b"\x93" + dumps(name)


def pack(message: Any) -> bytes:
    data = dumps([message.wire_name, PROTOCOL_VERSION, _fields(message)])
    if len(data) > MAX_MESSAGE_BYTES:
        raise WireError("oversize", f"a {message.wire_name} message of {len(data)} bytes")
    return data


@cache
def _usual_heads(records: int) -> frozenset[bytes]:
    """The bytes up to its fields of each message, as we write them, while there are this many records."""
    return frozenset(topic(cls) + dumps(PROTOCOL_VERSION) for cls in list(_RECORDS.values())[:records])


def _check_head(data: bytes | memoryview) -> None:
    if len(data) > 2 and bytes(data[: 3 + (data[1] & 31)]) in _usual_heads(len(_RECORDS)):
        return
    head = msgpack.Unpacker(max_buffer_size=_HEAD_BYTES)
    head.feed(data[:_HEAD_BYTES])
    try:
        size, kind, version = head.read_array_header(), head.unpack(), head.unpack()
    except (ValueError, TypeError, msgpack.UnpackException):
        size = kind = version = None
    if size != 3 or type(kind) is not str or type(version) is not int:
        raise WireError("malformed", "a message is [kind, version, fields]")
    if version != PROTOCOL_VERSION:
        raise WireError("version", f"protocol version {version}; this is {PROTOCOL_VERSION}")


def unpack(data: bytes | memoryview) -> Any:
    """The message in a frame. Raises WireError and nothing else."""
    if len(data) > MAX_MESSAGE_BYTES:
        raise WireError("oversize", f"{len(data)} bytes")
    _check_head(data)  # First, since another version's fields need not make sense to this one.
    kind, _, fields = loads(data)
    if not (kind in _RECORDS and isinstance(fields, dict)):
        raise WireError("malformed", "unknown kind of message")
    try:
        return _build(kind, fields)
    except Exception as error:
        raise WireError("malformed", str(error)[:200]) from None
