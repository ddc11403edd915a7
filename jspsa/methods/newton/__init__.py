"""Stochastic Newton methods, and their exchangeable parts."""

from jspsa.methods.newton.definite import absolute, square_root
from jspsa.methods.newton.factories import newton_rdsa, newton_spsa, newton_spsa3
from jspsa.methods.newton.recursions import improved, regular, stable

__all__ = [
    "absolute",
    "improved",
    "newton_rdsa",
    "newton_spsa",
    "newton_spsa3",
    "regular",
    "square_root",
    "stable",
]
