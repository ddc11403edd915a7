"""Optimization methods. Each factory returns a ``Method``, which every driver can run."""

from collections.abc import Callable

from jspsa.methods import newton
from jspsa.methods.auto import auto
from jspsa.methods.base import Method, Phase, Task
from jspsa.methods.first_order import fdsa, rdsa, spsa
from jspsa.methods.least_squares import gauss_newton
from jspsa.methods.localized_search import random_search
from jspsa.methods.newton import newton_rdsa, newton_spsa, newton_spsa3
from jspsa.methods.sinusoids import sinusoid

__all__ = [
    "Method",
    "Phase",
    "Task",
    "auto",
    "fdsa",
    "gauss_newton",
    "newton",
    "newton_rdsa",
    "newton_spsa",
    "newton_spsa3",
    "random_search",
    "rdsa",
    "sinusoid",
    "spsa",
]

#: The methods that suit any loss.
GENERAL: dict[str, Callable[..., Method]] = {
    factory.__name__: factory
    for factory in (auto, spsa, rdsa, fdsa, random_search, newton_spsa, newton_spsa3, newton_rdsa)
}
#: What ``method="name"`` calls.
FACTORIES = GENERAL | {"gauss_newton": gauss_newton, "sinusoid": sinusoid}
