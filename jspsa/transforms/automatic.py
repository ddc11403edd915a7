"""SPSA and RDSA steps whose rate and probe size come from the measurements."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.checks import is_traced
from jspsa._core.keys import KeyLike
from jspsa._core.structs import PyTree, Scalar, choose
from jspsa.estimators.gradient import RandomDirections, per_reach, unstacked
from jspsa.estimators.measuring import Objective, Probes
from jspsa.estimators.population import Population
from jspsa.estimators.probed import Probed, widened
from jspsa.gains import Gain, checked_gain, gain_at
from jspsa.transforms.objective import Step
from jspsa.transforms.rate_rule import (
    MANY_DIRECTIONS,
    RateRule,
    earned_growth,
    first_rule,
    wants_curvature,
)
from jspsa.transforms.state import (
    ProbeState,
    find_state,
    first_state,
    is_placeholder,
    next_state,
    step_key,
)

#: A leaf's size, as a share of that of all the parameters, is raised to the second number if it
#: lies between these two. It is then small by chance or by design, and below them in other units.
_OTHER_UNITS, _SMALL = 0.03, 0.3


class AutomaticState(NamedTuple):
    """The state of an optimizer with no given rate. Nothing in it is the size of the parameters.

    Attributes:
        learning_rate: That of the last update, averaged over the parameters.
        sizes: Each leaf's size at the start. Their proportions stay, since a leaf that grew large
            would otherwise take nearly all of each step.
        growth: The factor by which the parameters have grown since.
    """

    probe: ProbeState
    learning_rate: jax.Array
    sizes: jax.Array
    growth: jax.Array
    rule: RateRule


def automatic_steps(
    estimator: RandomDirections,
    c: Gain | None,
    decay: Gain | None,
    momentum: Scalar | None,
    key: KeyLike,
    mask: PyTree,
    scales: PyTree,
    crn: bool,
    population: Population,
) -> tuple[Callable[[PyTree], Any], Step]:
    """The ``init`` and step of a link whose output is the rate times the gradient estimate."""
    c = checked_gain("c", c)
    decay = checked_gain("decay", 1.0 if decay is None else decay, zero_allowed=True)
    variance = estimator.perturbation.second_moment
    # The heavy ball adds up its steps.
    damping = 1.0 if momentum is None else 1 - momentum
    directions = estimator.directions

    def init(params: PyTree) -> AutomaticState:
        probe = first_state(key, params)
        dtype = probe.value.dtype
        leaves = [jnp.ones(())] if is_placeholder(params) else Probed(params, mask).center
        sizes = _first_sizes(leaves).astype(dtype)
        return AutomaticState(
            probe, jnp.zeros((), dtype), sizes, jnp.ones((), dtype), first_rule(dtype)
        )

    def step(
        objective: Objective, state: AutomaticState, params: PyTree
    ) -> tuple[PyTree, AutomaticState, PyTree]:
        probed, count = Probed(params, mask), state.probe.count
        leaves = probed.center
        if c is None:
            each_c = state.rule.width * state.growth * state.sizes
        else:
            each_c = jnp.full_like(state.sizes, gain_at(c, count))
        own_key = step_key(state.probe)
        probes = Probes(
            estimator, objective, probed, unstacked(each_c), scales, own_key, crn, population, count
        )
        values = probes.values.astype(state.sizes.dtype)

        # The probes' root mean square length: in each leaf, and as a share of their first sizes.
        lengths = each_c * _sizes(probed.factors(scales)) * variance**0.5
        width = _overall(leaves, lengths / state.sizes)
        slopes = _difference(values[0::2], values[1::2]) / (2 * width)

        trusted = state.rule.with_probes(values, slopes, width).trusted(slopes) * variance / width
        along = probes.combine(jnp.stack([trusted, -trusted], axis=1).ravel(), [1.0] * len(leaves))

        def grown(center: list[jax.Array]) -> jax.Array:
            return jnp.fmax(1, _overall(leaves, _sizes(center) / state.sizes))

        def with_curvature() -> AutomaticState:
            # Widened in here, since a branch's operands are stored.
            center = list(map(widened, probed.originals))
            rise = _difference(values, probes.measure_at(center)).mean()
            rule = state.rule.with_curvature(2 * rise / width**2)
            return choose(True, state._replace(rule=rule, growth=grown(center)), state)

        if directions <= MANY_DIRECTIONS:
            new = _if(wants_curvature(count), with_curvature, state)
            rule = new.rule.with_probes(values, slopes, width).with_progress(count, directions)
            rate = rule.rate(directions)
        else:
            length = _overall(leaves, _sizes(along)) / variance**0.5
            middle, ends = _line(probes, leaves, [per_reach(part, length) for part in along])
            # An estimate's square is 1 + size / directions times the gradient's.
            curvature = _difference(ends, middle).sum() * (1 / probed.size + 1 / directions)
            is_lower = (ends[0] <= middle).astype(values.dtype)
            success = jnp.maximum(is_lower, jnp.mean(values <= middle, dtype=values.dtype))
            rule = state.rule.with_line(curvature / width**2, success)
            rule = rule.with_probes(values, slopes, width)
            growth = earned_growth(state.growth, grown(leaves), is_lower)
            new, rate = state._replace(growth=growth), rule.rate_along_line(length)
        # Beside a complex leaf, inject_hyperparams makes the factors complex too.
        rate = jnp.real(damping * gain_at(decay, count)) * rate
        steps = [rate * reach * part for reach, part in zip(probes.reach, along, strict=True)]
        new = new._replace(
            probe=next_state(state.probe, values),
            learning_rate=rate * (_overall(leaves, lengths) / width) ** 2,
            rule=rule,
        )
        return probed.as_updates(steps), choose(True, new, state), probes.aux

    return init, step


def _line(
    probes: Probes, center: list[jax.Array], direction: list[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """The loss at the centre; and a probe's length against ``direction``, and along it."""
    moves = list(map(jnp.multiply, probes.reach, direction))
    points = [center, *(jax.tree.map(move, center, moves) for move in (jnp.subtract, jnp.add))]
    values = jnp.stack([probes.measure_at(point, number) for number, point in enumerate(points)])
    return values[0], values[1:]


