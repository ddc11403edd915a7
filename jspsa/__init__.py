"""Optimize noisy functions that have no usable gradient: SPSA, RDSA and their relatives, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jspsa import estimators, gains, methods, perturbations
from jspsa._pickled import register_released_paths as _register_released_paths
from jspsa._version import __version__
from jspsa.drivers.minimize import minimize
from jspsa.estimators.differentiate import grad, value_and_grad
from jspsa.lanes import jit_vmap
from jspsa.results.result import History, Result, Study, load_study
from jspsa.results.status import Status
from jspsa.smoothing import smooth

if TYPE_CHECKING:
    from jspsa import analysis, interop, problems, transforms
    from jspsa import applications as applications
    from jspsa.analysis import compare
    from jspsa.drivers.ask_tell import AskTell
    from jspsa.drivers.kernel import Kernel, kernel
    from jspsa.drivers.replicate import replicate
    from jspsa.drivers.sweep import sweep
    from jspsa.estimators.black_box import black_box
    from jspsa.interop.scipy import scipy_method
    from jspsa.results.grid import Sweep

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
    "black_box",
    "compare",
    "estimators",
    "gains",
    "grad",
    "interop",
    "jit_vmap",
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

_register_released_paths()

# These load on first use, since `minimize` needs none of them.
_LAZY_MODULES = ("analysis", "applications", "interop", "problems", "transforms")
_LAZY_NAMES = {
    "AskTell": "jspsa.drivers.ask_tell",
    "Kernel": "jspsa.drivers.kernel",
    "Sweep": "jspsa.results.grid",
    "black_box": "jspsa.estimators.black_box",
    "compare": "jspsa.analysis",
    "kernel": "jspsa.drivers.kernel",
    "replicate": "jspsa.drivers.replicate",
    "scipy_method": "jspsa.interop.scipy",
    "sweep": "jspsa.drivers.sweep",
}

if not TYPE_CHECKING:  # Or a type checker would accept any name.

    def __getattr__(name: str) -> Any:
        if name in _LAZY_MODULES:
            return importlib.import_module(f"jspsa.{name}")
        if name in _LAZY_NAMES:
            return getattr(importlib.import_module(_LAZY_NAMES[name]), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY_MODULES, *_LAZY_NAMES})
