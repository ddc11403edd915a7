"""The layer for known constraints: the method searches within the bounds, and points are repaired.

A point outside the region gets the value of its repair, plus a penalty for the distance, as in
Hansen, Niederberger, Guzzella and Koumoutsakos, "A method for handling uncertainty in evolutionary
optimization with an application to feedback control of combustion". The least such value is the
constrained minimum, whatever units the method or the repair uses. Where the objective may be
measured outside, an augmented Lagrangian takes the place of both, and only answers are repaired.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._keys import wrap_words
from jspsa._structs import PyTree, static, struct
from jspsa.constraints import Space
from jspsa.kernels.constrained.lagrangian import Lagrangian, follow, spread
from jspsa.kernels.constrained.region import Region
from jspsa.kernels.user_code import versioned
from jspsa.kernels.wrapper import PhaseWrapper
from jspsa.methods.base import Method, Phase, Settings, Task

# The penalty's slope rises to this many times the loss's, at so many probe sizes outside.
_PULL, _FAR = 1.5, 4
# Points further outside than this many probe sizes say nothing about the slope of the loss.
_NEAR = 2
# The draws of an iteration's points that show how wide they lie.
_TRIAL_KEYS = np.arange(16, dtype=np.uint32).reshape(-1, 2)
# A repair leaves a parameter on a log scale at least this share of its size.
_LEAST_SHARE = 0.01


class Pull(NamedTuple):
    """The running slope of the loss and size of the probes, with lengths in widths."""

    slope: jax.Array
    size: jax.Array

    def penalties(
        self, points: jax.Array, losses: jax.Array, distances: jax.Array
    ) -> tuple["Pull", jax.Array]:
        apart = points - points[:1]
        size = jnp.sqrt(jnp.mean((apart - apart.mean(axis=0)) ** 2))
        slope = jnp.where(size > 0, spread(losses) / size, 0)
        is_telling = (distances <= _NEAR * size).any() | (slope > self.slope)
        new = Pull(follow(self.slope, jnp.where(is_telling, slope, 0)), follow(self.size, size))
        distances = jnp.nan_to_num(distances, nan=_NEAR * new.size, posinf=_NEAR * new.size)
        # Linear far out, so that a method with given gains stays stable.
        near = jnp.minimum(distances, _FAR * new.size)
        shaped = near * (distances - near / 2) / jnp.where(new.size > 0, _FAR * new.size, 1)
        return new, _PULL * new.slope * shaped


class ConfinedState(NamedTuple):
    inner: PyTree
    #: The answer, which is feasible.
    x: jax.Array
    #: How far the first probes moved each parameter; on a log scale, as a share of its size.
    widths: jax.Array
    penalty: Pull | Lagrangian


@struct
class ConfinedPhase(PhaseWrapper):
    """A phase whose answers, and unless they may lie outside its points, are in ``region``."""

    inner: Phase
    region: Region
    space: Space
    is_log: jax.Array
    #: False where the start is traced. It is then repaired, or else the run fails.
    starts_inside: bool = static()

    def init(self, x: jax.Array, settings: Settings) -> ConfinedState:
        inner = self.inner.init(x, settings)
        points = jax.vmap(lambda words: self.inner.ask(wrap_words(words), jnp.int32(0), inner))(
            _TRIAL_KEYS
        )
        logs = jnp.log(jnp.where(self.is_log, points / x, 1))
        widths = jnp.abs(jnp.where(self.is_log, logs, points - x)).max(axis=1).mean(axis=0)
        otherwise = settings.get("repair_widths", jnp.where(self.is_log | (x == 0), 1, jnp.abs(x)))
        is_probed = (points != points[:, :1]).any(axis=(0, 1)) | self.iterates
        zero = jnp.zeros((), x.dtype)
        penalty: Pull | Lagrangian = Pull(zero, zero)
        if self.space.probe_outside:
            penalty = Lagrangian.first(jnp.zeros(self.region.limits.size, x.dtype))
        widths = jnp.where(is_probed & (widths > 0), widths, otherwise)
        state = ConfinedState(inner, self.space.snap(x), widths, penalty)
        if self.starts_inside:
            return state
        return state._replace(x=self._repaired(state, x, jnp.nan * x))

    def _widths(self, state: ConfinedState) -> jax.Array:
        return state.widths * jnp.where(self.is_log, state.x, 1)

    def _repaired(
        self, state: ConfinedState, point: jax.Array, otherwise: jax.Array | None = None
    ) -> jax.Array:
        least = jnp.where(self.is_log, _LEAST_SHARE * jnp.minimum(point, state.x), -jnp.inf)
        lower = least if self.space.lower is None else jnp.maximum(self.space.lower, least)
        upper = jnp.full_like(point, jnp.inf) if self.space.upper is None else self.space.upper
        space = dataclasses.replace(self.space, lower=lower, upper=upper)
        anchor = state.x if otherwise is None else otherwise
        return self.region.repaired(point, anchor, self._widths(state), space)

    def ask(self, key: jax.Array, k: jax.Array, state: ConfinedState) -> jax.Array:
        points = self.inner.ask(key, k, state.inner)
        if self.space.probe_outside:
            return points
        return jax.vmap(self._repaired, (None, 0))(state, points)

    def ask_one(
        self, key: jax.Array, k: jax.Array, state: ConfinedState, index: jax.Array
    ) -> jax.Array:
        point = self.inner.ask_one(key, k, state.inner, index)
        return point if self.space.probe_outside else self._repaired(state, point)

    def tell(
        self, key: jax.Array, k: jax.Array, state: ConfinedState, values: jax.Array
    ) -> ConfinedState:
        if self.iterates:
            state, values = self._penalized(self.inner.ask(key, k, state.inner), state, values)
        inner = self.inner.tell(key, k, state.inner, values)
        wanted = self.inner.answer(inner)
        # The driver drops a step whose answer is not finite, so that must show.
        x = jnp.where(jnp.isfinite(wanted).all(), self._repaired(state, wanted), jnp.nan)
        return state._replace(inner=inner, x=x)

    def _penalized(
        self, points: jax.Array, state: ConfinedState, values: jax.Array
    ) -> tuple[ConfinedState, jax.Array]:
        points, widths = jax.vmap(self.space.confine)(points), self._widths(state)
        rows, penalty = values.reshape(len(values), -1), state.penalty
        if isinstance(penalty, Lagrangian):
            excesses, _ = jax.vmap(self.region.linearized, (0, None, None))(
                points, widths, self.space
            )
            penalty, losses = penalty.merits(rows[:, 0], excesses, self.steps)
        else:
            distances = jax.vmap(self.region.distance, (0, None, None))(points, widths, self.space)
            penalty, added = penalty.penalties(points / widths, rows[:, 0], distances)
            losses = rows[:, 0] + added
        return state._replace(penalty=penalty), rows.at[:, 0].set(losses).reshape(values.shape)

    def answer(self, state: ConfinedState) -> jax.Array:
        return state.x

    def report(self, state: ConfinedState) -> Settings:
        return self.inner.report(state.inner) | {"repair_widths": state.widths}


@dataclasses.dataclass(frozen=True)
class ConfinedMethod(Method):
    """``inner``, kept to ``region``."""

    inner: Method
    region: Region
    is_log: jax.Array
    is_start_checked: bool
    name: str

    def plan(self, task: Task) -> tuple[Phase, ...]:
        phases = versioned(self.inner.plan(task), task)
        return tuple(
            ConfinedPhase(
                phase, self.region, task.space, self.is_log, self.is_start_checked or index > 0
            )
            for index, phase in enumerate(phases)
        )
