"""Prometheus metrics. Counters are the monitor's own, so a dashboard that restarts loses none."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from codedtrack.common.estimate import Estimate, Health
from codedtrack.services.dashboard.board import View

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_FILTERS = {"rmse": "tracker", "ideal": "ideal", "alone": "gnss_alone", "raw": "raw_fixes"}


def _one(name: str, help: str, value: float | None) -> Metric:
    family = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    return family(f"codedtrack_{name}", help, value=value)


def _by(label: str, name: str, help: str, values: Mapping[str, float]) -> Metric:
    family = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    metric = family(f"codedtrack_{name}", help, labels=[label])
    for key, value in values.items():
        metric.add_metric([key], value)
    return metric


def _totals(health: Health) -> Iterator[Metric]:
    statuses = {status: health.steps.get(status, 0) for status in ("complete", "partial", "predicted")}
    outcomes = {key: count for key, count in health.observations.items() if key not in ("read", "pending")}
    yield _by("status", "steps_total", "Estimates published.", statuses)
    yield _one("steps_on_time_total", "Estimates published on time.", health.steps.get("on_time", 0))
    yield _one(
        "steps_skipped_total", "Steps that a restart of the monitor skipped.", health.steps.get("gap", 0)
    )
    yield _by("outcome", "observations_total", "Observations used, or why not.", outcomes)
    yield _one("observations_pending", "Observations still open.", health.observations.get("pending", 0))
    yield _by("reason", "dropped_messages_total", "Messages that the cluster dropped.", health.dropped)


def _cluster(health: Health) -> Iterator[Metric]:
    states = [worker.state for worker in health.workers]
    yield _by("state", "workers", "Workers.", {s: states.count(s) for s in ("live", "missing", "gone")})
    yield _one("spare_workers", "Workers that can be lost at once with no incomplete step.", health.spare)
    yield _one("observers", "Observers that feed the encoder.", health.observers)
    yield _one("observation_silence_seconds", "Time since a usable observation came.", health.silent_for)
    clocks = [source.clock for source in health.sources.values()]
    wrong = {state: clocks.count(state) for state in ("ahead", "behind", "stuck")}
    yield _by("clock", "wrong_clocks", "Devices whose stamps are wrong, of those listed.", wrong)


def _latest(estimate: Estimate) -> Iterator[Metric]:
    errors = {name: estimate.errors[key] for key, name in _FILTERS.items() if key in estimate.errors}
    warnings = len(estimate.warnings.first) if estimate.warnings else None
    yield _one("step", "Number of the latest step.", estimate.step)
    yield _one("vehicles", "Vehicles tracked.", len(estimate.names) if estimate.is_fleet else None)
    yield _one("deadline_seconds", "Time allowed from a step to its estimate.", estimate.dt)
    yield _one("latency_seconds", "Time from the latest step to its estimate.", estimate.latency)
    yield _one("information_age_seconds", "Age of the newest data in the latest estimate.", estimate.age)
    yield _one("collision_warnings", "Pairs of vehicles under a warning.", warnings)
    yield _by("filter", "position_error_meters", "Position RMSE of the latest step.", errors)
    yield _one("nees", "Normalised squared error of the latest step.", estimate.errors.get("nees"))


@dataclass(frozen=True)
class _Scrape(Collector):
    view: View

    def collect(self) -> Iterator[Metric]:
        view = self.view
        yield _one("feed_fresh", "1 while estimates arrive, and observations too.", view.feed == "live")
        yield _one("feed_silence_seconds", "Time since an estimate arrived.", view.since_estimate)
        yield _by("reason", "dashboard_dropped_messages_total", "Broadcasts left unread.", view.dropped)
        yield from _totals(view.health)
        # A gauge that outlived the feed would go on reporting good health.
        if view.feed != "lost":
            yield from _cluster(view.health)
        if view.feed in ("live", "silent") and view.estimate:
            yield from _latest(view.estimate)


def exposition(view: View) -> bytes:
    return generate_latest(_Scrape(view))
