"""The state that every transform keeps, and how to reach it inside a chain."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jspsa._keys import KeyLike, as_key, key_words, wrap_words
from jspsa._structs import PyTree


class ProbeState(NamedTuple):
    """The state of an estimator in a chain. Nothing in it is the size of the parameters.

    Attributes:
        count: The updates so far.
        key_data: The key's raw words, which unlike a typed key any serializer can store.
        value: The mean of the last update's measurements; NaN before the first, or infinity
            under ``jax_debug_nans``.
    """

    count: jax.Array  # type: ignore[assignment]  # optax's name, though tuples have a count too.
    key_data: jax.Array
    value: jax.Array


def first_state(key: KeyLike, params: PyTree) -> ProbeState:
    doubles = any(getattr(x, "dtype", None) == jnp.float64 for x in jax.tree.leaves(params))
    unmeasured = jnp.inf if jax.debug_nans.value else jnp.nan
    value = jnp.full((), unmeasured, jnp.result_type(float) if doubles else jnp.float32)
    return ProbeState(jnp.zeros((), jnp.int32), jnp.asarray(key_words(key)), value)


def step_key(state: ProbeState) -> jax.Array:
    return jax.random.fold_in(wrap_words(state.key_data), state.count)


def next_state(state: ProbeState, values: jax.Array) -> ProbeState:
    value = values.mean().astype(state.value.dtype)
    return ProbeState(optax.safe_increment(state.count), state.key_data, value)


def last_value(state: PyTree) -> jax.Array:
    """The mean of the last update's measurements, from an optimizer's state. It costs nothing.

    The probes lie either side of the parameters, so on a convex loss this reads a little high.
    """
    nodes, _ = _nodes(state)
    value = next(node for node in nodes if isinstance(node, ProbeState)).value
    return value[...]  # Flax NNX wraps each array in a variable.


def reseed(state: PyTree, key: KeyLike) -> PyTree:
    """An optimizer's state, drawing from ``key``. Map it to give each vmapped lane its own stream.

    >>> import jax, jax.numpy as jnp, jspsa
    >>> tx = jspsa.transforms.spsa(learning_rate=0.1, c=0.1)
    >>> keys = jax.random.split(jax.random.key(0), 8)
    >>> states = jax.vmap(lambda key: reseed(tx.init(jnp.ones(3)), key))(keys)
    """
    nodes, structure = _nodes(state)
    places = [place for place, node in enumerate(nodes) if isinstance(node, ProbeState)]
    for place, words in zip(
        places, jax.random.key_data(jax.random.split(as_key(key), len(places))), strict=True
    ):
        nodes[place] = nodes[place]._replace(key_data=words)
    return structure.unflatten(nodes)


def _nodes(state: PyTree) -> tuple[list[Any], Any]:
    nodes, structure = jax.tree.flatten(state, is_leaf=lambda node: isinstance(node, ProbeState))
    if not any(isinstance(node, ProbeState) for node in nodes):
        raise ValueError(
            "This state holds no jspsa transform. Pass what `tx.init` or `tx.update` gave."
        )
    return nodes, structure
