"""The JSON that the routes serve. All work per vehicle is here, so none is done until someone asks."""

from typing import Any

import numpy as np

from codedtrack.common.arrays import Floats
from codedtrack.common.estimate import Estimate, Points, Warnings, sensed_columns
from codedtrack.services.dashboard.board import View

Document = dict[str, Any]
_ESTIMATE_FIELDS = ("step", "time", "time_format", "status", "exact", "age", "latency", "on_time", "origin")
_MOST_WARNINGS_DRAWN = 500


def health(view: View) -> Document:
    return {
        "status": "ok",
        "feed": view.feed,
        "fresh": view.feed == "live",
        "seconds_since_estimate": view.since_estimate,
        "waiting_for": waiting_for(view),
        "silent_for": view.health.silent_for,
    }


def waiting_for(view: View) -> str | None:
    if view.feed == "lost":
        return "the monitor"
    is_unheard = view.feed == "waiting" and view.health.run is None
    return view.health.waiting_for or ("the monitor" if is_unheard else None)


def _overview(view: View) -> Document:
    estimate, cluster = view.estimate, view.health
    return {
        "feed": view.feed,
        "seconds_since_estimate": view.since_estimate,
        "waiting_for": waiting_for(view),
        "run": estimate.run if estimate else cluster.run,
        "scheme": cluster.scheme,
        "dt": estimate.dt if estimate else cluster.dt,
        **{name: getattr(estimate, name, None) for name in _ESTIMATE_FIELDS},
        "errors": estimate.errors if estimate else {},
        "notices": estimate.notices if estimate else {},
        "workers": cluster.workers,
        "workers_step": cluster.step,
        "spare": cluster.spare,
        "observers": cluster.observers,
        "steps": cluster.steps,
        "observations": cluster.observations,
        "dropped": cluster.dropped,
        "silent_for": cluster.silent_for,
        "sources": cluster.sources,
        "more_sources": cluster.more_sources,
    }


def _rows(columns: Document) -> list[Document]:
    values = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in values]


def _vehicles(estimate: Estimate) -> list[Document]:
    columns = {"id": estimate.names, **dict(zip(("x", "y", "vx", "vy"), estimate.mean.T, strict=True))}
    columns |= zip(("sigma_x", "sigma_y"), estimate.sigma.T[:2], strict=True)
    if estimate.lat_lon is not None:
        columns |= zip(("lat", "lon"), estimate.lat_lon.T, strict=True)
    if estimate.silent_for is not None:
        columns["silent_for"] = estimate.silent_for
    return _rows(columns | sensed_columns(estimate.height, estimate.yaw, "compass"))


def _states(estimate: Estimate | None) -> list[Document]:
    if estimate is None or estimate.is_fleet:
        return []
    return _rows({"name": estimate.names, "value": estimate.mean, "sigma": estimate.sigma})


def _warnings(warnings: Warnings | None, most: int | None = None) -> list[Document]:
    return _rows({name: column[:most] for name, column in vars(warnings).items()}) if warnings else []


def state(view: View) -> Document:
    """For programs: everything current, at full precision."""
    estimate = view.estimate
    return _overview(view) | {
        "vehicles": _vehicles(estimate) if estimate and estimate.is_fleet else [],
        "states": _states(estimate),
        "warnings": _warnings(estimate.warnings if estimate else None),
    }


def _flat(values: Floats, places: int = 3) -> Any:
    return np.clip(values, -1e15, 1e15).round(places).ravel().tolist()


def _points(points: Points | None) -> Document | None:
    if points is None:
        return None
    return {"ids": points.ids.tolist(), "xy": _flat(points.xy), "rejected": points.rejected.tolist()}


def _fleet(estimate: Estimate) -> Document:
    warnings = estimate.warnings
    return {
        "ids": estimate.names.tolist(),
        "mean": _flat(estimate.mean),
        "cov": _flat(estimate.cov[:, [0, 0, 1], [0, 1, 1]], 6),
        "lat_lon": None if estimate.lat_lon is None else _flat(estimate.lat_lon, 6),
        "silent_for": None if estimate.silent_for is None else _flat(estimate.silent_for, 1),
        "height": None if estimate.height is None else _flat(estimate.height),
        "yaw": None if estimate.yaw is None else _flat(estimate.yaw, 1),
        "anchors": _points(estimate.anchors),
        "fixes": _points(estimate.fixes),
        "truth": _points(estimate.truth),
        "warnings": _warnings(warnings, _MOST_WARNINGS_DRAWN),
        "warning_count": len(warnings.first) if warnings else None,
    }


def frame(view: View, run: str | None, after: int) -> Document:
    """For the page: what it lacks if it has seen `run` up to step `after`, in columns to keep it small."""
    estimate = view.estimate
    if estimate is None or estimate.run != run:
        after = -1
    news = estimate if estimate and estimate.step > after else None
    return _overview(view) | {
        "history": [sample for sample in view.history if sample["step"] > after],
        "fleet": _fleet(news) if news and news.is_fleet else None,
        "states": _states(news),
        "forgotten": view.forgotten,
    }
