"""The course of one run."""

import math
from typing import Any

import jax
import numpy as np

from jspsa._core.extras import require
from jspsa._core.layout import parameter_names
from jspsa.analysis.drawing import suits_log_scale
from jspsa.results.escaping import for_matplotlib
from jspsa.results.result import Result

_MOST_PANELS, _COLUMNS = 24, 4
_PANEL_INCHES = (2.9, 2.1)


def plot_run(result: Result, *, figure: Any = None) -> Any:
    """A panel for the loss as it was measured, and one for each parameter. Returns the figure.

    A parameter's curve follows the centre of the probes, and a dot marks the answer. Only the 24
    first parameters are shown. A compiled run needs ``history``, since it keeps nothing else.

    Args:
        result: From ``minimize`` or ``AskTell``.
        figure: An empty Matplotlib figure to draw on, in place of a new one.
    """
    rows = np.array(getattr(result, "course", ()))
    if not len(rows):
        raise ValueError(
            "This result holds no iterations to plot. It must come from `minimize` or `AskTell`; "
            "and if the objective is compiled, pass `history=100` too."
        )
    answer = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result.x)])
    panels = list(zip(parameter_names(result.x), rows.T[2:], answer, strict=False))[:_MOST_PANELS]
    has_loss = np.isfinite(rows[:, 1]).any()  # A paired run has none.
    panels = [("loss", rows[:, 1], result.fun)] * bool(has_loss) + panels
    columns = min(len(panels), _COLUMNS)
    lines = math.ceil(len(panels) / columns)
    figure = figure or require("matplotlib.pyplot", "plot").figure()
    figure.set_size_inches(columns * _PANEL_INCHES[0], lines * _PANEL_INCHES[1])
    figure.set_layout_engine("constrained")
    for place, (name, curve, last) in enumerate(panels):
        ax = figure.add_subplot(lines, columns, place + 1)
        ax.plot(rows[:, 0], curve, linewidth=1)
        ax.plot(result.nfev, last, "o", color="black", markersize=4)
        ax.set_title(for_matplotlib(name), fontsize="medium")
        if place + columns >= len(panels):
            ax.set_xlabel("measurements")
        if has_loss and not place and suits_log_scale(np.append(curve, last)):
            ax.set_yscale("log")
    return figure
