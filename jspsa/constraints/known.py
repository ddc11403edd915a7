"""The layer for known constraints: the method searches within the bounds, and points are repaired.

A point outside the region gets the value of its repair, plus a penalty for the distance, as in
Hansen, Niederberger, Guzzella and Koumoutsakos, "A method for handling uncertainty in evolutionary
optimization with an application to feedback control of combustion". The least such value is the
constrained minimum, whatever units the method or the repair uses.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.keys import wrap_words
from jspsa._core.space import Space
from jspsa._core.structs import PyTree, static, struct
from jspsa.constraints.lagrangian import follow, spread
from jspsa.constraints.region import Region
from jspsa.methods.base import Method, Phase, Settings, Task
from jspsa.methods.calibration.survey import Survey
from jspsa.methods.user_code import versioned
from jspsa.methods.wrapper import PhaseWrapper, told, unwrapped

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
    pull: Pull


@struct
class ConfinedPhase(PhaseWrapper):
    """A phase whose answers, and unless they may lie outside its points, are in ``region``."""

    inner: Phase
    region: Region
    space: Space
    is_log: jax.Array
    #: False where the start is traced. It is then repaired, or else the run fails.
    starts_inside: bool = static()
    #: Whether the points are left alone while their centre is feasible.
    probes_outside: bool = static()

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
        widths = jnp.where(is_probed & (widths > 0), widths, otherwise)
        state = ConfinedState(inner, self.space.snap(x), widths, Pull(zero, zero))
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

    def _distances(self, state: ConfinedState, points: jax.Array) -> jax.Array:
        distance = jax.vmap(self.region.distance, (0, None, None))
        return distance(points, self._widths(state), self.space)

    def _are_left_alone(self, state: ConfinedState, points: jax.Array) -> jax.Array | bool:
        return self.probes_outside and self._distances(state, points.mean(axis=0)[None])[0] == 0

    def ask(self, key: jax.Array, k: jax.Array, state: ConfinedState) -> jax.Array:
        points = self.inner.ask(key, k, state.inner)
        repaired = jax.vmap(self._repaired, (None, 0))(state, points)
        return jnp.where(self._are_left_alone(state, points), points, repaired)

    def ask_one(
        self, key: jax.Array, k: jax.Array, state: ConfinedState, index: jax.Array
    ) -> jax.Array:
        point = self.inner.ask_one(key, k, state.inner, index)
        is_left = self._are_left_alone(state, self.inner.ask(key, k, state.inner))
        return jnp.where(is_left, point, self._repaired(state, point))

    def tell_late(
        self,
        key: jax.Array,
        k: jax.Array,
        asked: ConfinedState,
        state: ConfinedState,
        values: jax.Array,
    ) -> ConfinedState:
        if self.iterates:
            state, values = self._penalized(self.inner.ask(key, k, asked.inner), state, values)
        inner = told(self.inner, key, k, asked.inner, state.inner, values)
        if isinstance(unwrapped(self.inner), Survey):  # It stays put, and a repair compiles slowly.
            return state._replace(inner=inner)
        wanted = self.inner.answer(inner)
        # The driver drops a step whose answer is not finite, so that must show.
        x = jnp.where(jnp.isfinite(wanted).all(), self._repaired(state, wanted), jnp.nan)
        return state._replace(inner=inner, x=x)

    def _penalized(
        self, points: jax.Array, state: ConfinedState, values: jax.Array
    ) -> tuple[ConfinedState, jax.Array]:
        rows, is_left = values.reshape(len(values), -1), self._are_left_alone(state, points)
        points = jax.vmap(self.space.confine)(points)
        distances = jnp.where(is_left, 0, self._distances(state, points))
        pull, added = state.pull.penalties(points / self._widths(state), rows[:, 0], distances)
        return state._replace(pull=pull), rows.at[:, 0].add(added).reshape(values.shape)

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
    probes_outside: bool
    name: str

    def plan(self, task: Task) -> tuple[Phase, ...]:
        if (lattice := self.region.lattice) is not None:
            space = dataclasses.replace(task.space, spacing=lattice.spacing())  # type: ignore[arg-type]
            task = dataclasses.replace(task, space=space)
        phases = versioned(self.inner.plan(task), task)
        return tuple(
            ConfinedPhase(
                phase,
                self.region,
                task.space,
                self.is_log,
                starts_inside=self.is_start_checked or index > 0,
                # Unless calibration meets the boundary, a linear loss gets far too long steps.
                probes_outside=self.probes_outside and phase.iterates,
            )
            for index, phase in enumerate(phases)
        )
