"""A calibrated descent, with steps that no single measurement can throw."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.space import SMALLEST_SHARE
from jspsa._core.structs import choose, struct
from jspsa.methods import constants
from jspsa.methods.base import Phase, Settings
from jspsa.methods.descent import Descent, DescentState
from jspsa.methods.noise import failed_share, median, rounding


class GuardedState(NamedTuple):
    inner: DescentState
    #: The running mean of the iterates whose probes were finite. The way from it is the heading.
    safe: jax.Array
    #: The factor that draws the probes in after NaN.
    caution: jax.Array
    #: The running mean of how far an iteration's values lie apart.
    usual: jax.Array
    #: How far each parameter could move at the start.
    reach: jax.Array


@struct
class Guarded(Phase):
    """Cuts wild differences and long steps, backs away from NaN, and adapts a calibrated ``a``."""

    steps: int
    inner: Descent

    handles_nonfinite: ClassVar[bool] = True
    overlaps: ClassVar[bool] = True

    @property
    def num_points(self) -> int:
        return self.inner.num_points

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
        space, found = self.inner.space, state.inner.calibrated
        if space.lower is None or space.probe_outside:
            return state.caution
        width = found["c"] * self.inner.scales_in(state.inner) if "c" in found else state.reach
        least = jnp.maximum(SMALLEST_SHARE, constants.CROSSING / self.steps).astype(width.dtype)
        return state.caution * jnp.minimum(jnp.maximum(space.room(state.inner.x) / width, least), 1)

    def ask(self, key: jax.Array, k: jax.Array, state: GuardedState) -> jax.Array:
        return self.inner.ask(key, k, self._cautious(state))

    def ask_one(
        self, key: jax.Array, k: jax.Array, state: GuardedState, index: jax.Array
    ) -> jax.Array:
        return self.inner.ask_one(key, k, self._cautious(state), index)

    def tell(
        self, key: jax.Array, k: jax.Array, state: GuardedState, values: jax.Array
    ) -> GuardedState:
        return self.tell_late(key, k, state, state, values)

    def tell_late(
        self,
        key: jax.Array,
        k: jax.Array,
        asked: GuardedState,
        state: GuardedState,
        values: jax.Array,
    ) -> GuardedState:
        kept = self.inner.estimator.without_failures(values)[1]
        finite, retreat = kept > 0, failed_share(values)
        values = jnp.where(finite, values, 0)
        is_known = jnp.isfinite(values)
        middle = values.mean() if values.size == 2 else median(values, is_known)
        apart = jnp.where(is_known, jnp.abs(values - middle), 0).max()
        believed = jnp.minimum(apart, constants.OUTLIER * state.usual + rounding(middle))
        share = jnp.where(apart > believed, believed / jnp.where(apart > 0, apart, 1), 1)
        left = (1 - k / self.steps).astype(share.dtype)
        closing = self._narrowing(state) * jnp.minimum(left / constants.CLOSING_SHARE, 1)

        def limited(step: jax.Array) -> jax.Array:
            return closing * jnp.clip(step, -state.reach, state.reach)

        old, found = self._cautious(state), state.inner.calibrated
        earlier = old if asked is state else self._cautious(asked)
        adjust = limited if "a" in found else None
        new = self.inner.tell_late(key, k, earlier, old, (values - middle) * share, adjust)
        lag = constants.LAG * (self.inner.steps_per_gradient + 1) + self.inner.delay
        # Ties, as of a loss in whole numbers, say nothing of how large a real difference is.
        usual = state.usual + (apart > 0) * constants.RATE * (believed - state.usual)
        if "a" in found:
            before = state.usual + rounding(middle)
            change = finite * believed / before * self._agreement(state, new.x, closing) / lag
            # In a narrow valley the steps can agree while the run grows unstable, which shows in
            # growing differences. Their first fall is that of the descent, so it does not count.
            change -= (k > 2 * lag) * jnp.log((usual + rounding(middle)) / before)
            found = found | {"a": found["a"] * jnp.exp(constants.GAIN_RATE * change)}
        # One failure may be a crash, so the iterate goes back only as caution builds up.
        back = old._replace(x=state.safe + state.caution * (old.x - state.safe))
        factor = 1 + (constants.RETREAT**-0.5 - 1) * kept - (1 - constants.RETREAT) * retreat
        return GuardedState(
            choose(finite, new, back)._replace(calibrated=found),
            state.safe + finite * (old.x - state.safe) / lag,
            jnp.clip(state.caution * factor, constants.SURVEY_SHRINKAGE, 1),
            usual,
            state.reach,
        )

    def _agreement(self, state: GuardedState, x: jax.Array, limit: jax.Array) -> jax.Array:
        """How well the step to ``x`` follows the heading. By chance that is about plus or minus 1.

        After Kesten, "Accelerated stochastic approximation".
        """
        step = (x - state.inner.x) / state.reach
        heading = (state.inner.x - state.safe) / state.reach
        agreement = _cosine(step, heading) * self.inner.steps_per_gradient**0.5
        # A step at its limit would not grow, and the gain would take long to come back.
        is_cut = (jnp.abs(step) >= 0.99 * limit).all()
        return jnp.where(is_cut, jnp.minimum(agreement, 0), agreement)

    def answer(self, state: GuardedState) -> jax.Array:
        return self.inner.answer(state.inner)

    def report(self, state: GuardedState) -> Settings:
        return self.inner.report(state.inner)


def _cosine(first: jax.Array, second: jax.Array) -> jax.Array:
    squares = jnp.sum(first**2) * jnp.sum(second**2)
    return jnp.sum(first * second) * jax.lax.rsqrt(squares + jnp.finfo(squares.dtype).tiny)
