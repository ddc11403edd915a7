"""Gradient and Hessian estimators: pure functions of a key, in two halves."""

from jspsa.estimators.gradient import GradientEstimator, fdsa, rdsa, spsa
from jspsa.estimators.hessian import (
    HessianEstimator,
    estimate_hessian,
    hessian_rdsa,
    hessian_spsa,
    hessian_spsa3,
)

__all__ = [
    "GradientEstimator",
    "HessianEstimator",
    "estimate_hessian",
    "fdsa",
    "hessian_rdsa",
    "hessian_spsa",
    "hessian_spsa3",
    "rdsa",
    "spsa",
]
