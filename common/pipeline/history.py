"""The central filter, with steps that stay open: a late row joins its own step and the rest replays.

It is a pure function of the rows and the order in which they came, so replicas of a shard that get
the same tasks reach the same verdicts and the same estimates.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from codedtrack.common.arrays import Bools, Ints, Texts, no_texts
from codedtrack.common.counts import Tally, add
from codedtrack.common.models.base import AnyModel
from codedtrack.common.rows import Rows
from codedtrack.common.run import Run
from codedtrack.common.tracking import management
from codedtrack.common.tracking.belief import Belief
from codedtrack.common.tracking.gate import Batch
from codedtrack.common.tracking.management import Tracks
from codedtrack.common.wire import record

# A covariance can be megabytes, so older steps keep only every so many and replay from those.
_RECENT_BELIEFS = 4
_BELIEF_SPACING = 8


@record("moment")
@dataclass(frozen=True)
class Moment:
    step: int
    belief: Belief | None = None  # after this step, if kept
    batches: list[Batch] = field(default_factory=list)
    leaving: Texts = field(default_factory=no_texts)  # vehicles dropped before this step's rows
    joining: Belief | None = None  # about vehicles taken over before this step's rows

    @property
    def kept_belief(self) -> Belief:
        if self.belief is None:
            raise ValueError(f"the belief of step {self.step} was not kept")
        return self.belief

    def holding(self, belief: Belief | None, batches: list[Batch]) -> "Moment":
        return Moment(self.step, belief, batches, self.leaving, self.joining)


@record("history")
@dataclass(frozen=True)
class History:
    moments: list[Moment]  # the first is closed; it and the last have beliefs
    strikes: Tracks = field(default_factory=dict)

    def to_wire(self) -> dict[str, Any]:
        return {"strikes": {name: management.to_wire(track) for name, track in self.strikes.items()}}

    @staticmethod
    def from_wire(fields: dict[str, Any]) -> None:
        fields["strikes"] = {name: management.from_wire(e) for name, e in fields.get("strikes", {}).items()}

    @staticmethod
    def starting(belief: Belief) -> "History":
        return History([Moment(belief.step, belief)])

    @property
    def belief(self) -> Belief:
        return self.moments[-1].kept_belief

    def thinned(self) -> "History":
        """The same history in the least space, for a checkpoint."""
        inner = [replace(moment, belief=None) for moment in self.moments[1:-1]]
        return replace(self, moments=[self.moments[0], *inner, *self.moments[1:][-1:]])


@dataclass(frozen=True)
class Advanced:
    history: History
    tally: Tally
    rejected: Bools  # over the rows given


def by_step(rows: Rows, earliest: Ints | None = None) -> dict[int, Ints]:
    """The positions of the rows that count in each step, in order of step."""
    steps = np.ceil(rows.time if earliest is None else np.maximum(rows.time, earliest))
    if len(steps) and not np.count_nonzero(steps != steps[0]):
        return {int(steps[0]): np.arange(len(steps))}
    return {int(step): np.flatnonzero(steps == step) for step in np.unique(steps).tolist()}


def part_of(rows: Rows, at: Ints) -> Rows:
    return rows if len(at) == len(rows) else rows.take(at).compact()


def _replay(model: AnyModel, belief: Belief, moment: Moment) -> Belief:
    belief = model.regroup(model.predict(belief, moment.step), moment.leaving, moment.joining)
    for batch in moment.batches:
        belief = apply(model, belief, batch)
    return belief


def apply(model: AnyModel, predicted: Belief, batch: Batch) -> Belief:
    updated: Belief = model.update(model.admit(predicted, batch), batch)
    return updated


def _pruned(moments: list[Moment], lag: int, changed: int) -> list[Moment]:
    """Without closed steps and spare beliefs. Only the last `changed` moments can have gained one."""
    now = moments[-1].step
    base = 0
    for at, moment in enumerate(moments):
        if moment.step > now - lag:
            break
        base = base if moment.belief is None else at
    kept = moments[base:]
    if base:
        kept[0] = Moment(kept[0].step, kept[0].belief)
    for at in range(max(1, len(kept) - changed - _RECENT_BELIEFS), len(kept)):
        moment = kept[at]
        if moment.belief is not None and now - moment.step >= _RECENT_BELIEFS and _is_spare(kept, at):
            kept[at] = moment.holding(None, moment.batches)
    return kept


def _is_spare(moments: list[Moment], at: int) -> bool:
    """Whether a belief is kept already since the last multiple of the spacing."""
    since = moments[at].step // _BELIEF_SPACING * _BELIEF_SPACING
    before = moments[max(at - _BELIEF_SPACING, 0) : at]
    return any(moment.step >= since and moment.belief is not None for moment in before)


def extend(run: Run, history: History, moments: list[Moment]) -> History:
    """The history with later moments that were worked out elsewhere. The last must hold its belief."""
    return History(_pruned([*history.moments, *moments], run.lag, len(moments)), history.strikes)


def advance(
    run: Run,
    history: History,
    step: int,
    rows: Rows,
    counted: Bools | None = None,
    leaving: Texts | None = None,
    joining: Belief | None = None,
    earliest: Ints | None = None,
    unused: Bools | None = None,
) -> Advanced:
    """Take the filter to a new step, with compact, clean rows of that step and of open earlier ones.

    Only `counted` rows enter the tally, since overlapping shards see some rows twice. A row older
    than its `earliest` step counts in that one, corrected for the time between. `unused` is as in
    `Model.step`.
    """
    model: AnyModel = run.model
    strikes = history.strikes
    rejected = np.zeros(len(rows), bool)
    tally = Tally()
    moments = [*history.moments, Moment(step, None, [], no_texts() if leaving is None else leaving, joining)]
    news = by_step(rows, earliest)
    for old in [old for old in news if old <= moments[0].step]:
        late = news.pop(old)
        tally = add(tally, {"late": float(len(late) if counted is None else counted[late].sum())})
    start = len(moments) - 2  # the moment to replay from
    first = min(news, default=step)
    if news.keys() - {step} or moments[start].step >= step:
        timeline = {moment.step: moment for moment in moments}
        moments = [timeline.get(at) or Moment(at) for at in sorted(timeline.keys() | news.keys())]
        start = max(at for at, m in enumerate(moments) if m.step <= first and m.belief is not None)
    belief = moments[start].kept_belief
    for at in range(start, len(moments)):
        moment = moments[at]
        if at > start:
            belief = _replay(model, belief, moment)
        batches = moment.batches
        if (mine := news.get(moment.step)) is not None:
            belief, verdict = model.step(belief, moment.step, part_of(rows, mine), run.gate, strikes, unused)
            assert verdict is not None
            strikes = verdict.strikes
            rejected[mine] = verdict.left_out["rejected"]
            more = verdict.tally(None if counted is None else counted[mine])
            tally = add(tally, more) if tally else more
            batches = [*batches, verdict.batch]
        if belief is not moment.belief or batches is not moment.batches:
            moments[at] = moment.holding(belief, batches)
    return Advanced(History(_pruned(moments, run.lag, len(moments) - start), strikes), tally, rejected)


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
