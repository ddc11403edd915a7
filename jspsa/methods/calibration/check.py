"""The last phase of a calibrated run: fresh measurements of its answer beside its start."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jspsa._structs import static, struct
from jspsa.methods import constants
from jspsa.methods.base import Phase, Settings, Task
from jspsa.methods.noise import failed_value, rounding, tamed


class CheckState(NamedTuple):
    x: jax.Array
    start: jax.Array
    #: A row of measurements for the answer, and one for the start.
    values: jax.Array
    worse: jax.Array


@struct
class StartCheck(Phase):
    """Goes back to the start if the answer is clearly worse, by its mean or by its ranks."""

    steps: int
    crn: bool = static()

    num_points: ClassVar[int] = 2
    iterates: ClassVar[bool] = False
    handles_nonfinite: ClassVar[bool] = True

    def init(self, x: jax.Array, settings: Settings) -> CheckState:
        values = jnp.zeros((2, constants.MOST_CHECK_PAIRS), x.dtype)
        return CheckState(x, settings["start"], values, jnp.asarray(False))

    def ask(self, key: jax.Array, k: jax.Array, state: CheckState) -> jax.Array:
        return jnp.stack([state.x, state.start])

    def tell(
        self, key: jax.Array, k: jax.Array, state: CheckState, values: jax.Array
    ) -> CheckState:
        places = jnp.arange(constants.MOST_CHECK_PAIRS)
        values = jnp.where(places == k, tamed(values)[:, None], state.values)
        worse = (k + 1 == self.steps) & _is_worse(values[0], values[1], places <= k, self.crn)
        return state._replace(values=values, worse=worse)

    def answer(self, state: CheckState) -> jax.Array:
        return jnp.where(state.worse, state.start, state.x)

    def report(self, state: CheckState) -> Settings:
        return {"returned_start": state.worse}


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
    by_ranks = score > constants.CHECK_MARGIN * jnp.sqrt(variance)
    is_real = mean * unit > 4 * rounding(jnp.where(paired, jnp.abs(start), 0).max())
    return lost | (is_real & (by_mean | by_ranks))


def check_against_start(task: Task) -> StartCheck:
    pairs = constants.MOST_CHECK_PAIRS
    if task.budget is not None:
        pairs = min(max(int(constants.CHECK_SHARE * task.budget) // 2, 2), pairs)
    return StartCheck(pairs, task.crn)
