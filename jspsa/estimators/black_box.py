"""A block with no gradient, inside a model that is otherwise trained by backpropagation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jspsa._core.checks import check_positive, inside_transformation, is_array, is_traced
from jspsa._core.keys import KeyLike, as_key
from jspsa._core.objective import Caller
from jspsa._core.structs import PyTree, Scalar
from jspsa._tracing.check import Findings
from jspsa._tracing.programs import NeedsHostError
from jspsa._tracing.traces import Trace, checked_trace, identity_of
from jspsa.estimators.gradient import GradientEstimator, as_estimator
from jspsa.estimators.population import Population
from jspsa.estimators.probed import Probed, is_inexact

Arrays = list[jax.Array]

# The golden ratio's bits, as in multiplicative hashing.
_MULTIPLIER = np.uint32(0x9E3779B9)


def black_box(
    fun: Callable[..., Any],
    *,
    c: Scalar = 0.01,
    estimator: GradientEstimator | str = "spsa",
    batched: bool = False,
    result_like: PyTree = None,
) -> Callable[..., Any]:
    """``fun`` with a backward pass that is estimated from its values, for use under ``jax.grad``.

    Only the arrays that are being differentiated are perturbed. Under ``jax.vmap`` each example
    gets its own direction. The directions follow from the inputs and from an optional keyword
    ``key``, which ``fun`` gets too, the same for every probe, if it has a parameter of that name.

    Args:
        fun: Maps pytrees of arrays to a pytree of arrays. If JAX cannot trace it, or would
            freeze its noise or drop its side effects, it is called with NumPy arrays.
        c: The probe size. For a quantiser, make it about half a step or more.
        estimator: One from :mod:`jspsa.estimators`, or its name.
        batched: The first axis of the differentiated arrays and of the results counts examples
            that do not affect each other. Each then gets its own direction, at no more calls.
        result_like: Arrays or ``jax.ShapeDtypeStruct`` like the results. It marks ``fun`` as NumPy
            code, and saves the call at inputs of ones that would else find their shapes.

    >>> block = black_box(np.round, c=0.5, batched=True)
    >>> jax.grad(lambda x: block(x).sum())(jnp.array([0.2, 1.7]))
    Array([1., 1.], dtype=float32)
    """
    caller, chosen = Caller(fun), as_estimator(estimator)
    check_positive("c", c)
    known_results: dict[Any, PyTree] = {}

    def block(*args: Any, key: KeyLike | None = None, **keywords: Any) -> Any:
        if key is None and caller.name:
            raise TypeError("This black box takes a `key`. Pass it by name, as `key=key`.")
        words = jax.random.key_data(as_key(0 if key is None else key))
        leaves, structure = jax.tree.flatten((args, keywords))
        arrays = [jnp.asarray(leaf) for leaf in leaves if is_array(leaf)]
        fixed = [None if is_array(leaf) else leaf for leaf in leaves]

        def call(words: Any, *arrays: Any) -> PyTree:
            given = iter(arrays)
            args, keywords = jax.tree.unflatten(
                structure, [next(given) if leaf is None else leaf for leaf in fixed]
            )
            own_key = as_key(words) if caller.name else None
            return caller(own_key, *args, **keywords)

        if not inside_transformation((words, arrays)):
            return call(words, *(leaf for leaf in leaves if is_array(leaf)))
        inputs = [words, *arrays]
        identity = structure, identity_of(fun, *leaves)
        trace = None if result_like is not None else _trace_if_right(call, inputs, fun, identity)
        if trace is None:
            signature = identity, repr(fixed)
            if signature not in known_results:
                known_results[signature] = _results_of(call, inputs, result_like)
            trace = Trace(functools.partial(_call_back, call, known_results[signature]), inputs)
        results = _with_estimated_vjp(trace.jaxpr, chosen, c, batched, inputs)
        return jax.tree.unflatten(jax.tree.structure(trace.output), results)

    return block


def _trace_if_right(call: Callable[..., Any], inputs: Arrays, fun: Any, identity: Any) -> Any:
    def judge(_: Trace, findings: Findings) -> None:
        if reason := findings.noise or findings.doubt or findings.side_effect:
            raise NeedsHostError(reason)

    try:
        return checked_trace(call, inputs, judge, fun, identity=identity)
    except Exception:  # A fault of its own is raised again by the call with NumPy arrays.
        return None


def _results_of(call: Callable[..., Any], inputs: Arrays, given: PyTree) -> PyTree:
    if given is None:
        with jax.ensure_compile_time_eval():
            given = call(*(np.ones(array.shape, array.dtype) for array in inputs))
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)), given)


def _call_back(call: Callable[..., Any], results: PyTree, *inputs: jax.Array) -> PyTree:
    def on_host(*arrays: Any) -> PyTree:
        found = call(*map(np.array, arrays))  # Copies, which a simulator may change.
        return jax.tree.map(lambda like, x: np.asarray(x, like.dtype), results, found)

    return jax.pure_callback(on_host, results, *inputs, vmap_method="sequential")


def _with_estimated_vjp(
    closed: Any, estimator: GradientEstimator, c: Scalar, batched: bool, inputs: Arrays
) -> Arrays:
    """What the jaxpr closes over may be differentiated as well, so it is passed in."""
    captured = [constant for constant in closed.consts if is_traced(constant)]

    def evaluate(*arrays: jax.Array) -> Arrays:
        given = iter(arrays[len(inputs) :])
        constants = [next(given) if is_traced(each) else each for each in closed.consts]
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *arrays[: len(inputs)])

    def forward(*primals: Any) -> tuple[Arrays, Any]:
        arrays = [primal.value for primal in primals]
        # As a tree's structure, this survives the passage to the backward pass.
        moved = {place: arrays[place] for place, each in enumerate(primals) if each.perturbed}
        results = evaluate(*arrays)
        return results, (arrays, moved, results)

    def backward(saved: Any, cotangents: list[Any]) -> tuple[Any, ...]:
        arrays, moved, results = saved
        used = {n: each for n, each in enumerate(cotangents) if not isinstance(each, SymbolicZero)}
        used = {n: each for n, each in used.items() if is_inexact(results[n])}
        moved = {place: array for place, array in moved.items() if is_inexact(array)}
        if not (used and moved):
            return (None,) * len(arrays)

        def change(point: dict[int, jax.Array]) -> Any:
            found = evaluate(*(point.get(place, array) for place, array in enumerate(arrays)))
            terms = [(_widened(found[n]) - results[n]) * used[n] for n in used]
            return sum(term.real.sum(tuple(range(batched, term.ndim))) for term in terms)

        if batched:
            _check_examples([*moved.values(), *used.values()])
        salt = [*moved.values(), *used.values(), *(results[n] for n in used)]
        gradient = _estimate(change, moved, closed, estimator, c, batched, arrays[0], salt)
        return tuple(gradient.get(place) for place in range(len(arrays)))

    block = jax.custom_vjp(evaluate)
    block.defvjp(forward, backward, symbolic_zeros=True)
    return block(*inputs, *captured)


def _estimate(
    change: Callable[[PyTree], jax.Array],
    point: PyTree,
    jaxpr: Any,
    estimator: GradientEstimator,
    c: Scalar,
    batched: bool,
    words: jax.Array,
    salt: Arrays,
) -> PyTree:
    """The gradient of ``change``, which has one value for each example if it is ``batched``."""
    for_each: Callable[..., Any] = jax.vmap if batched else lambda function: function
    keys = for_each(functools.partial(_salted, as_key(words)))(salt)

    def probe(index: jax.Array, key: jax.Array, example: PyTree) -> PyTree:
        probed = Probed(example)
        return probed.params_at(estimator.probe(key, probed.center, probed.reach(c), index))

    def combine(key: jax.Array, example: PyTree, values: jax.Array) -> PyTree:
        probed = Probed(example)
        uphill = estimator.combine(key, probed.center, probed.reach(c), values)
        return jax.tree.map(jnp.conj, probed.as_updates(uphill))

    def measure(index: jax.Array) -> jax.Array:
        return change(for_each(functools.partial(probe, index))(keys, point))

    whole, population = Probed(point), Population()
    count = estimator.num_points(whole.size // keys.size)
    values = population.map(measure, count, population.width(count, whole.originals, jaxpr))
    return for_each(combine)(keys, point, values.T)


def _salted(key: jax.Array, arrays: Arrays) -> jax.Array:
    """A key that differs from one example and one training step to the next."""
    for array in arrays:
        bits = jax.lax.bitcast_convert_type(array.real.astype(jnp.float32).ravel(), jnp.uint32)
        weights = (2 * jnp.arange(bits.size, dtype=jnp.uint32) + 1) * _MULTIPLIER
        key = jax.random.fold_in(key, ((bits ^ bits >> 16) * weights).sum(dtype=jnp.uint32))
    return key


def _widened(array: jax.Array) -> jax.Array:
    return array.astype(jnp.promote_types(array.dtype, jnp.float32))


def _check_examples(arrays: Arrays) -> None:
    if len({array.shape[:1] for array in arrays}) > 1 or not arrays[0].ndim:
        raise ValueError(
            "With `batched=True`, the differentiated arrays and the results must all count the "
            f"examples on their first axis, but have the shapes {[x.shape for x in arrays]}. For "
            "parameters that the examples share, leave `batched` out and use jax.vmap."
        )
