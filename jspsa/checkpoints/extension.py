"""Lets a stored run go on with a larger budget.

The plan stays that of the first budget, so that the states keep their shapes, and only the method's
iterations grow. A run that was past them goes back to their end, and makes its checks again later.
"""

import dataclasses
from typing import Any, NamedTuple

from jspsa.results.status import Status
from jspsa.run import stepping
from jspsa.run.cursor import Position
from jspsa.run.plan import Plan
from jspsa.run.setup import Setup, plan_with
from jspsa.run.stop_rules import StoppableRun


class Extension(NamedTuple):
    """A run's present budget, the measurements that this adds, and where it keeps or checks."""

    budget: int
    extra: int
    marks: tuple[int, ...]
    checks: tuple[int, ...]

    def apply(self, run: StoppableRun, first: Setup) -> None:
        plan = dataclasses.replace(_lengthened(first, self.extra), checks=tuple(self.checks))
        run.follow(plan, tuple(self.marks))

    def raised(self, run: StoppableRun, first: Setup, budget: int) -> "Extension":
        """Put ``run`` on the plan for ``budget``, unless a stop rule or a failure has ended it."""
        if run.rules.ending is not Status.RUNNING:
            return self
        position, spent = run.position, 0
        if has_iterated(run):
            position = _last_iteration(run)
            spent = run.plan.measurements(run.position.t) - run.plan.measurements(position.t)
            spent += len(run.pending) + run.final_measurements * (run.position.estimate is not None)
        extra = self.extra + budget - self.budget - spent
        plan, index = _lengthened(first, max(extra, self.extra)), position.phase_index
        if plan.length <= run.plan.length:
            least = self.budget + spent + plan.phases[index].num_points
            raise ValueError(
                f"`budget={budget}` adds no iteration to the {self.budget} of the checkpoint. Pass "
                f"that again, or at least {least}."
            )
        passed = tuple(mark for mark in self.marks if mark <= position.t)
        marks = plan.history_marks(first.options.history)
        marks = (*passed, *(mark for mark in marks if mark > position.t))
        done = max(run.rules.tolerance_checks, run.rules.target_checks)
        # The first budget has kept back the measurements of only so many checks.
        later = [check for check in plan.checks if check > position.t]
        later = (
            later[max(len(later) - len(self.checks) + done, 0) :]
            if run.target is not None
            else later
        )
        new = Extension(budget, extra, marks, (*self.checks[:done], *later))
        history = run.position.history[: len(passed)]
        run.discarded += spent
        run.pending = {} if spent else run.pending
        new.apply(run, first)
        run.restore(position._replace(history=history, estimate=None))
        return new


def as_first_planned(setup: Setup, saved: dict[str, Any]) -> Setup:
    """``setup`` with the stored run's first budget, if its own is one that the run can go on to."""
    first, budget = saved["arguments"]["budget"], setup.options.budget
    if first is None or budget is None or saved.get("origin") or setup.options.noisy_constraints:
        return setup
    stored = saved.get("extension")
    if stored and budget < stored["budget"]:
        raise ValueError(
            f"The checkpoint has gone on to `budget={stored['budget']}`. It was left as it is. "
            "Pass that budget or a larger one, or another path to start afresh."
        )
    if budget <= first:
        return setup
    options = dataclasses.replace(setup.options, budget=first)
    task = dataclasses.replace(setup.task, budget=first)
    setup = dataclasses.replace(setup, options=options, task=task)
    plan = _lengthened(setup, 0)
    return dataclasses.replace(setup, plan=plan, marks=plan.history_marks(options.history))


def extension_of(saved: dict[str, Any], first: Setup) -> Extension:
    if stored := saved.get("extension"):
        return Extension(**stored)
    return Extension(saved["arguments"]["budget"], 0, first.marks, first.plan.checks)


def has_iterated(run: StoppableRun) -> bool:
    """Whether all of the method's iterations are made."""
    return run.plan.iterations(run.position.t) == run.plan.iterations(run.plan.length)


def _lengthened(first: Setup, extra: int) -> Plan:
    with first.scope():
        task = dataclasses.replace(first.task, extra=extra)
        return plan_with(first.layers(first.method), task, first.options)


def _last_iteration(run: StoppableRun) -> Position:
    index = max(place for place, phase in enumerate(run.phases) if phase.iterates)
    if run.position.phase_index == index:
        return run.position
    if run.last_iteration is not None:
        return run.last_iteration
    # Release 0.2 did not keep that state, so the method begins afresh at the answer.
    t, entry = run.plan.starts[index + 1], run.position.entry
    entry = entry._replace(tally=entry.tally._replace(taken=0 * entry.tally.taken + t))
    with run.setup.scope():
        return Position(t, index, entry, stepping.begin(run.phases[index], entry))
