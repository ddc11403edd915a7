"""The Newton methods as an optax optimizer."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from jspsa._core.checks import inside_transformation, is_traced
from jspsa._core.keys import KeyLike
from jspsa._core.settings import applied, current_settings, own_settings
from jspsa._core.space import Space
from jspsa._core.structs import PyTree, Scalar, choose
from jspsa.estimators.hessian import HessianEstimator, as_hessian_estimator
from jspsa.estimators.measuring import Objective, measure_points
from jspsa.estimators.probed import Probed
from jspsa.gains import Gain
from jspsa.methods.base import Settings, Task
from jspsa.methods.newton.definite import DefiniteMap
from jspsa.methods.newton.factories import assemble
from jspsa.methods.newton.phase import ENDLESS
from jspsa.methods.newton.recursions import Recursion
from jspsa.methods.user_code import versioned
from jspsa.run.flat_kernel import FlatKernel, Measure, absorb, ask
from jspsa.run.plan import Plan
from jspsa.run.stepping import Carry, Stepper, Tally
from jspsa.transforms.objective import measuring_transform
from jspsa.transforms.rounding import with_rounding_handled
from jspsa.transforms.state import (
    ProbeState,
    find_state,
    first_state,
    is_placeholder,
    next_state,
    step_key,
)


class NewtonState(NamedTuple):
    probe: ProbeState
    #: The method's own state, over the flat trainable parameters.
    inner: PyTree


def newton(
    learning_rate: Gain | None = None,
    c: Gain | None = None,
    *,
    key: KeyLike = 0,
    estimator: HessianEstimator | str = "spsa",
    recursion: Recursion | str = "stable",
    positive_definite: DefiniteMap | str | Callable[[jax.Array], jax.Array] | None = None,
    initial_hessian: Any = None,
    max_step: Scalar | None = None,
    refresh: int | None = None,
    value_fn: Callable[..., Any] | None = None,
    mask: PyTree = None,
    scales: PyTree = None,
    crn: bool = False,
    has_aux: bool = False,
    initial_aux: PyTree = None,
    compensate: bool | None = None,
) -> optax.GradientTransformationExtraArgs:
    """A stochastic Newton method as a whole optimizer: ``update = -learning_rate P(H)^-1 g``.

    An update takes three or four measurements. Unless both gains are given, the first one also
    calibrates, which takes some tens of measurements and about ten more for each parameter. An
    update whose measurements are not all finite makes no Newton step.

    Args:
        learning_rate: A number, which must be below about ``1 / p``, or a schedule.
            Default: automatic.
        c: The probe size, as a number or a schedule. Default: the probes adapt in size and shape.
        estimator: ``"spsa"``, ``"spsa3"``, ``"rdsa"``, or a Hessian estimator from
            :mod:`jspsa.estimators`.

    ``key``, ``value_fn``, ``mask``, ``scales``, ``crn``, ``has_aux`` and ``initial_aux`` are as in
    :func:`estimate_gradient`, ``compensate`` as in :func:`spsa`, and the rest as in
    :func:`jspsa.methods.newton_spsa`. :func:`last_hessian` reads the estimate.

    >>> import jax.numpy as jnp
    >>> last_hessian(newton(0.1, c=0.1, initial_hessian=2.0).init(jnp.ones(1)))
    Array([[2.]], dtype=float32)
    """
    method = assemble(
        "newton",
        as_hessian_estimator(estimator),
        a=learning_rate,
        alpha=_no_decay(learning_rate),
        c=c,
        gamma=_no_decay(c),
        recursion=recursion,
        positive_definite=positive_definite,
        scales=scales,
        initial_hessian=initial_hessian,
        max_step=max_step,
        refresh=refresh,
    )

    def kernels(probed: Probed, dtype: np.dtype) -> tuple[FlatKernel, FlatKernel]:
        """Those of the calibration and of the Newton steps."""
        space = Space(max(float(jnp.finfo(seen).eps) for seen in probed.dtypes))

        def flatten(name: str, value: PyTree) -> jax.Array:
            zeros = [jnp.zeros_like(leaf) for leaf in probed.center]
            return ravel_pytree(probed.reach(1.0, value, zeros))[0]

        task = Task(probed.size, dtype, space, None, ENDLESS, crn, flatten)
        with applied(own_settings()):
            phases = versioned(method.plan(task), task)
        # An optimizer's steps never end, so a phase that would follow them has no place.
        last = max(index for index, phase in enumerate(phases) if phase.iterates)
        before, steps = Plan.of(phases[:last]), Plan.of([phases[last]])
        return FlatKernel.of(before, task), FlatKernel.of(steps, task)

    def init(params: PyTree) -> NewtonState:
        if is_placeholder(params):
            return NewtonState(first_state(key, params), None)
        probed = Probed(params, mask)
        x, _ = ravel_pytree(probed.center)
        # Stand-ins: only an update has the loss to calibrate with.
        settings = dict.fromkeys(("scales", "slope", "curvature"), jnp.ones_like(x))
        settings |= dict.fromkeys(("c", "noise"), jnp.ones((), x.dtype))
        (phase,) = kernels(probed, x.dtype)[1].phases
        with applied(own_settings()):
            inner = phase.init(x, settings)
        return NewtonState(first_state(key, params), inner)

    def step_in_own_settings(
        plain: Objective, state: NewtonState, params: PyTree
    ) -> tuple[PyTree, NewtonState, PyTree]:
        users = current_settings()

        def objective(point: PyTree, key: jax.Array) -> tuple[jax.Array, PyTree]:
            with applied(users):
                return plain(point, key)

        with applied(own_settings()):
            return step(objective, state, params)

    def step(
        objective: Objective, state: NewtonState, params: PyTree
    ) -> tuple[PyTree, NewtonState, PyTree]:
        probed = Probed(params, mask)
        x, unravel = ravel_pytree(probed.center)
        calibration, newton = kernels(probed, x.dtype)
        own_key, calibration_key = jax.random.split(step_key(state.probe))

        def measure(stepper: Stepper, k: jax.Array, carry: Carry) -> tuple[jax.Array, PyTree]:
            points = ask(stepper, k, carry)

            def at(point: list[jax.Array], key: jax.Array) -> tuple[jax.Array, PyTree]:
                value, aux = objective(probed.params_at(unravel(*point)), key)
                return value.astype(x.dtype), aux

            noise = stepper.noise_key(k, jnp.int32(0))
            return measure_points(at, lambda index: [points[index]], [x], noise, len(points), crn)

        def calibrated() -> PyTree:
            settings = _calibrate(calibration, lambda *at: measure(*at)[0], x, calibration_key)
            return choose(True, newton.phases[0].init(x, settings), state.inner)

        count, inner = state.probe.count, state.inner
        if calibration.phases and is_traced(count):
            inner = jax.lax.cond(count == 0, calibrated, lambda: state.inner)
        elif calibration.phases and count == 0:
            inner = calibrated()
        stepper = _stepper_at(newton, count, own_key)
        # Later links of the chain may have changed the last step: the parameters know best.
        carry = Carry(inner._replace(x=x), Tally.blank())
        values, aux = measure(stepper, count, carry)
        inner = absorb(stepper, count, carry, values).state
        steps = probed.as_updates(unravel(inner.x - x))
        return steps, NewtonState(next_state(state.probe, values), inner), aux

    tx = measuring_transform(init, step_in_own_settings, value_fn, crn, has_aux, initial_aux)
    return with_rounding_handled(tx, compensate, mask)


def last_hessian(state: PyTree) -> jax.Array:
    """The Hessian estimate in an optimizer's state, over the flattened trainable leaves."""
    return find_state(state, NewtonState, "Newton transform").inner.plain_hessian()


def _no_decay(gain: Gain | None) -> float | None:
    """In optax a number is a constant."""
    return None if gain is None or callable(gain) else 0.0


def _streams(key: jax.Array) -> jax.Array:
    """The key words for the directions, and for the noise."""
    return jax.random.key_data(jax.random.split(key))


def _stepper_at(kernel: FlatKernel, count: jax.Array, key: jax.Array) -> Stepper:
    """A stepper whose streams begin at iteration ``count``, since each update has its own key."""
    return dataclasses.replace(
        kernel.stepper(0, *_streams(key)),
        first_iteration=-count,
        first_measurement=-count * kernel.phases[0].num_points,
    )


def _calibrate(kernel: FlatKernel, measure: Measure, x: jax.Array, key: jax.Array) -> Settings:
    state = kernel.init(x, *_streams(key))
    if inside_transformation(state):
        state = jax.lax.fori_loop(0, kernel.starts[-1], lambda _, s: kernel.step(s, measure), state)
    else:  # Plain calls, so that the objective may be any Python code.
        for _ in range(kernel.starts[-1]):
            state = kernel.step(state, measure)
    return kernel.answer(state).settings
