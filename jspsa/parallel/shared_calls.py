"""Which replications' points go into one call of a batched objective."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from jspsa._core.notices import notify
from jspsa.run.host_objective import HostObjective

#: The indices of some points, and a row for each.
Measured: TypeAlias = tuple[np.ndarray, np.ndarray]

_REPEATED_POINTS = 16
# A call of another size may round otherwise. This is a share of the values' range.
_ROUNDING = 1e-5


def by_replication(indices: np.ndarray, each: int) -> list[np.ndarray]:
    """The rising ``indices`` of points, in a group for each replication, which has ``each``."""
    return np.split(indices, np.flatnonzero(np.diff(indices // each)) + 1)


class SharedCalls:
    """Joins the points of many replications, unless that would change their values.

    An objective may seed one generator for a whole call, which would tie each replication to the
    others. So one that takes keys or seeds is joined only once a test has shown that it does not.
    """

    def __init__(self, objective: HostObjective) -> None:
        self._objective, self._largest_call = objective, 0
        #: ``None`` until the test.
        self._joins: bool | None = objective.batched != "iteration"
        if self._joins and objective.caller.name is not None:
            self._joins = None

    def has_taken(self, count: int) -> bool:
        """Whether so many points have shared a call, and may again."""
        return bool(self._joins) and count <= self._largest_call

    def measure(
        self, points: np.ndarray, draws: np.ndarray, missing: np.ndarray, each: int
    ) -> Iterator[Measured]:
        """Call by call, the ``missing`` points, of which a replication has ``each``."""
        made = []
        for found in self._calls(points, draws, missing, each):
            made.append(found[1])
            yield found
        if self._joins is None and len(missing) > each:
            table = np.concatenate(made)
            self._joins = self._repeats(points[missing], draws[missing], table)

    def _calls(
        self, points: np.ndarray, draws: np.ndarray, missing: np.ndarray, each: int
    ) -> Iterator[Measured]:
        limit = self._objective.batch_size
        size = int(limit or len(missing) or 1)
        size -= size % each if size > each else 0  # Whole iterations, where they fit.
        groups = [missing] if self._joins else by_replication(missing, each)
        for indices in (
            group[i : i + size] for group in groups for i in range(0, len(group), size)
        ):
            try:
                table = self.call(points[indices], draws[indices])
            except Exception as error:
                if limit is not None or len(indices) <= max(each, self._largest_call):
                    raise
                self._joins, reason = False, repr(error)[:200]
            else:
                self._largest_call = max(self._largest_call, len(indices))
                yield indices, table
                continue
            yield from self._calls(points, draws, missing[missing >= indices[0]], each)
            notify(
                f"The batched objective failed on the {len(indices)} points of several "
                f"replications ({reason}), so it now gets one iteration's at a time. Pass "
                '`batch_size` to limit its calls, or `batched="iteration"` to keep them apart.'
            )
            return

    def call(self, points: np.ndarray, draws: np.ndarray) -> np.ndarray:
        objective = self._objective
        try:
            return objective.at_once(points, objective.randomness(draws)).reshape(len(points), -1)
        except AttributeError as error:
            objective.annotated(error)
            raise

    def _repeats(self, points: np.ndarray, draws: np.ndarray, table: np.ndarray) -> bool:
        """Whether some points of several calls get their values again, in one and in reverse."""
        count = min(len(points), _REPEATED_POINTS, int(self._objective.batch_size or len(points)))
        chosen = np.linspace(len(points) - 1, 0, count).astype(int)
        try:
            again = self.call(points[chosen], draws[chosen])
        except Exception:  # It is written for one iteration's points.
            return False
        slack = _ROUNDING * np.ma.masked_invalid(table).ptp(axis=0).filled(0)
        return np.allclose(again, table[chosen], rtol=0, atol=slack, equal_nan=True)
