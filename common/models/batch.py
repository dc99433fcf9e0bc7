"""A whole log of a model of named states, linear or composed: its filter, and the RTS smoother."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy

from codedtrack.common.arrays import Floats, locate
from codedtrack.common.counts import Tally, statistic
from codedtrack.common.errors import InputError
from codedtrack.common.estimation import kalman
from codedtrack.common.estimation.linear import smoother_gain
from codedtrack.common.models.linear.stepper import Stepper
from codedtrack.common.models.states import LinearBelief, StateModel
from codedtrack.common.pipeline.history import apply
from codedtrack.common.rows import Rows
from codedtrack.common.spill import Spill
from codedtrack.common.tracking.gate import MAX_COUNTED_NIS
from codedtrack.common.tracking.management import Tracks
from codedtrack.common.trajectory import Trajectory
from codedtrack.offline import Findings, Write
from codedtrack.offline.log import WholeLog, steps_of

T = TypeVar("T")

_PIECE_STEPS = 4_096
_PIECE_NUMBERS = 4_000_000


class _Posterior(NamedTuple):
    mean: Floats
    root: Floats
    variances: Floats
    # For the smoother, the way here from the step before: the predicted mean, F and a root of Q.
    way: tuple[Floats, Floats, Floats] | None


def _model(log: WholeLog) -> StateModel[Any]:
    assert isinstance(log.run.model, StateModel)
    return log.run.model


def _by_rows(log: WholeLog, tally: Tally, with_ways: bool) -> Iterator[_Posterior]:
    """Through the model's own methods, as a worker would."""
    model = _model(log)
    belief = model.start(0)
    strikes: Tracks = {}
    for step, rows in log.steps():
        before: LinearBelief = belief
        belief = model.predict(belief, step)
        if len(rows):
            verdict = model.judge(belief, rows, log.run.gate, strikes)
            strikes = verdict.strikes
            for key, count in verdict.tally().items():
                tally[key] = tally.get(key, 0.0) + count
            belief = apply(model, belief, verdict.batch)
        way = model.transition(before, belief) if with_ways else None
        yield _Posterior(belief.mean, belief.root, np.square(belief.root).sum(axis=1), way)


