"""The Newton methods as an optax optimizer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from jspsa._checks import is_traced
from jspsa._keys import KeyLike
from jspsa._structs import PyTree, Scalar
from jspsa.constraints import Space
from jspsa.estimators.hessian import HessianEstimator, as_hessian_estimator
from jspsa.estimators.measuring import Probed, measure_points
from jspsa.gains import Gain
from jspsa.methods.base import Phase, Settings, Task
from jspsa.methods.newton.definite import DefiniteMap
from jspsa.methods.newton.factories import assemble
from jspsa.methods.newton.recursions import Recursion
from jspsa.transforms.objective import objective_of_update
from jspsa.transforms.state import ProbeState, first_state, next_state, step_key

_ENDLESS = 2**30

# Compiled apart from the loss, so that an update outside jax.jit does not compile them each time.
_ask = jax.jit(lambda phase, *arguments: phase.ask(*arguments))
_tell = jax.jit(lambda phase, *arguments: phase.tell(*arguments))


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

    ``key``, ``value_fn``, ``mask``, ``scales`` and ``crn`` are as in :func:`estimate_gradient`, and
    the rest as in :func:`jspsa.methods.newton_spsa`. :func:`last_hessian` reads the estimate.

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

    def plan(probed: Probed, dtype: np.dtype) -> tuple[Phase, ...]:
        space = Space(max(float(jnp.finfo(seen).eps) for seen in probed.dtypes))

        def flatten(name: str, value: PyTree) -> jax.Array:
            zeros = [jnp.zeros_like(leaf) for leaf in probed.center]
            return ravel_pytree(probed.reach(1.0, value, zeros))[0]

        return method.plan(Task(probed.size, dtype, space, None, _ENDLESS, crn, flatten))

    def init(params: PyTree) -> NewtonState:
        probed = Probed(params, mask)
        x, _ = ravel_pytree(probed.center)
        # Stand-ins: only an update has the loss to calibrate with.
        settings = dict.fromkeys(("scales", "slope", "curvature"), jnp.ones_like(x))
        settings |= dict.fromkeys(("c", "noise"), jnp.ones((), x.dtype))
        return NewtonState(first_state(key, params), plan(probed, x.dtype)[-1].init(x, settings))

    def update(
        updates: PyTree, state: NewtonState, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, NewtonState]:
        objective = objective_of_update(params, value_fn, extra_args, crn)
        probed = Probed(params, mask)
        x, unravel = ravel_pytree(probed.center)
        *calibration, phase = plan(probed, x.dtype)
        own_key, calibration_key = jax.random.split(step_key(state.probe))

        def iterate(phase: Phase, key: jax.Array, k: jax.Array, old: PyTree) -> tuple[PyTree, Any]:
            direction_key, noise_key = jax.random.split(key)
            points = _ask(phase, direction_key, k, old)

            def measure(index: jax.Array, key: jax.Array) -> jax.Array:
                return objective(probed.params_at(unravel(points[index])), key).astype(x.dtype)

            values = measure_points(measure, noise_key, phase.num_points, x.size, crn)
            new = _tell(phase, direction_key, k, old, values)
            sound = jnp.isfinite(phase.answer(new)).all()
            return _choose(sound, new, old), values

        def calibrated() -> PyTree:
            settings = _calibrate(calibration, iterate, calibration_key, x)
            return _choose(True, phase.init(x, settings), state.inner)

        count, inner = state.probe.count, state.inner
        if calibration and is_traced(count):
            inner = jax.lax.cond(count == 0, calibrated, lambda: state.inner)
        elif calibration and count == 0:
            inner = calibrated()
        # Later links of the chain may have changed the last step: the parameters know best.
        inner, values = iterate(phase, own_key, count, inner._replace(x=x))
        steps = probed.as_updates(unravel(inner.x - x))
        return steps, NewtonState(next_state(state.probe, values), inner)

    return optax.GradientTransformationExtraArgs(init, update)


def last_hessian(state: PyTree) -> jax.Array:
    """The Hessian estimate in an optimizer's state, over the flattened trainable leaves."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, NewtonState))
    for node in nodes:
        if isinstance(node, NewtonState):
            return node.inner.plain_hessian()
    raise ValueError(
        "This state holds no Newton transform. Pass what `tx.init` or `tx.update` gave."
    )


def _no_decay(gain: Gain | None) -> float | None:
    """In optax a number is a constant."""
    return None if gain is None or callable(gain) else 0.0


def _choose(take: Any, new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda new, old: jnp.where(take, new, old).astype(old.dtype), new, old)


def _calibrate(
    phases: list[Phase], iterate: Callable[..., Any], key: jax.Array, x: jax.Array
) -> Settings:
    settings: Settings = {}
    for phase, own_key in zip(phases, jax.random.split(key, len(phases)), strict=True):

        def step(k: jax.Array, state: PyTree, phase: Phase = phase, key: Any = own_key) -> PyTree:
            return iterate(phase, jax.random.fold_in(key, k), k, state)[0]

        first = jax.tree.map(jnp.asarray, phase.init(x, settings))
        settings |= phase.report(jax.lax.fori_loop(0, phase.steps, step, first))
    return settings
