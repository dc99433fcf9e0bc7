import numpy as np
import pandas as pd
import pytest
import radars
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter
from support import ROOT

import codedtrack
from codedtrack.common import wire
from codedtrack.common.estimation.differences import central_differences
from codedtrack.common.models import composed
from codedtrack.common.pipeline.history import CentralFilter
from codedtrack.common.run import Run
from codedtrack.common.schemes.mds import Mds
from codedtrack.measurements import readings

pytestmark = pytest.mark.usefixtures("examples")


def stepped(model, z, u=None, **options):
    with codedtrack.Tracker(model, **options) as tracker:
        found = [tracker.step(row, u=None if u is None else u[at]) for at, row in enumerate(z)]
    return np.array([e.mean for e in found]), np.array([e.cov for e in found])


@pytest.fixture
def examples(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")


@pytest.mark.parametrize("options", [{}, {"scheme": "central"}, {"dt": 0.25}, {"workers": 2}], ids=str)
def test_the_radar_agrees_with_filterpy(options):
    import radar

    dt = options.get("dt", 1.0)
    z = radars.flight(60, dt)
    z[[7, 8, 30]] = np.nan
    for found, expected in zip(stepped(radar.MODEL, z, **options), radars.filterpy(z, dt), strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


def test_numerical_slopes_hold_far_from_the_origin():
    at = np.array([[5e6 + 3.0, 4e5 + 4.0], [5e6 - 8.0, 4e5 + 6.0]])
    slopes = central_differences(lambda x, _: np.hypot(x[:, 0] - 5e6, x[:, 1] - 4e5), at)
    np.testing.assert_allclose(slopes[:, 0], [[0.6, 0.8], [-0.8, 0.6]], atol=1e-7)


class Unicycle(codedtrack.Motion):
    states = ("x", "y", "yaw")
    controls = ("speed", "turn")

    def move(self, x, u, dt):
        return x + dt * np.column_stack([u[:, 0] * np.cos(x[:, 2]), u[:, 0] * np.sin(x[:, 2]), u[:, 1]])

    def noise(self, x, u, dt):
        return dt * np.array([0.01, 0.01, 0.001])


class Fix(codedtrack.Sensor):
    columns = ("east", "north")
    reads = ("x", "y")

    def expected(self, x):
        return x

    def noise(self, x):
        return [[4, 1], [1, 2]]


def rover(sensor=None):
    return codedtrack.Composed(Unicycle(), [sensor or Fix()], 0, 1)


def drive():
    rng = np.random.default_rng(1)
    return np.arange(25)[:, None] + rng.normal(size=(25, 2)), rng.normal([1.4, 0.05], 0.1, (25, 2))


def test_controls_drive_the_motion_into_their_own_step_and_hold():
    z, u = drive()
    ekf, expected = ExtendedKalmanFilter(3, 2), []
    ekf.x, ekf.Q, ekf.R = np.zeros(3), np.diag([0.01, 0.01, 0.001]), np.array([[4.0, 1], [1, 2]])
    u[10:13] = u[9]
    for row, (speed, turn) in zip(z, u, strict=True):
        cos, sin = np.cos(ekf.x[2]), np.sin(ekf.x[2])
        ekf.F = np.array([[1, 0, -speed * sin], [0, 1, speed * cos], [0, 0, 1]])
        moved = ekf.x + np.array([speed * cos, speed * sin, turn])
        ekf.predict()
        ekf.x = moved
        ekf.update(row, lambda x: np.eye(2, 3), lambda x: x[:2])
        expected.append(ekf.x.copy())
    u[10:13] = np.nan
    np.testing.assert_allclose(stepped(rover(), z, u)[0], expected, atol=1e-8)


def test_controls_that_come_late_give_the_same_result():
    z, u = drive()
    model = codedtrack.load_model(rover())
    central = CentralFilter(Run("run", model, lag=5))
    for step in range(len(z) + 1):
        fix = readings(model, z[step] if step < len(z) else None)
        controls = readings(model, None, u=u[step - 1] if step else None)
        fix.time[:], controls.time[:] = step, step - 1
        belief = central.step(step, fix.join([fix, controls]))
    expected = stepped(rover(), [*z, None], [*u, None])[0][-1]
    np.testing.assert_allclose(wire.loads(wire.dumps(belief)).mean, expected, atol=1e-10)


def test_a_rows_own_sigma_keeps_the_correlation():
    class Wider(Fix):
        def noise(self, x):
            return [[16, 2], [2, 2]]

    with codedtrack.Tracker(rover()) as tracker:
        found = tracker.step([1, 2], sigma=[4, np.nan])
    np.testing.assert_allclose(found.cov, stepped(rover(Wider()), [[1, 2]])[1][0], atol=1e-12)


CART = {"F": [[1, 1], [0, 1]], "Q": [0.01, 0.1], "H": [1, 0], "R": 4, "x0": [0, 1], "P0": 10}


@pytest.mark.parametrize("scheme", ["central", "replication", "mds", "uncoded"])
def test_a_linear_file_with_controls_and_offsets_agrees_with_filterpy(scheme):
    z, u = drive()
    kf, expected = KalmanFilter(2, 1), []
    kf.F, kf.H = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]])
    kf.x, kf.P, kf.Q, kf.R = np.array([0.0, 1]), 10 * np.eye(2), np.diag([0.01, 0.1]), 4
    kf.B = np.array([[0.5, 0.0], [1, -0.3]])
    for row, push in zip(z[:, 0], u[:, 0], strict=True):
        kf.predict(np.array([push, 1]))
        kf.update(row - 7)
        expected.append(kf.x.copy())
    model = CART | {"B": [0.5, 1], "controls": ["push"], "state_offset": [0, -0.3], "offset": 7}
    np.testing.assert_allclose(stepped(model, z[:, 0], u[:, 0], scheme=scheme)[0], expected, atol=1e-10)
    log = {"z0": z[:, 0], "push": u[:, 0]}
    table = codedtrack.track(log, model=model, scheme="central").to_pandas()
    np.testing.assert_allclose(table[["x0", "x1"]], expected, atol=1e-10)


