"""Two stages of a long job at once. NumPy, Arrow, files and compiled loops all run without Python's lock."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self, TypeVar

T = TypeVar("T")
R = TypeVar("R")


def ahead(items: Iterable[T]) -> Iterator[T]:
    """The same items, each made in a thread while the one before is in use. None may be None."""
    source = iter(items)
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, source, None)
        while (item := coming.result()) is not None:
            coming = thread.submit(next, source, None)
            yield item


def map_ahead(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """As `map`, one item ahead. Only `function` runs in the thread."""
    with ThreadPoolExecutor(1) as thread:
        coming: list[Future[R]] = []
        for item in items:
            coming.append(thread.submit(function, item))
            if len(coming) > 1:
                yield coming.pop(0).result()
        yield from (last.result() for last in coming)


class Behind:
    """Makes calls in a thread, one at a time. A call's error is raised by the next, or on leaving."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1)
        self._last: Future[None] | None = None

    def _wait(self) -> None:
        last = self._last
        self._last = None
        if last is not None:
            last.result()

    def call(self, function: Callable[[T], None], argument: T) -> None:
        self._wait()
        self._last = self._thread.submit(function, argument)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        with self._thread:
            if failure is None:
                self._wait()
