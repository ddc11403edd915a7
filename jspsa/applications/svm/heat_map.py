"""A classifier's weights, drawn where their units lie on the electrode array."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jspsa._core.extras import require

# An electrode is drawn as a square of this many units a side.
_SIDE = 2


def plot_weights(
    weights: ArrayLike, layout: ArrayLike, electrodes: ArrayLike, *, ax: Any = None
) -> Any:
    """Draw a heat map of ``weights`` on the electrode array, and return the Matplotlib axes.

    Each electrode is a square with a quarter for each of up to four units, filled in reading
    order. A zero weight is near white, and a quarter with no unit is grey.

    Args:
        weights: One weight a unit, such as a row of ``SparseSVC.coef_``.
        layout: A grid of the electrodes' numbers or names, as they lie on the array. None, NaN,
            an empty string or a negative number marks a place with no electrode.
        electrodes: For each unit, the electrode that recorded it.
        ax: The axes to draw on. By default those of a new figure.
    """
    image, places = _arrange(weights, layout, electrodes)
    pyplot = require("matplotlib.pyplot", "plot")
    if ax is None:
        ax = pyplot.subplots(layout="constrained")[1]
    rows, columns = np.array(image.shape) // _SIDE
    limit = np.nanmax(np.abs(image)) or 1
    colors = pyplot.get_cmap("RdBu_r").with_extremes(bad="0.8")
    drawn = ax.imshow(image, cmap=colors, vmin=-limit, vmax=limit, extent=(0, columns, rows, 0))
    ax.hlines(range(1, rows), 0, columns, color="0.3", linewidth=0.8)
    ax.vlines(range(1, columns), 0, rows, color="0.3", linewidth=0.8)
    backing = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5}
    style = {"ha": "center", "va": "center", "fontsize": 6, "bbox": backing, "parse_math": False}
    for name, (row, column) in places.items():
        ax.text(column + 0.5, row + 0.5, name, **style)
    ax.set(xticks=[], yticks=[])
    ax.figure.colorbar(drawn, ax=ax, label="weight")
    return ax


def _arrange(
    weights: ArrayLike, layout: ArrayLike, electrodes: ArrayLike
) -> tuple[np.ndarray, dict[str, tuple[int, ...]]]:
    """The picture, NaN where there is no unit, and each electrode's row and column."""
    weights = np.asarray(weights, float)
    weights = weights[0] if weights.ndim == 2 and len(weights) == 1 else weights
    layout, electrodes = np.asarray(layout, object), np.asarray(electrodes, object)
    if weights.ndim != 1 or weights.shape != electrodes.shape or not weights.size:
        raise ValueError(
            f"`weights` and `electrodes` must each hold one entry a unit, but have the shapes "
            f"{weights.shape} and {electrodes.shape}. Of several classes, pass one row of `coef_`."
        )
    if not np.isfinite(weights).all():
        raise ValueError("`weights` must be finite, but holds NaN or infinity.")
    if layout.ndim != 2:
        raise ValueError(
            f"`layout` must be a grid with rows of equal length, but has the shape {layout.shape}."
        )
    places: dict[str, tuple[int, ...]] = {}
    for place, entry in np.ndenumerate(layout):
        name = _name(entry)
        if name in places:
            raise ValueError(
                f"Electrode {name} stands twice in `layout`. Mark empty places with None or -1."
            )
        if name:
            places[name] = place
    image = np.full(_SIDE * np.array(layout.shape), np.nan)
    filled: Counter[str] = Counter()
    for unit, name in enumerate(map(_name, electrodes)):
        if name not in places:
            raise ValueError(f"Unit {unit} is on electrode {electrodes[unit]}, not in `layout`.")
        if filled[name] == _SIDE**2:
            raise ValueError(f"Electrode {name} has more than four units, the most that fit.")
        corner = _SIDE * np.array(places[name])
        image[tuple(corner + divmod(filled[name], _SIDE))] = weights[unit]
        filled[name] += 1
    return image, places


def _name(entry: Any) -> str:
    """An electrode's name, the same for 7, 7.0 and " 7"; empty where there is no electrode."""
    try:
        number = float(entry)
    except (TypeError, ValueError):
        return "" if entry is None else str(entry).strip()
    return f"{number:.15g}" if number >= 0 else ""
