"""What a filter knows at one step."""

from typing import ClassVar, TypeVar

from codedtrack.common.arrays import Floats


class Belief:
    """A model's own immutable record of the state at one step."""

    wire_name: ClassVar[str] = "belief"
    step: int
    mean: Floats

    def check(self) -> None:
        """Raise ValueError unless it is sound. It may have come over the network."""


B = TypeVar("B", bound=Belief)
