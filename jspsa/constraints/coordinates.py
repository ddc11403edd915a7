"""The layer between the user's parameters and the method's: units, angles and log scales.

A method sees the distance from the start in units; on a log scale, that of the logarithm. Its
phases are wrapped, so drivers, histories and stop rules only ever see the user's parameters.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.checks import array_module
from jspsa._core.space import Space
from jspsa._core.structs import PyTree, struct
from jspsa.methods.base import Method, Phase, Settings, Task
from jspsa.methods.wrapper import PhaseWrapper, told


class Frame(NamedTuple):
    """Where one replication's coordinates are zero, and how long their unit is."""

    origin: jax.Array
    unit: jax.Array


@struct
class Coordinates:
    """How each flat parameter is searched.

    Attributes:
        size: Its unit in the user's terms, or 0 if none was given.
        is_log: Whether it is searched by ratios.
        least: The smallest positive number of its dtype.
        most: The largest.
    """

    size: jax.Array
    is_log: jax.Array
    least: jax.Array
    most: jax.Array

    def frame_at(self, start: jax.Array) -> Frame:
        is_sized = self.size > 0
        ratio = jnp.log1p(self.size / jnp.where(self.is_log, start, 1))
        unit = jnp.where(is_sized, jnp.where(self.is_log, ratio, self.size), 1)
        return Frame(jnp.where(is_sized | self.is_log, start, 0), unit)

    def to_method(self, frame: Frame, x: jax.Array) -> jax.Array:
        # A bound at zero or below is infinitely far away on a log scale.
        logs = jnp.log(jnp.maximum(x, 0)) - jnp.log(jnp.where(self.is_log, frame.origin, 1))
        return jnp.where(self.is_log, logs, x - frame.origin) / frame.unit

    def to_user(self, frame: Frame, z: jax.Array) -> jax.Array:
        change = frame.unit * z
        grown = jnp.clip(frame.origin * jnp.exp(change), self.least, self.most)
        return jnp.where(self.is_log, grown, frame.origin + change)

    def for_method(self, frame: Frame, space: Space) -> Space:
        """``space`` in the method's coordinates."""
        space = dataclasses.replace(space, units=_Units(self, frame))
        if space.lower is not None and space.upper is not None:
            lower, upper = (self.to_method(frame, side) for side in (space.lower, space.upper))
            return dataclasses.replace(space, lower=lower, upper=upper)
        if space.projection is None:
            return space

        def project(z: jax.Array) -> jax.Array:
            x = self.to_user(frame, z)
            nearest = space.project(x)
            # The way there and back rounds, which would make a feasible point look infeasible.
            return jnp.where(nearest == x, z, self.to_method(frame, nearest))

        return dataclasses.replace(space, projection=project)


class _Units(NamedTuple):
    coordinates: Coordinates
    frame: Frame

    def to_user(self, z: jax.Array) -> jax.Array:
        return self.coordinates.to_user(self.frame, z)

    def to_method(self, x: jax.Array) -> jax.Array:
        return self.coordinates.to_method(self.frame, x)

    def widest(self) -> jax.Array:
        """On a log scale that is a factor of e, or the user's own scale if that is more."""
        return jnp.where(self.coordinates.is_log, jnp.maximum(1 / self.frame.unit, 1), jnp.inf)


class FramedState(NamedTuple):
    inner: PyTree
    frame: Frame


@struct
class FramedPhase(PhaseWrapper):
    """A phase that works in the method's coordinates, and asks and answers in the user's."""

    inner: Phase
    coordinates: Coordinates
    space: Space

    def _placed(self, frame: Frame) -> Phase:
        """The inner phase with its feasible set moved, which only a start makes possible."""

        def is_space(node: PyTree) -> bool:
            return isinstance(node, Space)

        return jax.tree.map(
            lambda node: self.coordinates.for_method(frame, node) if is_space(node) else node,
            self.inner,
            is_leaf=is_space,
        )

    def init(self, x: jax.Array, settings: Settings) -> FramedState:
        frame = self.coordinates.frame_at(x)
        if "origin" in settings:
            frame = Frame(settings["origin"], settings["unit"])
        z = self.coordinates.to_method(frame, x)
        return FramedState(self._placed(frame).init(z, settings), frame)

    def ask(self, key: jax.Array, k: jax.Array, state: FramedState) -> jax.Array:
        points = self._placed(state.frame).ask(key, k, state.inner)
        return jax.vmap(self.coordinates.to_user, (None, 0))(state.frame, points)

    def ask_one(
        self, key: jax.Array, k: jax.Array, state: FramedState, index: jax.Array
    ) -> jax.Array:
        point = self._placed(state.frame).ask_one(key, k, state.inner, index)
        return self.coordinates.to_user(state.frame, point)

    def tell_late(
        self,
        key: jax.Array,
        k: jax.Array,
        asked: FramedState,
        state: FramedState,
        values: jax.Array,
    ) -> FramedState:
        inner = told(self._placed(state.frame), key, k, asked.inner, state.inner, values)
        return state._replace(inner=inner)

    def answer(self, state: FramedState) -> jax.Array:
        x = self.coordinates.to_user(state.frame, self._placed(state.frame).answer(state.inner))
        # Rounding may have taken an answer on a bound just past it.
        return x if self.space.lower is None else self.space.project(x)

    def report(self, state: FramedState) -> Settings:
        return self._placed(state.frame).report(state.inner) | state.frame._asdict()


@dataclasses.dataclass(frozen=True)
class _FramedMethod(Method):
    inner: Method
    coordinates: Coordinates
    name: str

    def plan(self, task: Task) -> tuple[Phase, ...]:
        phases = self.inner.plan(task)
        return tuple(FramedPhase(phase, self.coordinates, task.space) for phase in phases)


def framed(method: Method, coordinates: Coordinates | None) -> Method:
    """``method``, searching in ``coordinates`` if there are any."""
    return method if coordinates is None else _FramedMethod(method, coordinates, method.name)


def derivatives_for_user(
    settings: dict[str, Any], x: Any, coordinates: Coordinates | None, sign: int
) -> dict[str, Any]:
    """``settings`` with the Hessian, the Jacobian and the standard errors in the user's terms.

    On a log scale the Hessian drops a term in the gradient, which is zero at an inner optimum.
    """
    if sign < 0 and "hessian" in settings:
        settings = settings | {"hessian": -settings["hessian"]}
    if coordinates is None or "unit" not in settings:
        return settings
    xp = array_module(x)
    slope = settings["unit"] * xp.where(xp.broadcast_to(coordinates.is_log, x.shape), x, 1)
    changes = {
        "hessian": lambda hessian: hessian / slope[..., :, None] / slope[..., None, :],
        "jacobian": lambda jacobian: jacobian / slope[..., None, :],
        "x_se": lambda errors: errors * slope,
    }
    return settings | {name: f(settings[name]) for name, f in changes.items() if name in settings}
