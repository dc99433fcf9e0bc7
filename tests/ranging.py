"""Logs of ranges, azimuths and odometry, made from plain geometry, and their scores."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import codedtrack

SQUARE = {"A": (-10, -10), "B": (10, -10), "C": (10, 10), "D": (-10, 10)}


def anchors(places):
    return pd.DataFrame(
        [{"id": name, **dict(zip("xyz", place, strict=False))} for name, place in places.items()]
    )


@dataclass(frozen=True)
class Circle:
    """Anticlockwise. `jump` is the time and the size of a leap, as when a robot is carried."""

    centre: complex = 1 + 1j
    radius: float = 5.0
    rate: float = 0.2  # rad/s
    phase: float = 0.0
    jump: tuple = (np.inf, 0)

    def place(self, t):
        leap = self.jump[1] * (np.asarray(t) >= self.jump[0])
        return self.centre + self.radius * np.exp(1j * (self.rate * t + self.phase)) + leap

    def z(self, t):
        return 4 + np.sin(0.2 * t)

    def yaw(self, t):
        return -np.degrees(self.rate * t + self.phase) % 360


class Log:
    def __init__(self, seconds, seed=0, **paths):
        self.seconds, self.paths, self.rows = seconds, paths or {"r": Circle()}, []
        self.random = np.random.default_rng(seed)

    def _add(self, name, every, shift, columns):
        t = np.arange(shift, self.seconds, every)
        self.rows.append(pd.DataFrame({"time": t, "id": name, **columns(t, self.paths[name])}))
        return self

    def _noise(self, sigma, t):
        return self.random.normal(0, sigma, len(t))

    def fixes(self, name="r", every=0.5, sigma=1.0):
        def columns(t, path):
            place = path.place(t)
            return {"x": place.real + self._noise(sigma, t), "y": place.imag + self._noise(sigma, t)}

        return self._add(name, every, 0.0, columns)

    def odometry(self, name="r", every=0.25, scale=0.0, bias=0.0):
        def columns(t, path):
            speed = path.radius * path.rate * (1 + scale) + self._noise(0.01, t)
            return {"forward_speed": speed, "turn_rate": bias - np.degrees(path.rate) + self._noise(0.2, t)}

        return self._add(name, every, 0.0, columns)

    def heights(self, name="r", every=0.5):
        return self._add(name, every, 0.1, lambda t, path: {"z": path.z(t) + self._noise(0.1, t)})

    def yaws(self, name="r", every=0.5):
        return self._add(name, every, 0.2, lambda t, path: {"yaw": path.yaw(t) + self._noise(2, t)})

    def sight(self, targets, name="r", every=0.5, kinds=("range",), scale=0.0, offset=0.0):
        """`targets` are anchors' places by id, or other vehicles' ids. They take turns."""
        for turn, target in enumerate(targets):

            def columns(t, path, target=target):
                place = self.paths[target].place(t) if target in self.paths else complex(*targets[target][:2])
                rise = (
                    0 if target in self.paths or len(targets[target]) < 3 else targets[target][2] - path.z(t)
                )
                sight = place - path.place(t)
                found = {
                    "range": np.hypot(abs(sight), rise) * (1 + scale) + offset + self._noise(0.1, t),
                    "azimuth": (90 - np.angle(sight, deg=True) - path.yaw(t) + self._noise(1, t)) % 360,
                }
                return {"target": target, **{kind: found[kind] for kind in kinds}}

            self._add(name, every, every * (turn + 0.5) / len(targets), columns)
        return self

    @property
    def table(self):
        return pd.concat(self.rows, ignore_index=True).sort_values("time", kind="stable", ignore_index=True)

    def track(self, places=None, table=None, **options):
        """The estimates, with `error` and whether the truth is `inside` the 95% region; the summary."""
        options = {"dt": 0.5, "anchors": places and anchors(places)} | options
        tracked = codedtrack.track(self.table if table is None else table, **options)
        frame = tracked.to_pandas()
        true = np.array(
            [self.paths.get(name, Circle()).place(t) for name, t in zip(frame.id, frame.time, strict=True)],
            complex,
        )
        frame["error"] = abs(frame.x + 1j * frame.y - true)
        frame["inside"] = ((frame.x - true.real) / frame.sigma_x) ** 2 + (
            (frame.y - true.imag) / frame.sigma_y
        ) ** 2 < 5.99
        return frame, tracked.summary


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