@pytest.mark.parametrize(
    "coding", [{"scheme": "mds"}, {"scheme": "mds", "paper": True}, {"scheme": "uncoded"}], ids=str
)
def test_under_a_coded_scheme_controls_and_offsets_only_shift_the_track(coding):
    z, u = drive()
    z[3:6], u[5:8] = np.nan, np.nan
    shift = [np.zeros(2)]
    for push in pd.Series(u[:, 0]).ffill():
        shift.append(np.array(CART["F"]) @ shift[-1] + push * np.array([0.5, 1]))

    def states(values, **known):
        log = {"z0": values[:, 0], "z1": values[:, 1], "push": u[:, 0]}
        model = CART | {"H": np.eye(2), "R": [4, 4]} | known
        return codedtrack.track(log, model=model, workers=2, **coding).to_pandas()[["x0", "x1"]].to_numpy()

    driven = states(z[:, :2], B=[0.5, 1], controls=["push"], offset=[7, -7])
    np.testing.assert_allclose(driven, states(z[:, :2] - shift[1:] - [7, -7]) + shift[1:], atol=1e-6)


def test_too_few_coded_results_are_decoded_around_the_steered_prediction():
    model = codedtrack.load_model(CART | {"H": np.eye(2), "R": [4, 4], "B": [50, 100], "offset": [7, -7]})
    scheme = Mds(Run("r", model, rate=1 / 2))
    prior = model.predict(model.start(0), 0)
    rows = model.clean(readings(model, [51 + 7, 101 - 7], u=[1]))[0]
    batch = model.judge(prior, rows, 1.0, {}).batch
    encoded = scheme.encode(codedtrack.Step(0, 4, rows, batch, prior))
    results = {0: scheme.work(None, encoded.tasks[0], prior).result}
    assert not scheme.enough(encoded.notes, encoded.tasks, results)
    belief = scheme.decode(prior, encoded.notes, results, None).belief
    np.testing.assert_allclose(belief.mean, [51, 101], atol=1e-9)
    assert np.trace(belief.gaussian.cov) < np.trace(prior.gaussian.cov) and belief.controls.tolist() == [1]


