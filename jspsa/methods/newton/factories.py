"""The Newton methods: one iteration, three Hessian estimators."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jspsa._core.checks import (
    as_float,
    check_count,
    check_fraction,
    check_non_negative,
    check_positive,
    is_traced,
)
from jspsa._core.structs import PyTree, Scalar
from jspsa.estimators.hessian import HessianEstimator, hessian_rdsa, hessian_spsa, hessian_spsa3
from jspsa.gains import ALPHA, GAMMA, Gain, checked_gain
from jspsa.methods import first_order
from jspsa.methods.base import Method
from jspsa.methods.newton.definite import DefiniteMap, as_map
from jspsa.methods.newton.method import SHORTEST_BLOCK, Newton
from jspsa.methods.newton.recursions import Recursion, as_recursion
from jspsa.perturbations import Perturbation


def newton_spsa(
    *,
    recursion: Recursion | str = "stable",
    positive_definite: DefiniteMap | str | Callable[[jax.Array], jax.Array] | None = None,
    a: Gain | None = None,
    A: Scalar | None = None,
    alpha: Scalar | None = None,
    c: Gain | None = None,
    gamma: Scalar | None = None,
    scales: PyTree = None,
    initial_hessian: Any = None,
    max_step: Scalar | None = None,
    blocking: bool | Scalar = False,
    refresh: int | None = None,
    warm_start: float = 0.0,
    warm_start_method: Method | None = None,
) -> Method:
    """Second-order SPSA: Newton steps from four measurements each, and an estimate of the Hessian.

    ``x <- project(x - a_k P(H)^-1 g)``, where ``H`` is a running estimate from
    :func:`jspsa.estimators.hessian_spsa` and ``P`` makes it positive definite. With no arguments
    the probes take the shape of ``H``, and their size and the step's adapt, so nothing is tuned.
    ``result.hessian`` is ``H``, over the flat parameters. Time and memory are ``O(p^2)``.

    Args:
        recursion: How ``H`` is updated: ``"stable"``, or the published ``"regular"`` and
            ``"improved"``. :mod:`jspsa.methods.newton` has functions of these names, with options.
        positive_definite: ``P``: ``"absolute"`` (the default with ``"stable"``), ``"square_root"``
            (the published one), or a JAX function from a symmetric matrix to a definite one.
        a: The step gain in ``a_k = a / (k + 1 + A)^alpha``, or a schedule. Default: automatic.
        A: Delays the decay of ``a``. Default 0.
        alpha: The rate of decay of ``a``. Default 0.602.
        c: The probe gain in ``c_k = c / (k + 1)^gamma``, or a schedule. The probes then keep to
            the axes' scales, as published. Default: adapted, or with a published recursion
            calibrated.
        gamma: The rate of decay of ``c``. Default 0.101.
        scales: Each parameter's unit, which multiplies ``c``: a number or a pytree like ``x0``.
            Default: calibrated if ``c`` is left out, else 1.
        initial_hessian: A number (times ``I``), a diagonal or a matrix, over the flat parameters.
            Default: calibrated, or ``I`` in the units of ``scales`` if ``a`` and ``c`` are given.
        max_step: The longest Newton step, as a Euclidean length in the units of ``x``.
        blocking: Take back a step that raises the loss: at all (``True``), or by more than this
            number. It costs two more measurements a step.
        refresh: The iterations between factorizations of ``H``. Default: 1 with a published
            recursion, else about ``2p``, and up to four times that late in a run.
        warm_start: The share of the budget, or of the steps, for a first-order method to begin.
        warm_start_method: That method. Default: :func:`spsa` with calibrated gains.

    >>> newton_spsa(recursion="improved", a=1.0, c=3.8, warm_start=0.2).name
    'newton_spsa'
    """
    return assemble("newton_spsa", hessian_spsa(), **locals())


def newton_spsa3(
    *,
    recursion: Recursion | str = "stable",
    positive_definite: DefiniteMap | str | Callable[[jax.Array], jax.Array] | None = None,
    a: Gain | None = None,
    A: Scalar | None = None,
    alpha: Scalar | None = None,
    c: Gain | None = None,
    gamma: Scalar | None = None,
    scales: PyTree = None,
    initial_hessian: Any = None,
    max_step: Scalar | None = None,
    blocking: bool | Scalar = False,
    refresh: int | None = None,
    warm_start: float = 0.0,
    warm_start_method: Method | None = None,
) -> Method:
    """Second-order SPSA from three measurements a step: :func:`jspsa.estimators.hessian_spsa3`.

    The options are those of :func:`newton_spsa`.
    """
    return assemble("newton_spsa3", hessian_spsa3(), **locals())


def newton_rdsa(
    *,
    perturbation: Perturbation | str = "uniform",
    recursion: Recursion | str = "stable",
    positive_definite: DefiniteMap | str | Callable[[jax.Array], jax.Array] | None = None,
    a: Gain | None = None,
    A: Scalar | None = None,
    alpha: Scalar | None = None,
    c: Gain | None = None,
    gamma: Scalar | None = None,
    scales: PyTree = None,
    initial_hessian: Any = None,
    max_step: Scalar | None = None,
    blocking: bool | Scalar = False,
    refresh: int | None = None,
    warm_start: float = 0.0,
    warm_start_method: Method | None = None,
) -> Method:
    """Second-order RDSA, from three measurements a step: :func:`jspsa.estimators.hessian_rdsa`.

    ``perturbation`` is the law of the directions: any but Rademacher whose fourth moment is known.
    The other options are those of :func:`newton_spsa`.
    """
    options = {name: value for name, value in locals().items() if name != "perturbation"}
    return assemble("newton_rdsa", hessian_rdsa(perturbation=perturbation), **options)


def assemble(
    name: str,
    estimator: HessianEstimator,
    *,
    recursion: Recursion | str = "stable",
    positive_definite: DefiniteMap | str | Callable[[jax.Array], jax.Array] | None = None,
    a: Gain | None = None,
    A: Scalar | None = None,
    alpha: Scalar | None = None,
    c: Gain | None = None,
    gamma: Scalar | None = None,
    scales: PyTree = None,
    initial_hessian: Any = None,
    max_step: Scalar | None = None,
    blocking: bool | Scalar = False,
    refresh: int | None = None,
    warm_start: float = 0.0,
    warm_start_method: Method | None = None,
) -> Newton:
    rule = as_recursion(recursion)
    if positive_definite is None:
        positive_definite = "square_root" if rule.published else "absolute"
    adaptive = c is None and not rule.published
    if a is None and (A is not None or alpha is not None):
        raise ValueError("`A` and `alpha` shape the decay of `a`. Pass `a` too, or leave them out.")
    if adaptive and gamma is not None:
        raise ValueError("Without `c` the probes adapt, so `gamma` has no effect. Pass `c` too.")
    if max_step is not None:
        check_positive("max_step", max_step)
    if isinstance(blocking, bool | np.bool_):
        tolerance = 0.0 if blocking else None
    else:
        check_non_negative("blocking", blocking)
        tolerance = as_float(blocking)
    if refresh is not None:
        refresh = check_count("refresh", refresh, minimum=SHORTEST_BLOCK if adaptive else 1)
    check_fraction("warm_start", warm_start)
    if warm_start_method is None:
        warm_start_method = first_order.spsa(scales=scales) if warm_start else None
    elif not isinstance(warm_start_method, Method):
        raise TypeError(f"`warm_start_method` must be like spsa(), not {warm_start_method!r}.")
    elif not warm_start:
        raise ValueError("`warm_start_method` needs a share of the run, such as `warm_start=0.2`.")
    return Newton(
        name=name,
        estimator=estimator,
        recursion=rule,
        positive_definite=as_map(positive_definite),
        a=checked_gain("a", a, A=A, alpha=alpha),
        A=0.0 if A is None else as_float(A),
        alpha=ALPHA if alpha is None else as_float(alpha),
        c=checked_gain("c", c, gamma=gamma),
        gamma=GAMMA if gamma is None else as_float(gamma),
        scales=scales,
        initial_hessian=_checked_hessian(initial_hessian),
        max_step=None if max_step is None else as_float(max_step),
        blocking=tolerance,
        refresh=refresh,
        warm_start=float(warm_start),
        warm_start_method=warm_start_method,
    )


def _checked_hessian(hessian: Any) -> Any:
    if hessian is None or isinstance(hessian, jax.core.Tracer):
        return hessian
    if is_traced(hessian) or np.asarray(hessian).dtype.kind not in "iuf":
        raise TypeError(f"`initial_hessian` must be a number or an array, but got {hessian!r}.")
    matrix = np.asarray(hessian, float)
    if not np.isfinite(matrix).all() or not matrix.any():
        raise ValueError("`initial_hessian` must be finite and not all zero.")
    if matrix.ndim == 2 and matrix.shape == matrix.T.shape:
        if np.abs(matrix - matrix.T).max() > 1e-4 * np.abs(matrix).max():
            raise ValueError("`initial_hessian` must be symmetric. Pass (H + H.T) / 2.")
        return (matrix + matrix.T) / 2
    return matrix if matrix.ndim else float(matrix)
