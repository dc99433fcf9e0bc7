"""Standard output, a pipe or a device, which cannot be read back."""

from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress

from codedtrack.common.estimate import Estimate
from codedtrack.common.io.destinations import open_destination
from codedtrack.common.io.sinks.base import DocumentWriter, OpenFormatter


class StreamSink:
    """After a failure it begins a new document, for whoever reads the pipe next."""

    def __init__(self, name: str, open_formatter: OpenFormatter) -> None:
        self._name = name
        self._open_formatter = open_formatter
        self._stack = ExitStack()
        self._formatter: DocumentWriter | None = None

    def _opened(self) -> DocumentWriter:
        if self._formatter is None:
            # Apart from sys.stdout, whose lock a blocked write would hold at exit.
            file = self._stack.enter_context(open_destination(self._name, "a"))
            self._formatter = self._stack.enter_context(closing(self._open_formatter(file)))
        return self._formatter

    def store(self, estimates: Sequence[Estimate]) -> float:
        try:
            formatter = self._opened()
            for estimate in estimates:
                formatter.write(estimate)
            formatter.flush()
        except OSError:
            with suppress(OSError):
                self.close()
            raise
        return 0.0

    def close(self) -> None:
        self._formatter = None
        self._stack.close()
