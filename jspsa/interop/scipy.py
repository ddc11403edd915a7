"""jspsa as a ``method`` of ``scipy.optimize.minimize``."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from jspsa._core.checks import check_choice
from jspsa._core.layout import read_start
from jspsa.arguments.feasible import read_bounds
from jspsa.drivers.minimize import WithLatestMean, minimize
from jspsa.results.result import Result

_SCIPY_NAMES = {"maxfev": "budget", "maxiter": "steps", "disp": "progress"}
_DEFAULT_BUDGET_PER_PARAMETER = 200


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

    ``options`` takes the keyword arguments of :func:`jspsa.minimize`, and SciPy's ``maxfev``,
    ``maxiter`` and ``disp`` for ``budget``, ``steps`` and ``progress``. With no limit, the budget
    is 200 measurements a parameter, as for Nelder-Mead. A start outside ``bounds`` is moved onto
    them, but it must meet the ``constraints``. A callback's ``intermediate_result.fun`` is the mean
    of the last iteration's measurements.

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
    known = [name for name in inspect.signature(minimize).parameters if name not in ("fun", "x0")]
    for name in list(options):
        check_choice("option", name, [*known, *_SCIPY_NAMES])
        if name in _SCIPY_NAMES:
            if _SCIPY_NAMES[name] in options:
                raise ValueError(f"`{name}` and `{_SCIPY_NAMES[name]}` are one option. Pass one.")
            options[_SCIPY_NAMES[name]] = options.pop(name)
    if "budget" not in options and "steps" not in options:
        options["budget"] = _DEFAULT_BUDGET_PER_PARAMETER * np.size(x0)
    if bounds is not None and not isinstance(bounds, optimize.Bounds):
        bounds = [tuple(pair) for pair in bounds]  # Here they are always SciPy's pairs.

    def convert(result: Result) -> Any:
        shared = ("x", "fun", "fun_se", "nfev", "nit", "success", "message", "skipped", "settings")
        fields = {name: getattr(result, name) for name in (*shared, "compiled", "host_reason")}
        if result.history is not None:
            fields["history"] = result.history
        if result.constraints is not None:
            fields |= {"constraints": result.constraints, "constraints_se": result.constraints_se}
        return optimize.OptimizeResult(fields, status=int(result.status))

    def with_result(result: Result) -> Any:
        assert callback is not None
        return callback(intermediate_result=convert(result))

    def with_point(result: Result) -> Any:
        assert callback is not None
        return callback(result.x)

    watcher: Callable[[Result], Any] | None = None
    if callback is not None:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
        watcher = WithLatestMean(with_result) if wants_result else with_point
    start = x0 if bounds is None else clipped(x0, bounds)
    options |= {"args": args, "bounds": bounds, "constraints": constraints}
    return convert(minimize(fun, start, callback=watcher, **options))


def clipped(x0: Any, bounds: Any) -> Any:
    """The nearest start within ``bounds``. ``basinhopping`` counts on this, as it hops outside."""
    layout, start = read_start(x0)
    lower, upper = read_bounds(layout, bounds)
    return layout.like_start(layout.for_result(np.fmin(np.fmax(start, lower), upper)))
