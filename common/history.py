"""The central filter, with steps that stay open: a late row joins its own step and the rest replays.

It is a pure function of the rows and the order in which they came, so replicas of a shard that get
the same tasks reach the same verdicts and the same estimates.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from codedtrack.common.arrays import Bools, Ints, Texts, no_texts
from codedtrack.common.models.base import Batch, Belief, Model, Tally, add
from codedtrack.common.models.fleet_belief import FleetBelief
from codedtrack.common.rows import Rows
from codedtrack.common.run import Run
from codedtrack.common.wire import record

# A covariance can be megabytes, so older steps keep only every so many and replay from those.
_RECENT_BELIEFS = 4
_BELIEF_SPACING = 8


@record("moment")
@dataclass(frozen=True)
class Moment:
    step: int
    belief: Any = None  # after this step, if kept
    batches: list[Any] = field(default_factory=list)
    leaving: Texts = field(default_factory=no_texts)  # vehicles dropped before this step's rows
    joining: Any = None  # a FleetBelief about vehicles taken over before this step's rows


@record("history")
@dataclass(frozen=True)
class History:
    moments: list[Any]  # the first is closed; it and the last have beliefs
    strikes: dict[str, list[float]] = field(default_factory=dict)

    @staticmethod
    def starting(belief: Belief) -> "History":
        return History([Moment(belief.step, belief)])

    @property
    def belief(self) -> Belief:
        return self.moments[-1].belief

    def thinned(self) -> "History":
        """The same history in the least space, for a checkpoint."""
        inner = [replace(moment, belief=None) for moment in self.moments[1:-1]]
        return replace(self, moments=[self.moments[0], *inner, *self.moments[1:][-1:]])


@dataclass(frozen=True)
class Advanced:
    history: History
    tally: Tally
    rejected: Bools  # over the rows given


def by_step(rows: Rows) -> dict[int, Ints]:
    """The positions of the rows that count in each step, in order of step."""
    steps = np.ceil(rows.time).astype(np.int64)
    if len(steps) and steps.min() == steps.max():
        return {int(steps[0]): np.arange(len(steps))}
    return {step: np.flatnonzero(steps == step) for step in np.unique(steps).tolist()}


def part_of(rows: Rows, at: Ints) -> Rows:
    return rows if len(at) == len(rows) else rows.take(at).compact()


def _replay(model: Model, belief: Belief, moment: Moment) -> Belief:
    belief = model.predict(belief, moment.step)
    if len(moment.leaving):
        belief = belief.take(~np.isin(belief.ids, moment.leaving))
    if moment.joining is not None:
        joining = model.predict(moment.joining, moment.step)
        belief = FleetBelief.join([belief.take(~np.isin(belief.ids, joining.ids)), joining])
    for batch in moment.batches:
        belief = apply(model, belief, batch)
    return belief


def apply(model: Model, predicted: Belief, batch: Batch) -> Belief:
    return model.update(model.admit(predicted, batch), batch)


def _pruned(moments: list[Moment], lag: int) -> list[Moment]:
    now = moments[-1].step
    closed = [at for at, m in enumerate(moments) if m.step <= now - lag and m.belief is not None]
    base, *rest = moments[closed[-1] if closed else 0 :]
    kept = [Moment(base.step, base.belief)]
    for moment in rest:
        spare = now - moment.step >= _RECENT_BELIEFS and moment.step % _BELIEF_SPACING
        kept.append(replace(moment, belief=None) if spare and moment.belief is not None else moment)
    return kept


def advance(
    run: Run,
    history: History,
    step: int,
    rows: Rows,
    counted: Bools | None = None,
    leaving: Texts | None = None,
    joining: FleetBelief | None = None,
) -> Advanced:
    """Take the filter to a new step, with compact, clean rows of that step and of open earlier ones.

    Only `counted` rows enter the tally, since overlapping shards see some rows twice.
    """
    model: Model = run.model
    counted = np.ones(len(rows), bool) if counted is None else counted
    strikes, rejected, tally = history.strikes, np.zeros(len(rows), bool), Tally()
    timeline = {moment.step: moment for moment in history.moments}
    timeline[step] = Moment(step, leaving=no_texts() if leaving is None else leaving, joining=joining)
    news = by_step(rows)
    for old in [old for old in news if old <= history.moments[0].step]:
        tally = add(tally, {"late": float(counted[news.pop(old)].sum())})
    moments = [timeline.get(at) or Moment(at) for at in sorted(timeline.keys() | news.keys())]

    earliest = min(news, default=step)
    start = max(at for at, m in enumerate(moments) if m.step <= earliest and m.belief is not None)
    belief = moments[start].belief
    for at in range(start, len(moments)):
        moment = moments[at]
        if at > start:
            belief = _replay(model, belief, moment)
        batches = moment.batches
        if (mine := news.get(moment.step)) is not None:
            verdict = model.judge(belief, part_of(rows, mine), run.gate, strikes)
            strikes, rejected[mine] = verdict.strikes, verdict.left_out["rejected"]
            tally = add(tally, verdict.tally(counted[mine]))
            belief, batches = apply(model, belief, verdict.batch), [*batches, verdict.batch]
        moments[at] = replace(moment, belief=belief, batches=batches)
    return Advanced(History(_pruned(moments, run.lag), strikes), tally, rejected)


class CentralFilter:
    """The paper's ideal filter: every observation, in one process, with no deadline."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._history = History.starting(run.model.start(0))

    def step(self, step: int, rows: Rows) -> Belief:
        """The belief after these rows, whose times are in steps."""
        cleaned, _ = self._run.model.clean(rows)
        self._history = advance(self._run, self._history, step, cleaned.compact()).history
        return self._history.belief
