"""jspsa as a ``method`` of ``scipy.optimize.minimize``."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from jspsa._core.layout import read_start
from jspsa._core.signatures import signature_of
from jspsa.arguments.feasible import read_bounds
from jspsa.drivers.minimize import minimize
from jspsa.interop.scipy_options import renamed, with_one_limit
from jspsa.results.result import Result
from jspsa.results.status import Status

# SciPy's own ending for a callback that raises StopIteration.
_STOPPED = {"success": False, "status": 99, "message": "`callback` raised `StopIteration`."}


def scipy_method(
    fun: Callable[..., Any],
    x0: np.ndarray,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> Any:
    """Pass this as ``method=`` to ``scipy.optimize.minimize``.

    ``options`` takes the keyword arguments of :func:`jspsa.minimize`, and SciPy's names for them:
    ``maxfev`` or ``maxfun``, ``maxiter``, ``xtol`` or ``xatol``, and ``disp``. Of two limits the
    first to be reached ends the run. With none, the budget is 200 measurements a parameter, as for
    Nelder-Mead. A start outside ``bounds`` is moved onto them, but it must meet the
    ``constraints``. A callback's ``intermediate_result.fun`` is the mean of the last iteration's
    measurements.

    >>> import jspsa, scipy.optimize
    >>> options = {"maxfev": 200, "method": jspsa.methods.spsa(a=0.3, c=0.1)}
    >>> loss = lambda x: float(x @ x)
    >>> scipy.optimize.minimize(loss, [1, 1], method=jspsa.scipy_method, options=options).nfev
    200
    """
    from scipy import optimize  # Slow to import, and the caller already has.

    for name, value in {"jac": jac, "hess": hess, "hessp": hessp}.items():
        if value is not None:
            raise ValueError(f"jspsa uses the objective's values alone, so leave `{name}` out.")
    if bounds is not None and not isinstance(bounds, optimize.Bounds):
        bounds = [tuple(pair) for pair in bounds]  # Here they are always SciPy's pairs.
    start = x0 if bounds is None else clipped(x0, bounds)
    given = renamed(options) | {"args": args, "bounds": bounds, "constraints": constraints}
    given, most_iterations = with_one_limit(start, given)
    watcher = _Watcher(callback, most_iterations)
    if callback is not None or most_iterations is not None:
        given["callback"] = watcher
    found = _converted(minimize(fun, start, **given))
    found.update(watcher.ending if found.success or watcher.ending is _STOPPED else {})
    return found


class _Watcher:
    """Calls SciPy's kind of callback, and keeps the fields of any ending that it brings about."""

    def __init__(self, callback: Callable[..., Any] | None, most_iterations: int | None) -> None:
        self._callback, self._most_iterations = callback, most_iterations
        self.wants_result, self.ending = False, dict[str, Any]()
        with contextlib.suppress(TypeError, ValueError):  # Some builtins have no signature.
            names = set() if callback is None else set(signature_of(callback).parameters)
            self.wants_result = names == {"intermediate_result"}

    def __call__(self, result: Result) -> Any:
        reply = None
        try:
            if self._callback is not None and self.wants_result:
                reply = self._callback(intermediate_result=_converted(result))
            elif self._callback is not None:
                reply = self._callback(result.x)
        except StopIteration:
            self.ending = _STOPPED
            raise
        if result.nit != self._most_iterations:
            return reply
        self.ending = {"status": int(Status.STEPS), "message": Status.STEPS.message}
        return True


def _converted(result: Result) -> Any:
    from scipy import optimize

    shared = ("x", "fun", "fun_se", "nfev", "nit", "success", "message", "skipped", "settings")
    fields = {name: getattr(result, name) for name in (*shared, "compiled", "host_reason")}
    if result.history is not None:
        fields["history"] = result.history
    if result.constraints is not None:
        fields |= {"constraints": result.constraints, "constraints_se": result.constraints_se}
    return optimize.OptimizeResult(fields, status=int(result.status))


def clipped(x0: Any, bounds: Any) -> Any:
    """The nearest start within ``bounds``. ``basinhopping`` counts on this, as it hops outside."""
    layout, start = read_start(x0)
    lower, upper = read_bounds(layout, bounds)
    return layout.like_start(layout.for_result(np.fmin(np.fmax(start, lower), upper)))
