"""The gradient estimators as the first link of an optax chain, and as whole optimizers."""

from collections.abc import Callable
from typing import Any

import jax
import optax

from jspsa import estimators
from jspsa._checks import check_fraction
from jspsa._keys import KeyLike
from jspsa._structs import PyTree, Scalar
from jspsa.estimators import measuring
from jspsa.estimators.gradient import GradientEstimator, as_estimator
from jspsa.gains import Gain, checked_gain, gain_at
from jspsa.perturbations import Perturbation
from jspsa.transforms.objective import objective_of_update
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

    >>> import jax.numpy as jnp, optax
    >>> tx = optax.chain(estimate_gradient(c=0.5), optax.sgd(0.25))
    >>> params = jnp.array([1.0])
    >>> tx.update(None, tx.init(params), params, value_fn=lambda x: jnp.sum(x**2))[0]
    Array([-0.5], dtype=float32)
    """
    probe_size = checked_gain("c", c)
    if probe_size is None:
        raise TypeError("`c` must be a number or a schedule. Only `minimize` calibrates gains.")
    chosen = as_estimator(estimator)

    def update(
        updates: PyTree, state: ProbeState, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, ProbeState]:
        objective = objective_of_update(params, value_fn, extra_args, crn)
        probed = measuring.Probed(params, mask)
        gradient, values = measuring.estimate_gradient(
            chosen,
            objective,
            probed,
            gain_at(probe_size, state.count),
            scales,
            step_key(state),
            crn,
        )
        return gradient, next_state(state, values)

    return optax.GradientTransformationExtraArgs(lambda params: first_state(key, params), update)


def spsa(
    learning_rate: Gain,
    c: Gain = 0.01,
    *,
    momentum: Scalar | None = None,
    key: KeyLike = 0,
    perturbation: Perturbation | str = "rademacher",
    directions: int | None = None,
    value_fn: Callable[..., Any] | None = None,
    mask: PyTree = None,
    scales: PyTree = None,
    crn: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """SPSA as a whole optimizer: ``update = -learning_rate g + momentum previous_update``.

    Args:
        learning_rate: A number or a schedule.
        momentum: The heavy-ball coefficient. At a constant rate it equals ``optax.sgd``'s.
        perturbation: The law of the directions.
        directions: How many directions to average, at two measurements each. Default 1.

    The other arguments are those of :func:`estimate_gradient`.
    """
    estimator = estimators.spsa(perturbation=perturbation, directions=_one_if_none(directions))
    first = estimate_gradient(
        c, key=key, estimator=estimator, value_fn=value_fn, mask=mask, scales=scales, crn=crn
    )
    return optax.chain(first, descend(learning_rate, momentum))


def rdsa(
    learning_rate: Gain,
    c: Gain = 0.01,
    *,
    momentum: Scalar | None = None,
    key: KeyLike = 0,
    perturbation: Perturbation | str = "uniform",
    directions: int | None = None,
    value_fn: Callable[..., Any] | None = None,
    mask: PyTree = None,
    scales: PyTree = None,
    crn: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """RDSA as a whole optimizer. The arguments are those of :func:`spsa`."""
    estimator = estimators.rdsa(perturbation=perturbation, directions=_one_if_none(directions))
    first = estimate_gradient(
        c, key=key, estimator=estimator, value_fn=value_fn, mask=mask, scales=scales, crn=crn
    )
    return optax.chain(first, descend(learning_rate, momentum))


def _one_if_none(directions: int | None) -> int:
    # optax.inject_hyperparams would trace a default of 1, and it fixes a shape.
    return 1 if directions is None else directions


def descend(learning_rate: Gain, momentum: Scalar | None) -> optax.GradientTransformation:
    """The heavy ball, on float leaves only, so that integer ones keep their dtype."""
    rate = checked_gain("learning_rate", learning_rate, zero_allowed=True)
    if rate is None:
        raise TypeError("`learning_rate` must be a number or a schedule, but got None.")
    links = [optax.scale_by_schedule(lambda count: -gain_at(rate, count))]
    if momentum is not None:
        check_fraction("momentum", momentum)
        links.append(optax.trace(momentum))
    inner = optax.chain(*links)

    def floats_of(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf if measuring.is_float(leaf) else None, tree)

    def update(updates: PyTree, state: PyTree, params: PyTree = None) -> tuple[PyTree, PyTree]:
        steps, new_state = inner.update(floats_of(updates), state)
        # An injected float32 hyperparameter would otherwise widen half-precision leaves.
        new_state = jax.tree.map(lambda new, old: new.astype(old.dtype), new_state, state)
        return jax.tree.map(
            lambda old, step: old if step is None else step.astype(old.dtype), updates, steps
        ), new_state

    return optax.GradientTransformation(lambda params: inner.init(floats_of(params)), update)
