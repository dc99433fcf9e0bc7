"""The devices at fault, as the encoder tells of them, and with the fixes that the gate rejected."""

import heapq
from collections import Counter
from dataclasses import replace

import numpy as np

from codedtrack.common.arrays import Bools
from codedtrack.common.estimate import Points, SourceStatus
from codedtrack.common.limits import MAX_LISTED_SOURCES, MAX_VEHICLES


class DeviceHealth:
    def __init__(self) -> None:
        self.told: dict[str, SourceStatus] = {}
        self._more = 0
        self._rejected: Counter[str] = Counter()  # Only here, since some schemes gate on the workers.
        self._counted: dict[int, Bools] = {}  # by step

    def hear(self, sources: dict[str, SourceStatus], more: int) -> None:
        self.told = dict(list(sources.items())[:MAX_LISTED_SOURCES])
        self._more = more

    def note_fixes(self, step: int, fixes: Points | None, closed: int) -> None:
        """A step's fixes, as often as more verdicts on them come. None come for `closed` steps."""
        if fixes is None or not fixes.rejected.any():
            return
        self._counted = {at: which for at, which in self._counted.items() if at > closed}
        counted = self._counted.get(step, np.zeros(len(fixes.ids), bool))
        self._rejected.update(fixes.ids[fixes.rejected & ~counted].tolist())
        self._counted[step] = counted | fixes.rejected
        if len(self._rejected) > 2 * MAX_VEHICLES:
            self._rejected = Counter(dict(self._rejected.most_common(MAX_VEHICLES)))

    def statuses(self) -> tuple[dict[str, SourceStatus], int]:
        """Those listed, and how many more there are."""
        listed = dict(self.told)
        untold = self._rejected.keys() - listed.keys()
        worst = heapq.nlargest(MAX_LISTED_SOURCES - len(listed), untold, key=self._rejected.__getitem__)
        for name in [*(listed.keys() & self._rejected.keys()), *worst]:
            status = listed.get(name, SourceStatus())
            left_out = status.left_out | {
                "rejected": status.left_out.get("rejected", 0) + self._rejected[name]
            }
            advice = status.advice or "its fixes are far from its track; if they are sound, see --gate"
            listed[name] = replace(status, left_out=left_out, advice=advice)
        return listed, self._more + len(untold) - len(worst)
