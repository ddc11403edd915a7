"""Two uses of non-smooth optimization: min-max classes of heartbeats, and neural decoding.

The package imports without any extra. Reading ECG records needs ``ecg``, the classifiers ``svm``
and the figures ``plot``.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jspsa._core.extras import require
from jspsa.applications.classes import Classes, minimax_classes
from jspsa.applications.ecg.beats import Beats, cut_beats
from jspsa.applications.ecg.output import plot_classes, write_beats_csv
from jspsa.applications.ecg.records import read_beats
from jspsa.applications.minimax import Ball, minimax_center
from jspsa.applications.svm.force import interval_force, summed_force
from jspsa.applications.svm.heat_map import plot_weights
from jspsa.applications.svm.objective import svm_objective

if TYPE_CHECKING:
    from jspsa.applications.svm.classifiers import ProximalSVC, SparseSVC
    from jspsa.applications.svm.tuning import tune_svm

__all__ = [
    "Ball",
    "Beats",
    "Classes",
    "ProximalSVC",
    "SparseSVC",
    "cut_beats",
    "interval_force",
    "minimax_center",
    "minimax_classes",
    "plot_classes",
    "plot_weights",
    "read_beats",
    "summed_force",
    "svm_objective",
    "tune_svm",
    "write_beats_csv",
]

_NEED_SCIKIT_LEARN = {
    "ProximalSVC": "classifiers",
    "SparseSVC": "classifiers",
    "tune_svm": "tuning",
}


def __getattr__(name: str) -> Any:
    if name not in _NEED_SCIKIT_LEARN:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require("sklearn", "svm")
    return getattr(importlib.import_module(f"{__name__}.svm.{_NEED_SCIKIT_LEARN[name]}"), name)