def last_rate(state: PyTree) -> jax.Array:
    """The automatic learning rate of the last update, from an optimizer's state; 0 before any.

    A parameter's own rate goes with the square of its probe size. This is the mean of them all.
    """
    found = find_state(state, AutomaticState, "transform with an automatic learning rate")
    return found.learning_rate[...]  # Flax NNX wraps each array in a variable.


def _if(condition: jax.Array, change: Callable[[], Any], state: AutomaticState) -> AutomaticState:
    """A plain call where that is possible, so that the objective may be any Python code."""
    if is_traced(condition):
        return jax.lax.cond(condition, change, lambda: state)
    return change() if condition else state


def _difference(values: jax.Array, others: jax.Array) -> jax.Array:
    """Exactly 0 for a tie, of which a fused multiply-add may otherwise leave a rounding error."""
    difference = values - others
    return jnp.where(
        jnp.abs(difference) < jnp.finfo(values.dtype).eps * jnp.abs(values), 0, difference
    )


def _sizes(leaves: list[jax.Array]) -> jax.Array:
    """The root mean square of each."""
    return jnp.sqrt(jnp.stack([jnp.sum(x**2) / max(x.size, 1) for x in leaves]))


def _first_sizes(leaves: list[jax.Array]) -> jax.Array:
    """A leaf that starts at zero, as biases do, takes its size from the others."""
    sizes = _sizes(leaves)
    known = jnp.where(sizes.any(), sizes, 1)
    overall = _overall(leaves, known) / _overall(leaves, jnp.sign(known))
    raised = jnp.where(sizes > _OTHER_UNITS * overall, jnp.maximum(sizes, _SMALL * overall), sizes)
    return jnp.where(sizes > 0, raised, overall)


def _overall(leaves: list[jax.Array], per_leaf: jax.Array) -> jax.Array:
    """The root mean square over the parameters of a number that each leaf has."""
    total = sum(x.size for x in leaves)
    weights = jnp.array([x.size / total for x in leaves], per_leaf.dtype)
    return jnp.sqrt(jnp.sum(weights * per_leaf**2))
