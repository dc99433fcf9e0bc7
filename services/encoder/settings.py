"""What only the encoder needs to be told."""

from dataclasses import dataclass, field

from codedtrack.common.limits import MAX_WORKERS
from codedtrack.common.options import Coding, Filtering, Safety
from codedtrack.common.sensing import Sensing
from codedtrack.common.settings import integer, setting, switch


@dataclass(frozen=True)
class Pacing:
    """Pacing"""

    replay: int | None = setting(
        None, integer(1, MAX_WORKERS), "follow the data, with no deadlines, in shares for N workers", "N"
    )
    finish: bool = setting(False, switch, "end the run when every observer has finished")
    code_seed: int = setting(0, integer(), "seed of the random code (default: 0)", "N")
    bare: bool = setting(False, switch, "with --replay: spare what only fixes, NEES and warnings need")


@dataclass(frozen=True)
class EncoderSettings:
    filtering: Filtering = field(default_factory=Filtering)  # with its model loaded
    coding: Coding = field(default_factory=Coding)
    safety: Safety = field(default_factory=Safety)
    pacing: Pacing = field(default_factory=Pacing)
    sensing: Sensing = field(default_factory=Sensing)  # with its anchors loaded
