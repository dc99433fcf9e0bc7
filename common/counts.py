"""What became of the rows.

A Tally is flat, so that it can be added up, sent and stored. `Counts.of` reads one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

# Rows by their fate ("read", "planned", "used", or a reason for leaving them out), and each `statistic`.
Tally: TypeAlias = dict[str, float]

_SEPARATOR = ":"
# Planned rows that were given up before the present encoder took over. A monitor that resumes from an older
# checkpoint could not know.
GIVEN_UP = f"planned{_SEPARATOR}lost"
# The first step that the encoder has neither sealed nor given up, for one that takes over.
UNSEALED = f"planned{_SEPARATOR}next"
# Tracklets, which stand for late fixes. The central filter never saw those, so no later estimate is exact.
DIGESTS = f"planned{_SEPARATOR}digests"
# Planned rows that the monitor counts as lost, and that a tracklet has since brought in.
REDEEMED = f"lost{_SEPARATOR}used"
# Rows that were used, and that later ones showed to be outliers. Users see them as rejected.
WITHDRAWN = f"used{_SEPARATOR}rejected"
_NOT_REASONS = ("read", "used", "planned", "pending")


def add(total: Tally, more: Mapping[str, float]) -> Tally:
    return total | {key: total.get(key, 0.0) + value for key, value in more.items()}


def statistic(name: Literal["nis", "dof", "unused"], sensor: str) -> str:
    """The key of a sum over one kind of sensor's innovations; see `Innovations`."""
    return f"{name}{_SEPARATOR}{sensor}"


def as_reason(text: str) -> str:
    """An observer's own word for leaving rows out, as a key that can pass for nothing else."""
    return "other" if text in _NOT_REASONS else text.replace(_SEPARATOR, "_")


@dataclass(frozen=True)
class Innovations:
    squares: float  # "nis": the sum of squared normalised innovations
    values: float  # "dof": how many those are
    unused: float  # of them, the ones that a shard did without


@dataclass(frozen=True)
class Counts:
    read: float = 0.0
    planned: float = 0.0  # put into tasks
    used: float = 0.0
    left_out: dict[str, float] = field(default_factory=dict)  # by reason
    innovations: dict[str, Innovations] = field(default_factory=dict)  # by kind of sensor
    withdrawn: float = 0.0
    redeemed: float = 0.0  # in `used`, and also in `planned`

    @staticmethod
    def of(tally: Mapping[str, float]) -> "Counts":
        left_out = {}
        innovations = {}
        for key, value in tally.items():
            name, separator, sensor = key.partition(_SEPARATOR)
            if not separator and name not in _NOT_REASONS:
                left_out[name] = value
            elif name == "dof" and separator and value:
                squares = tally.get(statistic("nis", sensor), 0.0)
                innovations[sensor] = Innovations(squares, value, tally.get(statistic("unused", sensor), 0.0))
        read, planned, used = (tally.get(fate, 0.0) for fate in ("read", "planned", "used"))
        revisions = (tally.get(key, 0.0) for key in (WITHDRAWN, REDEEMED))
        return Counts(read, planned, used, left_out, innovations, *revisions)

    @property
    def all_left_out(self) -> float:
        return sum(self.left_out.values())

    def observations(self) -> dict[str, int]:
        """As users see them: "read", and the others, which add up to it."""
        withdrawn = min(self.withdrawn, self.used)
        redeemed = min(self.redeemed, self.left_out.get("lost", 0.0))
        left_out = add(self.left_out, {"rejected": withdrawn, "lost": -redeemed})
        fates = {"used": round(self.used - withdrawn)} | {why: round(n) for why, n in left_out.items() if n}
        pending = round(self.read) - sum(fates.values())
        return {"read": round(self.read), **fates, **({"pending": pending} if pending else {})}
