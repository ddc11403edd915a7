"""How good an answer is: by a noise-free loss, or by fresh measurements on a reserved stream."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa import methods
from jspsa._core.checks import check_choice, check_count
from jspsa._core.keys import wrap_words
from jspsa._core.structs import PyTree
from jspsa._tracing.programs import TracedObjective
from jspsa.arguments.compiled_or_host import prepare
from jspsa.drivers.replicate import replication_keys
from jspsa.problems import Problem
from jspsa.problems.problem import METRICS
from jspsa.run.options import Options
from jspsa.run.setup import Setup

_MEASUREMENTS_PER_SCORING = 10
_FEWEST, _MOST = 4, 100
_AT_ONCE = 256

_DESCRIPTIONS = {"loss": "loss", "normalized_loss": "normalized loss", "nmse": "NMSE"}


@dataclasses.dataclass(frozen=True, eq=False)
class KnownScorer:
    """Scores by a problem whose optimum is known."""

    problem: Problem
    metric: str
    starts: np.ndarray

    is_cheap = True

    @property
    def description(self) -> str:
        return _DESCRIPTIONS[self.metric]

    def __call__(self, points: PyTree) -> np.ndarray:
        """The scores of points whose two leading axes are replications and times."""
        return self.problem.score(points, self.metric, x0=self.starts[:, None]).values

    def for_curve(self, points: int) -> "KnownScorer":
        return self

    def landscape(self, grid: np.ndarray) -> np.ndarray:
        """The loss at a grid of flat points."""
        return self.problem.score(grid, "loss").values


@dataclasses.dataclass(frozen=True, eq=False)
class MeasuringScorer:
    """Scores by the mean of ``count`` calls.

    A replication's keys are the same at every point and under every method, so noise that does
    not depend on the point cancels in a paired difference.
    """

    setup: Setup
    count: int
    maximize: bool
    #: The most measurements for one replication's curve, if there is a limit.
    curve_budget: int | None = None

    problem = None
    metric = "loss"

    @property
    def is_cheap(self) -> bool:
        """Whether it can score a whole grid, which would take a simulator far too long."""
        if self.setup.host_objective is None:
            return True
        return self.count == 1 and self.setup.host_objective.executor is None

    @property
    def description(self) -> str:
        name = "value" if self.maximize else "loss"
        return name if self.count == 1 else f"{name} (mean of {self.count} fresh measurements)"

    def __call__(self, points: PyTree) -> np.ndarray:
        """The scores of points whose two leading axes are replications and times."""
        batch = np.shape(jax.tree.leaves(points)[0])[:2]
        return self._scores(self.setup.layout.flatten(points, batch))

    def for_curve(self, points: int) -> "MeasuringScorer":
        most = self.count if self.curve_budget is None else max(self.curve_budget // points, 1)
        return dataclasses.replace(self, count=min(self.count, most))

    def landscape(self, grid: np.ndarray) -> np.ndarray:
        """The loss at a grid of flat points, all on one replication's keys to keep it smooth."""
        flat = grid.reshape(1, -1, grid.shape[-1]).astype(self.setup.layout.dtype)
        return self._scores(flat).reshape(grid.shape[:-1])

    def _scores(self, flat: np.ndarray) -> np.ndarray:
        setup = self.setup
        keys = replication_keys(setup.key, len(flat), "scoring")
        if setup.objective is None:
            measured = self._on_host(flat, np.asarray(_key_table(keys, self.count)))
        else:
            with setup.scope():
                measured = np.asarray(_compiled(setup.objective, flat, keys, self.count), float)
            measured = setup.options.sign * measured
        # As in a run's own final estimate, a measurement that failed is passed over.
        finite = np.isfinite(measured)
        shares = np.where(finite, measured, 0) / np.maximum(finite.sum(-1, keepdims=True), 1)
        return np.where(finite.any(-1), shares.sum(-1), -np.inf if self.maximize else np.inf)

    def _on_host(self, flat: np.ndarray, key_table: np.ndarray) -> np.ndarray:
        rows = zip(flat, key_table, strict=True)
        return np.array([[self._measure(point, words) for point in row] for row, words in rows])

    def _measure(self, point: np.ndarray, key_words: np.ndarray) -> list[float]:
        objective, values = self.setup.host_objective, dict[int, Any]()
        assert objective is not None
        objective.measure(lambda _: point, key_words, values)
        return [np.ravel(values[index])[0] for index in range(self.count)]


