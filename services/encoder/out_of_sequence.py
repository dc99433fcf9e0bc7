"""Out-of-sequence measurements: fixes that come after their step has closed.

A vehicle that is linked to no other needs no open step: its fixes can be filtered here, in their own steps.
What they say of the present goes on as one row, a tracklet, in place of all that the fleet's filter knew.
"""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from codedtrack.common.arrays import Bools, locate
from codedtrack.common.catalogue import traits
from codedtrack.common.last_seen import LastSeen
from codedtrack.common.limits import MAX_BUFFERED_ROWS, MAX_VEHICLES
from codedtrack.common.models.base import needed
from codedtrack.common.models.fleet.single_target import SingleTarget
from codedtrack.common.models.fleet.tracklets import packed
from codedtrack.common.models.fleet.unlinked.inputs import row_table
from codedtrack.common.rows import TRACKLET, Rows
from codedtrack.common.run import Run
from codedtrack.common.stamps import NEAR
from codedtrack.common.tracking.belief import Belief
from codedtrack.common.tracking.fleet_belief import as_fleet

_RECENT_ROWS = 300_000
_WARM_UP = 20  # fixes after which a filter has forgotten how it began
_MARGIN = 1.0  # seconds before it closes from which a step may not be worked on in time


@dataclass(frozen=True)
class Fates:
    """Where to report what became of the rows that do not go on."""

    leave_out: Callable[[str, Counter[str]], None]  # a reason, and rows by vehicle
    # A vehicle, the new rows in its tracklet, how many of those were late, and the lost rows that it holds.
    digested: Callable[[str, int, int, int], None]
    withdraw: Callable[[int], None] = lambda count: None  # used rows that later ones showed to be outliers


class OutOfSequence:
    """For replays, and models and schemes that take no tracklets: it saves nothing. Times are in steps."""

    @property
    def has_vehicles(self) -> bool:
        """Whether any vehicle that reported lately would have its overdue rows saved."""
        return False

    def divert(self, rows: Rows, unwanted: Bools, reason: str) -> Bools:
        """Which of the `unwanted` rows it takes. It leaves out for `reason` those that it then cannot use."""
        return np.zeros(len(rows), bool)

    def revise(self, rows: Rows, step: int, now: float) -> Rows:
        """A sealed step's rows, with tracklets in place of some."""
        return rows

    def note_planned(self, rows: Rows, rejected: Bools) -> None:
        """The rows of the step that was sealed last, as they went to the workers."""

    def note_unused(self, stretches: list[tuple[int, int]]) -> None:
        """The first and last of sealed steps that the monitor closed without any of their rows."""


@dataclass
class _Followed:
    filter: SingleTarget
    until: int  # the step after which it is dropped
    tracklet: float = -math.inf  # the step of its last tracklet, which would undo any row up to there
    time: float = -math.inf  # of the last row that it used
    last: tuple[float, bytes] | None = None  # the time and values of its last row


