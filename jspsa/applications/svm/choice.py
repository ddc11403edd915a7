"""Rules that choose the weight ``beta`` of the penalty from the training data."""

import functools
import warnings
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from sklearn.exceptions import ConvergenceWarning

#: Fits at one ``beta``, and returns the loss, the penalty and whether any weight is left.
Fit = Callable[[float], tuple[float, float, bool]]

_BALANCING_STEPS = 200
_RELATIVE_TOLERANCE = 1e-3
# How many powers of ten a rule may search either side of its start.
_DECADES = 10


def balancing_beta(fit: Fit, start: float, mu: float) -> float:
    """The fixed point of ``beta <- loss / (mu * penalty)`` that is reached from ``start``."""
    beta = start
    for _ in range(_BALANCING_STEPS):
        loss, penalty, has_weights = fit(beta)
        if not has_weights or beta > start * 10**_DECADES:
            raise ValueError(
                f"The balancing principle has no fixed point at `mu={mu}`: `beta` grew until no "
                "weight was left. Raise `mu`, or give `beta` as a number."
            )
        balanced = loss / (mu * penalty)
        if abs(balanced - beta) <= _RELATIVE_TOLERANCE * beta:
            return beta
        if balanced < start / 10**_DECADES:
            reason = "it falls towards 0, as it does when the classes can be separated"
            break
        beta = balanced
    else:
        reason = f"it did not settle in {_BALANCING_STEPS} steps"
    warnings.warn(
        f"The balancing principle found no `beta` at `mu={mu}`: {reason}. The fit uses "
        f"{beta:.3g}. Change `mu`, or give `beta` as a number.",
        ConvergenceWarning,
        stacklevel=2,
    )
    return beta


def morozov_beta(fit: Fit, start: float, noise_level: float) -> float:
    """The ``beta`` at which the loss, which grows with it, reaches ``noise_level``."""

    @functools.cache
    def excess(decades: float) -> float:
        return fit(start * 10**decades)[0] - noise_level

    direction = -np.sign(excess(0.0)) or 1.0
    for far in direction * np.arange(1, _DECADES + 1):
        if excess(far) * direction >= 0:
            return start * 10 ** brentq(excess, far - direction, far, xtol=_RELATIVE_TOLERANCE / 10)
    limit, fix = ("largest", "Lower") if direction > 0 else ("smallest", "Raise")
    raise ValueError(
        f"No `beta` brings the loss to `noise_level={noise_level}`: the {limit} loss found is "
        f"{excess(far) + noise_level:.4g}. {fix} `noise_level`."
    )
