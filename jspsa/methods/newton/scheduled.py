"""The textbook Newton iteration: probes along the axes, of a size that follows a schedule."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.structs import PyTree, choose, static, struct
from jspsa.estimators.gradient import per_reach
from jspsa.estimators.hessian import product
from jspsa.gains import PowerDecay, Schedule
from jspsa.methods.base import Cycle, Settings
from jspsa.methods.newton import linalg, walls
from jspsa.methods.newton.phase import NewtonPhase
from jspsa.methods.newton.recursions import Observation, Recursion

# A parameter is held within this many of its recent steps from a bound, since noise bounces it off.
_NEAR = 10.0
_STEPS_REMEMBERED = 10


class ScheduledState(NamedTuple):
    """The matrices are over ``x / scales``."""

    x: jax.Array
    scales: jax.Array
    #: Multiplies the probe schedule: 1, or the calibrated size.
    c: jax.Array
    hessian: jax.Array
    memory: PyTree
    #: Zero until the first refresh, which holds the steps back.
    inverse: jax.Array
    definite: jax.Array | None
    #: The running mean size of each parameter's steps.
    stride: jax.Array

    def plain_hessian(self) -> jax.Array:
        return self.hessian / jnp.outer(self.scales, self.scales)


@struct
class ScheduledNewton(NewtonPhase):
    """``x <- project(x - a_k P(H)^-1 g)``."""

    recursion: Recursion
    c: Schedule
    #: ``None`` for the calibration's.
    scales: jax.Array | None
    #: The iterations between refreshes of the inverse; ``None`` for every one.
    period: int | None
    calibrated_c: bool = static()
    may_refresh: bool = static(default=True)

    handles_nonfinite: ClassVar[bool] = True

    def init(self, x: jax.Array, settings: Settings) -> ScheduledState:
        scales = jnp.asarray(settings["scales"] if self.scales is None else self.scales, x.dtype)
        hessian = self.first_hessian(settings, scales)
        c = settings["c"] / self.estimator.variance**0.5 if self.calibrated_c else 1
        definite = None
        if self.recursion.reads_definite:
            spectrum = self.positive_definite(hessian, jnp.int32(0), 0.0)
            definite = spectrum.matrix(spectrum.values)
        memory, inverse = self.recursion.start(x.dtype), jnp.zeros_like(hessian)
        return ScheduledState(
            x, scales, jnp.asarray(c, x.dtype), hessian, memory, inverse, definite, 0 * x
        )

    def special_iterations(self) -> Cycle | None:
        if self.period is None:
            return None
        return Cycle(self.period, self.period - 1, dataclasses.replace(self, may_refresh=False))

    def _layout(self, k: jax.Array, state: ScheduledState) -> tuple[jax.Array, ...]:
        """The probe size, the centre, and each parameter's reach."""
        c = (state.c * self.c(k)).astype(state.x.dtype)
        extent = self.estimator.extent
        center, reach = self.space.fit_probes(state.x, c * extent * state.scales)
        return c, center, (reach / extent).astype(c.dtype)

    def ask(self, key: jax.Array, k: jax.Array, state: ScheduledState) -> jax.Array:
        return self.estimator.probes(key, *self._layout(k, state)[1:])

    def tell(
        self, key: jax.Array, k: jax.Array, state: ScheduledState, values: jax.Array
    ) -> ScheduledState:
        estimator, x = self.estimator, state.x
        c, _, reach = self._layout(k, state)
        directions = estimator.draw(key, x)
        # Beside a bound a probe is shorter. The recursion works where all reaches are equal.
        share = reach / (c * state.scales)
        shares = jnp.outer(share, share)
        seen = Observation(estimator, directions, estimator.curvature(values) / c**2, k, c)
        definite = None if state.definite is None else state.definite * shares
        hessian, memory = self.recursion.update(
            state.hessian * shares, state.memory, seen, definite
        )
        # The gradient needs only the first pair, so any other failure costs just the curvature.
        learned = state._replace(hessian=per_reach(hessian, shares), memory=memory)
        state = choose(jnp.isfinite(values).all(), learned, state)

        def refresh() -> tuple[jax.Array, jax.Array | None]:
            return self._refreshed(k, state)

        inverse, definite = state.inverse, state.definite
        if self.period is None:
            inverse, definite = refresh()
        elif self.may_refresh:
            due = (k + 1) % self.period == 0
            inverse, definite = jax.lax.cond(due, refresh, lambda: (state.inverse, state.definite))
        gradient = per_reach(estimator.gradient(directions, values), c * share)
        x = self.moved(x, self.sized(k, -state.scales * product(inverse, gradient)))
        stride = state.stride + (jnp.abs(x - state.x) - state.stride) / _STEPS_REMEMBERED
        # Between refreshes nothing else would tell the driver that the estimate has overflowed.
        x = jnp.where(
            jnp.isfinite(state.hessian).all() & jnp.isfinite(values[:2]).all(), x, jnp.nan
        )
        return state._replace(x=x, inverse=inverse, definite=definite, stride=stride)

    def _refreshed(self, k: jax.Array, state: ScheduledState) -> tuple[jax.Array, jax.Array | None]:
        uncertainty = self.recursion.uncertainty(state.memory, self.estimator, state.x.size)
        spectrum = self.positive_definite(state.hessian, k, uncertainty)
        definite = spectrum.matrix(spectrum.values)
        kept = None if state.definite is None else definite
        bounded = self.space.lower is not None
        # The published methods clip the coupled step, whatever that does at a bound.
        if self.a is not None and (self.recursion.published or not bounded):
            return spectrum.matrix(1 / spectrum.values), kept
        stiffness = self.stiffness(definite, k / 2)
        if bounded:
            held = walls.room(self.space, state.x) <= _NEAR * state.stride
            stiffness = walls.decoupled(stiffness, held)
        return linalg.definite_inverse(stiffness), kept

    def report(self, state: ScheduledState) -> Settings:
        used: dict[str, Any] = {"scales": state.scales}
        if isinstance(self.a, PowerDecay):
            used |= {"a": self.a.scale, "A": self.a.offset, "alpha": self.a.exponent}
        if isinstance(self.c, PowerDecay):
            used |= {"c": state.c * self.c.scale, "gamma": self.c.exponent}
        used["hessian"] = state.plain_hessian()
        return {name: jnp.asarray(value, state.x.dtype) for name, value in used.items()}
