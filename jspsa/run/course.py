"""A short record of how a run went, for a plot."""

from collections.abc import Callable
from typing import Any

import numpy as np

_MOST_ROWS = 1000
_MOST_PARAMETERS = 256


class Course:
    """Rows of the measurements so far, the loss, and the centre of the probes.

    Once there are too many, every second one is dropped, and they come half as often.
    """

    def __init__(self) -> None:
        self.rows: tuple[np.ndarray, ...] = ()
        self._next, self._stride = 0, 1

    def is_due(self, t: int) -> bool:
        return t >= self._next

    def add(
        self, t: int, measurements: int, loss: float, size: int, points: Callable[[], Any]
    ) -> None:
        center = points().reshape(-1, size).mean(axis=0) if size <= _MOST_PARAMETERS else []
        self.rows += (np.concatenate([[measurements, loss], center]),)
        if len(self.rows) > _MOST_ROWS:
            self.rows, self._stride = self.rows[::2], 2 * self._stride
        self._next = t + self._stride

    def stored(self) -> dict[str, Any]:
        return {"rows": np.array(self.rows), "next": self._next, "stride": self._stride}

    def restore(self, saved: dict[str, Any] | None) -> None:
        if saved is not None:
            self.rows, self._next, self._stride = (
                tuple(saved["rows"]),
                saved["next"],
                saved["stride"],
            )
