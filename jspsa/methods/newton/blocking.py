"""Takes back the steps that raise the loss."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.structs import PyTree, Scalar, struct
from jspsa.methods.base import Cycle, Phase, Settings
from jspsa.methods.wrapper import cycle_within


class BlockedState(NamedTuple):
    #: The last iterate that passed the test.
    x: jax.Array
    inner: PyTree
    blocked: jax.Array


@struct
class Blocked(Phase):
    """Measures each new iterate beside the last accepted one, at two more measurements a step.

    Both are measured afresh, so that one lucky value cannot block all later steps, and in one
    iteration, so that common random numbers apply.
    """

    steps: int
    inner: Phase
    tolerance: Scalar

    handles_nonfinite: ClassVar[bool] = True

    @property
    def num_points(self) -> int:
        return self.inner.num_points + 2

    def init(self, x: jax.Array, settings: Settings) -> BlockedState:
        return BlockedState(x, self.inner.init(x, settings), jnp.zeros((), x.dtype))

    def ask(self, key: jax.Array, k: jax.Array, state: BlockedState) -> jax.Array:
        pair = jnp.stack([state.inner.x, state.x])
        return jnp.concatenate([self.inner.ask(key, k, state.inner), pair])

    def tell(
        self, key: jax.Array, k: jax.Array, state: BlockedState, values: jax.Array
    ) -> BlockedState:
        inner = self.inner.tell(key, k, state.inner, values[:-2])
        sound = jnp.isfinite(inner.x).all()
        inner = jax.tree.map(lambda new, old: jnp.where(sound, new, old), inner, state.inner)
        moved = (state.inner.x != state.x).any()
        blocked = moved & ~(values[-2] <= values[-1] + self.tolerance)
        return BlockedState(
            jnp.where(blocked, state.x, state.inner.x),
            inner._replace(x=jnp.where(blocked, state.x, inner.x)),
            state.blocked + blocked,
        )

    def special_iterations(self) -> Cycle | None:
        return cycle_within(self)

    def report(self, state: BlockedState) -> Settings:
        return self.inner.report(state.inner) | {"blocked": state.blocked}
