"""What is known about a fleet at one step.

The motion and the noise treat x and y alike and never mix them, so they are separate problems, and
share one covariance until a row has one without the other. Only vehicles that have measured each
other, directly or through others, are correlated; each such group has one dense covariance.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from codedtrack.common.arrays import (
    Bools,
    Floats,
    Ints,
    Texts,
    expect,
    expect_indices,
    locate,
    no_ints,
    no_texts,
    same,
)
from codedtrack.common.estimation.two_state import squared_error
from codedtrack.common.tracking.belief import Belief
from codedtrack.common.wire import record

# Wide enough to say nothing, narrow enough to keep eight digits beside a variance of one.
START_POSITION_VARIANCE = 1e8
START_VELOCITY_VARIANCE = 300.0**2
# An axis on which nothing has placed the vehicle could be anywhere on Earth.
UNPLACED_VARIANCE = 1e14


@record("group")
@dataclass(frozen=True)
class Group:
    members: Ints  # (m,) ascending positions in the belief
    # (1 or 2 axes, 2m, 2m): all positions, then all velocities. A rough update leaves single precision.
    cov: Floats

    def check(self) -> None:
        expect("members", self.members, None)
        size = 2 * len(self.members)
        expect("cov", self.cov, 1 if len(self.cov) == 1 else 2, size, size)

    def cross(self, a: Ints, b: Ints) -> Floats:
        """The covariance between these slots plus its transpose, as (3, axes, n)."""
        m = len(self.members)
        # Flattened, entry [a, b] of each block is a·2m + b past the block's corner.
        found = self.cov.reshape(len(self.cov), -1).take(a * (2 * m) + b + _corners(m), 1).swapaxes(0, 1)
        # (pp, pv, vv) + (pp, vp, vv)
        return found[:3] + found.take((0, 3, 2), 0)

    def times(self, g: Floats) -> Floats:
        """P·g, shaped as the members' mean, for g (position or velocity, axis, m)."""
        # P is symmetric, so gᵀ·P serves, with one line of gᵀ for each axis that shares P.
        lines = g.swapaxes(0, 1).reshape(len(self.cov), 2 // len(self.cov), -1)
        return np.asarray(lines.astype(self.cov.dtype, copy=False) @ self.cov, float).reshape(2, 2, -1).T

    def blocks(self) -> Floats:
        """The members' own covariances, as (m, 3, axes)."""
        m = len(self.members)
        return self.cov.reshape(len(self.cov), -1).take(self._diagonals(m), 1).T

    @staticmethod
    @lru_cache(maxsize=512)
    def _diagonals(m: int) -> Ints:
        """Where the diagonals of pp, pv and vv are: flattened, [i, i] is i·(2m + 1) past a corner."""
        return np.arange(m) * (2 * m + 1) + _corners(m)[:3]


@lru_cache(maxsize=512)
def _corners(m: int) -> Ints:
    """Where the pp, pv, vv and vp blocks start in a group's flattened covariance."""
    return np.array([[0], [m], [2 * m * m + m], [2 * m * m]])


@record("pairs")
@dataclass(frozen=True)
class Pairs:
    """Second minus first for some pairs, where the joint covariance stayed with a worker."""

    first: Ints = field(default_factory=no_ints)
    second: Ints = field(default_factory=no_ints)
    mean: Floats = field(default_factory=lambda: np.empty((0, 2, 2)))
    cov: Floats = field(default_factory=lambda: np.empty((0, 3, 2)))

    def check(self) -> None:
        expect("first", self.first, None)
        expect("second", self.second, len(self.first))
        expect("mean", self.mean, len(self.first), 2, 2)
        expect("cov", self.cov, len(self.first), 3, 2)

    def moved(self, place: Ints) -> "Pairs":
        """With each vehicle at its new place, and without those whose place is -1."""
        first, second = place[self.first], place[self.second]
        kept = ((first >= 0) & (second >= 0)).nonzero()[0]
        return Pairs(first[kept], second[kept], self.mean.take(kept, 0), self.cov.take(kept, 0))


@record("fleet_belief")
@dataclass(frozen=True)
class FleetBelief(Belief):
    step: int
    ids: Texts  # (n,) sorted
    seen: Ints  # (n,) the last step with a measurement
    mean: Floats  # (n, position or velocity, axis), which flattens to x, y, vx, vy
    own: Floats  # (n, 3, axis): variance of position, covariance, variance of velocity
    groups: list[Group] = field(default_factory=list)
    pairs: Pairs | None = None
    # Vehicles from overlapping shards: correlated with others in ways that this belief does not hold.
    loose: Texts = field(default_factory=no_texts)

    def check(self) -> None:
        expect("ids", self.ids, None)
        n = len(self.ids)
        expect("seen", self.seen, n)
        expect("mean", self.mean, n, 2, 2)
        expect("own", self.own, n, 3, 2)
        for group in self.groups:
            expect_indices("members", group.members, 0, n)
        if self.pairs is not None:
            expect_indices("pairs", np.concatenate((self.pairs.first, self.pairs.second)), 0, n)
        if np.count_nonzero(self.ids[1:] <= self.ids[:-1]):
            raise ValueError("ids are not sorted")
        if np.count_nonzero(np.isfinite(self.mean)) + np.count_nonzero(np.isfinite(self.own)) < 10 * n:
            raise ValueError("a belief must be finite")

    @staticmethod
    def fresh(step: int, ids: Texts | None = None, anchors: Floats | None = None) -> "FleetBelief":
        """Vehicles at rest at their anchors, with an uninformative covariance."""
        ids = no_texts() if ids is None else ids
        mean = np.zeros((len(ids), 2, 2))
        own = np.zeros((len(ids), 3, 2))
        if anchors is not None:
            mean[:, 0] = np.nan_to_num(anchors)
            own[:, 0] = np.where(np.isnan(anchors), UNPLACED_VARIANCE, START_POSITION_VARIANCE)
            own[:, 2] = START_VELOCITY_VARIANCE
        return FleetBelief(step, ids, np.full(len(ids), step), mean, own)

    @cached_property
    def places(self) -> tuple[Ints, Ints]:
        """Each vehicle's group, or -1, and its slot there."""
        label = np.full(len(self.ids), -1)
        slot = np.zeros(len(self.ids), np.int64)
        for number, group in enumerate(self.groups):
            label[group.members] = number
            slot[group.members] = np.arange(len(group.members))
        return label, slot

    def by_group(self, label: Ints) -> Iterator[tuple[int, Ints]]:
        """Each group number that occurs in `label`, with the positions at which it does."""
        if len(self.groups) == 1:
            if len(found := np.flatnonzero(label == 0)):
                yield 0, found
            return
        order = np.argsort(label, kind="stable")
        edges = np.searchsorted(label[order], np.arange(len(self.groups) + 1))
        for number in np.flatnonzero(np.diff(edges)).tolist():
            yield number, order[edges[number] : edges[number + 1]]

    @property
    def is_one_group(self) -> bool:
        return len(self.groups) == 1 and len(self.groups[0].members) == len(self.ids)

    def has_only(self, ids: Texts) -> bool:
        """Whether these are the belief's vehicles, in its order."""
        return same(ids, self.ids)

    def among(self, ids: Texts) -> Bools:
        """Which of the belief's vehicles are in this list."""
        found = np.zeros(len(self.ids) + 1, bool)
        found[locate(self.ids, ids)] = True
        return found[:-1]

    def difference_cov(self, plus: Ints, minus: Ints) -> Floats:
        """The covariance (3, axes, n) of one vehicle minus another, or minus nothing where that is -1.

        That is P_aa + P_bb − P_ab − P_ba, with one axis if the vehicles are one group whose axes share P.
        """
        axes = len(self.groups[0].cov) if self.is_one_group else 2
        own = np.zeros((3, axes, len(self.ids) + 1))
        own[..., :-1] = self.own.transpose(1, 2, 0)[:, :axes]
        cov: Floats = own.take(plus, 2)
        cov += own.take(minus, 2)
        if self.is_one_group:
            cov -= self.groups[0].cross(plus, minus) * (minus >= 0)
        elif self.groups:
            label, slot = self.places
            joint = (label[plus] == label[minus]) & (minus >= 0)
            for number, at in self.by_group(np.where(joint, label[plus], -1)):
                cov[..., at] -= self.groups[number].cross(slot[plus[at]], slot[minus[at]])
        return cov

    def relative_cov(self, first: Ints, second: Ints) -> Floats:
        """The covariance (n, 3, axis) of second minus first."""
        cov = self.difference_cov(second, first).transpose(2, 0, 1)
        return cov.repeat(2 // cov.shape[2], 2)

    def joint_cov(self, members: Ints) -> Floats:
        """One dense covariance over these vehicles, which must include all of any group they touch."""
        m = len(members)
        if self.is_one_group and m:
            return self.groups[0].cov
        label = self.places[0][members]
        touched: list[Group] = [self.groups[number] for number in np.unique(label[label >= 0]).tolist()]
        if len(touched) == 1 and len(touched[0].members) == m:
            return touched[0].cov
        own = self.own[members]
        shared = (own[..., 0] == own[..., 1]).all() and all(len(group.cov) == 1 for group in touched)
        precision = np.result_type(*(group.cov for group in touched)) if touched else float
        cov = np.zeros((1 if shared else 2, 2 * m, 2 * m), precision)
        p = np.arange(m)
        v = np.arange(m, 2 * m)
        own = own.T[: len(cov)]
        cov[:, p, p] = own[:, 0]
        cov[:, p, v] = cov[:, v, p] = own[:, 1]
        cov[:, v, v] = own[:, 2]
        for group in touched:
            at = np.searchsorted(members, group.members)
            at = np.append(at, at + m)
            if len(at) < m:
                cov[:, at[:, None], at] = group.cov
                continue
            # For a group that is most of the whole, gathering is three times as fast as scattering.
            source = np.full(2 * m, -1)
            source[at] = np.arange(len(at))
            lines = group.cov.take(source, 2)
            lines[..., source < 0] = 0.0
            cov[:, at] = lines
        return cov

    def last_seen(self, seen: Ints) -> "FleetBelief":
        return FleetBelief(
            self.step, self.ids, seen, self.mean, self.own, self.groups, self.pairs, self.loose
        )

    def as_one_group(self, mean: Floats, cov: Floats) -> "FleetBelief":
        """These vehicles with a new mean and a covariance over all of them."""
        group = Group(np.arange(len(self.ids)), cov)
        own = np.empty(self.own.shape)
        own[:] = group.blocks()
        groups = [group] if len(self.ids) > 1 else []
        return FleetBelief(self.step, self.ids, self.seen, mean, own, groups, self.pairs, self.loose)

    def jointly(self) -> "FleetBelief":
        """The same belief with all of its vehicles in one group."""
        if self.is_one_group or len(self.ids) < 2:
            return self
        return self.as_one_group(self.mean, self.joint_cov(np.arange(len(self.ids))))

    def take(self, kept: Bools) -> "FleetBelief":
        """The marginal belief about some of the vehicles."""
        if np.count_nonzero(kept) == len(kept):
            return self
        place = np.where(kept, np.cumsum(kept) - 1, -1)
        groups = []
        for group in self.groups:
            stays = kept[group.members]
            if stays.all():
                groups.append(Group(place[group.members], group.cov))
            elif stays.sum() > 1:
                at = np.flatnonzero(np.tile(stays, 2))
                groups.append(Group(place[group.members[stays]], group.cov.take(at, 1).take(at, 2)))
        ids = self.ids[kept]
        pairs = self.pairs and self.pairs.moved(place)
        loose = self.ids[kept & self.among(self.loose)] if len(self.loose) else self.loose
        seen, mean, own = (table.compress(kept, 0) for table in (self.seen, self.mean, self.own))
        return FleetBelief(self.step, ids, seen, mean, own, groups, pairs, loose)

    @staticmethod
    def join(parts: Sequence["FleetBelief"]) -> "FleetBelief":
        """Independent beliefs about different vehicles as one."""
        if len(parts) == 1:
            return parts[0]
        ids = np.concatenate([part.ids for part in parts])
        order = np.argsort(ids, kind="stable")
        place = np.empty_like(order)
        place[order] = np.arange(len(order))
        groups = []
        pairs = []
        start = 0
        for part in parts:
            mine = place[start : start + len(part.ids)]
            groups += [Group(mine[group.members], group.cov) for group in part.groups]
            pairs += [part.pairs.moved(mine)] if part.pairs else []
            start += len(part.ids)
        columns = zip(*((p.first, p.second, p.mean, p.cov) for p in pairs), strict=True)
        return FleetBelief(
            parts[0].step,
            ids[order],
            np.concatenate([part.seen for part in parts])[order],
            np.concatenate([part.mean for part in parts])[order],
            np.concatenate([part.own for part in parts])[order],
            groups,
            Pairs(*map(np.concatenate, columns)) if pairs else None,
            np.concatenate([part.loose for part in parts]),
        )

    def nees(self, at: Ints, truth: Floats) -> float:
        """eᵀP⁻¹e/d for the vehicles at these places, whose true states are (n, 4)."""
        kept = np.zeros(len(self.ids), bool)
        kept[at] = True
        part = self.take(kept)
        error = np.zeros_like(self.mean)
        error[at] = self.mean.take(at, 0) - truth.reshape(-1, 2, 2)
        error = error.compress(kept, 0)
        single = part.places[0] < 0
        p, v = error.compress(single, 0).swapaxes(0, 1)
        pp, pv, vv = part.own.compress(single, 0).swapaxes(0, 1)
        total = squared_error(p, v, (pp, pv, vv)).sum()
        for group in part.groups:
            # A line per axis; as columns of one solve if the axes share P, and else of one solve each.
            e = error[group.members].T.reshape(2, -1)
            e = e.T[None] if len(group.cov) == 1 else e[..., None]
            total += (e * np.linalg.solve(group.cov, e)).sum()
        return float(total / error.size)


def with_axes(pp: Floats, pv: Floats, vv: Floats) -> Floats:
    """Covariances (n, 4, 4) of x, y, vx and vy, from those (axis, n) of each axis."""
    cov = np.zeros((pp.shape[1], 4, 4))
    for p in (0, 1):
        cov[:, p, p], cov[:, p + 2, p + 2] = pp[p], vv[p]
        cov[:, p, p + 2] = cov[:, p + 2, p] = pv[p]
    return cov


def as_fleet(belief: Belief) -> FleetBelief:
    """For code that runs only on fleets, and is handed beliefs by code that runs on any model."""
    if not isinstance(belief, FleetBelief):
        raise TypeError(f"expected a fleet's belief, not a {belief.wire_name}")
    return belief