Scorer = KnownScorer | MeasuringScorer


def make_scorer(
    fun: Callable[..., Any],
    setup: Setup,
    starts: np.ndarray,
    *,
    loss: Callable[..., Any] | None,
    metric: str | None,
    measurements: int | None,
) -> Scorer:
    """Choose the best scorer there is, and try it, so that a mistake shows before a long run."""
    if metric is not None:
        check_choice("metric", metric, METRICS)
    if loss is not None and not callable(loss):
        raise TypeError(f"`loss` must be a function or a Problem, but got {loss!r}.")
    exact = fun if loss is None and isinstance(fun, Problem) else loss
    if exact is not None and measurements is not None:
        raise ValueError(
            "Scores come from the noise-free loss, so leave `scoring_measurements` out."
        )
    x0 = setup.layout.for_result(starts[:, None])
    maximize = bool(setup.options.maximize)
    if isinstance(exact, Problem):
        if maximize:
            raise ValueError(f"Problem {exact.name!r} is one to minimize, so leave `maximize` out.")
        if not setup.layout.is_vector:
            raise ValueError(f"Problem {exact.name!r} takes one vector, so `x0` must be one.")
        known = KnownScorer(exact, metric or "normalized_loss", np.asarray(x0, float)[:, 0])
        known(x0)
        return known
    if metric not in (None, "loss"):
        raise ValueError(
            f'The metric {metric!r} needs a known optimum. Use "loss", or pass a '
            "jspsa.problems.Problem as the objective or as `loss`."
        )
    if exact is None:
        # By default a simulator spends no more on a curve than on the run.
        limit = setup.options.budget if setup.objective is None and measurements is None else None
        return MeasuringScorer(setup, _measurement_count(setup, measurements), maximize, limit)
    scorer = MeasuringScorer(_prepare_loss(exact, setup, starts[0]), 1, maximize)
    scorer(jax.tree.map(lambda leaf: leaf[:1], x0))
    return scorer


def _measurement_count(setup: Setup, wanted: int | None) -> int:
    if wanted is not None:
        return check_count("scoring_measurements", wanted)
    assert setup.caller is not None
    if setup.objective is not None and setup.caller.name is None:
        return 1  # Compiled and without a key, it has no noise.
    run = setup.options.budget or setup.options.steps
    assert run is not None
    return int(np.clip(run // _MEASUREMENTS_PER_SCORING, _FEWEST, _MOST))


def _prepare_loss(loss: Callable[..., Any], setup: Setup, start: np.ndarray) -> Setup:
    """The drivers' own reading of a function: compiled if that is right, else on the host."""
    run = setup.options
    options = Options(
        method=methods.spsa(a=1.0, c=1.0),
        steps=1,
        args=run.args,
        jit=False if run.jit is False else None,
    )
    prepared = prepare(loss, setup.layout.like_start(setup.layout.for_result(start)), options)
    assert prepared.caller is not None
    if isinstance(prepared.trial.failure, KeyboardInterrupt):
        raise prepared.trial.failure
    if prepared.caller.name is not None:
        raise TypeError(
            f"`loss` must be free of noise, but it takes a `{prepared.caller.name}`. Leave `loss` "
            "out to score by fresh measurements of the objective."
        )
    return prepared


@functools.partial(jax.jit, static_argnames="count")
def _key_table(keys: jax.Array, count: int) -> jax.Array:
    numbers = jnp.arange(count, dtype=jnp.uint32)
    row = jax.vmap(jax.random.fold_in, (None, 0))
    return jax.random.key_data(jax.vmap(row, (0, None))(keys, numbers))


@functools.partial(jax.jit, static_argnames="count")
def _compiled(
    objective: TracedObjective, points: jax.Array, keys: jax.Array, count: int
) -> jax.Array:
    table = _key_table(keys, count)
    shape = (*points.shape[:2], count)

    def measure(number: jax.Array) -> jax.Array:
        replication, time, index = jnp.unravel_index(number, shape)
        measured = objective(points[replication, time], wrap_words(table[replication, index]))
        return measured.ravel()[0]  # Any noisy constraints follow the loss.

    numbers = jnp.arange(np.prod(shape))
    return jax.lax.map(measure, numbers, batch_size=_AT_ONCE).reshape(shape)
