"""Ranges, azimuths and odometry on four real runs, and GTSAM beside us on one. Needs ../shared.

`python -m benchmarks.cooperative FILE.png` draws the README's picture.
"""

import logging
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import codedtrack
from benchmarks.tables import Target, show
from codedtrack.common.limits import MAX_LINKED_VEHICLES
from codedtrack.common.options import Filtering, Scenario
from codedtrack.common.sensing import Sensing
from codedtrack.common.settings import names, read_file
from codedtrack.common.simulation.convoy import Convoy

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT.parent / "shared" / "truth"
# Each run's settings; and its most error, filtered and smoothed, and least coverage.
RUNS = {
    "mrclam6": ("camera-robots", 0.13, 0.07, 0.85),
    "plaza1": ("radio-odometry", 0.32, 0.24, 0.85),
    "hanyang-los": ("uwb-tag", 0.43, 0.32, 0.75),
    "miluv1": ("uwb-drones", 0.46, 0.22, 0.85),
}
_REGION = {2: 5.991, 3: 7.815}  # χ² at 95%
_TURNS = 2


def _config(run):
    return ROOT / "examples" / f"{RUNS[run][0]}.toml"


def track(run, log=None, tuned=True, **options):
    settings = read_file(str(_config(run)), names(Filtering, Sensing)) if tuned else {}
    log = FOLDER / run / "log.csv" if log is None else log
    return codedtrack.track(log, anchors=FOLDER / run / "anchors.csv", **settings | options)


def _errors(run, frame):
    """By axis of the truth, which is interpolated to the estimates' times."""
    truth = pd.read_csv(FOLDER / run / "truth.csv")
    errors = frame[[axis for axis in "xyz" if axis in truth]].copy()
    for name, true in truth.groupby("id"):
        mine = frame.id == name
        for axis in errors:
            errors.loc[mine, axis] -= np.interp(frame.time[mine], true.time, true[axis])
    return errors


def rmse(run, frame):
    return float(np.sqrt(np.square(_errors(run, frame)).sum(axis=1).mean()))


def score(run, tracked):
    """The RMSE, the share of the truth in the 95% region, and the share of steps and vehicles estimated."""
    frame = tracked.to_pandas()
    errors = _errors(run, frame)
    squares = np.square(errors.to_numpy() / frame[[f"sigma_{axis}" for axis in errors]].to_numpy()).sum(
        axis=1
    )
    share = len(frame) / tracked.summary["steps"] / frame.id.nunique()
    return rmse(run, frame), float(np.mean(squares < _REGION[errors.shape[1]])), share


def _is_absent():
    if not FOLDER.is_dir():
        print(f"\nSkipped: the real runs are not in {FOLDER}.")
    return not FOLDER.is_dir()


def measure() -> list[Target]:
    if _is_absent():
        return []
    rows, targets = [], []
    for run, (_, most, most_smoothed, least) in RUNS.items():
        error, inside, share = score(run, track(run))
        smoothed, inside_smoothed, _ = score(run, track(run, smooth=True))
        plain, inside_plain, _ = score(run, track(run, tuned=False))
        pairs = (error, inside), (smoothed, inside_smoothed), (plain, inside_plain)
        rows.append([f"`{run}`", f"{share:.1%}", *(f"{e:.3f} m, {held:.0%}" for e, held in pairs)])
        targets += [
            Target(f"{run}: filtered RMSE", error, most=most),
            Target(f"{run}: smoothed RMSE", smoothed, most=most_smoothed),
            Target(f"{run}: truth in the 95% region", inside, least=least),
            Target(f"{run}: share estimated", share, least=0.8),
            Target(f"{run}: RMSE with only --anchors", plain, most=2.5 * most),
        ]
    show(
        "Ranges, azimuths and odometry",
        ["Run", "Estimated", "Filtered", "Smoothed", "Only `--anchors`"],
        rows,
    )
    log = pd.read_csv(FOLDER / "mrclam6" / "log.csv")
    alone = score("mrclam6", track("mrclam6", log[~log.target.isin(set(log.id))]))[0]
    print(f"\nWithout the rows between robots, mrclam6 is filtered to {alone:.3f} m.")
    return [
        *targets,
        Target("mrclam6: error cut by rows between robots", 1 - targets[0].measured / alone, least=0.25),
    ]


def _timed(job):
    began = time.process_time()
    return job(), time.process_time() - began


def _step_time(vehicles):
    """Seconds per step once all are placed, and of the slowest before that."""
    convoy = Convoy(Scenario(vehicles, 2, "convoy"), Filtering(), Sensing())
    model, seconds = convoy.model, []
    situation = model.start(0).before
    for step in range(50):
        rows, _ = model.clean(convoy.advance())
        rows = replace(rows, time=np.full(len(rows), float(step)))
        (outcome, _), took = _timed(partial(model.advance, situation, rows))
        situation = outcome.situation
        seconds.append(took)
    return np.median(seconds[-10:]), max(seconds)


