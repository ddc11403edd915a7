"""The gradient estimators as the first link of an optax chain, and as whole optimizers."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jspsa import estimators
from jspsa._core.checks import check_fraction
from jspsa._core.keys import KeyLike
from jspsa._core.structs import PyTree, Scalar
from jspsa.estimators.gradient import GradientEstimator, RandomDirections, as_estimator
from jspsa.estimators.measuring import Objective, Probes
from jspsa.estimators.population import Population
from jspsa.estimators.probed import Probed, is_inexact, trained_leaves
from jspsa.gains import Gain, checked_gain, gain_at
from jspsa.perturbations import Perturbation
from jspsa.transforms.automatic import automatic_steps
from jspsa.transforms.objective import Step, measuring_transform
from jspsa.transforms.rounding import with_rounding_handled
from jspsa.transforms.state import ProbeState, first_state, next_state, step_key


def estimate_gradient(
    c: Gain = 0.01,
    *,
    key: KeyLike = 0,
    estimator: GradientEstimator | str = "spsa",
    value_fn: Callable[..., Any] | None = None,
    mask: PyTree = None,
    scales: PyTree = None,
    crn: bool = False,
    has_aux: bool = False,
    initial_aux: PyTree = None,
    batch_size: int | None = None,
    sharding: jax.NamedSharding | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The first link of a chain: replaces the incoming updates with an estimate of the gradient.

    Call it as ``tx.update(None, state, params, value_fn=loss, **extra)``. The loss is called as
    ``loss(params, **extra)``, with those extra keywords that it has parameters for, and with a
    fresh key for a parameter named ``key`` unless you pass one.

    Args:
        c: The probe size: a number or a schedule.
        key: Decides the directions. See :func:`reseed` for a key per vmapped lane.
        estimator: One from :mod:`jspsa.estimators`, or its name.
        value_fn: The loss, for hosts that pass no keywords to ``update``.
        mask: True for the leaves to train and False for frozen ones: a pytree like the parameters
            (or its top), or a function that makes one. Frozen and integer leaves get zeros.
        scales: Multiplies ``c`` for each parameter: a pytree like the parameters (or its top).
        crn: Give all probes the same key, and so the same dropout masks or sampled batch.
        has_aux: The loss returns ``(value, aux)``. :func:`last_aux` reads ``aux`` from the state.
        initial_aux: What the state holds as ``aux`` before the first update. Give it where the
            state must keep its structure, as in ``lax.scan`` and Flax NNX.
        batch_size: How many probes to measure at once. Default: as many as fit the device, but
            one at a time for a large model with one direction, or a callback that JAX cannot map.
        sharding: Shares the probes among devices, as ``NamedSharding(mesh, P("probes"))`` does.

    >>> import jax.numpy as jnp, optax
    >>> tx = optax.chain(estimate_gradient(c=0.5), optax.sgd(0.25))
    >>> params = jnp.array([1.0])
    >>> tx.update(None, tx.init(params), params, value_fn=lambda x: jnp.sum(x**2))[0]
    Array([-0.5], dtype=float32)
    """
    population = Population(batch_size, sharding)
    init, step = _gradient_steps(as_estimator(estimator), c, key, mask, scales, crn, population)
    return measuring_transform(init, step, value_fn, crn, has_aux, initial_aux, link=True)


def _gradient_steps(
    estimator: GradientEstimator,
    c: Gain | None,
    key: KeyLike,
    mask: PyTree,
    scales: PyTree,
    crn: bool,
    population: Population,
) -> tuple[Callable[[PyTree], Any], Step]:
    probe_size = checked_gain("c", c)
    if probe_size is None:
        raise TypeError(
            "`c` must be a number or a schedule here. It follows the parameters only in `spsa` "
            "and `rdsa` with no learning rate."
        )

    def step(objective: Objective, state: ProbeState, params: PyTree) -> tuple[PyTree, Any, PyTree]:
        probed, c = Probed(params, mask), gain_at(probe_size, state.count)
        key, count = step_key(state), state.count
        probes = Probes(estimator, objective, probed, c, scales, key, crn, population, count)
        return probes.gradient(), next_state(state, probes.values), probes.aux

    return functools.partial(first_state, key), step


class _LeftOut(float):
    """A default that can be told from a given value, and that inject_hyperparams still stores."""


_USUAL_C = _LeftOut(0.01)


