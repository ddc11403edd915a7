"""jspsa as the ``optimizer`` of Qiskit's variational algorithms."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jspsa._core.checks import check_choice
from jspsa._core.extras import require
from jspsa._core.layout import read_start
from jspsa._core.notices import notify
from jspsa._core.structs import PyTree
from jspsa.arguments.feasible import read_bounds
from jspsa.drivers.minimize import minimize
from jspsa.interop.scipy import clipped
from jspsa.results.result import Result

# Qiskit supplies the first two, and its objectives can take none of the rest.
_NOT_OPTIONS = ("fun", "x0", "args", "crn", "jit")


class QiskitOptimizer:
    """Pass this as ``optimizer`` to ``VQE``, ``QAOA`` or ``SamplingVQE`` of ``qiskit_algorithms``.

    Args:
        budget: The most parameter sets to evaluate. Or pass ``steps``.
        period: That of the angles. Pass ``None`` for parameters that are not angles.
        batched: Send an iteration's circuits as one job. Pass False for an objective that takes
            one point at a time.
        **options: Other keyword arguments of :func:`jspsa.minimize`. ``bounds`` replace those of
            the ansatz.

    Attributes:
        result: jspsa's own :class:`jspsa.Result` of the latest run, with its status and history.
    """

    def __init__(
        self,
        *,
        budget: int | None = None,
        period: PyTree = 2 * math.pi,
        batched: bool = True,
        **options: Any,
    ) -> None:
        self._result_class = require("qiskit_algorithms.optimizers").OptimizerResult
        known = [
            name for name in inspect.signature(minimize).parameters if name not in _NOT_OPTIONS
        ]
        for name in options:
            check_choice("option", name, known)
        if (budget is None) == (options.get("steps") is None):
            raise ValueError("Pass exactly one of `budget` and `steps` to QiskitOptimizer.")
        self._options: dict[str, Any] = dict(options, budget=budget, period=period, batched=batched)
        self.result: Result | None = None

    def minimize(
        self, fun: Callable[[Any], Any], x0: Any, jac: Any = None, bounds: Any = None
    ) -> Any:
        """Minimize ``fun`` from ``x0``, and return Qiskit's ``OptimizerResult``.

        Like Qiskit's SPSA it ignores ``jac``, which ``VQC`` and ``VQR`` always pass.
        """
        options, start = dict(self._options), np.asarray(x0, float)
        if options.get("bounds") is None and bounds is not None:
            options["bounds"] = _binding_bounds(start, bounds, options["period"])
            if options["bounds"] is not None:
                start = clipped(start, options["bounds"])
        # Qiskit returns a bare number for a batch of one.
        objective = (lambda points: np.atleast_1d(fun(points))) if options["batched"] else fun
        self.result = result = minimize(objective, start, jit=False, **options)
        if not result.success:  # Qiskit's result has no place for this.
            notify(f"jspsa's run was no success. {result.message}")
        converted = self._result_class()
        for name in ("x", "fun", "nfev", "nit"):
            setattr(converted, name, getattr(result, name))
        return converted

    __call__ = minimize


def _binding_bounds(start: np.ndarray, bounds: Any, period: PyTree) -> Any:
    """The ansatz's bounds, less those a whole period wide, which would only trap the search."""
    layout, _ = read_start(start)
    lower, upper = read_bounds(layout, [tuple(pair) for pair in bounds])
    periods = layout.per_parameter("period", np.array(period, float))  # None becomes NaN.
    is_free = np.isfinite(upper - lower) & (upper - lower >= periods)
    lower, upper = np.where(is_free, -np.inf, lower), np.where(is_free, np.inf, upper)
    return (lower, upper) if np.isfinite([lower, upper]).any() else None