@pytest.mark.parametrize("prior", ["before_first_step", "at_first_step"])
def test_a_gap_is_crossed_as_its_steps_would_be(prior):
    model = codedtrack.load_model(CART | {"state_offset": [0.2, -0.3], "prior": prior})
    belief = model.start(0)
    for step in range(14):
        belief = model.predict(belief, step)
    np.testing.assert_allclose(model.predict(model.start(0), 13).mean, belief.mean, atol=1e-10)
    assert belief.mean[1] == pytest.approx(1 - 0.3 * (14 - (prior == "at_first_step")))


@pytest.mark.parametrize("scheme", ["mds", "uncoded"])
def test_a_scheme_that_cannot_run_it_says_which_can(scheme):
    with pytest.raises(codedtrack.InputError, match="Use --scheme replication or central"):
        codedtrack.Tracker("radar:MODEL", scheme=scheme)


def test_a_message_cannot_make_a_process_import_a_model(monkeypatch):
    sent = wire.dumps(codedtrack.load_model("radar:MODEL"))
    assert wire.loads(sent).start(0).mean.tolist() == [-900, 100, 0, 0]
    monkeypatch.setattr(composed, "LOADED", {})
    with pytest.raises(codedtrack.InputError, match="give this process the same --model"):
        wire.loads(sent).start(0)
    monkeypatch.setattr(composed, "LOADED", {"radar:MODEL": rover()})
    with pytest.raises(codedtrack.InputError, match="other states or sensors"):
        wire.loads(sent).start(0)


def test_workers_need_a_model_that_they_can_import():
    with (
        pytest.raises(codedtrack.InputError, match="module of its own"),
        codedtrack.Tracker(rover(), workers=1),
    ):
        pass


@pytest.mark.parametrize(
    ("members", "said"),
    [
        ({"reads": ("x", "why")}, "Faulty.reads: unknown key 'why'"),
        ({"columns": ()}, "Faulty.columns must be a list of names"),
        ({"expected": lambda self, x: x[:, 0]}, r"must give shape \(1, 2\)"),
        ({"expected": lambda self, x: 1 / 0}, "Faulty.* failed: ZeroDivisionError"),
        ({"expected": lambda self, x: np.log(x - 1)}, "not finite"),
        ({"noise": lambda self, x: [1, -1]}, "negative variance"),
        ({"noise": lambda self, x: [[1, 2], [2, 1]]}, "not positive semidefinite"),
    ],
)
def test_a_faulty_sensor_is_named(members, said):
    with pytest.raises(codedtrack.CodedTrackError, match=said):
        stepped(rover(type("Faulty", (Fix,), members)()), [[1, 2]])


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"B": [1, 2, 3]}, "B must have 2 rows"),
        ({"controls": ["push"]}, "B is missing"),
        ({"B": [1, 2], "controls": ["a", "b"]}, "controls must have 1 names"),
        ({"offset": [1, 2]}, "offset of observer 'sensor0' must have 1 values"),
        ({"state_offset": [1, 2, 3]}, "state_offset must have 2 values"),
    ],
)
def test_faulty_known_terms_are_named(keys, said):
    with pytest.raises(codedtrack.InputError, match=said):
        codedtrack.load_model(CART | keys)


@pytest.mark.parametrize("at", [1e-5, 1e-3, 1.0, 1e4, 1e15])
def test_numerical_slopes_hold_at_any_scale(at):
    slopes = central_differences(lambda x, _: np.sqrt(x), np.array([[at]]))
    assert slopes.item() == pytest.approx(0.5 / np.sqrt(at), rel=1e-5)
