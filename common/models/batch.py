"""A whole log of a model of named states, linear or composed: its filter, and the RTS smoother."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy

from codedtrack.common.arrays import Floats, locate
from codedtrack.common.counts import Tally, add, statistic
from codedtrack.common.errors import InputError
from codedtrack.common.estimation import kalman
from codedtrack.common.estimation.linear import smoother_gain
from codedtrack.common.models.linear.stepper import Stepper
from codedtrack.common.models.output import StateOutput
from codedtrack.common.models.states import LinearBelief, StateModel
from codedtrack.common.options import GATE_OFF
from codedtrack.common.rows import Rows
from codedtrack.common.tracking.gate import MAX_COUNTED_NIS
from codedtrack.common.tracking.log import BatchEstimator, Log, forward_backward, steps_of
from codedtrack.common.tracking.management import Tracks
from codedtrack.common.trajectory import Trajectory

_PIECE_STEPS = 4_096
_PIECE_NUMBERS = 4_000_000


class _Posterior(NamedTuple):
    mean: Floats
    root: Floats
    variances: Floats
    # For the smoother, the way here from the step before: the predicted mean, F and a root of Q.
    way: tuple[Floats, Floats, Floats] | None


def _by_rows(log: Log, model: StateModel[Any], tally: Tally, with_ways: bool) -> Iterator[_Posterior]:
    """Through the model's own methods, as a worker would."""
    belief = model.start(0)
    strikes: Tracks = {}
    for step, rows in log.steps():
        before: LinearBelief = belief
        belief, verdict = model.step(belief, step, rows, log.gate, strikes)
        if verdict is not None:
            strikes = verdict.strikes
            tally.update(add(tally, verdict.tally()))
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


def _vectors(
    log: Log, model: StateModel[Any], stepper: Stepper
) -> Iterator[tuple[Floats, Floats | None, Floats | None]]:
    """For every step, what `Stepper.advance` takes."""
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


def _by_vectors(log: Log, model: StateModel[Any], stepper: Stepper, tally: Tally) -> Iterator[_Posterior]:
    filter = stepper.filter
    innovations = _InnovationSums(stepper)
    for vectors in _vectors(log, model, stepper):
        stepper.advance(*vectors)
        innovations.add()
        way = filter.predicted, stepper.F, filter.Q_root
        yield _Posterior(filter.mean, filter.root, filter.cov.diagonal().copy(), way)
        if stepper.step % 64 == 0:
            log.report("tracking", stepper.step)
    for sensor, squares, values in zip(
        model.reporters, innovations.squares, innovations.values, strict=False
    ):
        tally[statistic("nis", sensor.name)] = float(squares)
        tally[statistic("dof", sensor.name)] = float(values)


def _forward(log: Log, model: StateModel[Any], tally: Tally, with_ways: bool) -> Iterator[list[_Posterior]]:
    """Every step's belief, in pieces of a bounded size."""
    # Several logs may each give a sensor's values for one step, which one vector cannot hold.
    stepper = model.stepper() if log.sources == 1 and log.gate == GATE_OFF else None
    steps = (
        _by_rows(log, model, tally, with_ways) if stepper is None else _by_vectors(log, model, stepper, tally)
    )
    size = min(max(_PIECE_NUMBERS // len(model.states) ** 2, 1), _PIECE_STEPS)
    piece: list[_Posterior] = []
    for filtered in steps:
        piece.append(filtered)
        if len(piece) == size:
            yield piece
            piece = []
    if piece:
        yield piece


def _refuse_unsound(means: Floats, variances: Floats, filtered: Floats) -> None:
    """Hindsight cannot make a state less certain."""
    slack = 0.01 * filtered + 1e-9 * filtered.max(axis=1, keepdims=True) + 1e-9 * filtered.max(axis=0)
    rounding = np.square(1e-10 * np.clip(means, -1e100, 1e100))
    if not (np.isfinite(means).all() and (variances <= filtered + slack + rounding).all()):
        raise InputError(
            "--smooth loses all its digits on this model. Give every state a little process noise in Q, "
            "or leave out --smooth."
        )


class _Smoother:
    """Takes the filter's pieces last first, and gives their smoothed means and variances."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self._done = 0
        # Of the step after: the way there, and the smoothed mean and covariance.
        self._later: tuple[tuple[Floats, Floats, Floats] | None, Floats, Floats] = None, *np.empty((2, 0))
        self._gain: tuple[
            Floats, ...
        ] = ()  # G and C, and what they were made from; a converged filter repeats it

    def __call__(self, piece: list[_Posterior]) -> tuple[Floats, Floats]:
        way, mean, cov = self._later
        means, variances = np.empty((2, len(piece), len(piece[0].mean)))
        for at in range(len(piece) - 1, -1, -1):
            filtered = piece[at]
            if way is None:
                mean = filtered.mean
                cov = filtered.root @ filtered.root.T
            else:
                predicted, F, Q_root = way
                if not (self._gain and self._gain[2] is filtered.root and self._gain[3] is F):
                    self._gain = *smoother_gain(filtered.root, F, Q_root, cov.diagonal()), filtered.root, F
                G, C = self._gain[:2]
                mean = filtered.mean + G.dot(mean - predicted)
                cov = C + G.dot(cov).dot(G.T)
            means[at], variances[at] = mean, cov.diagonal()
            way = filtered.way
        self._later = way, mean, cov
        _refuse_unsound(means, variances, np.array([each.variances for each in piece]))
        self._done += len(piece)
        self._log.report("smoothing", self._done - 1)
        return means, variances


class StateEstimator(BatchEstimator):
    output: StateOutput[Any]

    def __init__(self, log: Log, model: StateModel[Any]) -> None:
        self._log = log
        self._model = model
        self.output = StateOutput(log.output_settings, model.describe)
        self._tally: Tally = {}

    @property
    def tally(self) -> Tally:
        return self._tally

    def _trajectories(self, pieces: Iterable[tuple[Floats, Floats]]) -> Iterator[Trajectory]:
        """The pieces are means and variances, from step 0 on."""
        names = np.array(self._model.states)
        done = 0
        for means, variances in pieces:
            yield self.output.trajectory_of(
                np.arange(done, done := done + len(means)), names, means, variances
            )

    def filtered(self) -> Iterator[Trajectory]:
        return self._trajectories(
            (np.array([each.mean for each in piece]), np.array([each.variances for each in piece]))
            for piece in _forward(self._log, self._model, self._tally, with_ways=False)
        )

    def smoothed(self) -> Iterator[Trajectory]:
        forward = _forward(self._log, self._model, self._tally, with_ways=True)
        return self._trajectories(forward_backward(forward, _Smoother(self._log), self._log.folder))
