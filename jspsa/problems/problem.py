"""A loss with a known optimum, its noise, and the scores of an answer."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.checks import check_choice, check_non_negative
from jspsa.results.result import Result, Study

METRICS = ("loss", "normalized_loss", "nmse")
NOISE_MODELS = ("additive", "multiplicative", "state")


@dataclasses.dataclass(frozen=True)
class Score:
    """A score for each replication. Failed ones stay in, scored at their last finite iterate."""

    values: np.ndarray = dataclasses.field(repr=False)
    failures: int

    @property
    def mean(self) -> float:
        return float(np.mean(self.values))

    @property
    def median(self) -> float:
        return float(np.median(self.values))

    @property
    def standard_error(self) -> float:
        """That of the mean; NaN for one replication, or if a score is infinite."""
        if self.values.size < 2 or not np.isfinite(self.values).all():
            return np.nan
        unit = np.abs(self.values).max() or 1.0  # Squares of tiny or huge scores leave the range.
        return float(unit * np.std(self.values / unit, ddof=1) / np.sqrt(self.values.size))

    def __repr__(self) -> str:
        return (
            f"Score(mean={self.mean:.3g} ± {self.standard_error:.2g}, median={self.median:.3g}, "
            f"failures={self.failures} of {self.values.size})"
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """An objective: ``problem(x, key)`` is one noisy measurement of ``problem.loss(x)``.

    Attributes:
        name: The label in tables.
        loss: The noise-free loss of a vector, as a JAX function.
        start: The usual start, in float64. ``x0`` is the same in JAX's default dtype.
        optimum: Where the loss is least.
        noise: The scale of the noise.
        noise_model: ``"additive"``, ``"multiplicative"`` or ``"state"``.

    >>> import jspsa
    >>> problem = jspsa.problems.sphere(2, noise=0.1)
    >>> problem.score(problem.x0 / 2, "nmse").mean
    0.25
    """

    name: str
    loss: Callable[[Any], Any] = dataclasses.field(repr=False)
    start: np.ndarray = dataclasses.field(repr=False)
    optimum: np.ndarray = dataclasses.field(repr=False)
    noise: float = 0.0
    noise_model: str = "additive"

    def __post_init__(self) -> None:
        check_non_negative("noise", self.noise)
        check_choice("noise_model", self.noise_model, NOISE_MODELS)
        if np.ndim(self.start) != 1 or np.shape(self.start) != np.shape(self.optimum):
            raise ValueError("`start` and `optimum` must be vectors of the same length.")

    def __call__(self, x: Any, key: jax.Array) -> jax.Array:
        self._check_size(x)
        value = self.loss(x)
        if self.noise == 0:
            return value
        noise = self.noise * jax.random.normal(key, dtype=jnp.result_type(float, jnp.asarray(x)))
        if self.noise_model == "multiplicative":
            return value + value * noise
        if self.noise_model == "state":
            return value + jnp.sqrt(1 + jnp.sum(x**2)) * noise
        return value + noise

    @property
    def dimension(self) -> int:
        return len(self.start)

    @property
    def x0(self) -> jax.Array:
        return jnp.asarray(self.start, dtype=float)

    @property
    def minimum(self) -> float:
        """The loss at the optimum."""
        return float(self._losses(self.optimum))

    def score(self, answer: Any, metric: str = "normalized_loss", *, x0: Any = None) -> Score:
        """Score a study, a result, or points with any leading axes, without noise, in float64.

        Args:
            answer: What to score.
            metric: ``"loss"``; ``"normalized_loss"``, ``(L(x) - L*) / (L(x0) - L*)``; or
                ``"nmse"``, ``|x - x*|^2 / |x0 - x*|^2``.
            x0: The start to normalize by. Default: a study's own starts, else the problem's.
        """
        check_choice("metric", metric, METRICS)
        x, failures = answer, 0
        if isinstance(answer, Result | Study):
            x, failures = answer.x, int(np.sum(np.logical_not(answer.success)))
        if x0 is None:
            x0 = answer.x0 if isinstance(answer, Study) else self.start
        x, x0 = np.asarray(x, float), np.asarray(x0, float)
        self._check_size(x)

        def gap(points: np.ndarray) -> np.ndarray:
            if metric == "nmse":
                return np.sum((points - self.optimum) ** 2, axis=-1)
            return self._losses(points) - (self.minimum if metric == "normalized_loss" else 0)

        with np.errstate(over="ignore", invalid="ignore"):
            unit = 1.0 if metric == "loss" else gap(x0)
            if np.any(unit == 0):
                raise ValueError(f'The start is the optimum, so {metric} is 0/0. Use "loss".')
            values = gap(x) / unit
        return Score(np.where(np.isnan(values), np.inf, values), failures)

    def _losses(self, points: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            rows = np.reshape(points, (-1, self.dimension)).astype(float)
            return np.asarray(_losses_of(self.loss, rows)).reshape(np.shape(points)[:-1])

    def _check_size(self, x: Any) -> None:
        if np.shape(x)[-1:] != (self.dimension,):
            raise ValueError(
                f"{self.name} has {self.dimension} parameters, but got shape {np.shape(x)}."
            )


@functools.partial(jax.jit, static_argnums=0)
def _losses_of(loss: Callable[[Any], Any], rows: jax.Array) -> jax.Array:
    return jax.vmap(loss)(rows)
