"""Moves a start that breaks the known constraints onto the feasible set, with SciPy's solvers."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from jspsa._core.checks import is_traced
from jspsa._core.layout import Layout
from jspsa._core.settings import applied, own_settings
from jspsa._core.space import Space
from jspsa.constraints.given import KnownConstraints

# A local search begins at the start, and then at so many points that lie ever further from it.
_ATTEMPTS = 24
# With nonlinear constraints, so many choices of whole numbers are tried from each of those.
_MOST_BRANCHES = 40


def feasible_start(
    constraints: KnownConstraints, layout: Layout, start: np.ndarray, space: Space
) -> np.ndarray:
    """``start``, with each row that is not feasible replaced by a point nearby that is."""
    lower, upper = -np.inf, np.inf
    if space.lower is not None and not is_traced(space):
        lower, upper = space.lower, space.upper  # type: ignore[assignment]
    box = _Box(*(np.full(layout.size, side, float) for side in (lower, upper)))
    search = _Search(constraints, layout, space, box)
    rows, places = np.unique(np.atleast_2d(start), axis=0, return_inverse=True)
    moved = np.array([search.nearest(row.astype(float)) for row in rows], start.dtype)
    return moved[places.ravel()].reshape(start.shape)


@dataclasses.dataclass(frozen=True)
class _Box:
    lower: np.ndarray
    upper: np.ndarray


@dataclasses.dataclass(frozen=True)
class _Search:
    constraints: KnownConstraints
    layout: Layout
    space: Space
    box: _Box

    @property
    def _is_whole(self) -> np.ndarray:
        grid = self.space.integer
        return np.zeros(self.layout.size, bool) if grid is None else np.asarray(grid)

    def _rounded(self, x: np.ndarray) -> np.ndarray:
        return np.clip(np.where(self._is_whole, np.round(x), x), self.box.lower, self.box.upper)

    def _broken(self, x: np.ndarray) -> str | None:
        with np.errstate(all="ignore"):
            return self.constraints.broken(self.layout, self._rounded(x), self.space)

    def nearest(self, start: np.ndarray) -> np.ndarray:
        if (broken := self._broken(start)) is None:
            return np.clip(start, self.box.lower, self.box.upper)
        with applied(own_settings(x64=True)):  # SciPy's differences are lost in float32.
            for x in self._candidates(start):
                with contextlib.suppress(ArithmeticError, ValueError):
                    if self._broken(x) is None:
                        return self._rounded(x)
        raise ValueError(
            f"`x0` breaks `constraints`: {broken}. A search from {_ATTEMPTS} points found none "
            "that meets them all, so the feasible set may be empty. Relax a constraint or "
            "`bounds`, or start from a feasible point."
        )

    def _candidates(self, start: np.ndarray) -> Iterator[np.ndarray]:
        linear = self._by_linear_program(start)
        if self._is_whole.any():
            yield linear
        generator, sizes = np.random.default_rng(0), np.maximum(np.abs(start), 1)
        for spread in (0, *np.geomspace(0.01, 10, _ATTEMPTS - 1)):
            first = start + spread * sizes * generator.normal(size=start.size)
            yield from self._by_branching(start, first)
            yield linear

    def _by_linear_program(self, start: np.ndarray) -> np.ndarray:
        """The point with the least sum of moves that meets the linear constraints."""
        from scipy import optimize  # Slow to import, and the caller already has.

        matrix, lower, upper = self.constraints.stacked(self.layout)
        count, one = len(matrix), np.eye(start.size)
        # The unknowns are the point, and the size of each parameter's move.
        found = optimize.milp(
            np.repeat([0, 1], start.size),
            constraints=optimize.LinearConstraint(
                np.block([[matrix, 0 * matrix], [one, one], [-one, one]]),
                np.r_[lower[:count], start, -start],
                np.r_[upper[:count], np.full(2 * start.size, np.inf)],
            ),
            integrality=np.r_[self._is_whole, np.zeros(start.size)],
            bounds=optimize.Bounds(
                np.r_[self.box.lower, 0 * start], np.r_[self.box.upper, np.inf + start]
            ),
            options={"node_limit": 10_000},
        )
        if found.status == 2:
            raise ValueError(
                "The feasible set is empty: no point meets the linear `constraints`, with any "
                "`bounds` and `integer`. Relax one of them."
            )
        return start if found.x is None else found.x[: start.size]

    def _by_branching(self, start: np.ndarray, first: np.ndarray) -> Iterator[np.ndarray]:
        """The nearest real point; then those in boxes that shut out its fractions, depth first."""
        boxes = [self.box]
        for _ in range(_MOST_BRANCHES):
            if not boxes:
                return
            box = boxes.pop()
            if (x := self._by_local_search(start, first, box)) is None:
                continue
            yield x
            fractions = self._is_whole * np.abs(x - np.round(x))
            if fractions.max() > 1e-6:
                is_split = np.arange(x.size) == fractions.argmax()
                below = _Box(box.lower, np.where(is_split, np.floor(x), box.upper))
                above = _Box(np.where(is_split, np.ceil(x), box.lower), box.upper)
                boxes += [above, below] if x[is_split] % 1 < 0.5 else [below, above]

    def _by_local_search(self, start: np.ndarray, first: np.ndarray, box: _Box) -> Any:
        from scipy import optimize

        sizes = np.maximum(np.abs(start), 1)
        limits = [
            optimize.NonlinearConstraint(
                lambda x, part=part: part.at(self.layout, x), part.lower, part.upper
            )
            for part in self.constraints.parts
            if np.isfinite([part.lower, part.upper]).any()
        ]
        with warnings.catch_warnings(), contextlib.suppress(ArithmeticError, ValueError):
            warnings.simplefilter("ignore")
            found = optimize.minimize(
                lambda x: np.sum(((x - start) / sizes) ** 2) / 2,
                np.clip(first, box.lower, box.upper),
                jac=lambda x: (x - start) / sizes**2,
                method="SLSQP",
                bounds=optimize.Bounds(box.lower, box.upper),
                constraints=limits,
                options={"ftol": 1e-14, "maxiter": 200},
            )
            relaxed = self.constraints.broken(self.layout, found.x, self.space)
            return None if relaxed else found.x
        return None
