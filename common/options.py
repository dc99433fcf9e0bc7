"""The settings that several roles share. None means that the command or the data decides."""

from dataclasses import dataclass
from typing import Any, Literal

from codedtrack.common.catalogue import SCHEMES
from codedtrack.common.limits import MAX_GAIN_RANK, MAX_JOINT_VEHICLES, MAX_VEHICLES, MAX_WORKERS
from codedtrack.common.settings import choice, fraction, integer, number, setting, switch, text
from codedtrack.common.wire import record

DEFAULT_GATE = 0.999999
DEFAULT_SHARD_SIZE = 160
BUILT_IN = tuple(SCHEMES)
GATE_OFF = 1.0


def _gate(value: Any) -> float:
    if value is False or str(value).strip().lower() == "off":
        return GATE_OFF
    try:
        return float(number(0.5, 1.0)(value))
    except ValueError:
        raise ValueError("must be off or a probability from 0.5 to 1, such as 0.9999") from None


def _gnss_bias(value: Any) -> float | str:
    if str(value).strip().lower() == "auto":
        return "auto"
    try:
        return float(number()(value))
    except ValueError:
        raise ValueError("must be auto or a number of metres from 0 up, such as 2") from None


def _shard_size(value: Any) -> int:
    if value is False or str(value).strip().lower() in ("off", "0"):
        return 0
    return int(integer(16, MAX_JOINT_VEHICLES)(value))


def default_forget(dt: float) -> float:
    return max(30.0, 20 * dt)


def _model(value: Any) -> Any:
    # The Python API may pass the model itself, as a mapping, a Composed, or already loaded.
    if any(hasattr(value, mark) for mark in ("keys", "motion", "wire_name")):
        return value
    try:
        return text(value)
    except ValueError:
        raise ValueError("must be a file's name, or a dict of F, Q, H, R, x0 and P0, or a Composed") from None


def _address(value: Any) -> str:
    host, colon, port = text(value).removeprefix("tcp://").partition(":")
    if not host or (colon and not (port.isdecimal() and 0 < int(port) < 65533)):
        raise ValueError("must be HOST or HOST:PORT")
    return f"{host}:{port}" if colon else host


def _scheme(value: Any) -> str:
    name = text(value).strip()
    if name.lower() in BUILT_IN:
        return name.lower()
    if not all(name.partition(":")):
        raise ValueError(f"must be one of {', '.join(BUILT_IN)} or MODULE:CLASS")
    return name


@dataclass(frozen=True)
class Filtering:
    """Filter"""

    model: Any = setting(
        None, _model, "in place of the fleet: a linear model, JSON or TOML, or your own", "FILE|MODULE:NAME"
    )
    dt: float | None = setting(
        None, number(1e-9), "step length (default: 0.1 when simulated, inferred for logs)", "SECONDS"
    )
    sigma_accel: float | None = setting(None, number(), "process noise, m/s²", "SIGMA")
    sigma_drift: float | None = setting(
        None, number(), "further noise of position, m per step, for turns and stops within long ones", "SIGMA"
    )
    sigma_gnss: float | None = setting(None, number(), "noise of a position fix, m", "SIGMA")
    sigma_v2v: float | None = setting(None, number(), "noise of a relative position, m", "SIGMA")
    sigma_speed: float | None = setting(None, number(), "noise of a velocity, m/s", "SIGMA")
    gate: float | None = setting(
        None, _gate, f"outlier gate (default: {DEFAULT_GATE} for fleets, off for --model)", "P|off"
    )
    forget: float | None = setting(
        None, number(above=True), "drop a vehicle after this silence (default: 30 s or 20 steps)", "SECONDS"
    )
    lag: float | None = setting(
        None, number(), "how long a step stays open to late data (default: 5 s or 3 steps)", "SECONDS"
    )
    gnss_bias: float | Literal["auto"] | None = setting(
        None,
        _gnss_bias,
        "GNSS error that averaging cannot remove, added to the published sigmas "
        "(default: auto; 0 with --sigma-gnss and for simulated fleets)",
        "auto|METRES",
    )


