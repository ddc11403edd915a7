"""Randomised smoothing, which lets every method work on a loss with kinks."""

import functools
import inspect
from collections.abc import Callable
from inspect import Parameter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.checks import is_traced
from jspsa._core.keys import as_key
from jspsa._core.objective import takes_key, takes_seed
from jspsa._core.signatures import signature_of
from jspsa._core.structs import PyTree

__all__ = ["smooth"]

# The mean of four uniform draws has a cubic B-spline for its density. That has two continuous
# derivatives, so a Lipschitz loss averaged over it has the three that SPSA's theory asks for.
_UNIFORM_DRAWS = 4


def smooth(fun: Callable[..., Any], delta: PyTree) -> Callable[..., Any]:
    """Turn ``fun`` into a noisy measurement of its average over a small box.

    Each call returns ``fun(x + u)`` for a fresh ``u`` from a smooth density on
    ``[-delta, delta]^p``, whose standard deviation is ``delta / sqrt(12)``. The mean over ``u``
    is smooth even where ``fun`` is only Lipschitz. See Gerencsér, Kozmann and Vágó, "SPSA for
    non-smooth optimization with application in ECG analysis".

    ``fun`` is called up to ``delta`` away from each probe. Where it is undefined beyond a bound,
    move that bound inwards by ``delta``.

    Args:
        fun: The objective, in JAX or NumPy, of any pytree of floats.
        delta: The half-width of the box: a number, or a pytree like the parameters whose leaves
            are numbers or arrays. A zero leaves that parameter as it is.

    Returns:
        A function with the parameters of ``fun`` and one named ``key``. If ``fun`` has a ``key``
        or a required ``seed`` of its own, it gets one that is independent of ``u``.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> measure = smooth(lambda x: jnp.sum(jnp.abs(x)), delta=0.01)
        >>> bool(0 < measure(jnp.zeros(3), key=jax.random.key(0)) < 0.03)
        True
    """
    if not callable(fun):
        raise TypeError(f"`fun` must be a function, but got {fun!r}.")
    _check_delta(delta)
    keyed = takes_key(fun)
    seeded = not keyed and takes_seed(fun, 1)
    signature = _signature_with_key(fun, seeded)

    def smoothed(*args: Any, **kwargs: Any) -> Any:
        call = signature.bind(*args, **kwargs)
        moved, key = _move(call.args[0], delta, as_key(call.arguments["key"]))
        if seeded:
            call.arguments["key"] = int(jax.random.bits(key, dtype="uint32")) >> 1
        elif keyed:
            call.arguments["key"] = key
        else:
            del call.arguments["key"]
        keywords = call.kwargs
        if seeded and "key" in keywords:
            keywords["seed"] = keywords.pop("key")
        return fun(moved, *call.args[1:], **keywords)

    # Drivers and optax read the signature to decide which arguments to pass.
    smoothed.__signature__ = signature  # type: ignore[attr-defined]
    smoothed.__name__ = f"smooth({getattr(fun, '__name__', type(fun).__name__)})"
    return smoothed


def _check_delta(delta: PyTree) -> None:
    if is_traced(delta):
        return
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(delta)]
    if not leaves or any(leaf.dtype.kind in "bcOSU" for leaf in leaves):
        raise TypeError(f"`delta` must be a number or a pytree of numbers, but got {delta!r}.")
    widths = np.concatenate([leaf.ravel() for leaf in leaves])
    if not (np.isfinite(widths).all() and (widths >= 0).all() and widths.any()):
        raise ValueError(
            f"`delta` must be finite and positive (zero for some parameters only), but got {delta}."
        )


def _signature_with_key(fun: Callable[..., Any], seeded: bool) -> inspect.Signature:
    """The signature of ``fun`` with a required ``key``, in the place of its seed if ``seeded``."""
    try:
        parameters = list(signature_of(fun).parameters.values())
    except ValueError:  # Some compiled functions do not tell.
        parameters = [Parameter("args", Parameter.VAR_POSITIONAL)]
    if seeded:
        parameters = [p.replace(name="key") if p.name == "seed" else p for p in parameters]
    own_key = next((each for each in parameters if each.name == "key"), None)
    if own_key is not None and own_key.default is Parameter.empty:
        return inspect.Signature(parameters)
    if own_key is not None:
        # The wrapper cannot do without its key, so a default would only delay the error.
        position = parameters.index(own_key)
        parameters[position:] = [
            each if each.kind is Parameter.VAR_KEYWORD else each.replace(kind=each.KEYWORD_ONLY)
            for each in parameters[position + 1 :]
            if each.kind is not Parameter.VAR_POSITIONAL
        ]
    plain = all(
        each.kind <= Parameter.POSITIONAL_OR_KEYWORD and each.default is Parameter.empty
        for each in parameters
    )
    key = Parameter("key", Parameter.POSITIONAL_OR_KEYWORD if plain else Parameter.KEYWORD_ONLY)
    ordered = sorted([*parameters, key], key=lambda each: each.kind)
    return inspect.Signature(ordered)


def _move(point: PyTree, delta: PyTree, key: jax.Array) -> tuple[PyTree, jax.Array]:
    """``point + u``, and a key that was not used for ``u``."""
    leaves, structure = jax.tree.flatten(point)
    shapes = tuple(np.shape(leaf) for leaf in leaves)
    try:
        widths = jax.tree.leaves(jax.tree.broadcast(delta, point))
        fits = shapes == tuple(map(np.broadcast_shapes, shapes, map(np.shape, widths)))
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(
            f"`delta` has the shapes {jax.tree.map(np.shape, delta)}, but the parameters have "
            f"{jax.tree.map(np.shape, point)}. Pass one number, or a pytree like the parameters."
        )
    offsets, spare_key = _draw_offsets(key, shapes)
    return jax.tree.unflatten(structure, map(_shift, leaves, widths, offsets)), spare_key


@functools.partial(jax.jit, static_argnames="shapes")
def _draw_offsets(
    key: jax.Array, shapes: tuple[tuple[int, ...], ...]
) -> tuple[list[jax.Array], jax.Array]:
    spare_key, *keys = jax.random.split(key, len(shapes) + 1)
    draws = (
        jax.random.uniform(leaf_key, (_UNIFORM_DRAWS, *shape), jnp.float32, -1, 1)
        for leaf_key, shape in zip(keys, shapes, strict=True)
    )
    return [draw.mean(axis=0) for draw in draws], spare_key


def _shift(leaf: Any, width: Any, offset: jax.Array) -> Any:
    if isinstance(leaf, jax.Array) or is_traced((width, offset)):
        return (leaf + width * offset).astype(jnp.result_type(leaf, 0.0))
    # A NumPy objective keeps its NumPy input, in float64 even when JAX is set to 32 bits.
    moved = leaf + np.asarray(width, float) * np.asarray(offset, float)
    return moved.astype(np.result_type(leaf, 0.0))
