"""The robots of `mrclam6` as a GTSAM factor graph, with one pose per robot and step.

It has the same noise, Huber weights and odometry delay as examples/camera-robots.toml. Each sighting
is moved to its nearest pose along the odometry. GTSAM has no ready factor for a scale or a bias, so its
readings are either raw or corrected beforehand.
"""

import tomllib
from pathlib import Path

import gtsam
import numpy as np
import pandas as pd

# Without a calibration it does best on the raw ranges, loosely trusted: depth and scale partly cancel.
_RAW_SHARE = 0.15
_LANDMARKS = 10**7  # the first key of one


def _reckoned(odometry, times, delay, errors):
    """The odometer's place, as a complex number, and its angle at these times."""
    starts = odometry.time.to_numpy() + delay
    grid = np.union1d(starts, times)
    held = np.searchsorted(starts, grid[:-1], "right") - 1
    span = np.diff(grid) * (held >= 0)
    speed = odometry.forward_speed.to_numpy()[held] / (1 + errors.get("speed_scale", 0.0))
    rate = odometry.turn_rate.to_numpy()[held] / (1 + errors.get("turn_scale", 0.0))
    angle = np.append(0.0, np.cumsum(-np.radians(rate - errors.get("turn_rate_bias", 0.0)) * span))
    place = np.append(0.0, np.cumsum(speed * span * np.exp(0.5j * (angle[1:] + angle[:-1]))))
    at = np.searchsorted(grid, times)
    return place[at], angle[at]


class Problem:
    def __init__(self, folder: Path, config: Path, calibration: dict[str, dict[str, float]]) -> None:
        self.settings = tomllib.loads(config.read_text())
        self.log = pd.read_csv(folder / "log.csv")
        self.anchors = pd.read_csv(folder / "anchors.csv")
        self.names = sorted(set(self.log.id))
        dt = self.settings["dt"]
        self.times = np.arange(self.log.time.min(), self.log.time.max() + dt, dt)
        self.factors = [[] for _ in self.times]  # by the last step that each involves
        self.moves = {}
        for robot, name in enumerate(self.names):
            self._add_robot(robot, self.log[self.log.id == name], calibration.get(name, {}))

    def key(self, robot, step):
        return step * len(self.names) + robot

    def _add_robot(self, robot, rows, errors):
        s, dt = self.settings, self.settings["dt"]
        odometry, seen = rows[rows.forward_speed.notna()], rows[rows.range.notna()]
        place, angle = _reckoned(odometry, self.times, s["odometry-delay"], errors)
        path, turn = np.diff(place) * np.exp(-1j * angle[:-1]), np.diff(angle)
        along = np.sqrt(s["drift-along"] ** 2 * dt + s["slip-along"] ** 2 * np.abs(path))
        of_yaw = np.radians(np.sqrt(s["drift-yaw"] ** 2 * dt + 3.0**2 * np.abs(turn)))
        sigmas = np.column_stack([along, np.full(len(turn), s["drift-across"] * dt**0.5), of_yaw])
        for step, (move, noise) in enumerate(
            zip(np.column_stack([path.real, path.imag, turn]), sigmas, strict=True)
        ):
            keys = self.key(robot, step), self.key(robot, step + 1)
            self.moves[keys[1]] = pose = gtsam.Pose2(*move)
            self.factors[step + 1].append(
                gtsam.BetweenFactorPose2(*keys, pose, gtsam.noiseModel.Diagonal.Sigmas(noise))
            )

        bearing = -np.radians(seen.azimuth.to_numpy())
        distance, share = seen.range.to_numpy(), _RAW_SHARE
        if errors:
            distance = (distance / np.cos(bearing) - errors["range_offset"]) / (1 + errors["range_scale"])
            share = s["sigma-range-share"]
        steps = np.rint((seen.time.to_numpy() - self.times[0]) / dt).astype(int)
        there, facing = _reckoned(odometry, seen.time.to_numpy(), s["odometry-delay"], errors)
        sight = (there + distance * np.exp(1j * (facing + bearing)) - place[steps]) * np.exp(
            -1j * angle[steps]
        )
        noises = np.column_stack(
            [
                np.full(len(seen), np.radians(s["sigma-azimuth"])),
                np.hypot(s["sigma-range"], share * distance),
            ]
        )
        huber = gtsam.noiseModel.mEstimator.Huber.Create(1.5)
        landmarks = {name: _LANDMARKS + number for number, name in enumerate(self.anchors.id)}
        for step, target, point, noise in zip(
            steps.tolist(), seen.target, sight.tolist(), noises, strict=True
        ):
            model = gtsam.noiseModel.Robust.Create(huber, gtsam.noiseModel.Diagonal.Sigmas(noise))
            measured = gtsam.Rot2(np.angle(point)), abs(point), model
            if target in landmarks:
                factor = gtsam.BearingRangeFactor2D(self.key(robot, step), landmarks[target], *measured)
            else:
                other = self.key(self.names.index(target), step)
                factor = gtsam.BearingRangeFactorPose2(self.key(robot, step), other, *measured)
            self.factors[step].append(factor)

    def _opening(self, first):
        """The anchors, and a loose prior on each first pose."""
        graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        for number, point in enumerate(self.anchors[["x", "y"]].to_numpy()):
            values.insert(_LANDMARKS + number, point)
            graph.add(
                gtsam.PriorFactorPoint2(_LANDMARKS + number, point, gtsam.noiseModel.Isotropic.Sigma(2, 1e-4))
            )
        for robot, pose in enumerate(first):
            graph.add(
                gtsam.PriorFactorPose2(robot, gtsam.Pose2(*pose), gtsam.noiseModel.Isotropic.Sigma(3, 0.3))
            )
        return graph, values

    def batch(self, guess):
        """Levenberg-Marquardt from (steps, robots, 3) poses: the solution, and a way to covariances."""
        graph, values = self._opening(guess[0])
        for factor in (factor for factors in self.factors for factor in factors):
            graph.add(factor)
        for key, pose in enumerate(guess.reshape(-1, 3).tolist()):
            values.insert(key, gtsam.Pose2(*pose))
        solution = gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()
        return solution, lambda: gtsam.Marginals(graph, solution)

    def incremental(self, first):
        """iSAM2 from the first poses, each later one guessed from the last estimate. As `batch`."""
        solver = gtsam.ISAM2()
        graph, values = self._opening(first)
        poses = [gtsam.Pose2(*pose) for pose in first]
        for step, factors in enumerate(self.factors):
            keys = [self.key(robot, step) for robot in range(len(poses))]
            for key, pose in zip(keys, poses, strict=True):
                values.insert(key, pose.compose(self.moves[key]) if step else pose)
            for factor in factors:
                graph.add(factor)
            solver.update(graph, values)
            poses = [solver.calculateEstimatePose2(key) for key in keys]
            graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        return solver.calculateEstimate(), lambda: solver

    def table(self, solution):
        xy = gtsam.utilities.extractPose2(solution)[:, :2]
        ids = np.tile(self.names, len(self.times))
        return pd.DataFrame(
            {"time": self.times.repeat(len(self.names)), "id": ids, "x": xy[:, 0], "y": xy[:, 1]}
        )
