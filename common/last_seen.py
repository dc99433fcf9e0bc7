"""When each device was last seen, in bounded room."""

import math
from collections.abc import KeysView

from codedtrack.common.arrays import Texts, no_texts, same
from codedtrack.common.limits import MAX_VEHICLES


class LastSeen:
    """Past twice the most vehicles, it keeps the latest half. The same names again cost next to nothing."""

    def __init__(self) -> None:
        self._times: dict[str, float] = {}
        self._latest = no_texts()  # the names last noted
        self._again: float | None = None  # their time, if `_times` has an earlier one

    def __len__(self) -> int:
        return len(self._times)

    def __contains__(self, name: str) -> bool:
        return name in self._times

    def names(self) -> KeysView[str]:
        return self._times.keys()

    def get(self, name: str) -> float:
        """Minus infinity if it is not known."""
        return self._settled().get(name, -math.inf)

    def note(self, names: Texts, time: float) -> None:
        if same(names, self._latest):
            self._again = time
            return
        self._settled().update(dict.fromkeys(names.tolist(), time))
        self._latest = names
        if len(self._times) > 2 * MAX_VEHICLES:
            self._keep(sorted(self._times.items(), key=lambda item: item[1])[-MAX_VEHICLES:])

    def holds_all(self, names: Texts) -> bool:
        """True only if it does. It may not know without looking each up."""
        return same(names, self._latest)

    def forget_before(self, time: float) -> None:
        self._keep([item for item in self._settled().items() if item[1] >= time])

    def _keep(self, items: list[tuple[str, float]]) -> None:
        self._times = dict(items)
        self._latest = no_texts()

    def _settled(self) -> dict[str, float]:
        if self._again is not None:
            self._times.update(dict.fromkeys(self._latest.tolist(), self._again))
            self._again = None
        return self._times
