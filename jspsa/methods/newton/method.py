"""How a Newton method's options become a plan."""

import dataclasses
import os
from typing import Any

import jax
import numpy as np

from jspsa._core.structs import PyTree, Scalar, static, struct
from jspsa.estimators.hessian import HessianEstimator
from jspsa.gains import Gain, PowerDecay, Schedule
from jspsa.methods import calibration
from jspsa.methods.base import Method, Phase, Task
from jspsa.methods.newton.blocking import Blocked
from jspsa.methods.newton.definite import DefiniteMap
from jspsa.methods.newton.recursions import Recursion, Stable
from jspsa.methods.newton.scheduled import ScheduledNewton
from jspsa.methods.newton.shaped import AdaptiveNewton

# The state's matrices, their proposed successors, and the workspace of a refresh.
_MATRIX_COPIES = 24
#: The default iteration rests once a block.
SHORTEST_BLOCK = 4


@struct
class Newton(Method):
    """The options of :func:`newton_spsa`, :func:`newton_spsa3` or :func:`newton_rdsa`."""

    name: str = static()
    estimator: HessianEstimator
    recursion: Recursion
    positive_definite: DefiniteMap
    a: Gain | None
    A: Scalar
    alpha: Scalar
    c: Gain | None
    gamma: Scalar
    scales: PyTree
    initial_hessian: Any
    max_step: Scalar | None
    blocking: Scalar | None
    refresh: int | None = static()
    warm_start: float = static()
    warm_start_method: Method | None

    def plan(self, task: Task) -> tuple[Phase, ...]:
        _check_space(task)
        _check_memory(task.size, task.dtype)
        self.estimator.check_precision(task.dtype)
        scales = None if self.scales is None else task.flatten_scales(self.scales)
        warm = self.warm_start_method
        before = () if warm is None else plan_share(warm, task, self.warm_start)
        check: tuple[Phase, ...] = ()
        if self.a is None or self.c is None:
            check = (calibration.check_against_start(task),)
            first_c = None if self.c is None else _schedule(self.c, 0.0, self.gamma)(0)
            before += calibration.calibrate(task, c=first_c, scales=scales)
        points = self.estimator.num_points + 2 * (self.blocking is not None)
        steps = task.steps_left(points, after=before + check)
        return (*before, self._phase(task, steps, scales), *check)

    def _phase(self, task: Task, steps: int, scales: Any) -> Phase:
        """The Newton iterations themselves."""
        size, hessian = task.size, self.initial_hessian
        if self.a is not None and self.c is not None:  # Nothing is calibrated.
            scales = np.ones(size, task.dtype) if scales is None else scales
            hessian = 1 / scales**2 if hessian is None else hessian
        shared: dict[str, Any] = {
            "steps": steps,
            "space": task.space,
            "estimator": self.estimator,
            "positive_definite": self.positive_definite,
            "a": None if self.a is None else _schedule(self.a, self.A, self.alpha),
            "initial_hessian": None if hessian is None else _as_matrix(hessian, size, task.dtype),
            "max_step": self.max_step,
        }
        # A refresh costs O(p^3), so one in 2p iterations keeps each of them at O(p^2).
        period = self.refresh or min(max(2 * size, 12), max(steps // 8, 1))
        phase: Phase
        if self.c is None and isinstance(self.recursion, Stable):
            period = self.refresh or max(period, 2 * SHORTEST_BLOCK)
            phase = AdaptiveNewton(
                **shared,
                recursion=self.recursion,
                period=period,
                doublings=0 if self.refresh else 2,
            )
        else:
            always = self.refresh == 1 or (self.refresh is None and self.recursion.published)
            phase = ScheduledNewton(
                **shared,
                recursion=self.recursion,
                c=_schedule(1.0 if self.c is None else self.c, 0.0, self.gamma),
                scales=scales,
                period=None if always else period,
                calibrated_c=self.c is None,
            )
        return phase if self.blocking is None else Blocked(steps, phase, self.blocking)


def plan_share(method: Method, task: Task, share: float) -> tuple[Phase, ...]:
    """The phases of a warm start on ``share`` of the user's budget or steps."""
    if task.steps is not None:
        if share * task.steps < 1:
            raise ValueError(
                f"`warm_start={share}` of `steps={task.steps}` is less than one step. "
                "Raise one of them, or leave the warm start out."
            )
        return method.plan(dataclasses.replace(task, steps=int(share * task.steps)))
    assert task.budget is not None
    budget = int(share * (task.budget + task.reserved))
    try:
        return method.plan(dataclasses.replace(task, budget=budget, reserved=0, extra=0))
    except ValueError as error:
        raise ValueError(
            f"`warm_start={share}` leaves the warm start {budget} measurements, on which it cannot "
            f"run: {error}"
        ) from error


def _schedule(gain: Gain, offset: Scalar, exponent: Scalar) -> Schedule:
    return gain if callable(gain) else PowerDecay(gain, offset, exponent)


def _check_space(task: Task) -> None:
    if task.space.integer is not None:
        raise ValueError(
            "Newton methods need continuous parameters: their probes do not lie on a grid. "
            'For `integer` use method "auto", "spsa" or "random_search".'
        )
    if task.space.projection is not None:
        raise ValueError(
            "A projected Newton step does not settle at the constrained minimum, so Newton methods "
            'take `bounds` but no `projection`. Use method "auto" or "spsa" with it.'
        )


def _check_memory(size: int, dtype: np.dtype) -> None:
    needed = _MATRIX_COPIES * size**2 * np.dtype(dtype).itemsize
    available = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if available is None and hasattr(os, "sysconf"):
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if available is not None and needed > available:
        raise ValueError(
            f"A Newton method keeps several {size:,} x {size:,} matrices, about "
            f"{needed / 2**30:,.0f} GiB, but the memory holds {available / 2**30:,.0f} GiB. Use a "
            'first-order method such as "spsa", whose memory is O(p), or train fewer parameters.'
        )


def _as_matrix(hessian: Any, size: int, dtype: np.dtype) -> Any:
    if np.shape(hessian) not in ((), (size,), (size, size)):
        raise ValueError(
            f"`initial_hessian` must be a number, the {size} entries of a diagonal or a "
            f"{size} x {size} matrix over the flat parameters, but has shape {np.shape(hessian)}."
        )
    return (hessian if np.ndim(hessian) == 2 else hessian * np.eye(size, dtype=dtype)).astype(dtype)
