"""What the plots share: axes, a look for each method, scales and legends."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jspsa._core.extras import require
from jspsa.analysis.comparison import Comparison, Entry
from jspsa.results.escaping import for_matplotlib

_LINE_STYLES = ("-", "--", ":", "-.")
# Below this ratio of largest to smallest, a log axis has no ticks to read.
_LOG_RANGE = 10
_LEGEND_STYLE = {
    "loc": "lower left",
    "bbox_to_anchor": (0, 1),
    "frameon": False,
    "fontsize": "small",
    "borderaxespad": 0,
    "columnspacing": 1,
}
_POINTS_PER_INCH = 72


def axes(ax: Any) -> Any:
    """The caller's axes, or those of a new figure."""
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def look(comparison: Comparison, method: str) -> dict[str, Any]:
    """A method's colour and line, the same in every plot of the comparison."""
    cycle = require("matplotlib", "plot").rcParams["axes.prop_cycle"]
    colors = cycle.by_key().get("color", ["black"])
    turn, place = divmod(comparison.methods.index(method), len(colors))
    return {"color": colors[place], "linestyle": _LINE_STYLES[turn % len(_LINE_STYLES)]}


def caption(method: str, entries: Sequence[Entry]) -> str:
    """A method's label, with its failures if it has any."""
    failures = sum(entry.score.failures for entry in entries)
    total = sum(len(entry.study) for entry in entries)
    return for_matplotlib(method) + (f" ({failures} of {total} failed)" if failures else "")


def suits_log_scale(values: Any) -> bool:
    """Whether the values are non-negative and span a wide range."""
    values = np.asarray(values, float)
    positive = values[np.isfinite(values) & (values > 0)]
    wide = positive.size > 0 and positive.max() / _LOG_RANGE > positive.min()
    return bool(wide and not (values < 0).any())


def finish(ax: Any, comparison: Comparison, problem: str | None, legend: bool = True) -> Any:
    """Add the legend, and the problem's name above it if there are several."""
    height = legend_above(ax) if legend else 0
    if problem is not None and len(comparison.problems) > 1:
        gap = require("matplotlib", "plot").rcParams["axes.titlepad"]
        ax.set_title(for_matplotlib(problem), pad=gap + height)
    return ax


def legend_above(ax: Any) -> float:
    """Put the legend above the axes, in as many columns as fit. Returns its height in points."""
    labels = ax.get_legend_handles_labels()[1]
    for columns in range(max(len(labels), 1), 0, -1):
        box = ax.legend(ncols=columns, **_LEGEND_STYLE).get_window_extent()
        if box.width <= ax.bbox.width:
            break
    return box.height * _POINTS_PER_INCH / ax.figure.dpi
