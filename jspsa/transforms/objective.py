"""Finds the objective of an update, in the ways that optax's users pass it."""

from collections.abc import Callable
from typing import Any

import jax
import optax

from jspsa._objective import Caller, accepted_keywords
from jspsa._structs import PyTree
from jspsa.estimators.measuring import as_measurement


def objective_of_update(
    params: PyTree, bound: Callable[..., Any] | None, extra_args: dict[str, Any], crn: bool
) -> Callable[[PyTree, jax.Array], jax.Array]:
    """``objective(params, key)``, from ``value_fn`` in ``extra_args`` or else the ``bound`` one."""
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
    # The rest are meant for other links of the chain.
    keywords = accepted_keywords(fun, keywords)
    return lambda point, key: as_measurement(caller(key, point, **keywords))
