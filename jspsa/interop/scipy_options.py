"""Turns the ``options`` of ``scipy.optimize.minimize`` into arguments of ``jspsa.minimize``."""

import inspect
from typing import Any

import numpy as np

from jspsa._core.checks import check_choice, check_count
from jspsa.arguments.compiled_or_host import prepare
from jspsa.drivers.minimize import minimize
from jspsa.run.options import Options

_SCIPY_NAMES = {
    "maxfev": "budget",
    "maxfun": "budget",
    "maxiter": "steps",
    "disp": "progress",
    "xtol": "tol",
    "xatol": "tol",
}
_DEFAULT_BUDGET_PER_PARAMETER = 200


def renamed(options: dict[str, Any]) -> dict[str, Any]:
    """With jspsa's names. ``None`` and an infinite limit count as left out, as in SciPy."""
    known = [name for name in inspect.signature(minimize).parameters if name not in ("fun", "x0")]
    found, spellings = dict[str, Any](), dict[str, str]()
    for spelling, value in options.items():
        check_choice("option", spelling, [*known, *_SCIPY_NAMES])
        name = _SCIPY_NAMES.get(spelling, spelling)
        if name in ("budget", "steps") and isinstance(value, float | np.floating):
            value = None if value == np.inf else int(value) if value.is_integer() else value
        if value is None:
            continue
        # SciPy adds its own argument `tol`, which an option overrides.
        if name == "tol" and "tol" in found:
            value = found["tol"] if spelling == "tol" else value
        elif spellings.setdefault(name, spelling) != spelling:
            raise ValueError(f"`{spellings[name]}` and `{spelling}` are one option. Pass one.")
        found[name] = value
    return found


def with_one_limit(x0: Any, options: dict[str, Any]) -> tuple[dict[str, Any], int | None]:
    """The options with the limit that comes first, and any iterations to stop at besides."""
    if "steps" not in options:
        return {"budget": _DEFAULT_BUDGET_PER_PARAMETER * np.size(x0)} | options, None
    if "budget" not in options:
        return options, None
    by_steps, by_budget = options | {"budget": None}, options | {"steps": None}
    if _measurements(x0, by_steps) <= check_count("budget", options["budget"]):
        return by_steps, None
    # On a small budget a method may plan smaller iterations, and so more of them.
    return by_budget, options["steps"]


def _measurements(x0: Any, options: dict[str, Any]) -> int:
    """The most that a run would make."""
    return prepare(None, x0, Options.among(options)).plan.most_measurements(
        has_target="target" in options
    )
