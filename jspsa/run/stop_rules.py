"""One run under stop rules: tolerance, target, wall time and callback."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jspsa.methods.base import Phase
from jspsa.results.status import Status
from jspsa.run.course import Course
from jspsa.run.cursor import Request, Run, to_host
from jspsa.run.host_objective import Value
from jspsa.run.plan import CHECK_SIZE
from jspsa.run.setup import Setup
from jspsa.run.stepping import Carry, Stepper

# One quiet interval can be chance, as when a search rejects a few candidates in a row.
_QUIET_CHECKS = 2
_TARGET_MARGIN = 2.0
# After the time limit, the final estimate takes just enough measurements for a standard error.
_HURRIED_FINAL = 2
# A t-test needs more measurements than that to show that a noisy constraint is broken.
_HURRIED_FINAL_WITH_CONSTRAINTS = 8

_measure = jax.jit(Stepper.measure)


class RuleState(NamedTuple):
    """What the stop rules remember."""

    #: The answer at the last check of the tolerance.
    anchor: np.ndarray
    tolerance_checks: int = 0
    quiet: int = 0
    target_checks: int = 0
    ending: Status = Status.RUNNING


class StoppableRun(Run):
    """A run that the first stop rule to fire ends.

    Attributes:
        latest: The measurements of the last step, if the objective is called on the host.
        asked: With ``workers``, all the measurements asked for, which the plan does not fix.
        discarded: Measurements that the plan does not count, such as those left unfinished.
    """

    def __init__(
        self,
        setup: Setup,
        replication: int = 0,
        start: Any = None,
        phases: tuple[Phase, ...] | None = None,
        *,
        max_time: float | None = None,
        wants_to_stop: Callable[["StoppableRun"], bool] | None = None,
    ) -> None:
        self.tol, self.target = setup.options.tol, setup.options.target
        started = time.monotonic() - setup.trial.seconds
        self._wants_to_stop = wants_to_stop
        super().__init__(setup, replication, start, phases)
        self.deadline = np.inf if max_time is None else started + max_time
        self.rules = RuleState(anchor=setup.start if start is None else start)
        self.discarded = 0
        self.latest: list[Value] = []
        self.asked: int | None = None
        self.course = Course()
        self._last_request: Request | None = None

    @property
    def stepping(self) -> bool:
        return super().stepping and self.rules.ending is Status.RUNNING

    @property
    def is_sampling(self) -> bool:
        """Whether the next request is for measurements at the answer, and not for the method."""
        return not self.stepping or self._target_is_due()

    def note(self, values: list[Value], points: Callable[[], np.ndarray], ahead: int = 0) -> None:
        """Keep an iteration's measurements for a callback, and for the course of the run."""
        self.latest = values
        t = self.position.t + ahead + 1
        if self.course.is_due(t) and not self.is_sampling and self._iterates:
            size = self.setup.layout.size
            loss = np.nan if self.setup.options.paired else _finite_mean(_losses(values))
            self.course.add(t, self.plan.measurements(t), loss, size, points)

    @property
    def _iterates(self) -> bool:
        return self.stepping and self.phases[self.position.phase_index].iterates

    def usual_steps(self, phase: Phase) -> int:
        return super().usual_steps(phase) if self._wants_to_stop is None else 1

    def next_request(self) -> Request | None:
        if self.stepping:
            self._apply_rules()
        if self.rules.ending is Status.NONFINITE:
            return None
        if self._target_is_due():
            done = self.plan.final + CHECK_SIZE * self.rules.target_checks
            return self.sample(CHECK_SIZE, first_measurement=done)
        request = super().next_request()
        if request is None or not self.stepping:
            return request
        t = self.position.t
        steps = next((check - t for check in self.plan.checks if check > t), self.plan.length)
        if self._wants_to_stop is not None:
            steps = 1
        self._last_request = request
        return request._replace(stop=min(request.stop, request.k + steps))

    def record(self, carry: Carry, steps: int) -> None:
        self.pending = {}
        if self._target_is_due():
            mean, error = float(carry.state.mean), float(carry.state.standard_error)
            reached = mean + _TARGET_MARGIN * error <= self.setup.options.sign * self.target  # type: ignore[operator]
            self.rules = self.rules._replace(
                target_checks=self.rules.target_checks + 1,
                ending=Status.TARGET if reached else Status.RUNNING,
            )
            return
        was_iterating, kept = self._iterates, len(self.position.history)
        super().record(carry, steps)
        if self.setup.traced:
            return
        if self.setup.objective is not None and was_iterating and len(self.position.history) > kept:
            t, x = self.position.t, self.position.history[-1].x
            loss = self.setup.options.sign * float(carry.tally.trend.last)  # type: ignore[union-attr]
            loss = np.nan if self.setup.options.paired else loss
            self.course.add(t, self.plan.measurements(t), loss, x.size, lambda: x)
        if self.position.estimate is None and not to_host(carry.tally).running:
            self._end(Status.NONFINITE)
        elif was_iterating and self._wants_to_stop is not None and self._wants_to_stop(self):
            self._end(Status.CALLBACK)

    def latest_mean(self) -> float:
        """For a callback: the mean of the last step's finite measurements, with the user's sign."""
        objective, values = self.setup.objective, _losses(self.latest)
        if objective is not None:
            assert self._last_request is not None
            stepper, carry, k, _ = self._last_request
            # The compiled loop keeps no values, but a pure program gives the same ones again.
            with self.setup.scope():
                if objective.program.jaxpr.effects:
                    losses = self.position.carry.tally.trend.last  # type: ignore[union-attr]
                else:
                    losses = _measure(stepper, objective, np.int32(k), carry)
            values = self.setup.options.sign * np.array(losses, float, ndmin=1)
        return _finite_mean(values)

    @property
    def other_measurements(self) -> int:
        """Those that checked the target, and those of an iteration that is not finished."""
        return CHECK_SIZE * self.rules.target_checks + len(self.pending) + self.discarded

    def abandon(self, unfinished: int) -> None:
        """Leave the measurements under way, since the time is up and some have not come back."""
        self.discarded += len(self.pending) + unfinished
        self.pending = {}
        if self.stepping:
            self._hurry()
        else:
            self.final_measurements = 0
            self._end(Status.TIME)

    def _hurry(self) -> None:
        is_tested = self.setup.options.noisy_constraints
        most = _HURRIED_FINAL_WITH_CONSTRAINTS if is_tested else _HURRIED_FINAL
        self.final_measurements = min(self.final_measurements, most)
        self._end(Status.TIME)

    def _end(self, ending: Status) -> None:
        self.rules = self.rules._replace(ending=ending)

    def _check_is_due(self, done: int) -> bool:
        return self.stepping and self.position.t in self.plan.checks[done : done + 1]

    def _target_is_due(self) -> bool:
        return self.target is not None and self._check_is_due(self.rules.target_checks)

    def _apply_rules(self) -> None:
        rules = self.rules
        if self.tol is not None and self._check_is_due(rules.tolerance_checks):
            x, _, tally = self.answer()
            # Skipped steps leave the answer still too.
            is_quiet = np.abs(np.asarray(x) - rules.anchor).max() <= self.tol and not tally.streak
            quiet = rules.quiet + 1 if is_quiet else 0
            ending = Status.TOLERANCE if quiet >= _QUIET_CHECKS else Status.RUNNING
            self.rules = RuleState(
                np.asarray(x), rules.tolerance_checks + 1, quiet, rules.target_checks, ending
            )
        if self.stepping and not self.pending and time.monotonic() >= self.deadline:
            self._hurry()


def _finite_mean(values: np.ndarray) -> float:
    losses = values[:, 0] if values.ndim > 1 else values
    finite = losses[np.isfinite(losses)]
    return float(finite.mean()) if finite.size else np.nan


def _losses(values: list[Value]) -> np.ndarray:
    return np.array([value[0] if isinstance(value, list) else value for value in values], float)
