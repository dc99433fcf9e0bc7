"""A prepared log's rows as the encoder would seal them, in large pieces or step by step."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np

from codedtrack.common.arrays import Ints
from codedtrack.common.estimation.geodesy import Plane
from codedtrack.common.io.readers import Recording
from codedtrack.common.io.readers.spool import TARGET
from codedtrack.common.options import Filtering
from codedtrack.common.pipeline.prepare import Preparation
from codedtrack.common.rows import Rows, in_steps, step_of
from codedtrack.common.run import Run
from codedtrack.common.tracking.log import steps_of
from codedtrack.offline.truth import Truth

_SCANNED_ROWS = 50_000


class _SetAside:
    """Accounts for a second reading, which wants only the heights and yaws."""

    def __init__(self) -> None:
        self.rows: list[Rows] = []

    def leave_out(self, reason: str, count: int, by_device: Mapping[str, int] | None = None) -> None:
        """The first reading counts them."""

    def set_aside(self, rows: Rows, alone: int) -> None:
        self.rows.append(rows)


class WholeLog:
    """It can be read any number of times. Rows come clean, compact, in the plane, with times in steps."""

    def __init__(
        self,
        run: Run,
        recording: Recording,
        truth: Recording | None,
        folder: Path,
        progress: Callable[[str, float], None],
        with_fixes: bool = False,
        filtering: Filtering | None = None,
    ) -> None:
        self.run = run
        self.filtering = filtering or Filtering()  # as the user gave them, before any default
        self.recording = recording
        self.truth = truth
        self.folder = folder  # for whatever would not fit in memory; it is removed afterwards
        self.progress = progress  # what is being done, and the share of it that is finished
        self.with_fixes = with_fixes  # whether trajectories must have their `fixes`
        self.output_settings = run.output_settings(with_fixes=with_fixes)
        self.gate = run.gate
        self.sources = len(recording.understood)
        self.last = int(step_of(np.array([recording.last_time]), run.time(0), run.dt)[0])
        # These three are known once the log has been read to its end.
        self.left_out: Counter[str] = Counter()  # by the readers or here, by reason
        self.kept = 0
        self.waited = 0  # over all steps, the sum of the steps since the last one with rows

    @cached_property
    def has_links(self) -> bool:
        """Whether any row has a target."""
        if not any(
            "target" in source.get("columns", ["target"]) for source in self.recording.understood.values()
        ):
            return False
        return any((rows[:, TARGET] >= 0).any() for rows in self.recording.table.chunks(_SCANNED_ROWS))

    @property
    def cells(self) -> int:
        """About how many rows the output will have, or the log has if those are more."""
        rows = self.recording.rows
        memory = self.run.model.memory
        most = (self.last + 1) * max(self.run.feed.vehicles, 1)
        return max(rows, most if memory is None else min(most, rows * (memory + 1)))

    def plane(self) -> Plane | None:
        origin = self.run.feed.origin
        return None if origin is None else Plane(origin)

    def read_truth(self) -> Truth | None:
        """Each reader goes through the truth once."""
        return None if self.truth is None else Truth(self)

    def leave_out(self, reason: str, count: int, by_device: Mapping[str, int] | None = None) -> None:
        self.left_out[reason] += count

    def set_aside(self, rows: Rows, alone: int) -> None:
        self.kept += alone  # `gauges` reads them again.

    def chunks(self) -> Iterator[Rows]:
        """Rows of many steps at once, never none. No step's rows span two chunks."""
        preparation = Preparation(self.run, self)
        self.left_out = Counter(self.recording.counts)
        self.kept = self.waited = 0
        previous = np.zeros(1, np.int64)
        for raw in self.recording.whole_steps(self.run.time(0), self.run.dt):
            if len(rows := preparation.sealed(preparation.arrived(raw))):
                steps = steps_of(rows)
                self.kept += len(rows)
                self._wait(np.diff(steps, prepend=previous))
                previous = steps[-1:]
                yield rows if len(rows) == len(raw) else rows.compact()
        self._wait(self.last + 1 - previous)

    def gauges(self) -> Iterator[Rows]:
        """The heights and yaws that are tracked beside the model, in order of time."""
        aside = _SetAside()
        preparation = Preparation(self.run, aside)
        for chunk in self.recording.chunks():
            preparation.arrived(chunk)
            while aside.rows:
                rows = aside.rows.pop()
                yield replace(rows, time=in_steps(rows.time, self.run.time(0), self.run.dt))

    def _nothing(self) -> Rows:
        return Preparation(self.run, self).nothing()

    def _wait(self, gaps: Ints) -> None:
        memory = self.run.model.memory
        spans = gaps if memory is None else np.minimum(gaps, memory + 1)
        self.waited += int((spans * (spans - 1)).sum()) // 2

    def report(self, doing: str, step: int) -> None:
        self.progress(doing, (step + 1) / (self.last + 1))

    def silent_steps(self, after: int, before: int) -> range:
        """Between two steps with rows, those that get an estimate: none once every vehicle is forgotten."""
        memory = self.run.model.memory
        return range(after + 1, before if memory is None else min(before, max(after, 0) + memory + 1))

    def steps(self, doing: str = "tracking") -> Iterator[tuple[int, Rows]]:
        """Every step that gets an estimate, with its rows, which may be none."""
        nothing = self._nothing()
        previous = -1
        for rows in self.chunks():
            steps = steps_of(rows)
            edges = np.flatnonzero(np.diff(steps, prepend=-1, append=-1)).tolist()
            for start, stop in pairwise(edges):
                step = int(steps[start])
                yield from ((silent, nothing) for silent in self.silent_steps(previous, step))
                yield step, rows.take(slice(start, stop)).compact()
                previous = step
                if step % 16 == 0:
                    self.report(doing, step)
        yield from ((silent, nothing) for silent in self.silent_steps(previous, self.last + 1))

    def pieces(self, most_cells: int, doing: str = "tracking") -> Iterator[tuple[Ints, Rows]]:
        """The same as `steps`, many at a time: so few that the steps times their vehicles are bounded."""
        held = None
        begin = 0
        for rows in self.chunks():
            if held is not None:
                end = int(np.ceil(rows.time[0]))
                yield from self._cut(held, begin, end, most_cells, doing)
                begin = end
            held = rows
        yield from self._cut(held or self._nothing(), begin, self.last + 1, most_cells, doing)

    def _cut(
        self, rows: Rows, begin: int, end: int, most_cells: int, doing: str
    ) -> Iterator[tuple[Ints, Rows]]:
        """The pieces from step `begin` up to `end`, which hold these rows and no others."""
        at = steps_of(rows)
        memory = self.run.model.memory
        # Each step with rows heads a span of steps that get an estimate.
        heads = np.append(begin, at[np.diff(at, prepend=begin) > 0])
        spans = np.diff(heads, append=end)
        spans = spans if memory is None else np.minimum(spans, memory + 1)
        before = np.cumsum(spans) - spans
        done = 0
        total = int(spans.sum())
        vehicles = max(self.run.feed.vehicles, 1)
        size = max(most_cells // vehicles, 1)
        while done < total:
            places = np.arange(done, min(done + size, total))
            head = np.searchsorted(before, places, "right") - 1 if total > len(heads) else places
            steps = heads[head] + (places - before[head])
            part = rows.take(slice(*np.searchsorted(at, [steps[0], steps[-1] + 1])))
            part = part if len(part) == len(rows) else part.compact()
            if size > 1 and len(steps) * len(part.ids) > 4 * most_cells:  # Vehicles come and go quickly.
                size //= 2
                continue
            yield steps, part
            done += len(steps)
            self.report(doing, int(steps[-1]))
