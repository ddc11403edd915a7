"""How a budget is spent: on the method's phases, on checks of a target, on the final estimate."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jspsa._core.checks import array_module, check_limit, check_whole
from jspsa.methods.base import Method, Phase, Task
from jspsa.methods.user_code import versioned

#: The measurements of one check against a target.
CHECK_SIZE = 4
_MEASUREMENTS_PER_CHECK = 50
_MOST_CHECKS = 200
_MEASUREMENTS_PER_FINAL = 50
_LARGEST_FINAL = 20
_SMALLEST_BUDGET_WITH_ERROR = 10
# Keys come from a 32-bit count of the measurements.
_MOST_MEASUREMENTS = 2**31 - 1


@dataclasses.dataclass(frozen=True)
class Plan:
    """The course of a run. ``t`` counts the steps of all phases, calibration included.

    Attributes:
        steps: Those of each phase.
        final: The measurements of the final estimate.
        checks: The values of ``t`` at which a tolerance or a target is checked.
        budgeted: Whether the limit is on measurements rather than iterations.
    """

    phases: tuple[Phase, ...]
    steps: tuple[int, ...]
    final: int
    checks: tuple[int, ...]
    budgeted: bool

    @classmethod
    def of(cls, phases: Sequence[Phase], *, budgeted: bool = False) -> "Plan":
        """The phases alone, with no final estimate and no checks."""
        return cls(tuple(phases), tuple(int(phase.steps) for phase in phases), 0, (), budgeted)

    @functools.cached_property
    def starts(self) -> tuple[int, ...]:
        """``t`` at the start of each phase, and at the end of the last."""
        return (0, *itertools.accumulate(self.steps))

    @property
    def length(self) -> int:
        return self.starts[-1]

    def measurements(self, t: Any) -> Any:
        return self._total(t, [phase.num_points for phase in self.phases])

    def most_measurements(self, *, has_target: bool) -> int:
        """Those of the whole run, with its checks and its final estimate."""
        checks = has_target * CHECK_SIZE * len(self.checks)
        return self.measurements(self.length) + checks + self.final

    def iterations(self, t: Any) -> Any:
        return self._total(t, [int(phase.iterates) for phase in self.phases])

    def _total(self, t: Any, weights: list[int]) -> Any:
        clip = _clip if isinstance(t, int) else array_module(t).clip
        return sum(
            weight * clip(t - start, 0, steps)
            for weight, start, steps in zip(weights, self.starts, self.steps, strict=False)
        )

    def history_size(self, history: int | Sequence[int] | None) -> int:
        """The most points that ``history`` keeps, found without listing them."""
        if history is None:
            return 0
        is_listed = _is_listed(history)
        asked = len(history) if is_listed else min(check_whole("history", history), self.length)  # type: ignore[arg-type]
        check_limit("history", asked)
        return asked + (not is_listed)

    def history_marks(self, history: int | Sequence[int] | None) -> tuple[int, ...]:
        """The values of ``t`` at which to keep the answer."""
        if history is None:
            return ()
        count = self.measurements if self.budgeted else self.iterations
        if not _is_listed(history):
            return (0, *dict.fromkeys(self._evenly(self.history_size(history) - 1, count)))
        wanted = [
            check_whole("history", point, minimum=0) for point in np.asarray(history).tolist()
        ]
        if not wanted or wanted != sorted(wanted):
            raise ValueError(f"`history` must list its points in rising order, but got {history}.")
        return tuple(map(self.last_at, wanted))

    def last_at(self, count: int) -> int:
        """The last ``t`` within ``count`` measurements, or iterations if the limit is on those."""
        return self._last_within(count, self.measurements if self.budgeted else self.iterations)

    def _evenly(self, intervals: int, count: Any) -> list[int]:
        total = int(count(self.length))
        marks = (self._last_within(total * (i + 1) // intervals, count) for i in range(intervals))
        return [mark for mark in marks if mark > 0]

    def _last_within(self, limit: int, count: Any) -> int:
        """The last ``t`` at which ``count(t)`` is at most ``limit``."""
        for start, stop in itertools.pairwise(self.starts):
            if count(stop) > limit:
                return start + int((limit - count(start)) // (count(start + 1) - count(start)))
        return self.length


def make_plan(
    method: Method, task: Task, final: int | None, has_target: bool, has_tol: bool
) -> Plan:
    """Plan ``task``, whose budget still includes what the driver keeps back."""
    budget = task.budget
    if budget is not None:
        final = _default_final(budget) if final is None else final
        reserved = final + has_target * CHECK_SIZE * _check_count(budget)
        reserved += task.repeats // 2  # For the last results, should they be slow or lost.
        task = dataclasses.replace(task, budget=budget - reserved, reserved=reserved)
    plan = Plan.of(versioned(method.plan(task), task), budgeted=budget is not None)
    spent = plan.measurements(plan.length)
    if spent > _MOST_MEASUREMENTS:
        raise ValueError(
            f"A run can make at most {_MOST_MEASUREMENTS} measurements. Lower `budget` or `steps`."
        )
    if not plan.phases or (task.budget is not None and spent > task.budget + task.extra):
        raise ValueError(
            f"`budget={budget}` is too small for method {method.name!r} to take one step. Raise it."
        )
    checks = plan._evenly(
        (has_target or has_tol) * _check_count(budget or spent), plan.measurements
    )
    # The answer stands still during calibration, which must not pass for convergence.
    checks = [t for t in dict.fromkeys(checks) if plan.iterations(t) > 0]
    final = _default_final(spent) if final is None else final
    return dataclasses.replace(plan, final=final, checks=tuple(checks))


def _is_listed(history: Any) -> bool:
    return isinstance(history, Sequence) or np.ndim(history) > 0


def _default_final(budget: int) -> int:
    if budget < _SMALLEST_BUDGET_WITH_ERROR:
        return 1
    return min(max(budget // _MEASUREMENTS_PER_FINAL, 2), _LARGEST_FINAL)


def _check_count(budget: int) -> int:
    return min(max(budget // _MEASUREMENTS_PER_CHECK, 1), _MOST_CHECKS)


def _clip(value: int, low: int, high: int) -> int:
    return max(low, min(value, high))
