"""What differs between reading a file and reading lines as they arrive. A source has one or the other."""

from collections.abc import Callable, Iterable, Iterator
from typing import BinaryIO, TypeVar

from codedtrack.common.errors import InputError
from codedtrack.common.overlap import map_ahead

R = TypeVar("R")


class Supply:
    """A file. It is all there, so a reader may look ahead, and refuse it before any work is done."""

    is_whole = True
    most_lines_in_a_cell = 100
    most_fixes_before_a_date = 20_000
    lines_to_guess_a_code_page = 200

    def reader(self, file: BinaryIO) -> Callable[[int], bytes]:
        return file.read

    def mapped(self, parse: Callable[[bytes], R], blocks: Iterable[bytes]) -> Iterator[R]:
        return map_ahead(parse, blocks)

    def refuse(self, error: InputError) -> None:
        """For a lack that a later line might make good."""
        raise error

    def carried_over(self, keys: dict[str, None]) -> dict[str, None]:
        """A file's keys add up, so that a stretch of lines without a key is a stretch of empty cells."""
        return keys

    def is_worth_telling(self, before: int, count: int) -> bool:
        """Of a fault whose count has risen. A file's are told at its end, with their totals."""
        return False


class LiveSupply(Supply):
    """Each line must be sent on at once, and the next may have other keys."""

    is_whole = False
    most_lines_in_a_cell = 1
    most_fixes_before_a_date = 1
    lines_to_guess_a_code_page = 0

    def reader(self, file: BinaryIO) -> Callable[[int], bytes]:
        return getattr(file, "read1", None) or file.read

    def mapped(self, parse: Callable[[bytes], R], blocks: Iterable[bytes]) -> Iterator[R]:
        return map(parse, blocks)

    def refuse(self, error: InputError) -> None:
        pass

    def carried_over(self, keys: dict[str, None]) -> dict[str, None]:
        return {}

    def is_worth_telling(self, before: int, count: int) -> bool:
        """At the 1st, 10th, 100th and so on."""
        return not before or len(str(count)) > len(str(before))
