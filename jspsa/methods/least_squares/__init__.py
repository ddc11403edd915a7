"""Gauss-Newton steps on a Jacobian that is learned from simultaneous perturbations."""

import math
from typing import Any

import numpy as np

from jspsa._core.checks import as_float, check_number, is_traced
from jspsa._core.structs import Scalar, struct
from jspsa.methods.base import Method, Phase, Task
from jspsa.methods.least_squares.fit import Fit
from jspsa.methods.least_squares.opening import Opening, check_size

_MOST_PAIRS = 10
# An iteration's pairs are at most the budget over this, so that a run has a dozen iterations.
_MEASUREMENTS_PER_PAIR = 25


@struct
class GaussNewton(Method):
    """See :func:`gauss_newton`."""

    pattern: Any
    pull: Scalar | None

    name = "gauss_newton"

    def plan(self, task: Task) -> tuple[Phase, ...]:
        count = task.residuals if self.pattern is None else len(self.pattern)
        if self.pattern is not None and self.pattern.shape[1] != task.size:
            raise ValueError(
                f"`pattern` needs a row for each residual and a column for each of the {task.size} "
                f"parameters, but has shape {self.pattern.shape}."
            )
        check_size(count, task.size)
        opening = Opening(1, task.space, task.residuals, None if self.pattern is None else count)
        pairs = min(math.ceil(task.size / 2), _MOST_PAIRS)
        if task.budget is not None:
            pairs = max(min(pairs, task.budget // _MEASUREMENTS_PER_PAIR), 1)
        steps = task.steps_left(2 * pairs + 2, after=(opening,))
        return opening, Fit(steps, task.space, self.pattern, self.pull, pairs, task.crn)


def gauss_newton(pattern: Any = None, pull: Scalar | None = None) -> Method:
    """Least squares for an objective with ``residuals=True``. It has nothing to tune.

    Each iteration measures a few pairs of probes, in which all the parameters move at once, and
    corrects its Jacobian by what they show. It then takes a damped Gauss-Newton step within a trust
    region, and the next measurements judge that step.

    Args:
        pattern: A dense or SciPy-sparse matrix. ``pattern[i, j]`` is not zero if parameter ``j``
            can move residual ``i``. Far fewer measurements then find the Jacobian.
        pull: What the residuals do not fix goes this share of the way back to the start in an
            iteration. It fades over the second half of the run. Default: 0.3 with a pattern or
            with fewer residuals than parameters, and else 0.

    >>> import numpy as np, jspsa
    >>> misfit = lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
    >>> jspsa.minimize(misfit, [-1.2, 1], residuals=True, budget=200).x.round(3)
    array([1., 1.])
    """
    if pull is not None:
        check_number("pull", pull, lambda number: 0 <= number <= 1, "in [0, 1]")
        pull = as_float(pull)
    return GaussNewton(None if pattern is None else _read_pattern(pattern), pull)


def _read_pattern(pattern: Any) -> Any:
    if np.ndim(pattern) != 2 and getattr(pattern, "ndim", None) != 2:
        raise ValueError(
            "`pattern` must be a matrix, with a row for each residual and a column for each "
            f"parameter, but has shape {np.shape(pattern)}."
        )
    check_size(*np.shape(pattern))
    if hasattr(pattern, "toarray"):
        return (pattern != 0).toarray()
    if not is_traced(pattern) and np.asarray(pattern).dtype.kind not in "biuf":
        raise TypeError("`pattern` must hold bools or real numbers.")
    return (pattern if is_traced(pattern) else np.asarray(pattern)) != 0
