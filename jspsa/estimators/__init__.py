"""Gradient and Hessian estimators: pure functions of a key, in two halves."""

from jspsa.estimators.gradient import GradientEstimator, fdsa, rdsa, spsa

__all__ = ["GradientEstimator", "fdsa", "rdsa", "spsa"]
