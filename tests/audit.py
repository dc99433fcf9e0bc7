"""What must hold under every schedule of faults."""

from collections import defaultdict
from itertools import pairwise

import numpy as np
from schedules import DT, LAG, SIGMA_ACCEL

from codedtrack.common import wire
from codedtrack.common.estimate import Estimate, Health
from codedtrack.common.net.messages import Handover, Plan, Prior, Result, Start
from codedtrack.common.roles.core import MONITOR
from codedtrack.services.monitor.checkpoint import Checkpoint

# The textbook starts a vehicle at zero and the tracker at its first fix, which leaves about 1e-6 m.
TOLERANCE = 2e-5


class Textbook:
    """A dense Kalman filter over all vehicles, which shares no code with the tracker."""

    def __init__(self, sent):
        self._sent, self._n = sent, 1 + max(vehicle for _, vehicle in sent)
        self._steps = []  # the reports taken, x, P and who is known
        F, G = np.kron([[1, DT], [0, 1]], np.eye(2)), np.kron([[DT * DT / 2], [DT]], np.eye(2))
        self._F, self._Q = np.kron(np.eye(self._n), F), np.kron(np.eye(self._n), SIGMA_ACCEL**2 * G @ G.T)

    def _advance(self, x, P, known, taken):
        x, P = self._F @ x, self._F @ P @ self._F.T + self._Q
        for rows in map(self._sent.get, taken):
            own, other = rows.reporter[0], rows.target[1]
            for new in {own, other} - known:
                at = slice(4 * new, 4 * new + 4)
                x[at], P[at, at], known = 0.0, np.diag([1e8, 1e8, 9e4, 9e4]), known | {new}
            one = np.eye(self._n)
            H, R = np.kron([one[own], one[other] - one[own]], np.eye(4)), np.diag(rows.sigmas.repeat(2) ** 2)
            K = np.linalg.solve(H @ P @ H.T + R, H @ P).T
            keep = np.eye(len(x)) - K @ H
            x, P = x + K @ (rows.values.ravel() - H @ x), keep @ P @ keep.T + K @ R @ K.T
        return x, P, known

    def check(self, estimate, accepted):
        state, by_step = (np.zeros(4 * self._n), np.eye(4 * self._n), set()), defaultdict(list)
        for report in sorted(accepted):
            by_step[report[0]].append(report)
        for step in range(round(estimate.time / DT) + 1):
            if step >= len(self._steps) or self._steps[step][0] != by_step[step]:
                self._steps[step:] = [(by_step[step], self._advance(*state, by_step[step]))]
            state = self._steps[step][1]
        x, P, known = state
        known, where = sorted(known), f"at step {estimate.step}"
        assert estimate.names.tolist() == [f"v{vehicle}" for vehicle in known], where
        if known:
            blocks = [P[4 * at : 4 * at + 4, 4 * at : 4 * at + 4] for at in known]
            assert np.abs(estimate.mean - x.reshape(-1, 4)[known]).max() < TOLERANCE, where
            assert np.abs(estimate.cov - blocks).max() < TOLERANCE, where


def _reports(plan):
    """The step and vehicle of each report that the encoder sealed into this plan."""
    fixes = zip(plan.fixes.time.tolist(), plan.fixes.ids.tolist(), strict=True)
    return {(round(time / DT), int(name[1:])) for time, name in fixes}