def spsa(
    learning_rate: Gain | None = None,
    c: Gain | None = _USUAL_C,
    *,
    decay: Gain | None = None,
    momentum: Scalar | None = None,
    key: KeyLike = 0,
    perturbation: Perturbation | str = "rademacher",
    directions: int | None = None,
    value_fn: Callable[..., Any] | None = None,
    mask: PyTree = None,
    scales: PyTree = None,
    crn: bool = False,
    has_aux: bool = False,
    initial_aux: PyTree = None,
    batch_size: int | None = None,
    sharding: jax.NamedSharding | None = None,
    compensate: bool | None = None,
) -> optax.GradientTransformationExtraArgs:
    """SPSA as a whole optimizer: ``update = -learning_rate g + momentum previous_update``.

    With no learning rate it measures the loss's curvature along its probes, and takes a safe share
    of the rate that this allows. :func:`last_rate` reads it.

    Args:
        learning_rate: A number or a schedule. Default: automatic.
        c: The probe size, as a number or a schedule. Left out, it is 0.01 with a learning rate,
            and without one it follows the size of each leaf.
        decay: Multiplies the automatic rate: a schedule that starts at 1, or a number.
        momentum: The heavy-ball coefficient. At a constant rate it equals ``optax.sgd``'s.
        perturbation: The law of the directions.
        directions: How many directions to average, at two measurements each. Default 1.
        compensate: Keep the steps that half precision would round away, as
            :func:`compensate_rounding` does. Left out, it is off, with a warning if it matters.

    The other arguments are those of :func:`estimate_gradient`.
    """
    estimator = estimators.spsa(perturbation=perturbation, directions=_one_if_none(directions))
    calling = {"value_fn": value_fn, "crn": crn, "has_aux": has_aux, "initial_aux": initial_aux}
    shared = key, mask, scales, crn, Population(batch_size, sharding)
    tx = _optimizer(estimator, learning_rate, c, decay, momentum, mask, shared, calling)
    return with_rounding_handled(tx, compensate, mask)


def rdsa(
    learning_rate: Gain | None = None,
    c: Gain | None = _USUAL_C,
    *,
    decay: Gain | None = None,
    momentum: Scalar | None = None,
    key: KeyLike = 0,
    perturbation: Perturbation | str = "uniform",
    directions: int | None = None,
    value_fn: Callable[..., Any] | None = None,
    mask: PyTree = None,
    scales: PyTree = None,
    crn: bool = False,
    has_aux: bool = False,
    initial_aux: PyTree = None,
    batch_size: int | None = None,
    sharding: jax.NamedSharding | None = None,
    compensate: bool | None = None,
) -> optax.GradientTransformationExtraArgs:
    """RDSA as a whole optimizer. The arguments are those of :func:`spsa`."""
    estimator = estimators.rdsa(perturbation=perturbation, directions=_one_if_none(directions))
    calling = {"value_fn": value_fn, "crn": crn, "has_aux": has_aux, "initial_aux": initial_aux}
    shared = key, mask, scales, crn, Population(batch_size, sharding)
    tx = _optimizer(estimator, learning_rate, c, decay, momentum, mask, shared, calling)
    return with_rounding_handled(tx, compensate, mask)


def _optimizer(
    estimator: RandomDirections,
    learning_rate: Gain | None,
    c: Gain | None,
    decay: Gain | None,
    momentum: Scalar | None,
    mask: PyTree,
    shared: tuple[KeyLike, PyTree, PyTree, bool, Population],
    calling: dict[str, Any],
) -> optax.GradientTransformationExtraArgs:
    if learning_rate is None:
        steps = automatic_steps(estimator, None if c is _USUAL_C else c, decay, momentum, *shared)
    elif decay is None:
        steps = _gradient_steps(estimator, c, *shared)
    else:
        raise ValueError(
            "`decay` is for the automatic rate. Leave it out and make `learning_rate` a schedule, "
            "or leave `learning_rate` out."
        )
    rate = 1.0 if learning_rate is None else learning_rate
    return optax.chain(measuring_transform(*steps, **calling), descend(rate, momentum, mask))


def _one_if_none(directions: int | None) -> int:
    # optax.inject_hyperparams would trace a default of 1, and it fixes a shape.
    return 1 if directions is None else directions


def descend(
    learning_rate: Gain, momentum: Scalar | None, mask: PyTree
) -> optax.GradientTransformation:
    """The heavy ball, on float leaves only, so that integer ones keep their dtype."""
    rate = checked_gain("learning_rate", learning_rate, zero_allowed=True)
    links = [optax.scale_by_schedule(lambda count: -gain_at(rate, count))]
    if momentum is not None:
        check_fraction("momentum", momentum)
        links.append(optax.trace(momentum))
    inner = optax.chain(*links)

    def is_left_alone(update: Any) -> bool:
        return update is None or isinstance(update, int)

    def floats_of(params: PyTree, updates: PyTree) -> PyTree:
        def chosen(leaf: Any, update: jax.Array | None) -> jax.Array | None:
            if not is_inexact(leaf):
                return None
            return jnp.zeros_like(leaf) if is_left_alone(update) else update

        return jax.tree.map(chosen, params, updates)

    def finished(_: Any, gradient: Any, step: jax.Array | None) -> jax.Array | None:
        return gradient if is_left_alone(gradient) or step is None else step.astype(gradient.dtype)

    def update(updates: PyTree, state: PyTree, params: PyTree = None) -> tuple[PyTree, PyTree]:
        steps, new_state = inner.update(floats_of(params, updates), state)
        # An injected float32 hyperparameter would otherwise widen half-precision leaves.
        new_state = jax.tree.map(lambda new, old: new.astype(old.dtype), new_state, state)
        steps = jax.tree.map(finished, params, updates, steps)
        if mask is None:
            return steps, new_state
        # XLA drops the addition of a plain zero, but would not that of a rate times zero.
        pairs = params, trained_leaves(params, mask), steps, updates
        return jax.tree.map(lambda _, free, step, zero: step if free else zero, *pairs), new_state

    return optax.GradientTransformation(
        lambda params: inner.init(floats_of(params, params)), update
    )
