"""The polynomials behind normal draws in float32, for JAX's arrays or NumPy's."""

from collections.abc import Sequence
from typing import Any

import numpy as np

# From Giles, "Approximating the erfinv function". XLA uses them too, so normal draws stay the same.
ERF_INV_CENTRE = (
    *(2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087),
    *(-0.00125372503, -0.00417768164, 0.246640727, 1.50140941),
)
ERF_INV_TAIL = (
    *(-0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773),
    *(-0.0076224613, 0.00943887047, 1.00167406, 2.83297682),
)


def horner(coefficients: Sequence[float], x: Any) -> Any:
    total = x * np.float32(coefficients[0]) + np.float32(coefficients[1])
    for coefficient in coefficients[2:]:
        total = total * x + np.float32(coefficient)
    return total
