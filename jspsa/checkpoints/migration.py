"""Carries checkpoints of format 1 on, where the method has changed since.

A descent or a Newton iteration that was under way simply goes on. Otherwise the steps already made
are only counted, and today's method spends what is left, beginning at the answer so far.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jspsa.checkpoints.format_1 import (
    Spent,
    SpentIterations,
    auto_answer,
    plan_of,
    released_plan,
)
from jspsa.methods.base import Method, Phase, Task
from jspsa.results.status import Status
from jspsa.run.plan import Plan
from jspsa.run.setup import Setup
from jspsa.run.stepping import Answer
from jspsa.run.stop_rules import StoppableRun


def released_arguments(setup: Setup, plan: Plan) -> dict[str, Any]:
    """Those of a run's recorded arguments that follow from its plan."""
    marks = plan.history_marks(setup.options.history)
    return {"history": list(marks), "final_measurements": plan.final}


def needs_new_plan(released: Plan, phase_index: int) -> bool:
    return any(isinstance(phase, Spent) for phase in released.phases[phase_index:])


def answer_so_far(
    released: Plan, saved: dict[str, Any], setup: Setup
) -> tuple[Any, dict[str, Any]]:
    """The answer and the settings of a checkpoint in a phase that no longer exists."""
    x, settings = saved["entry"]["x"], saved["entry"]["settings"]
    if not released.phases[saved["phase_index"]].iterates:
        return setup.space.snap(x), settings
    state = {name.removeprefix("state/"): leaf for name, leaf in saved["carry"].items()}
    x, latest = auto_answer(state, setup.space)
    return x, settings | latest


def hand_over(
    released: Plan, saved: dict[str, Any], answer: Answer, run: StoppableRun
) -> dict[str, Any]:
    """The checkpoint at the point where today's method takes over from ``answer``.

    The measurements of an unfinished iteration are counted and dropped, since today's method would
    ask for other points. Those of the final estimate are at the answer, and so stay.
    """
    t, rules, pending = saved["t"], saved["rules"], saved["pending"]
    is_over = t == released.length or rules["ending"] != Status.RUNNING
    dropped = 0 if is_over else len(pending)
    done = max(rules["tolerance_checks"], rules["target_checks"])
    origin = {"t": t, "dropped": dropped, "is_over": is_over, "checks": done}
    plan = continued_plan(released, origin, run.setup)
    t += dropped > 0
    index = min(plan.starts.index(t), len(plan.phases) - 1)
    counts = {name: saved["carry"][f"tally/{name}"] for name in ("taken", "skipped", "streak")}
    counts["taken"] = counts["taken"] + np.int32(dropped > 0)
    settings = answer.settings if t == plan.length else {"start": run.start}
    return saved | {
        "origin": origin,
        "t": t,
        "phase_index": index,
        "entry": {"x": answer.x, "settings": settings, "tally": counts},
        "carry": None,
        "pending": pending if is_over else {},
    }


def follow(run: StoppableRun, origin: dict[str, Any]) -> None:
    """Put ``run`` on the plan of a checkpoint that began in format 1."""
    setup, released = run.setup, released_plan(run.setup)
    assert released is not None
    marks = released.history_marks(setup.options.history)
    if not origin:
        run.follow(released, marks)
        return
    plan = continued_plan(released, origin, setup)

    def moved(mark: int) -> int:
        if mark <= origin["t"]:
            return mark
        counted = (released.measurements if plan.budgeted else released.iterations)(mark)
        new = plan.length if mark == released.length else plan.last_at(counted)
        return min(max(new, origin["t"] + 1), plan.length)

    later = (moved(check) for check in released.checks[origin["checks"] :])
    later = (check for check in later if check > origin["t"] + 1)
    # The answer stands still during calibration, which must not pass for convergence.
    moving = (check for check in later if plan.iterations(check) > plan.iterations(check - 1))
    checks = (*released.checks[: origin["checks"]], *dict.fromkeys(moving))
    run.follow(dataclasses.replace(plan, checks=checks), tuple(map(moved, marks)))


def continued_plan(released: Plan, origin: dict[str, Any], setup: Setup) -> Plan:
    spent: list[Phase] = [
        (SpentIterations if phase.iterates else Spent)(
            min(steps, origin["t"] - start), phase.num_points
        )
        for phase, start, steps in zip(
            released.phases, released.starts, released.steps, strict=False
        )
        if start < origin["t"]
    ]
    spent += [Spent(1, origin["dropped"])] * (origin["dropped"] > 0)
    plan = plan_of(_Continued(setup.method, tuple(spent), origin["is_over"]), setup)
    return dataclasses.replace(plan, final=released.final)


@dataclasses.dataclass(frozen=True)
class _Continued(Method):
    method: Method
    spent: tuple[Phase, ...]
    is_over: bool
    name = "continued"

    def plan(self, task: Task) -> tuple[Phase, ...]:
        past = Plan.of(self.spent)
        if task.budget is not None:
            task = dataclasses.replace(task, budget=task.budget - past.measurements(past.length))
        elif task.steps is not None:
            task = dataclasses.replace(task, steps=task.steps - past.iterations(past.length))
        if self.is_over:
            return self.spent
        try:
            return (*self.spent, *self.method.plan(task))
        except ValueError:  # Too little is left for one more step.
            return self.spent


def aligned_rows(rows: dict[str, Any], released: Plan, setup: Setup) -> dict[str, Any]:
    """A finished chunk of a study, whose history keeps the points nearest to today's counts."""
    if rows["history"] is None:
        return rows
    old = released.history_marks(setup.options.history)
    if len(old) == len(setup.marks):
        return rows
    then, now = (
        (plan.measurements if plan.budgeted else plan.iterations)(np.array(marks))
        for plan, marks in ((released, old), (setup.plan, setup.marks))
    )
    nearest = np.abs(now[:, None] - then).argmin(axis=1)
    nearest[-1] = len(old) - 1
    return rows | {"history": jax.tree.map(lambda leaf: leaf[:, nearest], rows["history"])}
