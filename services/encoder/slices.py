"""The coded gain at the encoder: load the workers with slices, and give them the one open step."""

import logging
from dataclasses import dataclass, replace

from codedtrack.common.arrays import Floats
from codedtrack.common.net.messages import Piece, Plan, Task
from codedtrack.common.pipeline.coder import Coded
from codedtrack.common.roles.core import Outgoing
from codedtrack.common.schemes.gain import code
from codedtrack.common.schemes.gain.coder import ChainCoder
from codedtrack.common.schemes.gain.deal import Slicing
from codedtrack.services.encoder.dispatch import Dispatcher, Live

log = logging.getLogger(__name__)

# A slice goes in pieces, few of them at once, so that a worker needs little more memory than the slice.
_PIECE_BYTES = 2**18
_PIECES_UNDER_WAY = 4


@dataclass
class _Loading:
    held: int  # rows that the worker last said it has
    sent: int
    since: float  # when `held` last changed


class SliceDispatcher(Dispatcher):
    def __init__(self, coder: ChainCoder) -> None:
        super().__init__(coder.scheme)
        self._coder = coder
        self._slicing = Slicing(self.run)
        self._loading: dict[tuple[str, int], _Loading] = {}  # by worker and share
        self._ready: dict[str, int] = {}  # the share of each worker that can take the step
        self._unfinished = False  # whether any slice is still loading
        self._task: Task | None = None
        self._given: dict[tuple[str, int], tuple[float, int]] = {}  # when each last got it, and how often

    def streams_of(self, worker: str) -> list[int]:
        return self._slicing.shares(worker)

    def unwanted(self, now: float) -> int:
        return -1  # A worker keeps only its newest task, so waking it for this would cost more than it saves.

    def spare(self, live: Live) -> int:
        return max(0, len(self._ready.keys() & live.keys()) - self._slicing.blocks)

    def send(self, plan: Plan, coded: Coded, live: Live, now: float) -> Outgoing:
        self._plans.clear()  # A step is sent only once the one before is complete or given up.
        return super().send(plan, coded, live, now)

    def _place(self, coded: Coded, live: Live, now: float) -> Outgoing:
        self._task = coded.tasks[0] if coded.tasks else None
        self._given = {}
        return self._hand_out(live, now)

    def _hand_out(self, live: Live, now: float) -> Outgoing:
        """To whoever can do the open step and has not got it, or whose result seems lost."""
        task = self._task
        out = Outgoing()
        if task is None or task.step <= max(self._coder.priors.newest, self.expired(now)):
            return out
        for name, share in self._ready.items():
            given, tries = self._given.get((name, share), (now, 0))
            answered = task.step in self.progress.done or (task.step, 0, share) in self.progress.received
            overdue = now - given > self.patience * 2 ** min(tries - 1, self.pace.doublings)
            if name in live and (not tries or (overdue and not answered and self.monitor_is_up(now))):
                self._given[name, share] = (now, tries + 1)
                out.append((name, replace(task, share=share, worker=name)))
        return out

    def _pieces(self, matrix: Floats, share: int, loading: _Loading) -> list[Piece]:
        height = code.height(len(matrix), code.blocks_of(share))
        size = max(1, _PIECE_BYTES // matrix[0].nbytes)
        starts = range(loading.sent, min(height, loading.held + _PIECES_UNDER_WAY * size), size)
        loading.sent += size * len(starts)
        head = self.run.id, self._coder.epoch, share, height
        return [Piece(*head, start, code.slice_rows(matrix, share, start, start + size)) for start in starts]

    def _load(self, matrix: Floats, held: dict[str, dict[int, int]], now: float) -> Outgoing:
        out: Outgoing = []
        before = self._loading
        self._loading = {}
        for name, holdings in held.items():
            for share in self._slicing.shares(name):
                rows = holdings.get(share, 0)
                loading = before.get((name, share))
                if loading is None or rows < loading.held or now - loading.since > self.patience:
                    loading = _Loading(rows, rows, now)  # New, or some pieces were lost.
                elif rows > loading.held:
                    loading = _Loading(rows, max(rows, loading.sent), now)
                self._loading[name, share] = loading
                out += [(name, piece) for piece in self._pieces(matrix, share, loading)]
        return out

    def hurry(self, live: Live, now: float) -> Outgoing:
        """While slices are loading, go on as soon as a worker has taken some in, not at a heartbeat."""
        return self._mend(live, now) if self._unfinished else []

    def _mend(self, live: Live, now: float) -> Outgoing:
        if (gain := self._coder.chain.gain) is None:
            return []
        slicing = self._slicing
        states = len(gain.matrix)
        held = {name: dict(member.hello.slices) for name, member in live.items()}
        whole = {
            name: [s for s, rows in holdings.items() if rows == code.height(states, code.blocks_of(s))]
            for name, holdings in held.items()
        }
        blocks = slicing.blocks
        slicing.follow(whole, now)
        if slicing.blocks != blocks:
            log.info("dealt the gain to %d workers; any %d complete a step", len(live), slicing.blocks)
        self._ready = {name: share for name, share in slicing.working.items() if share in whole[name]}
        self._unfinished = any(share not in whole[name] for name in live for share in slicing.shares(name))
        return self._hand_out(live, now) + self._load(gain.matrix, held, now)