def measure_cost() -> list[Target]:
    rows = [
        [size, *(1e3 * seconds for seconds in _step_time(size))] for size in (10, 32, MAX_LINKED_VEHICLES)
    ]
    show("A convoy's step", ["Linked vehicles", "ms", "Slowest, while they start"], rows)
    random, size = np.random.default_rng(0), 400_000
    plain = {"time": np.arange(size), "x": random.normal(0, 2, size), "y": random.normal(0, 2, size)}
    logs = plain, plain | {"alt": random.normal(100, 4, size)}
    without, beside = np.min(
        [[_timed(partial(codedtrack.track, log))[1] for log in logs] for _ in range(_TURNS)], axis=0
    )
    print(f"\nA plain log takes {beside / without:.2f} times as long with a height column.")
    return []


def _poses(frame, problem):
    """x, y and GTSAM's angle for every step and robot, held at either end."""
    poses = []
    for name in problem.names:
        mine = frame[(frame.id == name) & frame.yaw.notna()]
        columns = mine.x, mine.y, np.unwrap(np.radians(90 - mine.yaw))
        poses.append([np.interp(problem.times, mine.time, column) for column in columns])
    return np.array(poses).transpose(2, 0, 1)


def _gtsam(run, start, incremental, calibration):
    """Its error, and its CPU seconds from the files to the poses, and then to all their covariances."""
    from benchmarks.factor_graph import Problem

    def solve():
        problem = Problem(FOLDER / run, _config(run), calibration)
        guess = _poses(start, problem)
        return problem, *(problem.incremental(guess[0]) if incremental else problem.batch(guess))

    def sigmas():
        marginals = covariances()
        return [marginals.marginalCovariance(key) for key in range(len(problem.times) * len(problem.names))]

    (problem, solution, covariances), seconds = _timed(solve)
    return rmse(run, problem.table(solution)), seconds, _timed(sigmas)[1]


def measure_gtsam() -> list[Target]:
    """In turns, and the best time of each."""
    if _is_absent():
        return []
    run, found = "mrclam6", {}
    truth = pd.read_csv(FOLDER / run / "truth.csv").rename(columns={"heading": "yaw"})
    for _ in range(_TURNS):
        smoothed, seconds = _timed(lambda: track(run, smooth=True))
        filtered, guessing = _timed(lambda: track(run).to_pandas())
        ours = {
            name: {key: each["value"] for key, each in errors.items()}
            for name, errors in smoothed.summary["calibration"].items()
        }
        turn = {
            "codedtrack `--smooth`": (score(run, smoothed)[0], seconds, 0.0, 0.0),
            "GTSAM iSAM2, given the true first poses": (*_gtsam(run, truth, True, {}), 0.0),
            "GTSAM batch, from our filter's poses": (*_gtsam(run, filtered, False, {}), guessing),
            "The same, given our calibration too": (*_gtsam(run, filtered, False, ours), guessing),
        }
        found = {name: np.minimum(figures, found.get(name, figures)) for name, figures in turn.items()}
    rows = [
        [
            name,
            f"{error:.3f}",
            poses + sigmas + guess,
            *((poses, sigmas, guess or None) if sigmas else [None] * 3),
        ]
        for name, (error, poses, sigmas, guess) in found.items()
    ]
    show("Beside GTSAM", ["", "RMSE, m", "CPU, s", "Of that: poses", "Sigmas", "Our filter"], rows)
    mine, *peers = found.values()
    return [
        Target(
            "smoothed RMSE over GTSAM's without our calibration",
            mine[0] / min(peer[0] for peer in peers[:2]),
            most=1.0,
        ),
        Target("time over GTSAM's best", mine[1] / min(peer[1:].sum() for peer in peers), most=1.0),
    ]


def draw(destination: Path) -> None:
    from matplotlib.figure import Figure

    run = "hanyang-los"
    truth, anchors = (pd.read_csv(FOLDER / run / f"{name}.csv") for name in ("truth", "anchors"))
    filtered, smoothed = (track(run, smooth=smooth).to_pandas() for smooth in (False, True))
    figure = Figure(figsize=(8, 4.9), layout="constrained")
    axes = figure.subplots()
    axes.plot(
        filtered.x, filtered.y, color="#e0a040", lw=0.8, label=f"filtered: {rmse(run, filtered):.2f} m RMS"
    )
    axes.plot(smoothed.x, smoothed.y, color="#0b63ce", lw=1.3, label=f"smoothed: {rmse(run, smoothed):.2f} m")
    axes.plot(truth.x, truth.y, "--", color="#17202b", lw=0.8, label="RTK truth")
    axes.plot(anchors.x, anchors.y, "^", color="#cf2e3f", label="anchors")
    axes.set(
        aspect="equal",
        xlabel="x (m)",
        ylabel="y (m)",
        title="One UWB tag, from its ranges to four anchors alone",
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="upper right", frameon=False)
    credit = "Data: ADIP laboratory, Hanyang University, doi:10.5281/zenodo.15226105 (Apache-2.0)"
    figure.supxlabel(credit, size=8, color="#6b7685")
    figure.savefig(destination, dpi=130)


if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING)
    draw(Path(sys.argv[1]))