@dataclass(frozen=True)
class Coding:
    """Coding"""

    scheme: str | None = setting(None, _scheme, f"{', '.join(BUILT_IN)} or MODULE:CLASS", "NAME")
    rate: float | None = setting(None, fraction, "code rate, such as 1/3", "RATE")
    decoder: str | None = setting(None, choice("optimal", "paper"), "optimal (default) or paper", "NAME")
    paper: bool = setting(False, switch, "the method as published: --decoder paper --lag 0")
    shard_size: int = setting(
        DEFAULT_SHARD_SIZE,
        _shard_size,
        f"most vehicles filtered jointly; larger is slower, and nearer exact (default: {DEFAULT_SHARD_SIZE})",
        "N|off",
    )
    seal: float = setting(
        0.5, number(0.0, 1.0), "live: share of a step to wait for observers (default: 0.5)", "FRACTION"
    )
    gain_rank: int = setting(
        128, integer(0, MAX_GAIN_RANK), "gain: missing values are exact up to this rank (default: 128)", "N"
    )
    gain_dir: str | None = setting(
        None, text, "gain: where steady gains are kept (default: ~/.cache/codedtrack)", "DIR"
    )


@dataclass(frozen=True)
class Trust:
    """Your own code"""

    scheme: str | None = setting(
        None, _scheme, "MODULE:CLASS that the encoder may ask for; built-in schemes need no flag", "NAME"
    )
    model: str | None = setting(
        None, text, "your own model, which the encoder may ask for; a file needs no flag", "MODULE:NAME"
    )


@dataclass(frozen=True)
class Workers:
    """Workers"""

    workers: int | None = setting(None, integer(1, MAX_WORKERS), "number of workers", "N")
    stragglers: float | None = setting(
        None, number(0.0, 3600.0), "mean of the exponential pause after each task; 0 is none", "SECONDS"
    )


@dataclass(frozen=True)
class Scenario:
    """Simulated fleet"""

    vehicles: int = setting(10, integer(1, MAX_VEHICLES), "number of vehicles (default: 10)", "N")
    neighbours: int | None = setting(None, integer(0, 64), "others that each one measures (default: 5)", "N")
    layout: str = setting(
        "ring",
        choice("ring", "streets", "convoy"),
        "ring (default), streets, or convoy: ranges, azimuths, odometry and a tunnel",
        "NAME",
    )
    seed: int = setting(0, integer(), "seed of all that is random (default: 0)", "N")


@record("safety")
@dataclass(frozen=True)
class Safety:
    """Collision warnings"""

    horizon: float = setting(
        3.0, number(0.0, 3600.0), "how far to look ahead; 0 is off (default: 3)", "SECONDS"
    )
    safety_distance: float = setting(2.0, number(above=True), "too close, in metres (default: 2)", "METRES")
    warn_above: float = setting(0.1, number(0.0, 1.0), "least probability to warn of (default: 0.1)", "P")


@dataclass(frozen=True)
class Network:
    """Network"""

    encoder: str = setting("127.0.0.1", _address, "the encoder (default: 127.0.0.1:5570)", "HOST[:PORT]")
    monitor: str = setting("127.0.0.1", _address, "the monitor (default: 127.0.0.1:5572)", "HOST[:PORT]")
    bind: str = setting("127.0.0.1", text, "address to listen on (default: 127.0.0.1)", "ADDRESS")
    advertise: str | None = setting(
        None, text, "a worker's numeric address, where the network rewrites it", "ADDRESS"
    )
    keys: str | None = setting(None, text, "folder made by `codedtrack keys`; encrypts every link", "DIR")
    insecure: bool = setting(False, switch, "allow --bind beyond loopback without keys")
    health_file: str | None = setting(None, text, "a file that a working role touches every second", "FILE")
