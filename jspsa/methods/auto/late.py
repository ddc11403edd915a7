"""Values that arrive after the search has moved on.

They are told to the search as it stood when it asked for them, but with all that it has measured
since. The search then moves part of the way to the outcome. Adding the late step in full would
overshoot, since all the iterations under way push the same way.
"""

import jax
import jax.numpy as jnp

from jspsa._core.structs import choose
from jspsa.methods import constants
from jspsa.methods.auto.state import SearchState


def rewound(state: SearchState, asked: SearchState) -> SearchState:
    """What decided the points comes from ``asked``, and what has been learned from ``state``."""
    attempt = asked.attempt._replace(memory=state.attempt.memory)
    return state._replace(attempt=attempt, exact=asked.exact, best=asked.best, probe=asked.probe)


def merged(state: SearchState, asked: SearchState, told: SearchState) -> SearchState:
    now, new = state.attempt, told.attempt
    # A trusted model has seen all the values, so its choice stands.
    share = jnp.where((new.promise > 0) | (told.restarts > state.restarts), 1, constants.LATE_SHARE)

    def between(old: jax.Array, wanted: jax.Array) -> jax.Array:
        return old + share.astype(old.dtype) * (wanted - old)

    distribution = jax.tree.map(between, now.distribution, new.distribution)
    logs = between(jnp.log(now.distribution.widths), jnp.log(new.distribution.widths))
    distribution = distribution._replace(widths=jnp.exp(logs))
    if distribution.shape is not None:
        distribution = distribution.reshaped(distribution.shape)
    attempt = new._replace(
        center=between(now.center, new.center),
        distribution=distribution,
        floor=jax.tree.map(between, now.floor, new.floor),
    )
    # Values from before a restart only count towards the best point.
    result = choose(asked.restarts == state.restarts, told._replace(attempt=attempt), state)
    best = choose(told.best.value < state.best.value, told.best, state.best)
    return result._replace(exact=state.exact & told.exact, best=best)
