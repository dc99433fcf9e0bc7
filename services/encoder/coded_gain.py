"""A run of the coded gain at the encoder. A step is sealed only when it can be encoded at once."""

from codedtrack.common.net.messages import Handover
from codedtrack.common.roles.core import Outgoing
from codedtrack.common.schemes import Scheme
from codedtrack.common.schemes.gain.coder import ChainCoder
from codedtrack.common.tracking.belief import Belief
from codedtrack.services.encoder.dispatch import Live
from codedtrack.services.encoder.intake import Sealed
from codedtrack.services.encoder.settings import EncoderSettings
from codedtrack.services.encoder.slices import SliceDispatcher
from codedtrack.services.encoder.tracking import Tracking

_SHORT = 0.75  # of the last step's rows


class ChainTracking(Tracking):
    coder: ChainCoder
    dispatcher: SliceDispatcher

    def __init__(
        self, scheme: Scheme, epoch: int, settings: EncoderSettings, handover: Handover | None
    ) -> None:
        self._settings = settings
        self._usual_rows = 0
        super().__init__(scheme, epoch, settings.pacing.finish, handover)

    def _stages(
        self, scheme: Scheme, epoch: int, belief: Belief | None
    ) -> tuple[ChainCoder, SliceDispatcher]:
        coder = ChainCoder(scheme, epoch, belief, self._settings.coding, self._settings.filtering.model)
        return coder, SliceDispatcher(coder)

    def _lacks_rows(self, now: float) -> bool:
        """No step can be reopened, so one late estimate is better than the many inexact ones after a gap."""
        step = self.intake.next
        promised = self.observers.reported(now) < self.run.time(step - 1e-3)
        short = self.intake.buffered < _SHORT * self._usual_rows
        return promised and short and now < self._pace.moment(step + self.run.lag / 2)

    def _is_due(self, now: float) -> bool:
        if self.coder.waits(self._pace.overdue(now)) or self._lacks_rows(now):
            return False  # A message or the next heartbeat wakes the encoder.
        return super()._is_due(now)

    def advance(self, live: Live, now: float) -> Outgoing:
        return self.dispatcher.hurry(live, now) + super().advance(live, now)

    def _encode(self, sealed: Sealed, live: Live, now: float) -> Outgoing:
        self._usual_rows = len(sealed.rows)
        return super()._encode(sealed, live, now)


def tracking_for(
    scheme: Scheme, epoch: int, settings: EncoderSettings, handover: Handover | None
) -> Tracking:
    if scheme.stages().dispatcher == "slices":
        return ChainTracking(scheme, epoch, settings, handover)
    return Tracking(scheme, epoch, settings.pacing.finish, handover, settings.coding)