class _InnovationSums:
    """Each sensor's yᵀ·S⁻¹·y against the prediction, summed as the gate would."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self._together = (stepper.sensor == stepper.sensor[:, None]).astype(float)
        self._usual_values = np.bincount(stepper.sensor).astype(float)
        self.squares = np.zeros(len(stepper.cells))
        self.values = np.zeros(len(stepper.cells))

    def add(self) -> None:
        filter = self._stepper.filter
        present = self._stepper.present
        y = filter.innovation
        if not len(y):
            return
        sensor = self._stepper.sensor
        together = self._together
        values = self._usual_values
        if present is not None:
            sensor = sensor[present]
            together = together.take(present, 0).take(present, 1)
            values = np.bincount(sensor, minlength=len(values)).astype(float)
        if filter.was_quick:
            solved = scipy.linalg.lapack.dposv(filter.S * together, y)[1]
            squares = np.bincount(sensor, y * solved, len(values)).astype(float)
        else:  # S may be singular.
            squares, values = np.zeros((2, len(values)))
            for number in np.unique(sensor).tolist():
                own = sensor == number
                squares[number], values[number] = kalman.normalised(filter.S[own][:, own], y[own, None])
        self.squares += np.fmin(squares, MAX_COUNTED_NIS * values)
        self.values += values


def _as_tables(model: StateModel[Any], rows: Rows) -> Iterator[tuple[Floats, Floats]]:
    """The values and the sigmas as (step, reporter, column), for a few steps with rows at a time."""
    names = np.array([reporter.name for reporter in model.reporters])
    order = np.argsort(names)
    reporter = order[locate(names[order], rows.ids)][rows.reporter]
    rank = np.unique(steps_of(rows), return_inverse=True)[1]
    most = max(_PIECE_NUMBERS // (len(names) * model.width), 1)
    for first in range(0, int(rank[-1]) + 1, most):
        span = slice(*np.searchsorted(rank, [first, first + most]))
        tables = np.full((2, rank[span][-1] + 1 - first, len(names), model.width), np.nan)
        tables[:, rank[span] - first, reporter[span]] = rows.values[span], rows.sigmas[span]
        yield tables[0], tables[1]


def _vectors(log: WholeLog, stepper: Stepper) -> Iterator[tuple[Floats, Floats | None, Floats | None]]:
    """For every step, what `Stepper.advance` takes."""
    model = _model(log)
    sensors = len(stepper.cells)
    has_sigmas = any(reporter.sigma_columns for reporter in model.reporters)
    silence = np.full(len(stepper.sensor), np.nan), None, None
    coming = 0
    for rows in log.chunks():
        steps = iter(np.unique(steps_of(rows)).tolist())
        for values, sigmas in _as_tables(model, rows):
            z, own = (table[:, :sensors][:, stepper.cells] for table in (values, sigmas))
            for at in range(len(z)):
                step = next(steps)
                yield from (silence for _ in range(coming, step))
                controls = values[at, -1, : len(model.controls)] if model.controls else None
                yield z[at], own[at] if has_sigmas else None, controls
                coming = step + 1
    yield from (silence for _ in range(coming, log.last + 1))


def _by_vectors(log: WholeLog, stepper: Stepper, tally: Tally) -> Iterator[_Posterior]:
    filter = stepper.filter
    innovations = _InnovationSums(stepper)
    for vectors in _vectors(log, stepper):
        stepper.advance(*vectors)
        innovations.add()
        way = filter.predicted, stepper.F, filter.Q_root
        yield _Posterior(filter.mean, filter.root, filter.cov.diagonal().copy(), way)
        if stepper.step % 64 == 0:
            log.report("tracking", stepper.step)
    for sensor, squares, values in zip(
        _model(log).reporters, innovations.squares, innovations.values, strict=False
    ):
        tally[statistic("nis", sensor.name)] = float(squares)
        tally[statistic("dof", sensor.name)] = float(values)


def _forward(log: WholeLog, tally: Tally, with_ways: bool) -> Iterator[list[_Posterior]]:
    """Every step's belief, in pieces of a bounded size."""
    # Several logs may each give a sensor's values for one step, which one vector cannot hold.
    stepper = Stepper.of(log.run) if len(log.recording.understood) == 1 else None
    steps = _by_rows(log, tally, with_ways) if stepper is None else _by_vectors(log, stepper, tally)
    size = min(max(_PIECE_NUMBERS // len(_model(log).states) ** 2, 1), _PIECE_STEPS)
    piece: list[_Posterior] = []
    for filtered in steps:
        piece.append(filtered)
        if len(piece) == size:
            yield piece
            piece = []
    if piece:
        yield piece


def _write(log: WholeLog, pieces: Iterable[tuple[Floats, Floats]], write: Write) -> None:
    """The pieces are means and variances, from step 0 on."""
    run = log.run
    names = np.array(_model(log).states)
    first = 0
    for mean, variances in pieces:
        steps = np.arange(first, first + len(mean))
        times = run.time(0) + steps.astype(np.float64) * run.dt
        sigma = np.sqrt(np.maximum(variances, 0.0))
        write(Trajectory(steps, times, run.dt, run.feed.time_format, names, mean, sigma, run=run.id))
        first += len(mean)


def _reversed(pieces: Iterable[T], folder: Path) -> Iterator[T]:
    """By way of the disk, so that one piece at a time is in memory."""
    with Spill[T](folder) as shelf:
        for piece in pieces:
            shelf.append(piece)
        for index in reversed(range(len(shelf))):
            yield shelf[index]


def _refuse_unsound(means: Floats, variances: Floats, filtered: Floats) -> None:
    """Hindsight cannot make a state less certain."""
    slack = 0.01 * filtered + 1e-9 * filtered.max(axis=1, keepdims=True) + 1e-9 * filtered.max(axis=0)
    rounding = np.square(1e-10 * np.clip(means, -1e100, 1e100))
    if not (np.isfinite(means).all() and (variances <= filtered + slack + rounding).all()):
        raise InputError(
            "--smooth loses all its digits on this model. Give every state a little process noise in Q, "
            "or leave out --smooth."
        )


def _backward(log: WholeLog, pieces: Iterable[list[_Posterior]]) -> Iterator[tuple[Floats, Floats]]:
    """From the pieces, last first, their smoothed means and variances."""
    later: _Posterior | None = None
    gained: tuple[Floats, ...] = ()  # what G and C were made from; a converged filter repeats it
    done = 0
    for piece in pieces:
        means, variances = np.empty((2, len(piece), len(piece[0].mean)))
        for at in range(len(piece) - 1, -1, -1):
            filtered = piece[at]
            if later is None or later.way is None:
                mean = filtered.mean
                cov = filtered.root @ filtered.root.T
            else:
                predicted, F, Q_root = later.way
                if not (gained and gained[0] is filtered.root and gained[1] is F):
                    gained = filtered.root, F
                    G, C = smoother_gain(filtered.root, F, Q_root, cov.diagonal())
                mean = filtered.mean + G.dot(mean - predicted)
                cov = C + G.dot(cov).dot(G.T)
            means[at], variances[at] = mean, cov.diagonal()
            later = filtered
        _refuse_unsound(means, variances, np.array([each.variances for each in piece]))
        done += len(piece)
        log.report("smoothing", done - 1)
        yield means, variances


def suits(log: WholeLog) -> bool:
    return True  # Each step needs the last one's result, so no cluster can be quicker.


def filter(log: WholeLog, write: Write) -> Findings:
    tally: Tally = {}
    pieces = (
        (np.array([each.mean for each in piece]), np.array([each.variances for each in piece]))
        for piece in _forward(log, tally, with_ways=False)
    )
    _write(log, pieces, write)
    return Findings(tally)


def smooth(log: WholeLog, write: Write) -> Findings:
    tally: Tally = {}
    filtered = _reversed(_forward(log, tally, with_ways=True), log.folder)
    _write(log, _reversed(_backward(log, filtered), log.folder), write)
    return Findings(tally)
