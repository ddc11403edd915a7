"""A calibrated descent, with steps that no single measurement can throw."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.structs import choose, struct
from jspsa.methods import constants
from jspsa.methods.base import Phase, Settings
from jspsa.methods.descent import Descent, DescentState
from jspsa.methods.noise import failed_share, median, rounding


class GuardedState(NamedTuple):
    inner: DescentState
    #: The last iterate with a pair of finite probes, and the factor that draws them in since.
    safe: jax.Array
    caution: jax.Array
    #: The running mean of how far an iteration's values lie apart.
    usual: jax.Array
    #: How far each parameter could move at the start.
    reach: jax.Array


@struct
class Guarded(Phase):
    """Cuts wild differences and long steps, and backs away from NaN."""

    steps: int
    inner: Descent

    handles_nonfinite: ClassVar[bool] = True

    @property
    def num_points(self) -> int:
        return self.inner.num_points

    @property
    def _sets_step(self) -> bool:
        return self.inner.a is None and self.inner.optimizer is None

    def init(self, x: jax.Array, settings: Settings) -> GuardedState:
        usual = settings["c"] * settings["slope"][0] * x.size**0.5 + settings["noise"]
        # The survey may by chance have seen no slope. Its rise then sizes a difference.
        rise = settings["c"] ** 2 * settings["curvature"].sum() / 2
        usual = jnp.maximum(usual, rise / constants.OUTLIER)
        inner = self.inner.init(x, settings)
        return GuardedState(
            inner, x, jnp.ones_like(usual), usual, settings["reach"] * settings["scales"]
        )

    def _cautious(self, state: GuardedState) -> DescentState:
        found = state.inner.calibrated
        if "c" not in found:
            return state.inner
        return state.inner._replace(calibrated=found | {"c": found["c"] * self._narrowing(state)})

    def _narrowing(self, state: GuardedState) -> jax.Array:
        """The factor on probes and steps. A loss often has a pole or a kink at a bound."""
        space, x = self.inner.space, state.inner.x
        if space.lower is None or space.probe_outside:
            return state.caution
        share = constants.NEAR_BOUND * space.room(x) / state.reach
        least = jnp.maximum(constants.NEAR_BOUND / 2, constants.CROSSING / self.steps)
        return state.caution * jnp.minimum(jnp.maximum(share, least.astype(share.dtype)), 1)

    def ask(self, key: jax.Array, k: jax.Array, state: GuardedState) -> jax.Array:
        return self.inner.ask(key, k, self._cautious(state))

    def ask_one(
        self, key: jax.Array, k: jax.Array, state: GuardedState, index: jax.Array
    ) -> jax.Array:
        return self.inner.ask_one(key, k, self._cautious(state), index)

    def tell(
        self, key: jax.Array, k: jax.Array, state: GuardedState, values: jax.Array
    ) -> GuardedState:
        kept = self.inner.estimator.without_failures(values)[1]
        finite, retreat = kept > 0, failed_share(values)
        values = jnp.where(finite, values, 0)
        is_known = jnp.isfinite(values)
        middle = values.mean() if values.size == 2 else median(values, is_known)
        apart = jnp.where(is_known, jnp.abs(values - middle), 0).max()
        believed = jnp.minimum(apart, constants.OUTLIER * state.usual + rounding(middle))
        share = jnp.where(apart > believed, believed / jnp.where(apart > 0, apart, 1), 1)
        longest = None
        if self._sets_step:
            narrowing = self._narrowing(state)
            left = (1 - k / self.steps).astype(share.dtype)
            # A gain fitted to a flat start can keep the steps at their limit to the very end.
            closing = jnp.minimum(left / constants.CLOSING_SHARE, 1)
            longest = constants.LONGEST_STEP * state.reach * narrowing * closing
            share *= closing * (1 + constants.OPENING * narrowing.mean() * left**3)
        old = self._cautious(state)
        new = self.inner.tell(key, k, old, (values - middle) * share, longest)
        inner = choose(
            finite, new, old._replace(x=state.safe + (1 - retreat) * (old.x - state.safe))
        )
        # Ties, as of a loss in whole numbers, say nothing of how large a real difference is.
        usual = state.usual + (apart > 0) * constants.USUAL_RATE * (believed - state.usual)
        factor = 1 + (constants.RETREAT**-0.5 - 1) * kept - (1 - constants.RETREAT) * retreat
        return GuardedState(
            inner._replace(calibrated=state.inner.calibrated),
            jnp.where(finite, old.x, state.safe),
            jnp.clip(state.caution * factor, constants.SURVEY_SHRINKAGE, 1),
            usual,
            state.reach,
        )

    def answer(self, state: GuardedState) -> jax.Array:
        return self.inner.answer(state.inner)

    def report(self, state: GuardedState) -> Settings:
        return self.inner.report(state.inner)
