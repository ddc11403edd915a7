"""Test problems with known optima.

Every factory takes the dimension, and ``noise``, the scale of Gaussian noise on each measurement.
``noise_model`` says what multiplies it: 1 (``"additive"``), the noise-free loss
(``"multiplicative"``), or ``sqrt(1 + |x|^2)`` (``"state"``).
"""

from jspsa.problems.catalog import (
    FACTORIES,  # noqa: F401 (for the command line)
    ellipsoid,
    fourth_order,
    l1_norm,
    quadratic,
    rastrigin,
    rosenbrock,
    sphere,
)
from jspsa.problems.problem import Problem, Score

__all__ = [
    "Problem",
    "Score",
    "ellipsoid",
    "fourth_order",
    "l1_norm",
    "quadratic",
    "rastrigin",
    "rosenbrock",
    "sphere",
]
