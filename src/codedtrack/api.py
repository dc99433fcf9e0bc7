"""codedtrack from Python. Keyword settings are the command line's flags, with underscores."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from codedtrack import client, measurements, replay, terminal
from codedtrack.common import schemes, settings
from codedtrack.common.catalogue import traits
from codedtrack.common.errors import CodedTrackError, InputError
from codedtrack.common.estimate import Estimate
from codedtrack.common.io import writers
from codedtrack.common.io.readers import InputSettings
from codedtrack.common.io.writers.files import Files
from codedtrack.common.models.linear.stepper import Stepper
from codedtrack.common.models.loading import load_model
from codedtrack.common.net.messages import Observations
from codedtrack.common.options import Coding, Filtering, Network, Safety, Workers
from codedtrack.common.rows import Feed, is_cooperative
from codedtrack.common.run import plan_run, with_model
from codedtrack.common.sensing import Sensing
from codedtrack.direct import Direct
from codedtrack.local.cluster import Cluster
from codedtrack.local.inprocess import InProcess
from codedtrack.services.encoder.settings import EncoderSettings, Pacing
from codedtrack.services.observer.reports import Report
from codedtrack.services.observer.service import Uplink

if TYPE_CHECKING:
    import pandas
    import pyarrow


def _groups(caller: str, given: Mapping[str, Any], *groups: type) -> list[Any]:
    settings.refuse_unknown(given, settings.names(*groups), caller)
    return [settings.load(group, given, label=str) for group in groups]


@dataclass(frozen=True)
class Tracked:
    """A finished run: the rows that `codedtrack track` would write, and its summary."""

    table: "pyarrow.Table"
    summary: dict[str, Any]

    def to_pandas(self) -> "pandas.DataFrame":
        frame: pandas.DataFrame = self.table.to_pandas()
        return frame

    def __repr__(self) -> str:
        return (
            f"<Tracked: {self.summary['steps']} steps, {self.table.num_rows} rows; see .table and .summary>"
        )


def track(*logs: Any, **options: Any) -> Tracked:
    """Filter files, DataFrames, Arrow tables or dicts of columns, or with `smooth=True` smooth them.

    It takes the fastest way, which is mostly this process. `workers` or `scheme` asks for a local cluster.
    """
    sources = [log for each in logs for log in (each if isinstance(each, list | tuple) else [each])]
    if not sources:
        raise InputError("track needs at least one log")
    groups = (Files, replay.Replaying, Filtering, Coding, Workers, InputSettings, Safety, Sensing)
    files, *rest = _groups("track", options, *groups)
    with tempfile.TemporaryDirectory(prefix="codedtrack-") as folder:
        if files.output in (None, "-"):
            files = replace(files, output=str(Path(folder) / "estimates.parquet"), output_format=None)
        summary = replay.run(replay.Request(sources, files, *rest))
        return Tracked(writers.read_output(Path(files.output)), summary)


class Tracker:
    """Step a filter by hand, inside a `with` block.

    Without `workers` it runs in this process; with them, on a local cluster of that many. No deadline
    applies, so every estimate is complete. Step k is at time `start + k * dt`.
    """

    def __init__(self, model: Any = None, *, start: float = 0.0, **options: Any) -> None:
        filtering, coding, workers, safety, sensing = _groups(
            "Tracker", {"model": model, "horizon": 0} | options, Filtering, Coding, Workers, Safety, Sensing
        )
        self._workers: Workers = workers
        scheme = coding.scheme or "replication"
        schemes.check_name(scheme)
        coding = replace(coding, scheme=scheme, rate=coding.rate or 1.0)
        filtering = with_model(filtering)
        sensing = sensing.loaded()
        self._settings = EncoderSettings(filtering, coding, safety, Pacing(workers.workers or 1), sensing)
        feed = Feed(start=float(start), time_format="step" if filtering.model else "seconds")
        self._run = plan_run(filtering, coding, feed, live=False, sensing=sensing)
        self._stack = ExitStack()
        self._system: InProcess | tuple[Cluster, Uplink] | None = None
        self._direct: Direct | None = None
        self._latest: Estimate | None = None
        self._geodetic = self._cooperative = False
        self._step = 0

    def __enter__(self) -> "Tracker":
        self._step = 0
        self._latest = None
        self._geodetic = self._run.feed.origin is not None
        self._cooperative = self._settings.sensing.is_wanted
        with terminal.progress_bar(enabled=traits(self._run.scheme).steady) as progress:
            schemes.set_up(self._settings.filtering, self._settings.coding, progress)
        if self._workers.workers is None:
            # These two schemes only run the model's own filter.
            if self._run.scheme in ("replication", "central") and (stepper := Stepper.of(self._run)):
                self._direct = Direct(self._run, stepper)
            else:
                self._system = InProcess(self._settings, self._keep)
            return self
        with self._stack as stack:
            pauses = self._workers.stragglers or 0.0
            cluster = Cluster(self._settings, self._workers.workers, stragglers=pauses, hear=[Estimate])
            stack.enter_context(cluster).wait_until_ready()
            self._system = (cluster, stack.enter_context(closing(Uplink(cluster.network))))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._system = self._direct = None
        self._stack.close()

    def _keep(self, estimate: Estimate) -> None:
        self._latest = estimate

    def _has(self, step: int) -> bool:
        return self._latest is not None and self._latest.step >= step

    def _on_cluster(
        self, cluster: Cluster, uplink: Uplink, report: Report, feed: Feed | None, step: int
    ) -> None:
        while cluster.receive(0.0) is not None:  # What piled up while the caller was away.
            pass
        uplink.feed = feed
        uplink.send(report)
        while not self._has(step):
            uplink.drain(0.1)
            if isinstance(message := cluster.receive(), Estimate):
                self._keep(message)

    def step(self, *observations: Any, sigma: Any = None, u: Any = None) -> Estimate:
        """Predict one step, update, and return the estimate. With no arguments, only predict.

        With a model, give its values: an array with NaN for missing ones, or a mapping by observer;
        `sigma` replaces R's standard deviations for this step, and `u` gives the controls that drove
        the motion into it. For a fleet, give `fixes`, `relative`, `sightings` and `odometry`.
        """
        if self._direct is not None:
            return self._direct.step(observations, sigma, u)
        if self._system is None:
            raise CodedTrackError("use a Tracker inside a `with` block")
        rows = measurements.gather(self._settings.filtering.model, observations, sigma, self._geodetic, u)
        step = self._step
        run = self._run
        if rows is not None:
            if rows.geodetic and self._latest is not None and not self._geodetic:
                raise InputError("one run takes xy or lat_lon, not both")
            if (rows.time > run.time(step + 1e-3)).any():
                raise InputError(
                    f"step {step} is at time {run.time(step):.15g}, and an observation is later than that. "
                    "Step k is at start + k * dt: give Tracker(start=..., dt=...) those of your data."
                )
            rows = replace(rows, time=np.where(np.isnan(rows.time), run.time(step), rows.time))
        # The first position fixes the frame of x and y, so the run cannot start before it.
        has_frame = self._settings.filtering.model or self._settings.sensing.anchors
        waiting = self._latest is None and not (has_frame or measurements.places(rows))
        if rows is not None and not (waiting or self._cooperative) and is_cooperative(rows.sensors):
            if self._latest is not None:
                raise InputError(
                    "sightings and odometry that begin after the first fix need cooperative=True"
                )
            self._cooperative = True
        self._step += 1
        if waiting:
            nothing = np.empty(0, np.str_), np.empty((0, 4)), np.empty((0, 4, 4))
            return Estimate(run.id, step, run.time(step), "complete", *nothing, run.dt)
        self._geodetic |= rows is not None and rows.geodetic
        if isinstance(self._system, InProcess):
            self._system.send(Observations("tracker", rows, run.time(step), feed=run.feed))
            self._system.run_until(lambda _: self._has(step))
        else:
            self._on_cluster(*self._system, Report(rows, run.time(step)), run.feed, step)
        latest = self._latest
        assert latest is not None
        # The caller may edit these, and the filter goes on from the originals.
        return replace(latest, names=latest.names.copy(), mean=latest.mean.copy(), cov=latest.cov.copy())


class Sender:
    """Send observations to a running cluster, inside a `with` block."""

    def __init__(
        self,
        encoder: str = "127.0.0.1",
        *,
        model: Any = None,
        keys: str | Path | None = None,
        timeout: float = 10.0,
    ) -> None:
        (self._network,) = _groups("Sender", {"encoder": encoder, "keys": keys}, Network)
        self._model: Any = model and load_model(model)
        self._timeout = timeout
        self._uplink: Uplink | None = None
        self._geodetic = False

    def __enter__(self) -> "Sender":
        self._uplink = Uplink(self._network)
        if not self._uplink.connect(self._timeout):
            self._uplink.close()
            raise CodedTrackError(
                f"no encoder answered at {self._network.encoder} within {self._timeout:g} s"
            )
        return self

    def send(self, *observations: Any, sigma: Any = None, until: float | None = None, u: Any = None) -> None:
        """Never blocks. Takes what `Tracker.step` takes; rows without a time count as now.

        `until` says that all up to that time is sent, so the step need not wait for more.
        """
        if self._uplink is None:
            raise CodedTrackError("use a Sender inside a `with` block")
        rows = measurements.gather(self._model, observations, sigma, self._geodetic, u)
        self._geodetic |= rows is not None and rows.geodetic
        self._uplink.send(Report(rows, until))

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        uplink = self._uplink
        self._uplink = None
        assert uplink is not None
        with closing(uplink):
            uplink.send(Report(final=True))
            if failure is None and not uplink.drain(self._timeout):
                raise CodedTrackError(f"the encoder at {self._network.encoder} went away before all was sent")


def watch(
    monitor: str = "127.0.0.1", *, keys: str | Path | None = None, timeout: float | None = None
) -> Iterator[Estimate]:
    """A running cluster's estimates from now on. Raises CodedTrackError after `timeout` s without one."""
    (network,) = _groups("watch", {"monitor": monitor, "keys": keys}, Network)
    return client.estimates(network, timeout)
