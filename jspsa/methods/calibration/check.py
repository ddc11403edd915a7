"""The last phase of a calibrated run: fresh measurements of its answer beside its start."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.structs import static, struct
from jspsa.methods import constants
from jspsa.methods.base import Phase, Settings, Task
from jspsa.methods.noise import failed_value, rounding, tamed


class CheckState(NamedTuple):
    #: A row for the answer, one for the start, and perhaps one for the lowest point.
    points: jax.Array
    values: jax.Array
    #: The row to return.
    chosen: jax.Array


@struct
class StartCheck(Phase):
    """Goes back to the start if the answer is clearly worse, by its mean or by its ranks."""

    steps: int
    crn: bool = static()
    #: Whether the point of the lowest value in the run, ``settings["lowest"]``, may replace both.
    lowest: bool = static(default=False)

    iterates: ClassVar[bool] = False
    handles_nonfinite: ClassVar[bool] = True
    overlaps: ClassVar[bool] = True

    @property
    def num_points(self) -> int:
        return 2 + self.lowest

    def init(self, x: jax.Array, settings: Settings) -> CheckState:
        rivals = ("start", "lowest") if self.lowest else ("start",)
        points = jnp.stack([x, *(settings[name] for name in rivals)])
        values = jnp.zeros((self.num_points, constants.MOST_CHECK_PAIRS), x.dtype)
        return CheckState(points, values, jnp.zeros((), jnp.int32))

    def ask(self, key: jax.Array, k: jax.Array, state: CheckState) -> jax.Array:
        return state.points

    def tell(
        self, key: jax.Array, k: jax.Array, state: CheckState, values: jax.Array
    ) -> CheckState:
        places = jnp.arange(constants.MOST_CHECK_PAIRS)
        values = jnp.where(places == k, tamed(values)[:, None], state.values)
        is_last = k + 1 == self.steps
        chosen = jax.lax.cond(
            is_last, lambda: self._choose(values, places <= k), lambda: state.chosen
        )
        return state._replace(values=values, chosen=chosen)

    def _choose(self, values: jax.Array, made: jax.Array) -> jax.Array:
        chosen = _is_worse(values[0], values[1], made, self.crn).astype(jnp.int32)
        if self.lowest:
            chosen = jnp.where(_lies_apart_below(values[2], values[:2], made), 2, chosen)
        return chosen

    def answer(self, state: CheckState) -> jax.Array:
        return jax.lax.select_n(state.chosen, *state.points)

    def report(self, state: CheckState) -> Settings:
        return {"returned_start": state.chosen == 1}


def _is_worse(answer: jax.Array, start: jax.Array, made: jax.Array, crn: bool) -> jax.Array:
    failed = failed_value(answer)
    paired = made & (jnp.maximum(answer, start) < failed)
    lost = ~(made & (answer < failed)).any() & (made & (start < failed)).any()
    count = jnp.maximum(paired.sum(dtype=answer.dtype), 1)
    rises = jnp.where(paired, answer - start, 0)
    unit = jnp.abs(rises).max() + rounding(jnp.where(paired, jnp.abs(start), 0).max())
    mean = (rises / unit).sum() / count
    squares = jnp.where(paired, rises / unit - mean, 0) ** 2
    freedom = jnp.maximum(count - 1, 1)
    error = jnp.sqrt(squares.sum() / (count * freedom))
    # Close to the quantile of Student's law that matches the margin.
    margin = constants.CHECK_MARGIN * (1 + 1 / freedom + 2 / freedom**2)
    by_mean = (count > 1) & (mean > margin * error)
    # Heavy tails hide a rise from the mean. Wilcoxon's tests, paired or not, see it.
    if crn:
        signs, variance = rises[:, None] + rises, count * (count + 1) * (2 * count + 1) * 2 / 3
    else:
        signs, variance = answer[:, None] - start, count**2 * (2 * count + 1) / 3
    score = jnp.where(paired[:, None] & paired, jnp.sign(signs), 0).sum()
    # They only judge the typical value, so they yield to a mean that points the other way.
    by_ranks = (score > constants.CHECK_MARGIN * jnp.sqrt(variance)) & (mean > -error)
    is_real = jnp.abs(mean) * unit > 4 * rounding(jnp.where(paired, jnp.abs(start), 0).max())
    return lost | (is_real & (by_mean | by_ranks))


def _lies_apart_below(values: jax.Array, others: jax.Array, made: jax.Array) -> jax.Array:
    """Stricter than a test, since a point chosen for its luck may be a gamble with a worse mean."""
    high, low = jnp.where(made, values, -jnp.inf).max(), jnp.where(made, values, jnp.inf).min()
    return high + (high - low) / made.sum(dtype=high.dtype) < jnp.where(made, others, jnp.inf).min()


def check_against_start(task: Task, *, lowest: bool = False) -> StartCheck:
    pairs = constants.MOST_CHECK_PAIRS
    if task.budget is not None:
        pairs = min(max(int(constants.CHECK_SHARE * task.budget) // 2, 2), pairs)
    return StartCheck(pairs, task.crn, lowest)
