"""A shard at its worker: which steps wait for the end of a stretch, and what the shard reports meanwhile.

See `deferred_update.py` for the maths. A step that a stretch cannot take, such as one with an outlier or a
new core vehicle, ends it and goes through the ordinary filter. That depends on the tasks alone, so all
copies of a shard agree, whether or not they make drafts.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from codedtrack.common.arrays import Bools, Floats, Ints, expect, locate, no_ints
from codedtrack.common.counts import Tally, add, statistic
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.native import precompile
from codedtrack.common.pipeline.history import History, Moment, advance, extend
from codedtrack.common.rows import TRACKLET, Rows
from codedtrack.common.run import Run
from codedtrack.common.schemes.shards import deferred_update
from codedtrack.common.schemes.shards.blend import ShardView
from codedtrack.common.schemes.shards.dealer import LATE, StreamTask
from codedtrack.common.schemes.shards.deferred_update import Draft, Screened
from codedtrack.common.schemes.shards.speeds import SPEEDS, are_negligible
from codedtrack.common.tracking.collisions import close_pairs
from codedtrack.common.tracking.fleet_belief import FleetBelief, Group, Pairs, as_fleet
from codedtrack.common.wire import record

_OVERRUN = 2  # steps by which a stretch may outlast its length
_LEAST_STEADINESS = 0.5  # of both vehicles, for the base's covariance of a pair to hold


@record("shard")
@dataclass(frozen=True)
class Shard:
    history: History  # up to the base
    due: int = -1  # the step with which the stretch ends
    usual: Floats = field(default_factory=lambda: np.zeros((2, 1)))  # the supply per step before the base
    held: list[StreamTask] = field(default_factory=list)  # since the base
    # These two follow from the rest, and are made only for a copy that reports.
    draft: Draft | None = None
    pairs: Pairs | None = None  # of the base's vehicles, those that may come close during the stretch
    single: bytes | None = None  # in a snapshot: the base's covariance, if that is in single precision

    def check(self) -> None:
        expect("usual", self.usual, 2, None)

    @property
    def belief(self) -> FleetBelief:
        """The base."""
        return as_fleet(self.history.belief)

    def saved(self) -> "Shard":
        """Without the steps before the base, which are most of the bytes and serve only late rows."""
        base = self.belief
        single = self.single
        if base.is_one_group and base.groups[0].cov.dtype == np.float32:
            single = base.groups[0].cov.astype("<f4").tobytes()
            base = replace(base, groups=[])
        return Shard(self._starting(base), self.due, self.usual, self.held, single=single)

    def opened(self) -> "Shard":
        """A snapshot as it was before it was saved; any other shard as it is."""
        if self.single is None:
            return self
        n = len(self.belief.ids)
        cov = np.frombuffer(self.single, "<f4").reshape(-1, 2 * n, 2 * n)
        base = replace(self.belief, groups=[Group(np.arange(n), cov)])
        return Shard(self._starting(base), self.due, self.usual, self.held)

    def _starting(self, base: FleetBelief) -> History:
        return replace(History.starting(base), strikes=self.history.strikes)


def _pooled_rows(held: list[StreamTask]) -> tuple[Rows, Bools, Bools]:
    """The rows of vehicles that still have seats; and which of all rows are those, and are counted."""
    seats = held[-1].rows.ids
    reporter = []
    target = []
    for task in held:
        seat = np.append(locate(seats, task.rows.ids), -1)
        reporter.append(seat[task.rows.reporter])
        target.append(seat[task.rows.target])
    time, had_target, values, sigmas = (
        np.concatenate(column)
        for column in zip(
            *((t.rows.time, t.rows.target >= 0, t.rows.values, t.rows.sigmas) for t in held), strict=True
        )
    )
    rows = Rows(seats, time, np.concatenate(reporter), np.concatenate(target), values, sigmas)
    kept = (rows.reporter >= 0) & ((rows.target >= 0) | ~had_target)
    counted = np.concatenate([_counted(task) for task in held])
    return (rows if kept.all() else rows.take(kept)).compact(), kept, counted


@dataclass(frozen=True)
class Stepped:
    shard: Shard
    tally: Tally
    rejected: Ints = field(default_factory=no_ints)  # positions among the step's rows
    screened: Screened | None = None  # the step's rows, if they are held


def _core(belief: FleetBelief, task: StreamTask) -> Bools:
    """Which of the belief's vehicles have the shard as their home."""
    return np.append(np.asarray(task.core), False)[locate(task.rows.ids, belief.ids)]


