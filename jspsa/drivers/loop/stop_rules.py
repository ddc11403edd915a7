"""One run under stop rules: tolerance, target, wall time and callback."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jspsa._checks import check_number, check_positive
from jspsa.drivers.loop.run import Run, Stretch, as_history, to_host
from jspsa.drivers.results import Result, Status, with_python_scalars
from jspsa.drivers.setup.arguments import Setup
from jspsa.kernels.plan import CHECK_SIZE
from jspsa.kernels.stepping import Carry
from jspsa.methods.base import Phase

# One quiet interval can be chance, as when a search rejects a few candidates in a row.
_QUIET_CHECKS = 2
_TARGET_MARGIN = 2.0
# After the time limit, just enough for a standard error.
_HURRIED_FINAL = 2


class Watch(NamedTuple):
    """What the stop rules remember."""

    #: The answer at the last check of the tolerance.
    anchor: np.ndarray
    tolerance_checks: int = 0
    quiet: int = 0
    target_checks: int = 0
    ending: Status = Status.RUNNING


class WatchedRun(Run):
    """A run that the first stop rule to fire ends.

    Attributes:
        pending: The measurements already made for the next iteration, by index.
    """

    def __init__(
        self,
        setup: Setup,
        replication: int = 0,
        start: Any = None,
        phases: tuple[Phase, ...] | None = None,
        *,
        max_time: float | None = None,
        callback: Callable[[Result], Any] | None = None,
    ) -> None:
        self.tol, self.target = setup.options.tol, setup.options.target
        if self.tol is not None:
            check_positive("tol", self.tol)
        if self.target is not None:
            check_number("target", self.target, lambda _: True, "a loss to stop at")
        if max_time is not None:
            check_positive("max_time", max_time)
        if callback is not None and not callable(callback):
            raise TypeError(f"`callback` must be a function of a Result, but got {callback!r}.")
        self.deadline = np.inf if max_time is None else time.monotonic() + max_time
        self.callback = callback
        super().__init__(setup, replication, start, phases)
        self.watch = Watch(anchor=setup.start if start is None else start)
        self.pending: dict[int, float] = {}

    @property
    def stepping(self) -> bool:
        return super().stepping and self.watch.ending is Status.RUNNING

    def next_stretch(self) -> Stretch | None:
        if self.stepping:
            self._apply_rules()
        if self.watch.ending is Status.NONFINITE:
            return None
        if self._target_is_due():
            done = self.plan.final + CHECK_SIZE * self.watch.target_checks
            return self.sample(CHECK_SIZE, first_measurement=done)
        stretch = super().next_stretch()
        if stretch is None or not self.stepping:
            return stretch
        t = self.position.t
        steps = next((check - t for check in self.plan.checks if check > t), self.plan.length)
        if self.callback is not None:
            steps = 1
        return stretch._replace(stop=min(stretch.stop, stretch.k + steps))

    def record(self, carry: Carry, steps: int) -> None:
        self.pending = {}
        if self._target_is_due():
            mean, error = float(carry.state.mean), float(carry.state.standard_error)
            reached = mean + _TARGET_MARGIN * error <= self.target  # type: ignore[operator]
            self.watch = self.watch._replace(
                target_checks=self.watch.target_checks + 1,
                ending=Status.TARGET if reached else Status.RUNNING,
            )
            return
        was_iterating = self.stepping and self.phases[self.position.phase_index].iterates
        super().record(carry, steps)
        if self.setup.traced:
            return
        if self.position.estimate is None and not to_host(carry.tally).running:
            self._end(Status.NONFINITE)
        elif was_iterating and self.callback is not None and self._callback_stops():
            self._end(Status.CALLBACK)

    def result(self, ending: Status | None = None) -> Result:
        """The result so far. ``ending`` names a cause that is not one of the stop rules."""
        if ending is None and (self.stepping or self.watch.ending is not Status.RUNNING):
            ending = self.watch.ending
        fields = self.fields(ending)
        fields["x"] = self.setup.layout.for_result(fields["x"])
        fields["nfev"] += CHECK_SIZE * self.watch.target_checks + len(self.pending)
        history = as_history(self.setup, self.trail())
        compiled = self.setup.objective is not None
        return with_python_scalars(Result(**fields, history=history, compiled=compiled))

    def _end(self, ending: Status) -> None:
        self.watch = self.watch._replace(ending=ending)

    def _check_is_due(self, done: int) -> bool:
        return self.stepping and self.position.t in self.plan.checks[done : done + 1]

    def _target_is_due(self) -> bool:
        return self.target is not None and self._check_is_due(self.watch.target_checks)

    def _apply_rules(self) -> None:
        watch = self.watch
        if self.tol is not None and self._check_is_due(watch.tolerance_checks):
            x, _, tally = self.outcome()
            # Skipped steps leave the answer still too.
            is_quiet = np.abs(np.asarray(x) - watch.anchor).max() <= self.tol and not tally.streak
            quiet = watch.quiet + 1 if is_quiet else 0
            ending = Status.TOLERANCE if quiet >= _QUIET_CHECKS else Status.RUNNING
            self.watch = Watch(
                np.asarray(x), watch.tolerance_checks + 1, quiet, watch.target_checks, ending
            )
        if self.stepping and not self.pending and time.monotonic() >= self.deadline:
            self.final_measurements = min(self.final_measurements, _HURRIED_FINAL)
            self._end(Status.TIME)

    def _callback_stops(self) -> bool:
        assert self.callback is not None
        try:
            answer = self.callback(self.result(Status.RUNNING))
        except StopIteration:
            return True
        # Only a bool counts: a callback such as file.write returns a number by accident.
        return getattr(answer, "dtype", type(answer)) == bool and bool(answer)  # noqa: E721
