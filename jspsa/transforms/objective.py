"""Finds the objective of an update, in the ways that optax's users pass it."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax

from jspsa._core.objective import Caller, accepted_keywords
from jspsa._core.structs import PyTree
from jspsa.estimators.measuring import Objective, split_output
from jspsa.transforms.module_numbers import remembering_numbers, step_without_numbers
from jspsa.transforms.state import AuxState, next_aux

#: From the objective, the state and the parameters to the updates, the new state and the probes'
#: stacked auxiliary data.
Step: TypeAlias = Callable[[Objective, Any, PyTree], tuple[PyTree, Any, PyTree]]


def measuring_transform(
    init: Callable[[PyTree], Any],
    step: Step,
    value_fn: Callable[..., Any] | None,
    crn: bool,
    has_aux: bool,
    initial_aux: PyTree,
    link: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """optax's interface over ``step``. With ``has_aux`` the state holds the auxiliary data too.

    A ``link`` is one that other optimizers follow in a chain.
    """
    if initial_aux is not None and not has_aux:
        raise ValueError("`initial_aux` has no effect without `has_aux=True`. Pass that too.")

    def init_with_aux(params: PyTree) -> Any:
        state = remembering_numbers(init(params), params)
        if not has_aux:
            return state
        # A copy, so that donating the state does not take the caller's arrays with it.
        return AuxState(state, jax.tree.map(jnp.array, initial_aux))

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, Any]:
        objective = _objective_of_update(params, value_fn, extra_args, crn, has_aux)
        inner = state.inner if has_aux else state
        steps, inner, aux = step_without_numbers(step, objective, inner, params, link)
        return steps, AuxState(inner, next_aux(state.aux, aux)) if has_aux else inner

    return optax.GradientTransformationExtraArgs(init_with_aux, update)


def _objective_of_update(
    params: PyTree,
    bound: Callable[..., Any] | None,
    extra_args: dict[str, Any],
    crn: bool,
    has_aux: bool,
) -> Objective:
    """From ``value_fn`` in ``extra_args``, or else the ``bound`` one."""
    if params is None:
        raise ValueError(
            "jspsa measures the loss around the parameters, so pass them: "
            "tx.update(None, state, params, value_fn=loss)."
        )
    leaves = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
    if any(isinstance(leaf, optax.MaskedNode) for leaf in leaves):
        raise ValueError(
            "The loss needs all the parameters, but optax.masked or optax.partition hides some. "
            "Put jspsa.transforms.estimate_gradient first in the chain, and freeze with its `mask`."
        )
    keywords = dict(extra_args)
    fun = keywords.pop("value_fn", None)
    fun = bound if fun is None else fun
    if fun is None:
        raise ValueError(
            "jspsa needs the objective: tx.update(None, state, params, value_fn=loss). Where the "
            "host passes no keywords, as in Flax's TrainState.apply_gradients, bind it with "
            "`value_fn=loss` when you build the transform, or compute the gradients with "
            "jspsa.value_and_grad and use a plain optax optimizer."
        )
    caller = Caller(fun)
    caller.check_crn(crn)
    # A keyword replaces a partial's default. The rest are meant for other links of the chain.
    defaults = fun.keywords if isinstance(fun, functools.partial) else {}
    replaced = {name: value for name, value in keywords.items() if name in defaults}
    keywords = accepted_keywords(fun, keywords) | replaced
    return lambda point, key: split_output(caller(key, point, **keywords), has_aux)
