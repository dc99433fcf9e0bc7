"""A user's own model, made of a Motion and Sensors, and filtered by an extended Kalman filter."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from codedtrack.common.arrays import Floats, Ints
from codedtrack.common.errors import CodedTrackError, InputError, cause_of
from codedtrack.common.estimation import kalman
from codedtrack.common.estimation.kalman import Gaussian
from codedtrack.common.estimation.motion import Motion
from codedtrack.common.estimation.sensor import Sensor
from codedtrack.common.limits import MAX_ID_LENGTH, MAX_MODEL_VALUES, MAX_STATES
from codedtrack.common.models.driven import CONTROLS, DrivenBelief, DrivenModel, PlainReporter
from codedtrack.common.models.linear.matrices import Checker, dense
from codedtrack.common.models.states import LinearBelief, Linearised, Reporter, belief_at
from codedtrack.common.settings import refuse_unknown
from codedtrack.common.wire import record

# A longer gap, as after a restart, is crossed in this many longer strides.
_MAX_STRIDES = 1_000


class Composed:
    """A motion, the sensors that observe it, and the mean and covariance before the first step."""

    def __init__(
        self, motion: Motion, sensors: Sensor | Sequence[Sensor], x0: ArrayLike, P0: ArrayLike
    ) -> None:
        check = Checker("Composed")
        self.motion = motion
        self.sensors = [sensors] if isinstance(sensors, Sensor) else sensors
        if not isinstance(motion, Motion):
            raise check.refuse("motion", "must be an instance of a subclass of codedtrack.Motion")
        listed = isinstance(self.sensors, Sequence) and self.sensors
        if not (listed and all(isinstance(sensor, Sensor) for sensor in self.sensors)):
            raise check.refuse("sensors", "must list instances of subclasses of codedtrack.Sensor")
        self.states = check.states(getattr(motion, "states", None))
        self.controls = check.names("the motion's controls", motion.controls) if motion.controls else []
        self.reporters = [self._columns(check, sensor) for sensor in self.sensors]
        check.distinct("sensors", [CONTROLS, *(reporter.name for reporter in self.reporters)])
        d = len(self.states)
        if d > MAX_STATES or sum(len(reporter.columns) for reporter in self.reporters) > MAX_MODEL_VALUES:
            raise check.refuse(
                "it", f"is too big: the limits are {MAX_STATES} states, {MAX_MODEL_VALUES} values"
            )
        self.x0 = check.vector("x0", x0, d, "state")
        self.P0 = check.covariance("P0", check.finite("P0", check.numbers("P0", P0)), d, "state")

    def _columns(self, check: Checker, sensor: Sensor) -> PlainReporter:
        kind = type(sensor).__name__
        (name,) = check.names(f"the name of {kind}", sensor.name, 1)
        columns = check.names(f"{kind}.columns", getattr(sensor, "columns", None))
        for listing, known in (("reads", self.states), ("angles", columns)):
            if given := getattr(sensor, listing):
                refuse_unknown(check.names(f"{kind}.{listing}", given), known, f"{kind}.{listing}")
        return PlainReporter(name, columns)

    def reads(self, sensor: Sensor) -> Ints:
        """The places of the states that a sensor is given."""
        names = [sensor.reads] if isinstance(sensor.reads, str) else sensor.reads
        return np.array([self.states.index(name) for name in names or self.states])


def _called(method: Callable[..., ArrayLike], *arguments: object) -> tuple[str, Floats]:
    """A user's method's name, and its finite result."""
    name = f"{type(getattr(method, '__self__', method)).__name__}.{method.__name__}"
    try:
        with np.errstate(all="ignore"):
            result = np.asarray(method(*arguments), np.float64)
    except Exception as error:  # A user's code can raise anything.
        raise CodedTrackError(f"{name} failed: {cause_of(error)}") from error
    if not np.isfinite(result).all():
        state = np.array2string(np.ravel(np.asarray(arguments[0])), precision=6, threshold=8)
        raise CodedTrackError(f"{name} gave a value that is not finite, for {state}")
    return name, result


def _shaped(method: Callable[..., ArrayLike], shape: tuple[int, ...], *arguments: object) -> Floats:
    """The result for a batch of one."""
    name, result = _called(method, *arguments)
    if [n for n in result.shape if n != 1] != [n for n in shape if n != 1]:
        raise CodedTrackError(f"{name} must give shape {(1, *shape)} for one state, not {result.shape}")
    return result.reshape(shape)


def _covariance(method: Callable[..., ArrayLike], size: int, *arguments: object) -> Floats:
    """Variances (size,) if they are independent, and otherwise the matrix."""
    name, result = _called(method, *arguments)
    result = result.squeeze()
    if result.shape not in ((), (size,), (size, size)):
        raise CodedTrackError(f"{name} must give 1 or {size} variances or their matrix, not {result.shape}")
    if result.ndim == 2:
        return dense(Checker(name).covariance("the result", result, size, "value"))
    if (result < 0).any():
        raise CodedTrackError(f"{name} gave a negative variance")
    return np.broadcast_to(result, size)


# What this process was itself told to load, by MODULE:NAME. Nothing is imported because a message names it.
LOADED: dict[str, Composed] = {}


@record("composed_model")
@dataclass(frozen=True)
class ComposedModel(DrivenModel):
    """What crosses the network of a Composed: its name, and enough to tell if another's differs."""

    name: str  # MODULE:NAME, or empty if it cannot leave this process
    states: list[str]
    columns: dict[str, list[str]]  # by sensor
    controls: list[str] = field(default_factory=list)
    dt: float = 1.0

    @staticmethod
    def of(parts: Composed, name: str, dt: float = 1.0) -> "ComposedModel":
        columns = {reporter.name: list(reporter.columns) for reporter in parts.reporters}
        model = ComposedModel(name, parts.states, columns, parts.controls, dt)
        vars(model)["parts"] = parts
        return model

    def check(self) -> None:
        if not (self.dt > 0 and len(self.name) <= 2 * MAX_ID_LENGTH):
            raise ValueError("a composed model needs a short name and a positive dt")

    @cached_property
    def parts(self) -> Composed:
        if (parts := LOADED.get(self.name)) is None:
            raise InputError(f"the run uses the model {self.name!r}; give this process the same --model")
        if ComposedModel.of(parts, self.name, self.dt) != self:
            raise InputError(f"--model {self.name} has other states or sensors here than in the run")
        return parts

    def with_dt(self, dt: float) -> "ComposedModel":
        return ComposedModel.of(self.parts, self.name, dt)

    def import_name(self) -> str:
        if not self.name:
            raise InputError(
                "other processes must import this model: assign it to a name in a module of its own, "
                "and pass it or 'MODULE:NAME'. Or leave `workers` out, to run in this process."
            )
        return self.name

    def settings(self) -> dict[str, float | str]:
        return {"dt": self.dt, "model": self.name}

    @property
    def _sensors(self) -> Sequence[Reporter]:
        return self.parts.reporters

    @cached_property
    def _by_name(self) -> dict[str, tuple[Sensor, Ints]]:
        parts = self.parts
        named = zip(parts.reporters, parts.sensors, strict=True)
        return {reporter.name: (sensor, parts.reads(sensor)) for reporter, sensor in named}

    def _first(self, step: int) -> LinearBelief:
        return LinearBelief(step - 1, self.parts.x0, kalman.root_of(self.parts.P0))

    def _motion(self, mean: Floats, controls: Floats, seconds: float) -> tuple[Floats, Floats, Floats]:
        """f(x), F = ∂f/∂x and a root of Q. The user's methods get copies, which they may write to."""
        motion = self.parts.motion
        d = len(mean)
        x = mean[None]
        u = controls[None]
        moved = _shaped(motion.move, (d,), x.copy(), u.copy(), seconds)
        F = _shaped(motion.jacobian, (d, d), x.copy(), u.copy(), seconds)
        Q = _covariance(motion.noise, d, x.copy(), u.copy(), seconds)
        return moved, F, np.diag(np.sqrt(Q)) if Q.ndim == 1 else kalman.root_of(Q)

    def _moved(self, belief: LinearBelief, step: int, controls: Floats) -> LinearBelief:
        """x̃ = f(x̂) and P̃ = F·P·Fᵀ + Q."""
        stride = math.ceil((step - belief.step) / _MAX_STRIDES)
        while belief.step < step:
            count = min(stride, step - belief.step)
            mean, F, Q_root = self._motion(belief.mean, controls, count * self.dt)
            root = kalman.predict(belief.gaussian, F, Q_root).root
            belief = belief_at(belief.step + count, Gaussian(mean[:, None], root))
        return belief

    def transition(self, before: LinearBelief, updated: DrivenBelief) -> tuple[Floats, Floats, Floats]:
        return self._motion(before.mean, updated.controls, self.dt)

    def _sensed(self, mean: Floats, name: str, values: Floats, sigmas: Floats) -> Linearised:
        """innovation = z − h(x̃) and H = ∂h/∂x. A row's own sigmas rescale R, and keep its correlations."""
        sensor, reads = self._by_name[name]
        m = len(self.columns[name])
        x = mean[None, reads]
        expected = _shaped(sensor.expected, (m,), x.copy())
        present = np.isfinite(values[:m])
        z = np.where(present, values[:m], expected)
        innovation = _shaped(sensor.residual, (m,), z[None], expected[None])
        H = np.zeros((m, len(mean)))
        H[:, reads] = _shaped(sensor.jacobian, (m, len(reads)), x.copy())
        R = _rescaled(_covariance(sensor.noise, m, x.copy()), sigmas[:m])
        noise = R[present] if R.ndim == 1 else R[np.ix_(present, present)]
        return Linearised(H[present], noise, innovation[present])


def _rescaled(R: Floats, sigmas: Floats) -> Floats:
    """R with these standard deviations, except where they are NaN."""
    given = ~np.isnan(sigmas)
    if R.ndim == 1:
        return np.where(given, sigmas**2, R)
    own = np.sqrt(R.diagonal())
    scale = np.where(given, sigmas / np.where(own > 0, own, np.inf), 1.0)
    rescaled: Floats = R * np.outer(scale, scale)
    np.fill_diagonal(rescaled, np.where(given, sigmas**2, R.diagonal()))
    return rescaled
