"""Lets pickles of earlier releases open, although the classes that they name have moved."""

import sys

from jspsa import results, run
from jspsa.results import result, tables
from jspsa.run import flat_kernel, stepping, trend

_MOVED = {
    "jspsa.drivers.display": results,
    "jspsa.drivers.display.tables": tables,
    "jspsa.drivers.results": result,
    "jspsa.kernels": run,
    "jspsa.kernels.flat_kernel": flat_kernel,
    "jspsa.kernels.stepping": stepping,
    "jspsa.kernels.trend": trend,
}


def register_released_paths() -> None:
    sys.modules.update(_MOVED)
