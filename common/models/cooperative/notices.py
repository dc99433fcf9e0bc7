"""Telling the user of vehicles that the geometry cannot place."""

import logging

from codedtrack.common.models.cooperative.belief import Situation, Vehicle
from codedtrack.common.models.cooperative.integrity import is_strained
from codedtrack.common.models.cooperative.marginals import is_mirrored
from codedtrack.common.models.cooperative.scene import World
from codedtrack.common.models.cooperative.start import TOO_FEW

log = logging.getLogger(__name__)

_PATIENCE = 12.0  # seconds; every start takes a moment
_MOST_LOGGED, _MOST_KEPT = 10, 200
_UNKNOWN = "not placed: it is no anchor and reports nothing, so check its id and --anchors"
_AMBIGUOUS = "coasting: its ranges come from one line of anchors or vehicles, which leaves a mirror solution"
_STRAINED = (
    "in doubt: its rows agree less than the settings say, or only with an unlikely calibration. Check "
    "the anchors' places and ids, and the units; or raise --sigma-range or --sigma-range-scale"
)
_MIRRORED = (
    "of unknown height: the anchors lie in one plane, which leaves a mirror solution. Its z is that of the "
    "plane, with a sigma that covers both sides. Add a z column, or give --height"
)


def _trouble(world: World, vehicle: Vehicle) -> str | None:
    if not vehicle.placed:
        return (
            f"not placed: {vehicle.search.why if vehicle.search else TOO_FEW}" if vehicle.speaks else _UNKNOWN
        )
    if vehicle.ambiguous:
        return _AMBIGUOUS
    if is_strained(vehicle):
        return _STRAINED
    return _MIRRORED if is_mirrored(world, vehicle) else None


class Notices:
    """Shown each step's situation in turn, it logs a trouble once it has lasted."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._since: dict[str, int] = {}
        self._lasted: dict[str, str] = {}
        self.present: dict[str, str] = {}  # by vehicle

    def see(self, situation: Situation) -> None:
        found = [(v.id, why) for v in situation.vehicles if (why := _trouble(self._world, v))]
        self.present = dict(found[:_MOST_KEPT])
        self._since = {name: self._since.get(name, situation.step) for name in self.present}
        for name, since in self._since.items():
            if (situation.step - since) * self._world.dt >= _PATIENCE:
                self._tell(name)

    def _tell(self, name: str) -> None:
        if name not in self._lasted and len(self._lasted) < _MOST_LOGGED:
            log.warning("%r is %s", name, self.present[name])
        if name in self._lasted or len(self._lasted) < _MOST_KEPT:
            self._lasted[name] = self.present[name]

    def summary(self, final: bool) -> dict[str, str]:
        """Each vehicle's latest trouble that lasted, or that the run ended with."""
        for name in self.present if final else ():
            self._tell(name)
        return {name: self.present.get(name, f"for a time, {why}") for name, why in self._lasted.items()}
