"""The stages that rows go through before any filter: one list, for the encoder and for a whole log."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Protocol

import numpy as np

from codedtrack.common.arrays import Bools
from codedtrack.common.estimation.geodesy import Plane, without_impossible
from codedtrack.common.rows import Rows
from codedtrack.common.run import Run
from codedtrack.common.tracking.log import steps_of


class Accounts(Protocol):
    """Where a stage says what became of the rows that it does not pass on."""

    def leave_out(self, reason: str, count: int, by_device: Mapping[str, int] | None = None) -> None: ...

    def set_aside(self, rows: Rows, alone: int) -> None:
        """Heights and yaws, which are filtered beside the model. `alone` rows had nothing else."""


RowStage = Callable[[Rows], Rows]


class Preparation:
    def __init__(self, run: Run, accounts: Accounts) -> None:
        self._run = run
        self._accounts = accounts
        self.plane = None if run.feed.origin is None else Plane(run.feed.origin)
        # Times do not matter to these, and may be in seconds or in steps.
        self._on_arrival: list[RowStage] = [self._in_frame, without_impossible, self._part_off, self._clean]
        # These take whole steps, in order, with times in steps.
        self._on_sealing: list[RowStage] = [self._project]

    def arrived(self, rows: Rows) -> Rows:
        return _through(self._on_arrival, rows)

    def sealed(self, rows: Rows) -> Rows:
        return _through(self._on_sealing, rows)

    def nothing(self) -> Rows:
        """The rows of a step that has none."""
        return self._run.model.clean(Rows.of_states(0.0, np.empty(0, "U1"), np.empty((0, 4))))[0]

    def _without(self, rows: Rows, unwanted: Bools, reason: str) -> Rows:
        if not np.count_nonzero(unwanted):
            return rows
        by_device = Counter(rows.ids[rows.reporter[unwanted]].tolist())
        self._accounts.leave_out(reason, by_device.total(), by_device)
        return rows.take(~unwanted)

    def _in_frame(self, rows: Rows) -> Rows:
        """Rows with no position fit a run in metres and one in degrees alike."""
        if rows.geodetic == (geodetic := self.plane is not None):
            return rows
        return replace(
            self._without(rows, np.full(len(rows), rows.has_fix), "wrong_model"), geodetic=geodetic
        )

    def _part_off(self, rows: Rows) -> Rows:
        own, beside = self._run.model.part_off(rows, self._run.gauging)
        if beside is not None:
            self._accounts.set_aside(beside, len(rows) - len(own))
        return own

    def _clean(self, rows: Rows) -> Rows:
        rows, left_out = self._run.model.clean(rows)
        for reason, count in left_out.items():
            self._accounts.leave_out(reason, count)
        return rows

    def _project(self, rows: Rows) -> Rows:
        if self.plane is None:
            return rows
        rows = self.plane.project(rows, steps_of(rows))
        return self._without(rows, rows.empty, "empty")


def _through(stages: list[RowStage], rows: Rows) -> Rows:
    for stage in stages:
        rows = stage(rows) if len(rows) else rows
    return rows
