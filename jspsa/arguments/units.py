"""Reads ``scales``, ``period`` and ``log_scale`` into the coordinates that a method searches in."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.checks import array_module, is_traced
from jspsa._core.layout import Layout
from jspsa._core.space import Space
from jspsa._core.structs import PyTree
from jspsa.constraints.coordinates import Coordinates


def read_coordinates(
    layout: Layout, start: Any, space: Space, scales: PyTree, period: PyTree, log_scale: PyTree
) -> Coordinates | None:
    """``None`` if the method is to see the parameters as they are."""
    if scales is None and period is None and (log_scale is None or log_scale is False):
        return None
    if is_traced((scales, period, log_scale)):
        raise TypeError(
            "`scales`, `period` and `log_scale` are checked before the run, so they cannot be "
            "traced. Pass Python numbers or NumPy arrays."
        )
    sizes, periods = _read_sizes(layout, "scales", scales), _read_sizes(layout, "period", period)
    is_log = layout.flags("log_scale", False if log_scale is None else log_scale)
    given = {"scales": sizes > 0, "period": periods > 0, "log_scale": is_log}
    if not any(mask.any() for mask in given.values()):
        return None
    given["integer"] = np.zeros(layout.size, bool) if space.integer is None else space.integer
    for name in ("scales", "log_scale", "integer"):
        _refuse_both(name, given[name], "period", given["period"])
    sizes = sizes + periods / (2 * np.pi)
    if space.projection is not None and (is_log.any() or np.ptp(sizes) > 0):
        raise ValueError(
            "`projection` finds the nearest point in the parameters' own units, so with "
            "`log_scale`, or unequal `scales` or `period`, the search would settle in the wrong "
            "place. Pass one size for all parameters, or use `bounds`."
        )
    _check_positive(is_log, start)
    limits = [jnp.finfo(dtype) for place, dtype in layout.by_leaf()]
    counts = [place.stop - place.start for place, _ in layout.by_leaf()]
    least = np.repeat([float(limit.tiny) for limit in limits], counts).astype(layout.dtype)
    most = np.repeat([float(limit.max) for limit in limits], counts).astype(layout.dtype)
    least = np.where(given["integer"], 1, least).astype(layout.dtype)
    return Coordinates(sizes.astype(layout.dtype), is_log, least, most)  # type: ignore[arg-type]


def with_positive_grid(space: Space, coordinates: Coordinates | None, dtype: Any) -> Space:
    """A whole number on a log scale is at least 1."""
    if coordinates is None or space.integer is None:
        return space
    is_count = np.asarray(space.integer & coordinates.is_log)
    if not is_count.any():
        return space
    lower = np.where(is_count, 1, -np.inf).astype(dtype)
    if space.lower is None:
        return dataclasses.replace(space, lower=lower, upper=np.full_like(lower, np.inf))  # type: ignore[arg-type]
    return dataclasses.replace(space, lower=array_module(space.lower).maximum(space.lower, lower))


def _read_sizes(layout: Layout, name: str, value: PyTree) -> np.ndarray:
    """A size for each parameter, and 0 for ``None``."""

    def each(read: Any) -> np.ndarray:
        tree = jax.tree.map(read, value, is_leaf=lambda entry: entry is None)
        return np.asarray(layout.per_parameter(name, tree))

    if any(np.asarray(entry).dtype.kind in "bcOSU" for entry in jax.tree.leaves(value)):
        raise TypeError(f"`{name}` must hold real numbers or None, but got {value!r}.")
    sizes = each(lambda entry: 1.0 if entry is None else entry)
    is_bad = ~(np.isfinite(sizes) & (sizes > 0))
    if is_bad.any():
        i = np.argmax(is_bad)
        raise ValueError(
            f"`{name}` must be positive and finite, but is {sizes[i]:g} for parameter {i}. "
            "Use None for a parameter that has none."
        )
    return each(lambda entry: 0.0 if entry is None else entry)


def _refuse_both(name: str, mask: Any, other: str, other_mask: Any) -> None:
    both = mask & np.asarray(other_mask)
    if both.any():
        raise ValueError(
            f"Parameter {np.argmax(both)} has both `{name}` and `{other}`, which each set the size "
            "of its steps. Pass None or False for it in one of them."
        )


def _check_positive(is_log: np.ndarray, start: Any) -> None:
    if start is None or is_traced(start):
        return
    is_bad = is_log & (np.asarray(start) <= 0)
    if is_bad.any():
        where = tuple(np.argwhere(is_bad)[0])
        raise ValueError(
            f"`log_scale` needs a positive start, but parameter {where[-1]} is {start[where]:g}. "
            "Start it above zero, or pass False for it."
        )
