"""Each claim that the paper makes of its figures, beside what the `hold` curves show."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from codedtrack.experiments.plan import HOLD, Curve, Point
from codedtrack.experiments.reproduction import Scores

# One point's error over another's, on the same observations, and its interval.
Ratio = Callable[[Point, Point], tuple[float | None, list[float] | None]]

# By 1/rate: how much smaller MDS's error is than replication's, and from how many workers on it is smaller.
_GAINS = {2: 0.024, 3: 0.055}
_CROSSOVERS = {2: 12, 3: 8}
_BUMP = 28  # workers, at rate 1/2
_THRESHOLD = 0.05  # seconds, at rate 1/3
# The paper gives no intervals. Ours must hold its gain, or be within this of it.
_ROUNDING = 0.005


@dataclass(frozen=True)
class Claim:
    subject: str
    published: str
    measured: str = "too few points"
    matches: bool | None = None


def _curve(scores: Scores, part: str, scheme: str, copies: int) -> list[Point]:
    return [point for point in scores if point.part == part and point.curve == Curve(scheme, copies, HOLD)]


def _change(ratio: float, interval: list[float] | None) -> str:
    return f"{ratio - 1:+.1%}" + (f" ± {interval[1] - ratio:.1%}" if interval else "")


def _gain(scores: Scores, ratio: Ratio, copies: int) -> Claim:
    about = f"MDS 1/{copies}'s error against replication's", f"{-_GAINS[copies]:+.1%}"
    (mds,), (replication,) = (_curve(scores, "table", scheme, copies) for scheme in ("mds", "replication"))
    value, interval = ratio(mds, replication)
    if value is None:
        return Claim(*about)
    slack = max(_ROUNDING, interval[1] - value if interval else 0.0)
    matches = abs(1 - value - _GAINS[copies]) <= slack
    # An interval that is wider than the gain would as well hold no gain at all.
    return Claim(*about, _change(value, interval), None if matches and slack > _GAINS[copies] else matches)


def _crossover(scores: Scores, ratio: Ratio, copies: int) -> Claim:
    about = f"MDS 1/{copies} beats replication from", f"{_CROSSOVERS[copies]} workers"
    mds, replication = (_curve(scores, "workers", scheme, copies) for scheme in ("mds", "replication"))
    if not any(point.workers < _CROSSOVERS[copies] for point in mds):
        return Claim(*about)
    ratios = {point.workers: ratio(point, replication[0]) for point in mds}
    behind = max((n for n, (value, _) in ratios.items() if value is None or value >= 1), default=0)
    first = min((n for n in ratios if n > behind), default=None)
    sides = [(n, *ratios[n]) for n in (behind, first) if n in ratios]
    shown = "; ".join(f"{_change(value, interval)} at {n}" for n, value, interval in sides if value)
    return Claim(
        *about, f"{f'{first} workers' if first else 'never'} ({shown})", first == _CROSSOVERS[copies]
    )


def _bump(scores: Scores, ratio: Ratio) -> Claim:
    about = f"MDS 1/2's error at {_BUMP} workers, against {_BUMP - 4}", "rises"
    by_workers = {point.workers: point for point in _curve(scores, "workers", "mds", 2)}
    if not {_BUMP - 4, _BUMP} <= by_workers.keys():
        return Claim(*about)
    value, interval = ratio(by_workers[_BUMP], by_workers[_BUMP - 4])
    return Claim(*about) if value is None else Claim(*about, _change(value, interval), value > 1)


def _threshold(scores: Scores) -> Claim:
    about = "MDS 1/3's error rises at any Δt under", f"{_THRESHOLD:g} s"
    errors = {point.dt: scores[point]["rmse_p90"] for point in _curve(scores, "dt", "mds", 3)}
    scored = {dt: error for dt, error in errors.items() if error is not None}
    if not scored or min(errors) >= _THRESHOLD:
        return Claim(*about)
    best = min(scored, key=scored.__getitem__)
    near = ", ".join(f"{error:.3f} m at {dt:g}" for dt, error in scored.items() if best / 2 <= dt <= 2 * best)
    return Claim(*about, f"{best:g} s ({near})", best == _THRESHOLD)


def claims(scores: Scores, ratio: Ratio) -> Iterator[Claim]:
    yield from (_gain(scores, ratio, copies) for copies in _GAINS)
    yield from (_crossover(scores, ratio, copies) for copies in _CROSSOVERS)
    yield _bump(scores, ratio)
    yield _threshold(scores)
