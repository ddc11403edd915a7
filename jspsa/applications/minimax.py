"""The point whose largest distance to a set of points is least, by non-smooth SPSA."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from jspsa._core.checks import check_count, is_traced
from jspsa._core.keys import KeyLike, as_key
from jspsa.drivers.minimize import minimize
from jspsa.gains import ALPHA
from jspsa.methods.first_order import spsa
from jspsa.smoothing import smooth

# Only the outermost points decide the centre, so SPSA measures a working set of this size. Its
# cost and its compiled loop are then the same for any number of points.
_WORKING_SET = 256
_NEWCOMERS = 96
# Each stage renews the working set, and restarts SPSA with this first step and probe. Like the
# smoothing, they are lengths in units of the current radius, so the data's units do not matter.
_STAGES = ((1.0, 0.3), (0.3, 0.1), (0.1, 0.03), (0.03, 0.01))
_SMOOTHING = 0.001
#: One step a stage, and an exact radius at the start and after each stage.
SMALLEST_BUDGET = 3 * len(_STAGES) + 1


class Ball(NamedTuple):
    """A ``center``, and the largest Euclidean distance from it to any point, its ``radius``."""

    center: np.ndarray
    radius: float


def minimax_center(points: ArrayLike, *, budget: int = 4000, key: KeyLike = 0) -> Ball:
    """The centre of the smallest ball around ``points``, to within SPSA's accuracy.

    This is the typical signal of Gerencsér, Kozmann and Vágó, "SPSA for non-smooth optimization
    with application in ECG analysis". The radius is exact for the centre returned, so the ball
    holds every point, and it is never larger than the ball around the mean.

    Args:
        points: One point a row, in any units.
        budget: The most measurements of the largest distance.
        key: An int or a JAX key.

    Example:
        >>> ball = minimax_center([[0, 0], [1, 0], [1, 1], [10, 0]])
        >>> round(ball.radius, 1), round(float(ball.center[0]))
        (5.0, 5)
    """
    points = as_points(points)
    budget = check_count("budget", budget, SMALLEST_BUDGET)
    center = minimax_centers([points], budget, as_key(key))[0].astype(points.dtype)
    return Ball(center, float(distances_to(center, points).max()))


def as_points(points: ArrayLike) -> np.ndarray:
    """``points`` as a checked matrix of float32 or float64."""
    if is_traced(points):
        raise TypeError("`points` must hold values. Call this outside jax.jit and jax.vmap.")
    points = np.asarray(points)
    if np.iscomplexobj(points):
        raise TypeError("`points` must be real. Put real and imaginary parts side by side.")
    points = points.astype(np.float32 if points.dtype == np.float32 else float, copy=False)
    if points.ndim != 2 or not points.size:
        raise ValueError(
            f"`points` must have one or more rows, a point each, but has the shape {points.shape}. "
            "Reshape it to (points, dimensions)."
        )
    faulty = np.flatnonzero(~np.isfinite(points).all(axis=1))
    if faulty.size:
        raise ValueError(
            f"`points` has NaN or infinity in {faulty.size} of its rows, first in row {faulty[0]}. "
            "Leave those rows out."
        )
    return points


def distances_to(center: np.ndarray, points: np.ndarray) -> np.ndarray:
    return cdist(center[None], points)[0]


def minimax_centers(groups: Sequence[np.ndarray], budget: int, key: jax.Array) -> np.ndarray:
    """The min-max centre of each group of points. SPSA is vmapped over the groups."""
    searches = [_Search(group) for group in groups]
    steps = (budget - len(_STAGES) - 1) // (2 * len(_STAGES))
    for stage, (step, probe) in enumerate(_STAGES):
        working_sets = np.stack([search.working_set() for search in searches])
        moves = np.asarray(_descend(working_sets, step, probe, key, stage, steps))
        for search, move in zip(searches, moves, strict=True):
            search.move(move)
    return np.stack([search.best.center for search in searches])


class _Search:
    """One group's centre and working set, kept in float64 so that an offset costs no accuracy."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = points.astype(float, copy=False)
        self.center = self.points.mean(axis=0)
        self.distances = distances_to(self.center, self.points)
        self.best = Ball(self.center, self.distances.max())
        self.members = self._extremes()

    def _extremes(self) -> np.ndarray:
        """Outermost points on every side. The farthest alone might all lie on one."""
        if len(self.points) <= _WORKING_SET:
            return np.arange(len(self.points))
        sample = np.linspace(0, len(self.points) - 1, (_WORKING_SET - _NEWCOMERS) // 2, dtype=int)
        heights = (self.points[sample] - self.center) @ self.points.T
        return np.union1d(heights.argmin(axis=1), heights.argmax(axis=1))

    def working_set(self) -> np.ndarray:
        """The points to measure, seen from the centre in units of the radius."""
        ranking = np.argsort(-self.distances)
        is_member = np.isin(ranking, self.members)
        staying = is_member & (np.cumsum(is_member) <= _WORKING_SET - _NEWCOMERS)
        self.members = np.r_[ranking[staying], ranking[~staying]][:_WORKING_SET]
        chosen = self.points[np.resize(self.members, _WORKING_SET)]
        return ((chosen - self.center) / (self.distances.max() or 1)).astype(np.float32)

    def move(self, move: np.ndarray) -> None:
        self.center = self.center + self.distances.max() * move
        self.distances = distances_to(self.center, self.points)
        if self.distances.max() < self.best.radius:
            self.best = Ball(self.center, self.distances.max())


def _largest_distance(center: jax.Array, points: jax.Array, squared_norms: jax.Array) -> jax.Array:
    squares = squared_norms - 2 * jnp.matmul(points, center, precision="highest")
    return jnp.sqrt(jnp.maximum(jnp.max(squares) + jnp.sum(center**2), 0))


@functools.partial(jax.jit, static_argnames="steps")
def _descend(
    groups: jax.Array, step: float, probe: float, key: jax.Array, stage: int, steps: int
) -> jax.Array:
    size = groups.shape[-1]
    delay = steps / 10
    # A direction is sqrt(size) long, and so is the estimate of a gradient of length 1.
    method = spsa(a=step / size * delay**ALPHA, A=delay, c=probe / size**0.5, average=0.5)

    def descend(points: jax.Array, key: jax.Array) -> jax.Array:
        return minimize(
            smooth(_largest_distance, _SMOOTHING / size**0.5),
            jnp.zeros(size, points.dtype),
            args=(points, jnp.sum(points**2, axis=1)),
            method=method,
            steps=steps,
            key=key,
            final_measurements=0,
        ).x

    return jax.vmap(descend)(groups, jax.random.split(jax.random.fold_in(key, stage), len(groups)))