def _with_belief(history: History, belief: FleetBelief) -> History:
    last = history.moments[-1]
    return replace(history, moments=[*history.moments[:-1], last.holding(belief, last.batches)])


def _counted(task: StreamTask) -> Bools:
    return np.asarray(task.origin) >= 0


def _earliest(history: History, task: StreamTask) -> Ints | None:
    """A copy that began from a snapshot cannot replay the steps before it, so it corrects for the time."""
    if task.earliest is None:  # No row is late.
        return None
    return np.maximum(task.earliest, history.moments[0].step + 1)


class ShardFilter:
    def __init__(self, run: Run, model: FleetModel) -> None:
        self._run = run
        self._model = model
        if not run.live:  # A short replay would end, time after time, before the compiling did.
            precompile.now(deferred_update.__name__)
        precompile.soon(deferred_update.__name__)

    def step(self, shard: Shard, task: StreamTask) -> Stepped:
        shard = shard.opened()
        if shard.held and task.step > shard.due + _OVERRUN:  # The encoder has skipped steps.
            closed = self._close(shard)
            done = self.step(closed.shard, task)
            return replace(done, tally=add(closed.tally, done.tally))
        held = self._hold(shard, task)
        if held is None:
            closed = self._close(shard)
            done = self._filter(closed.shard, task)
            return replace(done, tally=add(closed.tally, done.tally))
        if task.step < shard.due:
            return held
        closed = self._close(held.shard)
        return replace(closed, tally=add(held.tally, closed.tally))

    def _hold(self, shard: Shard, task: StreamTask) -> Stepped | None:
        """The shard with this step added to its stretch, if the stretch can take it."""
        base = shard.belief
        rows = task.rows
        if shard.due <= base.step or task.joining is not None or rows.has(TRACKLET):
            return None
        if len(rows) and rows.time.min() <= base.step - LATE:
            return None
        screened = self._screen(base, task)
        if screened.is_refused or np.count_nonzero(screened.places[task.core] < 0):
            return None
        if self._is_suspect(shard, rows):
            return None
        longer = Shard(shard.history, shard.due, shard.usual, [*shard.held, task], shard.draft, shard.pairs)
        return Stepped(longer, screened.tally, screened=screened)

    def _screen(self, base: FleetBelief, task: StreamTask) -> Screened:
        return deferred_update.screen(self._model, base, task.rows, np.asarray(task.origin), self._run.gate)

    @staticmethod
    def _is_suspect(shard: Shard, rows: Rows) -> bool:
        """Whether a vehicle reports whose last fix was rejected. Only the ordinary gate keeps that count."""
        if not shard.history.strikes:
            return False
        struck = locate(rows.ids, np.array(list(shard.history.strikes), np.str_))
        return bool(np.isin(struck, rows.reporter[rows.target < 0]).any())

    def _close(self, shard: Shard) -> Stepped:
        """End the stretch: take in what it holds, and let go of the vehicles that have lost their seats."""
        if not shard.held:
            return Stepped(shard, {})
        model = self._model
        base = shard.belief
        last = shard.held[-1]
        # A vehicle loses its seat because the core hardly depends on it, so its rows are not worth using.
        staying = base.among(last.rows.ids)
        rows, kept, counted = _pooled_rows(shard.held)
        tally = {"between_shards": float(np.count_nonzero(counted & ~kept))}
        belief = base.take(staying)
        supplied = np.zeros((2, len(belief.ids) + 1))
        moment = Moment(last.step, leaving=base.ids[~staying])
        if len(rows):
            pooled = deferred_update.pool(model, belief, last.step, rows, self._run.gate)
            belief = pooled.belief
            supplied = pooled.supply
            moment = Moment(belief.step, None, [pooled.batch], moment.leaving)
            for reason, mask in pooled.left_out.items():
                tally[reason] = float(np.count_nonzero(mask & counted[kept]))
        end = model.predict(belief, last.step)
        moments = [moment] if moment.step == last.step else [moment, Moment(last.step)]
        moments[-1] = moments[-1].holding(end, moments[-1].batches)
        history = extend(self._run, shard.history, moments)
        usual = supplied[:, np.append(locate(belief.ids, end.ids), -1)] / (last.step - base.step)
        return Stepped(Shard(history, end.step + self._length(base, end, last), usual), tally)

    def _length(self, before: FleetBelief, base: FleetBelief, task: StreamTask) -> int:
        """Of the stretch from this base. A draft needs one covariance for all vehicles and both axes."""
        if len(base.ids) < 2 or not np.array_equal(base.own[..., 0], base.own[..., 1]):
            return 0
        if any(len(group.cov) > 1 for group in base.groups):
            return 0
        return deferred_update.length(self._model, before, base, _core(base, task))

    def _filter(self, shard: Shard, task: StreamTask) -> Stepped:
        """One step of the ordinary filter."""
        model = self._model
        before = shard.belief
        rows = task.rows.compact()
        unused = (
            SPEEDS if are_negligible(model, before, task.step, task.rows, np.asarray(task.core)) else None
        )
        # It may take in newcomers, whose first variances are too unequal for single precision.
        groups = [Group(group.members, np.asarray(group.cov, float)) for group in before.groups]
        history = _with_belief(shard.history, replace(before, groups=groups))
        changes = task.leaving, task.joining, _earliest(shard.history, task)
        done = advance(self._run, history, task.step, rows, _counted(task), *changes, unused)
        tally = done.tally
        if unused is not None:
            tally = tally | {statistic("unused", "speed"): tally[statistic("dof", "speed")]}
        rejected = np.asarray(task.origin)[done.rejected]
        return Stepped(self._begin(before, done.history, task), tally, rejected[rejected >= 0])

    def _begin(self, before: FleetBelief, history: History, task: StreamTask) -> Shard:
        """The shard after an ordinary step, with a new stretch if the noise allows one."""
        belief = as_fleet(history.belief)
        if not (length := self._length(before, belief, task)):
            return Shard(history)
        base = belief.jointly()
        history = _with_belief(history, base)
        supplied = deferred_update.supply_of(base, task.rows)
        return Shard(history, base.step + length, supplied / max(base.step - before.step, 1))

    def report(self, stepped: Stepped, task: StreamTask) -> tuple[Shard, ShardView]:
        """What the shard knows after this step, and the shard with what was worked out for that."""
        shard = stepped.shard
        base = stepped.shard.belief
        if shard.pairs is None and self._run.safety.horizon:
            shard = replace(shard, pairs=self._close_pairs(shard, task))
        draft = shard.draft or Draft.of(base)
        for held in [held for held in shard.held if held.step > draft.step]:
            fresh = stepped.screened if held is task else None
            screened = fresh or self._screen(base, held)
            draft = deferred_update.redraft(self._model, base, shard.usual, draft, held.step, screened)
        return replace(shard, draft=draft), self._view(shard, draft, task, stepped.screened)

    def _close_pairs(self, shard: Shard, task: StreamTask) -> Pairs:
        base = shard.belief
        safety = self._run.safety
        if shard.due <= base.step:
            return close_pairs(base, safety, _core(base, task))
        # Both the horizon and the core may move during the stretch.
        longer = replace(safety, horizon=safety.horizon + (shard.due - base.step) * self._model.dt)
        return close_pairs(base, longer, np.ones(len(base.ids), bool))

    def _view(self, shard: Shard, draft: Draft, task: StreamTask, screened: Screened | None) -> ShardView:
        base = shard.belief
        pairs = shard.pairs
        seat = np.full(len(base.ids) + 1, -1)
        places = locate(base.ids, task.rows.ids) if screened is None else screened.places
        seat[places] = np.arange(len(places))
        seat = seat[:-1]
        core = np.append(np.asarray(task.core), False)[seat]
        if pairs is not None:
            steady = draft.steadiness(base) >= _LEAST_STEADINESS * (draft.step > base.step)
            wanted = (core[pairs.first] | core[pairs.second]) & steady[pairs.first] & steady[pairs.second]
            first = pairs.first[wanted]
            second = pairs.second[wanted]
            offsets = draft.mean.take(second, 0) - draft.mean.take(first, 0)
            pairs = Pairs(first, second, offsets, pairs.cov.compress(wanted, 0))
        belief = FleetBelief(
            draft.step, base.ids, draft.seen, draft.mean, draft.own(self._model, base), [], pairs
        )
        kept = (seat >= 0) & (draft.seen >= draft.step - self._model.memory)
        links = np.count_nonzero(task.rows.target >= 0) / max(len(task.rows.ids), 1)
        margin = draft.margin(self._model, base, links)[kept] if draft.step > base.step else None
        return ShardView(belief.take(kept), core[kept], margin)
