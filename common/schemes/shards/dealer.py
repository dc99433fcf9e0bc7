"""Turn each step's rows into one task per stream, moving vehicles between streams where needed."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from codedtrack.common.arrays import Bools, Ints, Texts, expect, locate, no_ints, no_texts
from codedtrack.common.pipeline.scheme import NeedsPrior, Step
from codedtrack.common.rows import TRACKLET, Rows, unsigning
from codedtrack.common.schemes.shards.cut import Limits, visit
from codedtrack.common.schemes.shards.deferred_update import LONGEST
from codedtrack.common.schemes.shards.roster import Census, arrange, enrol, refresh
from codedtrack.common.schemes.shards.seating import Membership, Routed, Seating
from codedtrack.common.tracking.fleet_belief import FleetBelief, as_fleet
from codedtrack.common.wire import record

_NEVER = -(2**60)
LATE = 2  # steps by which a row may be older than a shard's last update and still need no replay


@record("stream_task")
@dataclass(frozen=True)
class StreamTask:
    step: int
    rows: Rows  # in a shard, `ids` lists all of its vehicles
    # Each row's position in the step, or -1 if another stream counts it. None if these are all the rows.
    origin: Ints | None = None
    core: Bools | None = None  # in a shard, which of `rows.ids` have it as their home
    start: Any = None  # the belief to go on from, in the first task after a takeover
    leaving: Texts | None = None
    joining: Any = None  # a FleetBelief
    earliest: Ints | None = None  # the first step in which each row can still count

    def check(self) -> None:
        for name, size in (("origin", self.rows), ("earliest", self.rows), ("core", self.rows.ids)):
            if getattr(self, name) is not None:
                expect(name, getattr(self, name), len(size))

    from_wire = staticmethod(unsigning("rows", TRACKLET))


@dataclass(frozen=True)
class Deal:
    """What the encoder remembers from step to step."""

    roster: Census = field(default_factory=Census)
    seating: Seating = field(default_factory=lambda: Seating(Census()))
    moved: Ints = field(default_factory=no_ints)  # the step at which each vehicle's belief last moved
    exact: bool = True
    step: int = -1  # the last one dealt
    dealt: dict[int, Membership] = field(default_factory=dict)  # the streams as the workers have them
    first: int = _NEVER  # the first step after a takeover
    links: bytes | None = None  # who measured whom in the last step dealt
    relinked: int = _NEVER  # the last step in which that changed

    @property
    def is_relinking(self) -> bool:
        """Whether a covariance from the start of a stretch may have become too small."""
        return self.step - self.relinked <= 2 * LONGEST


def look_ahead(deal: Deal, limits: Limits) -> Deal:
    """Recut for the next step if it is due. That needs none of its rows, so it need not delay them."""
    roster = refresh(deal.roster, deal.step + 1, no_ints(), limits)
    if roster is deal.roster:
        return deal
    seating = deal.seating if roster.cut is deal.roster.cut else Seating(roster)
    return replace(deal, roster=roster, seating=seating)


def dispensable(deal: Deal, rows: Rows) -> Bools | None:
    """The relative rows between sharded vehicles that both had rows in the last step dealt.

    So no fix is shed, no exact group loses a row, and a vehicle that is seldom measured keeps all it has.
    """
    roster = deal.roster
    if not len(roster.cut.seats.share):
        return None
    well_fed = np.append((roster.cut.home >= 0) & (roster.seen == deal.step), False)
    spared = np.append(well_fed[locate(roster.ids, rows.ids)], False)
    return np.asarray(spared[rows.reporter] & spared[rows.target])


def _independent(belief: FleetBelief, size: int) -> FleetBelief:
    """A belief in which `loose` vehicles may be taken as independent.

    However m errors are correlated, their covariance is at most m times its diagonal blocks.
    """
    if not len(belief.loose):
        return belief if belief.pairs is None else replace(belief, pairs=None)
    factor = np.where(belief.among(belief.loose), min(size, len(belief.loose)), 1.0)
    return replace(belief, own=belief.own * factor[:, None, None], pairs=None, loose=no_texts())


def _task(step: Step, ids: Texts, core: Bools | None, routed: Routed, earliest: Ints | None) -> StreamTask:
    rows = step.rows
    at = routed.rows
    tables = rows.values.take(at, 0), rows.sigmas.take(at, 0)
    kind = None if rows.kind is None else rows.kind[at]
    mine = Rows(ids, rows.time[at], routed.reporter, routed.target, *tables, kind=kind)
    origin = np.where(routed.counted, at, -1)
    return StreamTask(step.number, mine, origin, core, earliest=None if earliest is None else earliest[at])


def _rearranged(step: Step, before: Deal, limits: Limits, patience: int) -> tuple[Deal, Ints, Bools]:
    """The deal for this step, the places of `step.rows.ids` in it, and whose beliefs must move."""
    rows = step.rows
    moved = before.moved
    seating = before.seating
    enrolled, at, place = enrol(before.roster, step.number, rows.ids, patience)
    if place is not None:
        moved = np.full(len(enrolled.ids), _NEVER)
        moved[place[place >= 0]] = before.moved[place >= 0]
    relative = (rows.target >= 0).nonzero()[0]
    first, second = at[rows.reporter[relative]], at[rows.target[relative]]
    roster = arrange(enrolled, step.number, first, second, limits)
    movers = (enrolled.bin >= 0) & (enrolled.bin != roster.bin)
    exact = before.exact and not len(roster.cut.seats.share)
    if np.count_nonzero(movers):
        if step.prior is None:
            raise NeedsPrior
        moved = np.where(movers, step.number, moved)
        exact = exact and step.prior_is_complete
    if roster.bin is not before.roster.bin or roster.cut is not before.roster.cut:
        seating = Seating(roster)
    links = first.tobytes() + second.tobytes()
    relinked = before.relinked if before.links in (None, links) else step.number
    now = Deal(roster, seating, moved, exact, step.number, seating.streams, before.first, links, relinked)
    return now, at, movers


def _routed(now: Deal, reporter: Ints, target: Ints, limits: Limits) -> tuple[Deal, dict[int, Routed], int]:
    """Route the rows. Leaving one out costs little, unless it is all that there is of a vehicle."""
    routes, lost = now.seating.route(reporter, target)
    if lost.any():
        roster = now.roster
        measured = np.zeros(len(roster.ids) + 1, bool)
        measured[reporter[~lost]] = measured[target[~lost]] = True
        ends = np.append(reporter[lost], target[lost])
        hosts = np.append(target[lost], reporter[lost])
        if (stranded := ~measured[ends]).any():
            roster = replace(
                roster, cut=visit(roster.cut, ends[stranded], hosts[stranded], roster.heard, limits)
            )
            seating = Seating(roster)
            now = replace(now, roster=roster, seating=seating, dealt=seating.streams)
            routes, lost = now.seating.route(reporter, target)
    return now, routes, int(lost.sum())


def deal(step: Step, limits: Limits, patience: int) -> tuple[Deal, dict[int, StreamTask], int]:
    """The new memory, the tasks, and the number of rows that no stream holds."""
    rows = step.rows
    before = look_ahead(step.memory, limits) if step.memory else Deal()
    inherited = None
    if step.memory is None and step.prior is not None:
        whole = as_fleet(step.prior)
        inherited = _independent(whole, limits.size)
        never = np.full(len(whole.ids), _NEVER)
        before = Deal(
            Census.inheriting(inherited), moved=never, exact=not len(whole.loose), first=whole.step + 1
        )
    now, at, movers = _rearranged(step, before, limits, patience)
    streams = now.seating.streams
    earliest = None
    if np.count_nonzero(rows.time <= step.number - 1):
        # A stream cannot replay the steps before a belief came to it.
        moved = np.maximum(np.append(now.moved[at], _NEVER), now.first)
        earliest = np.maximum(moved[rows.reporter], moved[rows.target])
        if step.memory and step.number > before.step + 1:
            # Steps were skipped to save work, so a shard takes their rows now rather than replay them.
            carried = (now.roster.cut.home[at[rows.reporter]] >= 0) & (rows.time > before.step - LATE)
            earliest[carried] = step.number
        now = replace(now, exact=now.exact and not (np.ceil(rows.time) < earliest).any())

    if len(streams) == 1 and not len(now.roster.cut.seats.share):
        tasks = {share: StreamTask(step.number, rows, earliest=earliest) for share in streams}
        lost = 0
    else:
        now, routes, lost = _routed(now, at[rows.reporter], np.append(at, -1)[rows.target], limits)
        streams = now.seating.streams
        tasks = {share: _task(step, s.ids, s.core, routes[share], earliest) for share, s in streams.items()}
    if streams is before.dealt:
        return now, tasks, lost

    prior = None
    if step.prior is not None and movers.any():
        prior = _independent(as_fleet(step.prior), limits.size)
    for share, stream in streams.items():
        changes: dict[str, Any] = {}
        if (old := before.dealt.get(share)) is not None:
            changes["leaving"] = old.ids[locate(stream.ids, old.ids) < 0]
        if inherited is not None:
            changes["start"] = inherited.take(inherited.among(stream.ids))
        if prior is not None and (coming := movers[stream.members]).any():
            changes["joining"] = prior.take(prior.among(stream.ids[coming]))
        tasks[share] = replace(tasks[share], **changes)
    return now, tasks, lost
