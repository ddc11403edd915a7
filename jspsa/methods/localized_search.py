"""Localized random search: the baseline that uses no gradient estimate at all."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.checks import as_float, check_count, check_positive
from jspsa._core.space import Space
from jspsa._core.structs import PyTree, Scalar, static, struct
from jspsa.estimators.gradient import finite_mean
from jspsa.methods import calibration
from jspsa.methods.base import Method, Phase, Settings, Task
from jspsa.methods.sampling import Sample

# On a grid, a smaller step would nearly always round back to the same point.
_SMALLEST_GRID_STEP = 0.5


class SearchState(NamedTuple):
    x: jax.Array
    loss: jax.Array
    step: jax.Array
    scales: jax.Array


@struct
class Search(Phase):
    steps: int
    space: Space
    step: Scalar | None
    scales: jax.Array | None
    samples: int = static()
    #: Measure the current point again beside each candidate, on the same random numbers.
    paired: bool = static()

    @property
    def num_points(self) -> int:
        return 2 if self.paired else self.samples

    @property
    def handles_nonfinite(self) -> bool:  # type: ignore[override]
        return self.samples > 1

    def init(self, x: jax.Array, settings: Settings) -> SearchState:
        loss = jnp.nan_to_num(settings.get("loss", jnp.inf), nan=jnp.inf, posinf=jnp.inf)
        step = settings["c"] if self.step is None else self.step
        scales = settings.get("scales", 1.0) if self.scales is None else self.scales
        return SearchState(x, *(jnp.asarray(value, x.dtype) for value in (loss, step, scales)))

    def ask(self, key: jax.Array, k: jax.Array, state: SearchState) -> jax.Array:
        candidate = self._candidate(key, state)
        if self.paired:
            return jnp.stack([candidate, state.x])
        return jnp.broadcast_to(candidate, (self.samples, candidate.size))

    def tell(
        self, key: jax.Array, k: jax.Array, state: SearchState, values: jax.Array
    ) -> SearchState:
        new, old = values if self.paired else (finite_mean(values), state.loss)
        x = jnp.where(new < old, self._candidate(key, state), state.x)
        return state._replace(x=x, loss=jnp.where(new < old, new, old))

    def report(self, state: SearchState) -> Settings:
        return {"step": state.step, "scales": state.scales}

    def _candidate(self, key: jax.Array, state: SearchState) -> jax.Array:
        deviation = state.step * state.scales
        if self.space.integer is not None:
            deviation = self.space.resolvable(state.x, deviation, _SMALLEST_GRID_STEP)
        move = deviation * jax.random.normal(key, state.x.shape, state.x.dtype)
        return self.space.snap(self.space.project(state.x + move))


@struct
class RandomSearch(Method):
    """The options of :func:`random_search`."""

    step: Scalar | None
    scales: PyTree
    samples: int = static()
    name: str = static(default="random_search")

    def plan(self, task: Task) -> tuple[Phase, ...]:
        if task.crn and self.samples > 1:
            raise ValueError(
                "With `crn=True` the samples of a candidate would all be equal. Leave `samples` "
                "out: each candidate is then compared with the current point on the same key."
            )
        scales = None if self.scales is None else task.flatten_scales(self.scales)
        phases = calibration.calibrate(task, scales=scales) if self.step is None else ()
        check = (calibration.check_against_start(task),) if phases else ()
        if not task.crn:
            phases = (*phases, Sample(self.samples))
        steps = task.steps_left(2 if task.crn else self.samples, after=phases + check)
        search = Search(steps, task.space, self.step, scales, self.samples, task.crn)
        return (*phases, search, *check)


def random_search(*, step: Scalar | None = None, samples: int = 1, scales: PyTree = None) -> Method:
    """Localized random search: propose ``x + step N(0, I)``, and keep it if it measures lower.

    Under noise it stalls on a lucky measurement, which more ``samples`` only delay.

    Args:
        step: The standard deviation of a proposal. Default: calibrated.
        samples: How many measurements to average at each candidate, and at the start.
        scales: Multiplies ``step`` for each parameter: a number, or a pytree like ``x0``.
    """
    if step is not None:
        check_positive("step", step)
        step = as_float(step)
    return RandomSearch(step, scales, check_count("samples", samples))
