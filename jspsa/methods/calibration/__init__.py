"""Measure the noise, each parameter's unit, a probe size and the curvature, before the first step.

Two surveys look round the start without leaving it: one along each axis, where the budget allows,
and one along random directions. Both split a pair of probes into an odd part, which is the slope,
and an even part, which is the curvature. Only ratios of measured differences decide anything, so
the loss's scale and offset do not matter.
"""

import jax
import jax.numpy as jnp

from jspsa._core.structs import Scalar
from jspsa.methods.base import Phase, Settings, Task
from jspsa.methods.calibration.axes import survey_axes
from jspsa.methods.calibration.check import check_against_start as check_against_start
from jspsa.methods.calibration.directions import survey_directions


def calibrate(
    task: Task, *, c: Scalar | None = None, scales: jax.Array | None = None
) -> tuple[Phase, ...]:
    """The phases that measure what a method needs to choose its gains.

    Args:
        task: The run to prepare.
        c: A probe size that the user fixed. The scales are then ones, unless they are given.
        scales: A flat vector of units that the user fixed.

    Returns:
        Phases that leave the start where it is. Together they report ``noise`` (the standard
        deviation of a measurement), ``start``, ``scales`` (each parameter's unit) and, in those
        units, ``reach`` (how far all can move at once), ``c`` (a probe size), ``slope`` (the size
        of a derivative), ``curvature`` (the Hessian's diagonal, positive) and ``stiffness`` (about
        its largest eigenvalue).
    """
    if scales is None and c is not None:
        scales = jnp.ones(task.size, task.dtype)
    return (*survey_axes(task), survey_directions(task, c, scales))


def step_size(settings: Settings, *, directions: int | None) -> jax.Array:
    """A first step size ``a`` for ``x -= a * scales**2 * g``, from the best one on a quadratic.

    Args:
        settings: What the phases of :func:`calibrate` reported.
        directions: How many SPSA estimates ``g`` averages, or None for finite differences.
    """
    others = 0 if directions is None else (1 - 1 / settings["curvature"].size) / directions
    return 1 / (settings["stiffness"] + others * settings["curvature"].sum())
