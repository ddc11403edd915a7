"""Optimization methods. Each factory returns a ``Method``, which every driver can run."""

from collections.abc import Callable

from jspsa.methods.base import Method, Phase, Task
from jspsa.methods.first_order import fdsa, rdsa, spsa
from jspsa.methods.localized_search import random_search

__all__ = ["Method", "Phase", "Task", "fdsa", "random_search", "rdsa", "spsa"]

#: What ``method="name"`` calls.
FACTORIES: dict[str, Callable[..., Method]] = {
    "spsa": spsa,
    "rdsa": rdsa,
    "fdsa": fdsa,
    "random_search": random_search,
}
