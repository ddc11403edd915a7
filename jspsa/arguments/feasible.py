"""Reads ``bounds``, ``projection`` and ``integer`` into a feasible set on the flat vector."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.checks import array_module, is_traced
from jspsa._core.layout import Layout
from jspsa._core.space import Space
from jspsa._core.structs import PyTree
from jspsa._tracing.traces import TracedFunction


def read_space(
    layout: Layout,
    start: Any,
    bounds: Any,
    projection: Callable[[PyTree], PyTree] | None,
    integer: PyTree,
    probe_outside: bool,
    has_constraints: bool,
) -> Space:
    """The feasible set, once ``start`` (one row or several) has been checked."""
    if projection is not None and (bounds is not None or integer is not None or has_constraints):
        raise ValueError(
            "`projection` cannot be combined with `bounds`, `integer` or `constraints`: projecting "
            "onto one set and then the other can leave the first. Let the projection enforce both."
        )
    if probe_outside and bounds is None and projection is None and not has_constraints:
        raise ValueError(
            "`probe_outside=True` has no effect without `bounds`, `constraints` or `projection`."
        )
    grid = None if integer is None else _read_grid(layout, integer)
    lower = upper = None
    if bounds is not None:
        lower, upper = read_bounds(layout, bounds)
        if not is_traced((lower, upper)):
            # With constraints, a start outside is moved, as it is when it breaks one of those.
            _check_bounds(layout, lower, upper, None if has_constraints else start)
            lower, upper = _round_inwards(layout, lower, upper, grid)
        lower, upper = lower.astype(layout.dtype), upper.astype(layout.dtype)
    if layout.fixed is not None:
        lower, upper = _held_fixed(layout.fixed, start, lower, upper, projection)
    flat_projection = None if projection is None else traced_projection(projection, layout)
    return Space(_resolution(layout), lower, upper, grid, flat_projection, bool(probe_outside))


def _held_fixed(fixed: np.ndarray, start: Any, lower: Any, upper: Any, projection: Any) -> Any:
    """Bounds that are both the start where a leaf has ``requires_grad=False``."""
    if fixed.all():
        raise ValueError("Every leaf of `x0` has `requires_grad=False`. Set it to True on some.")
    if (
        projection is not None
        or start is None
        or (start != start.reshape(-1, fixed.size)[0])[..., fixed].any()
    ):
        raise ValueError(
            "A leaf of `x0` with `requires_grad=False` cannot be held fixed with a `projection`, "
            "in a kernel, or at values that differ between starts. Pass it through `args`."
        )
    held, xp = start.reshape(-1, fixed.size)[0], array_module((lower, upper))
    sides = (-np.inf, np.inf) if lower is None else (lower, upper)
    return tuple(xp.where(fixed, held, side).astype(start.dtype) for side in sides)


def _resolution(layout: Layout) -> Any:
    epsilons = [float(jnp.finfo(dtype).eps) for dtype in layout.seen_dtypes]
    if len(set(epsilons)) == 1:
        return epsilons[0]
    return layout.per_parameter("x0", layout.structure.unflatten(epsilons)).astype(layout.dtype)


def traced_projection(projection: Callable[[PyTree], PyTree], layout: Layout) -> TracedFunction:
    if not callable(projection):
        raise TypeError(f"`projection` must be a function of the parameters, not {projection!r}.")
    wide = dataclasses.replace(layout, seen_dtypes=(layout.dtype,) * len(layout.shapes))

    def project(x: jax.Array) -> jax.Array:
        leaves = jax.tree.leaves(projection(wide.for_objective(x)))
        if tuple(map(jnp.shape, leaves)) != layout.shapes:
            raise ValueError("`projection` must return a pytree with the shapes of `x0`.")
        return jnp.concatenate([jnp.ravel(leaf).astype(x.dtype) for leaf in leaves])

    try:
        x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        return TracedFunction("projection", project, x, projection)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "`projection` is compiled with the method, so write it with jax.numpy, "
            "or take one from optax.projections."
        ) from error


def _read_grid(layout: Layout, integer: PyTree) -> Any:
    grid = layout.flags("integer", integer)
    return grid if grid.any() else None


def read_bounds(layout: Layout, bounds: Any) -> tuple[Any, Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        sides = [side[0] if np.size(side) == 1 else side for side in (bounds.lb, bounds.ub)]
    elif _are_pairs(layout, bounds):
        sides = [[pair[0] for pair in bounds], [pair[1] for pair in bounds]]
    elif _has_length(bounds, 2):
        sides = list(bounds)
    else:
        raise ValueError(
            "`bounds` must be (lower, upper), scipy.optimize.Bounds, or a list with a (low, high) "
            f"pair for each of the {layout.size} parameters, but got {bounds!r}."
        )

    def read(side: PyTree, missing: float) -> Any:
        filled = jax.tree.map(
            lambda value: missing if value is None else value, side, is_leaf=lambda v: v is None
        )
        return layout.per_parameter("bounds", filled)

    return read(sides[0], -np.inf), read(sides[1], np.inf)


def _has_length(value: Any, length: int) -> bool:
    is_array = isinstance(value, np.ndarray | jax.Array) and value.ndim > 0
    return (is_array or isinstance(value, list | tuple)) and len(value) == length


def _are_pairs(layout: Layout, bounds: Any) -> bool:
    if not (layout.is_vector and _has_length(bounds, layout.size)):
        return False
    if not all(_has_length(pair, 2) for pair in bounds):
        return False
    if layout.size != 2:
        return True
    tuples = [isinstance(pair, tuple) for pair in bounds]
    if isinstance(bounds, list) and all(tuples):
        return True
    if isinstance(bounds, tuple) and not any(tuples):
        return False
    raise ValueError(
        f"With two parameters, bounds={bounds!r} is ambiguous: it could be (lower, upper), or a "
        "(low, high) pair for each parameter. Pass scipy.optimize.Bounds(lower, upper), a tuple "
        "of two arrays (lower, upper), or a list of tuples [(low, high), (low, high)]."
    )


def _check_bounds(layout: Layout, lower: np.ndarray, upper: np.ndarray, start: Any) -> None:
    if np.isnan(lower).any() or np.isnan(upper).any():
        raise ValueError("`bounds` holds NaN. Use None or infinity for a side with no bound.")
    if (lower > upper).any():
        i = np.argmax(lower > upper)
        raise ValueError(
            f"`bounds` are crossed: parameter {i} has lower bound {lower[i]:g} above upper bound "
            f"{upper[i]:g}. The order is (lower, upper)."
        )
    if start is None or is_traced(start):
        return
    # A start written as the bound itself has been rounded like this.
    outside = (start < _rounded(layout, lower)) | (start > _rounded(layout, upper))
    if outside.any():
        where = tuple(np.argwhere(outside)[0])
        i = where[-1]
        raise ValueError(
            f"`x0` lies outside `bounds`: parameter {i} is {start[where]:g}, not in "
            f"[{lower[i]:g}, {upper[i]:g}]. Move the start or widen the bounds."
        )


def _rounded(layout: Layout, bound: np.ndarray, towards: np.ndarray | None = None) -> np.ndarray:
    """``bound`` in the parameters' own dtypes: the nearest value, or the next one ``towards``."""
    pieces = []
    for place, dtype in layout.by_leaf():
        with np.errstate(over="ignore"):
            piece = bound[place].astype(dtype)
            if towards is not None:
                piece = np.nextafter(piece, towards[place].astype(dtype))
        pieces.append(piece.astype(float))
    return np.concatenate(pieces)


def _round_inwards(
    layout: Layout, lower: np.ndarray, upper: np.ndarray, grid: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds that no probe can cross by being rounded to its dtype or to the grid."""
    if grid is not None:
        lower, upper = np.where(grid, np.ceil(lower), lower), np.where(grid, np.floor(upper), upper)
        if (lower > upper).any():
            raise ValueError(
                f"Parameter {np.argmax(lower > upper)} is an integer, but its `bounds` hold none."
            )
    low, high = _rounded(layout, lower), _rounded(layout, upper)
    low = np.where(low < lower, _rounded(layout, lower, towards=upper), low)
    high = np.where(high > upper, _rounded(layout, upper, towards=lower), high)
    return low, np.maximum(low, high)
