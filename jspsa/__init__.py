"""Optimize noisy functions that have no usable gradient: SPSA, RDSA and their relatives, in JAX."""

import importlib
from types import ModuleType

from jspsa import analysis, estimators, gains, interop, methods, perturbations, problems, transforms
from jspsa._version import __version__
from jspsa.analysis import compare
from jspsa.drivers.ask_tell import AskTell
from jspsa.drivers.kernel import Kernel, kernel
from jspsa.drivers.minimize import minimize
from jspsa.drivers.replicate import replicate
from jspsa.drivers.results import History, Result, Status, Study, load_study
from jspsa.drivers.sweep import Sweep, sweep
from jspsa.estimators.differentiate import grad, value_and_grad
from jspsa.interop.scipy import scipy_method
from jspsa.smoothing import smooth

__all__ = [
    "AskTell",
    "History",
    "Kernel",
    "Result",
    "Status",
    "Study",
    "Sweep",
    "__version__",
    "analysis",
    "compare",
    "estimators",
    "gains",
    "grad",
    "interop",
    "kernel",
    "load_study",
    "methods",
    "minimize",
    "perturbations",
    "problems",
    "replicate",
    "scipy_method",
    "smooth",
    "sweep",
    "transforms",
    "value_and_grad",
]


def __getattr__(name: str) -> ModuleType:
    if name != "applications":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module("jspsa.applications")  # On first use: the core needs none of it.
