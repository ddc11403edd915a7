"""``jspsa.jit_vmap`` beside ``jax.jit(jax.vmap(...))``, round loops that a user writes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from workload import DIMENSION, GAINS, REPLICATIONS, STEPS, loss, race, true_loss

import jspsa
from jspsa.analysis import Table


def table() -> Table:
    x0 = jnp.ones(DIMENSION)
    kernel = jspsa.kernel(loss, x0, method=jspsa.methods.spsa(**GAINS), steps=STEPS)

    def from_state(state: Any) -> jax.Array:
        state = jax.lax.fori_loop(0, kernel.steps, lambda _, state: kernel.step(state), state)
        return kernel.answer(state)

    def from_key(key: jax.Array) -> jax.Array:
        return from_state(kernel.init(x0, key))

    keys = jax.random.split(jax.random.key(0), REPLICATIONS)
    states = jax.vmap(kernel.init, (None, 0))(x0, keys)
    rows = [_row("keys", from_key, keys), _row("states", from_state, states)]
    return Table(rows, title=f"jspsa.kernel, {REPLICATIONS} replications of {STEPS} steps")


def _row(name: str, run: Callable[[Any], jax.Array], batch: Any) -> dict[str, Any]:
    vmapped, tuned = jax.jit(jax.vmap(run)), jspsa.jit_vmap(run)
    plain, ours = race({"plain": lambda: vmapped(batch), "ours": lambda: tuned(batch)}).values()
    return {
        "mapped over": name,
        "jit(vmap), s": plain.seconds,
        "jit_vmap, s": ours.seconds,
        "speed-up": plain.seconds / ours.seconds,
        "jit(vmap) loss": float(true_loss(plain.output).mean()),
        "jit_vmap loss": float(true_loss(ours.output).mean()),
    }


if __name__ == "__main__":
    print(table())
