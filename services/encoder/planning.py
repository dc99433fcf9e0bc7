"""Which run the encoder follows: whether an observer's message calls for a new one, and what that is."""

import logging
import math
from dataclasses import replace

from codedtrack.common.counts import Counts, add
from codedtrack.common.errors import InputError
from codedtrack.common.estimate import SourceStatus
from codedtrack.common.limits import MAX_LINKED_VEHICLES, MAX_LISTED_SOURCES
from codedtrack.common.net.messages import Handover, Observations
from codedtrack.common.roles.timers import Complaints
from codedtrack.common.rows import POSITION, Feed, is_cooperative
from codedtrack.common.run import Run, plan_run
from codedtrack.common.stamps import is_unix
from codedtrack.services.encoder import clocks
from codedtrack.services.encoder.settings import EncoderSettings
from codedtrack.services.encoder.tracking import Tracking

log = logging.getLogger(__name__)

_OLD_START = 0.5  # seconds


class Planner:
    def __init__(self, settings: EncoderSettings) -> None:
        self._settings = settings
        self._live = settings.pacing.replay is None
        self._doubts = Complaints(log)
        self._runs = 0
        self._made = -math.inf
        self.strangers = clocks.Strangers()  # observers whose clocks are not the run's

    def follow(self, run: Run, taken_over: float | None = None) -> None:
        """This is now the run. If an earlier encoder began it, say when it was `taken_over`."""
        self._made = run.made
        self.strangers = clocks.Strangers() if taken_over is None else clocks.Strangers(taken_over=taken_over)

    def feed_for(self, message: Observations, tracking: Tracking | None, now: float) -> Feed | None:
        """The feed of a new run, if this message calls for one."""
        if not self._live:
            feed = None if tracking else clocks.feed_of(message, now)
        elif tracking is None:
            feed = clocks.live_feed(message, now)
        else:
            run = tracking.run
            self.strangers.hear(message, run, now, tracking.observers.inherited(message.observer))
            feed = self.strangers.successor(message, run, now, not tracking.intake.counts.get("planned"))
            feed = feed or self._widened(tracking, message)
        return feed if feed is not None and self._has_frame(feed) else None

    def new_run(self, feed: Feed, epoch: int, now: float) -> Run:
        """Raises InputError if the settings do not suit the feed."""
        self._runs += 1
        # The others keep the run that was made last, so it must look so even if the clock was set back.
        run = self._run_for(feed, f"{epoch // 1000:x}-{self._runs}", max(now, self._made + 1e-3))
        if now - run.pace.moment(0) > _OLD_START and not self._settings.pacing.finish:
            # The observer began long ago. Start at its present step, not with a flood of overdue ones.
            step = run.step_at(now)
            run = replace(run, feed=replace(feed, start=run.time(step), wall=run.wall(step)))
        return run

    def _run_for(self, feed: Feed, name: str, made: float) -> Run:
        s = self._settings
        run = plan_run(
            s.filtering,
            s.coding,
            feed,
            id=name,
            live=self._live,
            workers=s.pacing.replay or 1,
            seed=s.pacing.code_seed,
            made=made,
            safety=s.safety,
            sensing=s.sensing,
        )
        return replace(run, bare=s.pacing.bare and not (run.live or run.safety.horizon))

    def as_ours(self, run: Run, feed: Feed) -> Run:
        """The same run as this encoder's settings would make it, on this feed."""
        ours = self._run_for(feed, run.id, run.made)
        if run.gnss_bias is None and self._settings.filtering.gnss_bias is None:
            ours = replace(ours, gnss_bias=None)  # A run from before this setting goes on without it.
        return ours

    def _has_frame(self, feed: Feed) -> bool:
        """Odometry, ranges and heights do not say whether the run is in metres or in degrees."""
        is_known = feed.linked or feed.origin or feed.rows_per_step or self._settings.sensing.anchors
        if is_known or not feed.sensors or POSITION in feed.sensors:
            return True
        self._doubts.warn("frame", "no row has a position, and there are no --anchors: waiting for a fix")
        return False

    def _widened(self, tracking: Tracking, message: Observations) -> Feed | None:
        """The feed of a new run, if these rows are the first that need the cooperative model."""
        run = tracking.run
        rows = message.rows
        if rows is None or not (is_cooperative(sensors := rows.sensors) and run.height_yaw):
            return None
        feed = replace(run.feed, sensors=tuple(dict.fromkeys((*run.feed.sensors, *sensors, POSITION))))
        try:
            if max(len(tracking.devices.names), feed.vehicles) > MAX_LINKED_VEHICLES:
                raise InputError(
                    "the fleet is large, so that model would be slow. To use it, pass --cooperative"
                )
            self._run_for(feed, run.id, run.made)
        except InputError as error:
            self._doubts.warn("sensors", f"ranges, azimuths and odometry are left out: {error}")
            return None
        log.warning(
            "starting a new run, since rows now have %s; --cooperative expects them", ", ".join(sensors)
        )
        return feed


def carried_over(tracking: Tracking | None, feed: Feed, epoch: int) -> Handover:
    """What a new run keeps of the present one, if that only began on a wrong guess at the clock.

    To the user they are one, so the counts go on, and the devices that misled it are named.
    """
    if tracking is None or not (tracking.run.feed.provisional and is_unix(feed)):
        return Handover(epoch)
    offset = -clocks.skew(feed, tracking.run)
    known = tracking.intake.sources.statuses()[0]
    sources = {}
    for name in sorted(tracking.devices.names)[:MAX_LISTED_SOURCES]:
        left_out = known.get(name, SourceStatus()).left_out
        sources[name] = SourceStatus("ahead" if offset > 0 else "behind", offset, left_out=left_out)
    counts = Counts.of(tracking.intake.counts)
    used = counts.used + counts.planned - counts.redeemed
    unsealed = counts.read - used - counts.all_left_out
    tally = add({"read": counts.read, "used": used, "before_start": unsealed}, counts.left_out)
    return Handover(epoch, counts=tally, sources=sources)
