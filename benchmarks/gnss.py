"""Real GNSS logs against their references: the error, and whether the sigmas cover it. Needs ../shared."""

import logging
import statistics
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyproj import Geod

import codedtrack
from benchmarks.tables import Target, show

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "truth"
LOGS = ("berlin-canyon", "comma-10hz", "f9k-suburb", "nagoya-rtk", "nagoya-spp-a", "phone-static")
SLOWLY_BIASED = ("berlin-canyon", "nagoya-rtk")
_SIGMAS_95 = 2.4477
_GAP, _BETWEEN_GAPS, _THINNED = 10, 40, 30  # seconds
_WAYS: tuple[dict[str, Any], ...] = ({}, {"smooth": True}, {"gnss_bias": 0})


@dataclass(frozen=True)
class Score:
    ratio: float  # RMSE over the raw fixes'
    coverage: float
    radius: float  # the median 95% circle's, over the error's 95th percentile


def _rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


class Drive:
    def __init__(self, name: str, folder: Path = FOLDER) -> None:
        self.log = pd.read_csv(folder / name / "log.csv").drop(columns="alt")
        self._truth = pd.read_csv(folder / name / "truth.csv")[["time", "lat", "lon"]].round({"time": 3})

    def errors(self, places: pd.DataFrame) -> pd.DataFrame:
        """Those that are at a time of the truth's, with their distance from it."""
        both = places.round({"time": 3}).merge(self._truth, on="time", suffixes=("", "_true"))
        return both.assign(
            error=Geod(ellps="WGS84").inv(both["lon"], both["lat"], both["lon_true"], both["lat_true"])[2]
        )

    def tracked(self, log: pd.DataFrame, at: pd.Series, **options: Any) -> pd.DataFrame:
        found = self.errors(codedtrack.track(log, **options).to_pandas())
        return found[found["time"].isin(at.round(3))]

    def score(self, **options: Any) -> Score:
        found = self.tracked(self.log, self.log["time"], **options)
        radius = _SIGMAS_95 * np.hypot(found["sigma_x"], found["sigma_y"]) / np.sqrt(2)
        raw = self.errors(self.log)
        ratio = _rms(found["error"]) / _rms(raw["error"][raw["time"].isin(found["time"])])
        return Score(
            ratio, (found["error"] <= radius).mean(), radius.median() / found["error"].quantile(0.95)
        )

    def gaps(self) -> float:
        """The smoother's RMSE where fixes are taken out, over that of straight lines across."""
        time, ours, straight = self.log["time"], [], []
        for phase in range(0, _BETWEEN_GAPS, _GAP):
            gap = ((time - phase) % _BETWEEN_GAPS < _GAP) & time.between(_GAP, time.max() - _GAP)
            kept = self.log[~gap]
            ours.append(self.tracked(kept, time[gap], smooth=True))
            lines = {axis: np.interp(ours[-1]["time"], kept["time"], kept[axis]) for axis in ("lat", "lon")}
            straight.append(self.errors(ours[-1][["time"]].assign(**lines)))
        return _rms(pd.concat(ours)["error"]) / _rms(pd.concat(straight)["error"])

    def thinned(self, **options: Any) -> float:
        """RMSE over the raw fixes', with one fix in 30 s, over five choices of them."""
        phases = range(0, _THINNED, 6)
        logs = [self.log[(self.log["time"] - phase + 1e-4) % _THINNED < 1e-3] for phase in phases]
        logs = [log for log in logs if len(log) > 1]
        found = pd.concat([self.tracked(log, log["time"], dt=_THINNED, **options) for log in logs])
        return _rms(found["error"]) / _rms(self.errors(pd.concat(logs))["error"])


def height_coverage(name: str, **options: Any) -> float:
    """The share of the true heights inside the 95% interval."""
    found = codedtrack.track(FOLDER / name / "log.csv", **options).to_pandas().round({"time": 3})
    both = found.merge(pd.read_csv(FOLDER / name / "truth.csv").round({"time": 3}), on="time")
    return float(((both["z"] - both["alt"]).abs() <= 1.96 * both["sigma_z"]).mean())


def measure() -> list[Target]:
    if not FOLDER.is_dir():
        print(f"\nSkipped: {FOLDER} is absent. It holds other people's logs.")
        return []
    logging.getLogger("codedtrack").setLevel(logging.ERROR)
    drives = {name: Drive(name) for name in LOGS}
    filtered, smoothed, unbiased = (
        {name: drive.score(**options) for name, drive in drives.items()} for options in _WAYS
    )
    gaps = {name: drive.gaps() for name, drive in drives.items()}
    show(
        "Error of real logs",
        [
            "Log",
            "Raw RMSE, m",
            "Filtered",
            "Smoothed",
            "In 10 s gaps",
            "Thinned, filtered",
            "Thinned, smoothed",
        ],
        (
            [
                *(
                    f"`{name}`",
                    _rms(drive.errors(drive.log)["error"]),
                    filtered[name].ratio,
                    smoothed[name].ratio,
                ),
                *(gaps[name], drive.thinned(), drive.thinned(smooth=True)),
            ]
            for name, drive in drives.items()
        ),
    )
    show(
        "Coverage of the 95% circle",
        ["Log", "Filtered", "Radius", "Smoothed", "Radius", "Filtered, `--gnss-bias 0`"],
        (
            [
                f"`{name}`",
                *(
                    cell
                    for of in (filtered, smoothed)
                    for cell in (f"{of[name].coverage:.0%}", f"{of[name].radius:.2f}")
                ),
                f"{unbiased[name].coverage:.0%}",
            ]
            for name in LOGS
        ),
    )
    show(
        "Coverage of the height's 95% interval",
        ["Log", "Filtered", "Smoothed", "Filtered, `--gnss-bias 0`"],
        ([f"`{name}`", *(f"{height_coverage(name, **way):.0%}" for way in _WAYS)] for name in LOGS),
    )
    honest = [of[name] for of in (filtered, smoothed) for name in LOGS if name not in SLOWLY_BIASED]
    return [
        Target("Filtered RMSE over raw, worst log", max(s.ratio for s in filtered.values()), most=1.15),
        Target("Smoothed RMSE over raw, worst log", max(s.ratio for s in smoothed.values()), most=1.05),
        Target("Smoothed RMSE over raw, `nagoya-spp-a`", smoothed["nagoya-spp-a"].ratio, most=0.4),
        Target("RMSE in gaps over straight lines'", statistics.geometric_mean(gaps.values()), most=0.75),
        Target("Least coverage, slowly biased logs aside", min(s.coverage for s in honest), least=0.9),
        Target(
            "Median radius over the error's 95th percentile",
            statistics.median(s.radius for s in honest),
            most=3,
        ),
    ]
