"""What is known of a cooperative fleet at one step."""

from dataclasses import dataclass, field

import numpy as np

from codedtrack.common.arrays import Floats
from codedtrack.common.models.cooperative.joint import Joint
from codedtrack.common.models.cooperative.motion import SIZE
from codedtrack.common.models.cooperative.odometer import Odometer
from codedtrack.common.models.cooperative.start import TOO_FEW, Clues
from codedtrack.common.rows import Rows
from codedtrack.common.tracking.belief import Belief
from codedtrack.common.wire import record

NEVER = -1e18


@record("search")
@dataclass(frozen=True)
class Search:
    """The hunt for a vehicle's pose: at its start, or when its filter is in doubt."""

    began: float
    clues: Clues = field(default_factory=Clues)
    tried: float = NEVER  # the time of the last fit
    fresh: bool = False  # whether clues have come since
    why: str = TOO_FEW  # the last fit failed


@record("vehicle")
@dataclass
class Vehicle:
    """All that is kept of a vehicle but its state. A step changes a copy. Times are seconds of the run."""

    id: str
    heard: int  # the step of its last row
    seen: int  # the step of its last row that was used
    odometer: Odometer = field(default_factory=Odometer)
    placed: bool = False  # it is in a joint
    oriented: bool = False  # its yaw is known
    upright: bool = False  # its height is known, or at least estimated
    sigma_z: float | None = None  # of its latest height, if it reports any
    sigma_fix: float | None = None  # likewise
    speaks: bool = False  # it reports anything at all, so its id is no misreading
    looks: bool = False  # it reports azimuths, which need its yaw
    fixed: float = NEVER  # when a fix or an anchor last bore it out
    anchored: float = NEVER  # when an anchor did
    pinned: float = NEVER  # when anything but a lone range last did
    hazy: float = NEVER  # when a row was last of no use, for its being so vague
    doubt: float = 0.0  # the share of its latest rows that the gate rejected
    accusers: dict[str, int] = field(default_factory=dict)  # those rows since it was last clear, by source
    refused: dict[str, int] = field(default_factory=dict)  # fixes and anchors rejected in a row, by source
    refusing: float = NEVER  # when those began
    strain: float = 1.0  # the mean squared normalised innovation of its latest ranges and azimuths
    warped: bool = False  # its ranges' calibration is far outside the prior
    height_strikes: int = 0  # rejections in a row
    yaw_strikes: int = 0
    # Since `audited`: the lone ranges that it used, and where their other ends last were.
    audited: float = NEVER
    ranges: int = 0
    sources: dict[str, list[float]] = field(default_factory=dict)
    ambiguous: bool = False  # those leave it a mirror image, so it does without them
    search: Search | None = None
    restarts: int = 0

    def copy(self) -> "Vehicle":
        twin = object.__new__(Vehicle)
        twin.__dict__.update(self.__dict__)
        return twin

    @property
    def gauged(self) -> bool:
        return self.sigma_z is not None

    @property
    def driven(self) -> bool:
        return self.oriented and self.odometer.speed is not None

    @property
    def steered(self) -> bool:
        return self.odometer.turn_rate is not None


@record("situation")
@dataclass(frozen=True)
class Situation:
    """Every vehicle at the time of one step."""

    step: int
    vehicles: list[Vehicle] = field(default_factory=list)
    joints: list[Joint] = field(default_factory=list)

    def check(self) -> None:
        placed = sorted(vehicle.id for vehicle in self.vehicles if vehicle.placed)
        if placed != sorted(name for joint in self.joints for name in joint.ids):
            raise ValueError("each placed vehicle must be in one joint")


@record("cooperative_belief")
@dataclass(frozen=True)
class CooperativeBelief(Belief):
    """A step's odometry shapes its prediction, so a late row means doing the whole step again. The belief
    therefore keeps what the step began with, and its rows so far."""

    before: Situation
    rows: Rows | None = None
    after: Situation | None = None  # None while the step has no rows

    @property
    def step(self) -> int:  # type: ignore[override]
        return self.before.step + 1

    @property
    def mean(self) -> Floats:  # type: ignore[override]
        return np.concatenate([np.empty((0, SIZE)), *(j.mean for j in (self.after or self.before).joints)])

    def check(self) -> None:
        if (self.rows is None) != (self.after is None) or (self.after and self.after.step != self.step):
            raise ValueError("a belief's rows and outcome do not match")
