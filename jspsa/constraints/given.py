"""Reads SciPy's ``constraints`` into a region on the flat vector."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jspsa._core.checks import is_traced
from jspsa._core.digests import digest
from jspsa._core.layout import Layout
from jspsa._core.space import Space
from jspsa.constraints.functions import ConstraintFunction, dense
from jspsa.constraints.lattice import lattice_of
from jspsa.constraints.region import Region

# A repair keeps two square matrices for each point.
_MOST_PARAMETERS = 500
# A start may miss a limit by this share of the terms, as another solver's answer does.
_START_SLACK = 1e-7
_DICT_LIMITS = {"eq": (0.0, 0.0), "ineq": (0.0, np.inf)}


class _Constraint(NamedTuple):
    """``lower <= values <= upper``, where ``values`` come from a matrix or a function."""

    number: int
    source: Any
    lower: np.ndarray
    upper: np.ndarray

    @property
    def is_linear(self) -> bool:
        return isinstance(self.source, np.ndarray)

    def at(self, layout: Layout, x: np.ndarray) -> np.ndarray:
        return self.source @ x if self.is_linear else self.source.at(layout, x)


@dataclasses.dataclass(frozen=True)
class KnownConstraints:
    """The user's constraints, checked, with the linear ones first."""

    parts: tuple[_Constraint, ...]

    def region(self, layout: Layout, integer: Any = None) -> Region:
        matrix, lower, upper = self.stacked(layout)
        picks = np.concatenate([np.flatnonzero(np.isfinite(side)) for side in (upper, lower)])
        signs = np.where(np.arange(picks.size) < np.isfinite(upper).sum(), 1, -1)
        resolution = np.concatenate(
            [np.full(at.stop - at.start, float(jnp.finfo(t).eps)) for at, t in layout.by_leaf()]
        )
        limits = np.where(signs > 0, upper[picks], -lower[picks])
        equalities = matrix[(lower == upper)[: len(matrix)]]
        return Region(
            matrix=matrix.astype(layout.dtype),  # type: ignore[arg-type]
            functions=tuple(p.source.linearized(layout) for p in self.parts if not p.is_linear),
            picks=picks.astype(np.int32),  # type: ignore[arg-type]
            signs=signs.astype(layout.dtype),  # type: ignore[arg-type]
            limits=limits.astype(layout.dtype),  # type: ignore[arg-type]
            is_equality=(lower == upper)[picks],
            resolution=resolution.astype(layout.dtype),  # type: ignore[arg-type]
            lattice=None if integer is None else lattice_of(equalities, integer, layout.dtype),
        )

    def broken(self, layout: Layout, x: np.ndarray, space: Space) -> str | None:
        """What ``x`` breaks, in words; ``None`` if it is feasible."""
        slack = max(_START_SLACK, 8 * float(np.max(space.resolution)))
        for part in self.parts:
            values = part.at(layout, x)
            excess = np.maximum(part.lower - values, values - part.upper)
            if (excess <= 0).all():
                continue
            rows = part.source if part.is_linear else part.source.rows(layout, x, x)[:, 1:]
            terms = np.nan_to_num(np.abs(rows), posinf=0) @ np.abs(x) + np.abs(values)
            is_broken = ~(excess <= slack * terms) | np.isinf(values) & (excess > 0)
            if is_broken.any():
                i = np.argmax(is_broken)
                return (
                    f"value {i} of constraint {part.number} is {values[i]:.9g}, not in "
                    f"[{part.lower[i]:g}, {part.upper[i]:g}]"
                )
        return None

    def fingerprint(self, layout: Layout, start: np.ndarray, space: Space) -> str:
        """The same in every process. A function is known by its values round the start."""
        x = np.atleast_2d(start)[0].astype(float)
        shares = np.sin(np.arange(1.0, 2 * x.size + 1)).reshape(2, -1)
        points = [x, *(x + (0.1 + np.abs(x)) * shares * [[0.01], [0.7]])]
        if space.lower is not None:
            points = list(np.clip(points, space.lower, space.upper))
        seen = []
        for part in self.parts:
            for point in points * (not part.is_linear):
                with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
                    seen += [f"{value:.6g}" for value in part.source.at(layout, point)]
        return digest(*self.stacked(layout), np.array(seen))

    def tables(self, layout: Layout, points: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each function's number, and a row for each point: its values, and any given slopes."""
        for part in (part for part in self.parts if not part.is_linear):
            function, has_slopes = part.source, part.source.jac is not None
            table = np.full((len(points), function.count * (1 + has_slopes * layout.size)), np.nan)
            for row, x in zip(table, points.astype(float), strict=True):
                # A function may refuse a point far from the start in any way.
                with contextlib.suppress(Exception), np.errstate(all="ignore"):
                    found = function.rows(layout, x, x) if has_slopes else function.at(layout, x)
                    row[:] = found.ravel()
            yield part.number, table

    def stacked(self, layout: Layout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The linear rows, and the limits of all the values."""
        rows = [np.zeros((0, layout.size)), *(p.source for p in self.parts if p.is_linear)]
        lower, upper = zip(*((part.lower, part.upper) for part in self.parts), strict=True)
        return np.concatenate(rows), np.concatenate(lower), np.concatenate(upper)


def read_constraints(
    given: Any, layout: Layout, example: Any, probe_outside: bool
) -> KnownConstraints | None:
    """``None`` if nothing is constrained. A function is called once, at the flat ``example``."""
    if given is None:
        return None
    listed = given if isinstance(given, list | tuple) else [given]
    if probe_outside and any(np.any(getattr(entry, "keep_feasible", False)) for entry in listed):
        raise ValueError("`keep_feasible` forbids what `probe_outside=True` allows. Drop one.")
    if is_traced(example):
        example = np.ones(layout.size)
    x = np.atleast_2d(example)[0].astype(layout.dtype)
    parts = [_read_one(number, entry, layout, x) for number, entry in enumerate(listed)]
    if not any(np.isfinite([part.lower, part.upper]).any() for part in parts):
        return None
    if layout.size > _MOST_PARAMETERS:
        raise ValueError(
            f"`constraints` take at most {_MOST_PARAMETERS} parameters, but `x0` has "
            f"{layout.size}. Use `bounds` or a `projection`."
        )
    return KnownConstraints(tuple(sorted(parts, key=lambda part: not part.is_linear)))


def _read_one(number: int, entry: Any, layout: Layout, x: np.ndarray) -> _Constraint:
    source: Any
    if isinstance(entry, Mapping) and entry.get("type") in _DICT_LIMITS:
        args, sides = tuple(entry.get("args", ())), _DICT_LIMITS[entry["type"]]
        source = ConstraintFunction.tried(entry.get("fun"), entry.get("jac"), args, layout, x)
    elif hasattr(entry, "fun") and hasattr(entry, "lb"):
        source = ConstraintFunction.tried(entry.fun, entry.jac, (), layout, x)
        sides = entry.lb, entry.ub
    elif hasattr(entry, "A") and hasattr(entry, "lb"):
        source, sides = dense(entry.A).astype(float), (entry.lb, entry.ub)
        if source.shape[1] != layout.size or not np.isfinite(source).all():
            raise ValueError(
                f"The matrix of constraint {number} must be finite, with a column for each of the "
                f"{layout.size} parameters, but is {source!r}."
            )
    else:
        raise TypeError(
            "`constraints` must be SciPy's LinearConstraint or NonlinearConstraint, a dict with "
            f'"type" ("eq" or "ineq") and "fun", or a list of them, but got {entry!r}.'
        )
    count = len(source) if isinstance(source, np.ndarray) else source.count
    if any(np.size(side) not in (1, count) for side in sides):
        raise ValueError(
            f"Constraint {number} has {count} values, but its limits are {sides[0]} and "
            f"{sides[1]}. Give one limit for all, or one for each."
        )
    lower, upper = (np.broadcast_to(np.ravel(side).astype(float), count) for side in sides)
    is_empty = ~(lower <= upper) | np.isposinf(lower) | np.isneginf(upper)
    if is_empty.any():
        i = np.argmax(is_empty)
        raise ValueError(
            f"The feasible set is empty: value {i} of constraint {number} must lie in "
            f"[{lower[i]:g}, {upper[i]:g}]. The order is (lower, upper), with infinity for none."
        )
    return _Constraint(number, source, lower, upper)
