"""CURVE keys: one pair per role, so that each link admits only the roles that belong on it."""

import os
from pathlib import Path

import zmq
from zmq.utils import z85

from codedtrack.common.errors import InputError

ROLES = ("observer", "encoder", "worker", "monitor", "subscriber")


def make(folder: Path) -> None:
    """Write ROLE.key (public) and ROLE.secret, each one line of Z85 text."""
    paths = [(folder / f"{role}.key", folder / f"{role}.secret") for role in ROLES]
    if taken := [path for pair in paths for path in pair if path.exists()]:
        raise InputError(f"{taken[0]} exists. Remove the old keys first, or name another folder.")
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    for pair in paths:
        for path, key, mode in zip(pair, zmq.curve_keypair(), (0o644, 0o600), strict=True):
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
                file.write(key + b"\n")


def _read(path: Path) -> bytes:
    try:
        key = path.read_bytes().strip()
    except OSError as error:
        raise InputError(f"--keys: {path}: {error.strerror}. `codedtrack keys` makes the keys.") from None
    if len(key) != 40 or not set(key) <= set(z85.Z85CHARS):
        raise InputError(f"--keys: {path} is not a key, which is 40 characters of Z85")
    return key


class Keys:
    """One role's secret, and everyone's public keys."""

    def __init__(self, folder: str, role: str) -> None:
        self._folder = Path(folder)
        self.secret = _read(self._folder / f"{role}.secret")
        self.own = self.public(role)
        try:
            matches = zmq.curve_public(self.secret) == self.own
        except zmq.ZMQError:
            matches = False
        if not matches:
            raise InputError(f"--keys: {role}.key and {role}.secret in {folder} are not a pair")

    def public(self, role: str) -> bytes:
        return _read(self._folder / f"{role}.key")
