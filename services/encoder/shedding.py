"""What the encoder does when a live cluster has more work than time: it gives the workers fewer steps.

A skipped step gets no tasks, so the monitor predicts it. Those of its rows that the scheme can do without
are shed, and counted. The rest go with the next step that is not skipped. No rate is set: a step is skipped
whenever the workers still have enough to do, so they get as many as they can take.
"""

import logging
import math

from codedtrack.common.pipeline.coder import Coder
from codedtrack.common.roles.timers import Complaints
from codedtrack.common.rows import Rows
from codedtrack.common.run import Run
from codedtrack.services.encoder.dispatch import Dispatcher, Live
from codedtrack.services.encoder.intake import Intake, Sealed

log = logging.getLogger(__name__)

_QUEUED = 2  # unfinished steps that keep the workers busy
_SWAMPED_FOR = 2.0  # seconds for which a worker counts as swamped once it has looked so
_CATCHING_UP = 1.0  # seconds for which the encoder itself may be behind the clock
_WARNING = (
    "the cluster is overloaded, so some steps are predicted and their relative rows are shed; "
    "add cores or workers, or raise --dt"
)


class Shedding:
    def __init__(self, run: Run, intake: Intake) -> None:
        self._run = run
        self._intake = intake
        self._complaints = Complaints(log)
        self._carried: list[Rows] = []
        self._given = -1  # the last step that was not skipped
        self._swamped = -math.inf  # when a worker last was
        self._behind = math.inf  # since when each step has been sealed after its deadline

    def _is_overloaded(self, step: int, dispatcher: Dispatcher, live: Live, now: float) -> bool:
        is_overdue = now > self._run.pace.moment(step + 1)
        self._behind = min(self._behind, now) if is_overdue else math.inf
        if now - self._behind > _CATCHING_UP:
            return True
        # Unfinished steps alone could mean a worker that pauses or has died, and shedding mends neither.
        if dispatcher.unfinished() < self._run.pace.trailing(_QUEUED) or not dispatcher.monitor_is_up(now):
            return False
        if any(member.hello.swamped for member in live.values()):
            self._swamped = now
        return now - self._swamped < _SWAMPED_FOR

    def sift(
        self, sealed: Sealed, last: int | None, coder: Coder, dispatcher: Dispatcher, live: Live, now: float
    ) -> Sealed | None:
        """The step with the rows carried over to it, or None if it is skipped. `last` is the run's last."""
        # Carried rows must arrive while their steps are open.
        may_wait = sealed.step != last and sealed.step - self._given <= self._run.lag // 2
        is_wanted = self._is_overloaded(sealed.step, dispatcher, live, now) and may_wait
        if is_wanted and (dispensable := coder.dispensable(sealed.rows)) is not None:
            self._intake.leave_out("shed", int(dispensable.sum()))
            self._complaints.warn("shed", _WARNING)
            self._carried.append(sealed.rows.take(~dispensable))
            return None
        self._given = sealed.step
        carried = [rows for rows in self._carried if len(rows)]
        self._carried = []
        return Sealed(sealed.step, Rows.join([*carried, sealed.rows])) if carried else sealed
