"""Comparing what a release made with what today's code makes, which may hold more."""

import msgpack
import numpy as np


def plain(data):
    """A frame as a peer without our code reads it, with its arrays and what is packed inside it opened."""

    def opened(fields):
        if fields.get("$") == "array":
            return fields | {"data": np.frombuffer(fields["data"], fields["dtype"]).tolist()}
        return {key: plain(value) if isinstance(value, bytes) else value for key, value in fields.items()}

    return msgpack.unpackb(data, object_hook=opened)


def assert_holds(found, released, tolerance=0.0, where=""):
    """Every released value is there, of the same type. Maps may have further keys."""
    if ".counts." in where:  # Whole or not, they are read as floats.
        found, released = float(found), float(released)
    assert type(found) is type(released), where
    if isinstance(released, dict):
        assert released.keys() <= found.keys(), where
        for key, value in released.items():
            assert_holds(found[key], value, tolerance, f"{where}.{key}")
    elif isinstance(released, list):
        assert len(found) == len(released), where
        for at, pair in enumerate(zip(found, released, strict=True)):
            assert_holds(*pair, tolerance, f"{where}[{at}]")
    elif isinstance(released, float):
        is_same = found == released or np.isclose(found, released, tolerance, tolerance, equal_nan=True)
        assert is_same, f"{where}: {found} is not {released}"
    else:
        assert found == released, where
