"""The state that every transform keeps, and how to reach it inside a chain."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax

from jspsa._core.keys import KeyLike, as_key, key_words, wrap_words
from jspsa._core.structs import PyTree
from jspsa.estimators.probed import is_inexact

T = TypeVar("T")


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


class _Fields(tuple[str, ...]):
    def __contains__(self, name: object) -> bool:
        return name != "value" and super().__contains__(name)


# optax.value_and_grad_from_state asks each state whether it has a field `value`, and takes that for
# the loss at the parameters. Stored states hold ours by that name, so it is hidden and not renamed.
ProbeState._fields = _Fields(ProbeState._fields)  # type: ignore[misc,assignment]


class AuxState(NamedTuple):
    """Wraps a transform's state under ``has_aux=True``, so that other states keep their layout."""

    inner: PyTree
    aux: PyTree


def is_placeholder(params: PyTree) -> bool:
    """``optax.tree_map_params`` calls ``init`` with an empty node, to see where parameters go."""
    return not jax.tree.leaves(params) and not isinstance(params, dict | list | tuple | None)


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

    The probes lie either side of the parameters, so on a convex loss this reads high. On a noisy or
    stepped loss, whose automatic probes are wide, it can read far too high.
    """
    probe = find_state(state, ProbeState, "jspsa transform")
    return probe.value[...]  # Flax NNX wraps each array in a variable.


def last_aux(state: PyTree) -> PyTree:
    """The auxiliary data of the last update, from the state of a transform with ``has_aux=True``.

    Floats are averaged over the update's probes, and other leaves come from its first probe.
    Before any update it is ``initial_aux``.

    >>> import jax.numpy as jnp, jspsa
    >>> tx, x = jspsa.transforms.spsa(0.1, c=0.5, has_aux=True), jnp.float32(3)
    >>> _, state = tx.update(None, tx.init(x), x, value_fn=lambda x: (x**2, {"twice": 2 * x}))
    >>> last_aux(state)
    {'twice': Array(6., dtype=float32)}
    """
    aux = find_state(state, AuxState, "transform with `has_aux=True`").aux
    return jax.tree.map(lambda leaf: leaf[...], aux, is_leaf=_is_optimizer_variable)


def _is_optimizer_variable(node: Any) -> bool:
    return any(base.__name__ == "OptState" for base in type(node).__mro__)


def next_aux(old: PyTree, stacked: PyTree) -> PyTree:
    """One value for the probes of an update, with the dtypes of ``old`` if there is one."""
    new = jax.tree.map(lambda each: each.mean(axis=0) if is_inexact(each) else each[0], stacked)
    if old is None:
        return new
    shapes = [jax.tree.map(jnp.shape, tree) for tree in (old, new)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"The objective's auxiliary data has the shapes {shapes[1]}, but the state holds "
            f"{shapes[0]}. Return the same structure each time, and give `initial_aux` that too."
        )
    return jax.tree.map(lambda x, like: x.astype(like.dtype) if is_inexact(like) else x, new, old)


def reseed(state: PyTree, key: KeyLike) -> PyTree:
    """An optimizer's state, drawing from ``key``. Map it to give each vmapped lane its own stream.

    >>> import jax, jax.numpy as jnp, jspsa
    >>> tx = jspsa.transforms.spsa(learning_rate=0.1, c=0.1)
    >>> keys = jax.random.split(jax.random.key(0), 8)
    >>> states = jax.vmap(lambda key: reseed(tx.init(jnp.ones(3)), key))(keys)
    """
    find_state(state, ProbeState, "jspsa transform")
    nodes, structure = jax.tree.flatten(state, is_leaf=lambda node: isinstance(node, ProbeState))
    places = [place for place, node in enumerate(nodes) if isinstance(node, ProbeState)]
    for place, words in zip(
        places, jax.random.key_data(jax.random.split(as_key(key), len(places))), strict=True
    ):
        nodes[place] = nodes[place]._replace(key_data=words)
    return jax.tree.unflatten(structure, nodes)


def find_state(state: PyTree, kind: type[T], what: str) -> T:
    """The first node of that kind in an optimizer's state. ``what`` names it in the error."""
    for node in jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind)):
        if isinstance(node, kind):
            return node
    raise ValueError(f"This state holds no {what}. Pass what `tx.init` or `tx.update` gave.")