class LateFixes(OutOfSequence):
    def __init__(
        self,
        run: Run,
        fates: Fates,
        project: Callable[[Rows], Rows],
        inherited: Belief | None = None,
        behind: Collection[str] = (),
    ) -> None:
        """`behind` are the vehicles whose last fix is older than the `inherited` belief shows."""
        self._run = run
        self._model = needed(run.model.tracks)
        self._fates = fates
        self._project = project
        self._waiting: list[tuple[Rows, str]] = []
        self._waiting_rows = 0
        self._recent: deque[tuple[int, Rows]] = deque()  # by sealed step
        self._recent_rows = 0
        self._planned: deque[tuple[int, Rows, Bools]] = deque()  # by sealed step, with the rejected ones
        self._unused: list[tuple[int, int]] = []
        self._has_news = False  # of unused steps
        self._followed: dict[str, _Followed] = {}
        self._linked = LastSeen()  # the last step at which each was
        self._inherited = None if inherited is None else as_fleet(inherited)
        self._behind = set(behind)
        self._step = -1 if inherited is None else inherited.step
        self._first = self._step + 1
        self._margin = min(math.ceil(_MARGIN / run.dt), run.lag // 2)
        # A fix that counted in an older step would be forgotten too soon after it came.
        self._fading = max(self._model.memory // 2, 1)
        if (belief := self._inherited) is not None:
            for names in (belief.loose, *(belief.ids[group.members] for group in belief.groups)):
                self._linked.note(names, self._step)

    @property
    def has_vehicles(self) -> bool:
        return bool(self._recent or self._followed)

    def _note_links(self, rows: Rows) -> Bools:
        """Which of `rows.ids` these rows link."""
        linked = np.zeros(len(rows.ids), bool)
        if (relative := rows.target >= 0).any():
            linked[rows.reporter[relative]] = linked[rows.target[relative]] = True
            self._linked.note(rows.ids[linked], self._step)
        return linked

    def _lone(self, rows: Rows) -> Bools:
        """The rows of vehicles that nothing has linked within --forget."""
        since = self._step - self._model.memory
        lone = [self._linked.get(name) < since for name in rows.ids.tolist()]
        return np.array(lone, bool)[rows.reporter]

    def divert(self, rows: Rows, unwanted: Bools, reason: str) -> Bools:
        self._note_links(rows)
        taken = unwanted & self._lone(rows) & (rows.time > self._step - NEAR / self._run.dt)
        if self._waiting_rows + len(rows) > MAX_BUFFERED_ROWS:
            taken[:] = False
        self._wait(self._project(rows.take(taken)), reason)
        return taken

    def _wait(self, rows: Rows, reason: str) -> None:
        if len(rows):
            self._waiting.append((rows.compact(), reason))
            self._waiting_rows += len(rows)

    def note_planned(self, rows: Rows, rejected: Bools) -> None:
        if len(rows) and self.has_vehicles:
            self._planned.append((self._step, rows, rejected))

    def note_unused(self, stretches: list[tuple[int, int]]) -> None:
        self._has_news |= stretches != self._unused
        self._unused = stretches

    def _lost(self) -> Counter[str]:
        """By vehicle, the fixes that were planned in vain since this was last asked."""
        lost = Counter[str]()
        if self._has_news:
            self._has_news = False
            planned = self._planned
            self._planned = deque()
            for step, rows, rejected in planned:
                if any(first <= step <= last for first, last in self._unused):
                    lone = rows.take(~rejected & self._lone(rows))
                    fixes = lone.take(self._model.fixes(lone))
                    lost.update(fixes.ids[fixes.reporter].tolist())
                else:
                    self._planned.append((step, rows, rejected))
        return lost

    def revise(self, rows: Rows, step: int, now: float) -> Rows:
        self._step = step
        self._forget()
        linked = self._note_links(rows)
        if step < self._run.step_at(now) - self._run.lag + self._margin and self._margin:
            lone = self._lone(rows)
            self._wait(rows.take(lone), "lost")
            return rows.take(~lone)
        lost = self._lost()
        is_doubtful = len(rows) and (self._followed or rows.time.min() <= step - self._fading)
        if self._waiting or lost or is_doubtful:
            return self._condense(rows, lost)
        self._remember(rows.take(~linked[rows.reporter]) if linked.any() else rows)
        return rows

    def _forget(self) -> None:
        since = self._step - self._model.memory
        while self._recent and (self._recent[0][0] < since or self._recent_rows > _RECENT_ROWS):
            self._recent_rows -= len(self._recent.popleft()[1])
        while self._planned and self._planned[0][0] < since:
            self._planned.popleft()
        if self._followed:
            kept = [item for item in self._followed.items() if item[1].until >= self._step]
            self._followed = dict(kept[-MAX_VEHICLES:])
        if self._inherited is not None and self._inherited.step < since:
            self._inherited = None

    def _remember(self, rows: Rows) -> None:
        if len(rows):
            self._recent.append((self._step, rows))
            self._recent_rows += len(rows)

    def _follow(self, names: set[str], whole: Collection[str]) -> None:
        """Give these vehicles filters, brought up to their last fixes. The `whole` skip no recent one."""
        recent = Rows.join([rows for _, rows in self._recent]) if self._recent else None
        theirs = (
            {} if recent is None else _by_vehicle(recent, np.isin(recent.ids, list(names))[recent.reporter])
        )
        for name in names:
            followed = _Followed(SingleTarget(self._model, self._run.gate), self._step + self._model.memory)
            self._followed[name] = followed
            mine = theirs.get(name, [])
            if len(mine) <= _WARM_UP or name in whole:
                self._resume(name, followed.filter)
            else:
                mine = mine[-_WARM_UP:]
            if recent is not None:
                self._take(followed, recent, mine)

    def _resume(self, name: str, filter: SingleTarget) -> None:
        if (belief := self._inherited) is None or name in self._behind:
            return
        if (at := int(locate(belief.ids, np.array([name]))[0])) >= 0:
            axes = [tuple(each) for each in np.vstack([belief.mean[at], belief.own[at]]).T.tolist()]
            filter.resume(axes, belief.step, int(belief.seen[at]))

    def _condense(self, sealed: Rows, lost: Counter[str]) -> Rows:
        rows = Rows.join([*(part for part, _ in self._waiting), sealed])
        reasons = [reason for part, reason in self._waiting for _ in range(len(part))]
        self._waiting = []
        self._waiting_rows = 0
        is_open = np.arange(len(rows)) >= len(reasons)
        lone = self._lone(rows)
        urgent = lone & (~is_open | (rows.time <= self._step - self._fading))
        if new := {*rows.ids[rows.reporter[urgent]].tolist(), *lost} - self._followed.keys():
            self._follow(new, lost)
        left_out: dict[str, Counter[str]] = defaultdict(Counter)
        for at in np.flatnonzero(~is_open & ~lone).tolist():
            left_out[reasons[at]][str(rows.ids[rows.reporter[at]])] += 1
        goes_on = is_open.copy()
        tracklets: dict[str, list[float]] = {}
        followed = np.array([name in self._followed for name in rows.ids.tolist()], bool)
        without_rows: dict[str, list[int]] = {name: [] for name in lost}
        for name, mine in (without_rows | _by_vehicle(rows, lone & followed[rows.reporter])).items():
            vehicle = self._followed[name]
            undone = {at for at in mine if math.ceil(rows.time[at]) <= vehicle.tracklet}
            withdrawn = vehicle.filter.withdrawn
            verdicts = self._take(vehicle, rows, mine)
            used = [at for at in mine if verdicts[at] is None]
            needs_tracklet = any(urgent[at] or at in undone for at in used)
            needs_tracklet |= name in lost and math.isfinite(vehicle.filter.seen)
            for at, verdict in verdicts.items():
                # The fleet's filter can still judge an open row, unless a tracklet comes after it.
                goes_on[at] = is_open[at] and at not in undone and (verdict == "late" or not needs_tracklet)
                if verdict is not None and not goes_on[at]:
                    left_out[verdict][name] += 1
            if needs_tracklet:
                tracklets[name] = self._sum_up(vehicle)
                self._fates.digested(name, len(used), sum(at < len(reasons) for at in used), lost[name])
                self._fates.withdraw(vehicle.filter.withdrawn - withdrawn)
        for reason, by_vehicle in left_out.items():
            self._fates.leave_out(reason, by_vehicle)
        self._remember(rows.take(goes_on & lone))
        if not tracklets:
            return rows.take(goes_on)
        table = np.array(list(tracklets.values()))
        own = np.arange(len(tracklets)), np.full(len(tracklets), -1)
        made = Rows(
            np.array(list(tracklets)),
            table[:, 0],
            *own,
            table[:, 1:5],
            table[:, 5:],
            kind=np.full(len(table), TRACKLET),
        )
        return Rows.join([made, rows.take(goes_on)])

    def _take(self, vehicle: _Followed, rows: Rows, mine: list[int]) -> dict[int, str | None]:
        """Filter a vehicle's rows, given in order of time. Says why each is left out, if it is."""
        verdicts: dict[int, str | None] = dict.fromkeys(mine)
        steps = defaultdict(list)
        for at, time in zip(mine, rows.time[mine].tolist(), strict=True):
            if time < max(vehicle.time, vehicle.filter.seen - 1 + 1e-9):
                verdicts[at] = "late"
            elif vehicle.last == (last := (time, rows.values[at].tobytes())):
                verdicts[at] = "duplicate"
            else:
                vehicle.last = last
                steps[math.ceil(time)].append(at)
        taken = rows.take(np.array([at for places in steps.values() for at in places], np.int64))
        table = row_table(taken, self._model)
        done = 0
        for step, places in steps.items():
            span = slice(done, done := done + len(places))
            verdicts.update(
                zip(places, vehicle.filter.take(step, table[span], taken.sigmas[span, 0]), strict=True)
            )
        vehicle.time = max([vehicle.time, *rows.time[[at for at in mine if verdicts[at] is None]].tolist()])
        return verdicts

    def _sum_up(self, vehicle: _Followed) -> list[float]:
        """A tracklet's time, values and sigmas. It stays at the last fix if later ones can follow it."""
        step = self._step
        time = max(vehicle.filter.seen, vehicle.tracklet)
        if time <= max(step - min(self._run.lag - self._margin, self._fading), self._first - 1):
            time = max(step, time)
        vehicle.tracklet = last = math.ceil(time)
        vehicle.until = step + self._model.memory
        return packed(last, vehicle.filter.at(last))


def overdue_for(
    run: Run, fates: Fates, project: Callable[[Rows], Rows], inherited: Belief | None, behind: Collection[str]
) -> OutOfSequence:
    if run.pace.pick(run.model.tracks is not None and traits(run.scheme).digests, False):
        return LateFixes(run, fates, project, inherited, behind)
    return OutOfSequence()


def _by_vehicle(rows: Rows, which: Bools) -> dict[str, list[int]]:
    """The positions of these rows, in order of time."""
    chosen = np.flatnonzero(which)
    chosen = chosen[np.argsort(rows.time[chosen], kind="stable")]
    found: dict[str, list[int]] = defaultdict(list)
    for name, at in zip(rows.ids[rows.reporter[chosen]].tolist(), chosen.tolist(), strict=True):
        found[name].append(at)
    return found