class Auditor:
    """Works out from the traffic which reports were accepted, and holds complete estimates to those.

    A stateless scheme has accepted a step's reports once the monitor has enough of its results. A stream's
    result stands for all that its encoder has planned, on top of what that encoder was handed.
    """

    def __init__(self, world, sent):
        self._world, self._textbook = world, Textbook(sent)
        self._planned = defaultdict(dict)  # by run and epoch, then sealed step
        self._handed, self._inherited = {}, {}
        self._publisher, self._saved = None, (None, {})
        self._taken = {}  # by the monitor's present life: each report's sealed step
        self._floor = {}
        self._priors, self._resumed = {}, {}  # the reports in each prior, and in the last one sent back
        self.checked = 0
        world.spies.append(self._spy)
        world.witnesses.append(self._witness)

    @property
    def accepted(self):
        if (publisher := self._world.monitor.publisher) is not self._publisher:
            run, saved = self._saved
            self._publisher, self._floor = publisher, {}
            self._taken = (
                dict(saved) if self._world.checkpoint and run == publisher.run.id else dict(self._resumed)
            )
        return self._taken

    def _streamed(self, run, epoch, last):
        inherited, since = self._inherited.get((run.id, epoch), ({}, -1))
        planned = self._planned[run.id, epoch].items()
        new = {r: step for step, found in planned if step <= last for r in found if r[0] > since}
        return inherited | new

    def _note_progress(self, step):
        accepted, ledger = self.accepted, self._publisher.ledger
        run, entry = ledger.run, ledger.entries.get(step)
        if entry is None or entry.plan is None:
            return
        if not ledger.scheme.stateful:
            floor = self._floor.setdefault((ledger.epoch, step), ledger.base.belief.step)
            targets = {entry.plan.jobs[number].target for number in entry.finished}
            times = {round(run.time(target) / DT) for target in targets if target > floor}
            accepted |= {r: step for r in self._planned[run.id, ledger.epoch][step] if r[0] in times}
        elif entry.done and step == max(at for at, other in ledger.entries.items() if other.done):
            self._taken = self._streamed(run, ledger.epoch, step)

    def _witness(self, name, message):
        if (
            name == MONITOR
            and isinstance(message, Start)
            and self._world.monitor.publisher is not self._publisher
        ):
            self._resumed = self._priors[wire.pack(message.prior)] if message.prior else {}
            self.accepted  # noqa: B018  Before another start comes.
        elif name == MONITOR and isinstance(message, Plan | Result) and self._world.monitor.publisher:
            self._note_progress(message.step)
        elif isinstance(message, Handover) and message.run and message.epoch == self._world.encoder.epoch:
            since = round(message.run.time(message.belief.step) / DT)
            handed = self._handed[wire.pack(message)]
            self._inherited.setdefault((message.run.id, message.epoch), (handed, since))

    def _up_to(self, step):
        accepted, ledger = self.accepted, self._publisher.ledger
        if ledger.scheme.stateful:
            return {report: sealed for report, sealed in accepted.items() if sealed <= step}
        return {r: sealed for r, sealed in accepted.items() if r[0] <= round(ledger.run.time(step) / DT)}

    def _spy(self, source, destination, message):
        if isinstance(message, Plan):
            self._planned[message.run, message.epoch][message.step] = _reports(message)
        elif isinstance(message, Handover) and message.run:
            self._handed[wire.pack(message)] = dict(self.accepted)
        elif isinstance(message, Prior) and message.counts:
            self._priors.setdefault(wire.pack(message), self._up_to(message.belief.step))
        elif isinstance(message, Checkpoint):
            self._saved = message.run.id, self._up_to(message.link.belief.step)
        elif isinstance(message, Estimate) and message.status == "complete":
            assert message.exact, f"at step {message.step}"
            self._textbook.check(message, self._up_to(message.step))
            self.checked += 1


def watch_health(world, expected=()):
    """A list that fills with the monitor's reports, each checked for counts that add up."""
    found = []

    def spy(source, destination, message):
        if isinstance(message, Health) and message.run:
            counts, steps = dict(message.observations), message.steps
            assert min(counts.values()) >= 0, counts
            assert counts.pop("read") == sum(counts.values())
            assert steps["steps"] == steps["complete"] + steps["partial"] + steps["predicted"]
            assert message.dropped.keys() <= {"stale", *expected}
            found.append(message)

    world.spies.append(spy)
    return found


def check_order(world):
    """At most one estimate per step, in order, and none missing within one life of the monitor."""
    last = {}
    for _, estimate in world.estimates:
        assert estimate.step > last.get(estimate.run, -1)
        assert estimate.age is None or estimate.age >= 0
        last[estimate.run] = estimate.step
    for (life, first), (same_life, second) in pairwise(world.estimates):
        if (life, first.run) == (same_life, second.run):
            assert second.step == first.step + 1


def recovered(world, healed):
    """Whether the last three estimates are complete, on time, and of fresh data from after the healing."""
    last = [estimate for _, estimate in world.estimates[-3:]]
    fresh = [e for e in last if e.time > healed and e.age is not None and e.age < DT]
    return sum(e.status == "complete" and e.on_time for e in fresh) == 3


def settle(world, health, observers):
    """Stop the observers, and give the final counts."""
    observers.stopped = True
    start = len(health)
    assert world.run(
        world.now + 3 * LAG, lambda: len(health) > start + 2 and "pending" not in health[-1].observations
    )
    return health[-1]
