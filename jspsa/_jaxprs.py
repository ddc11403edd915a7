"""Reading and replaying the equations of a jaxpr."""

from typing import Any

import jax
from jax.extend import core


def bind(equation: Any, *arrays: Any) -> list[Any]:
    """The outputs of ``equation``, or of anything with a ``primitive`` and ``params``."""
    primitive = equation.primitive
    result = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def inner_jaxprs(equation: Any) -> list[Any]:
    """The bodies of a loop, a branch or a call; closed or not."""
    parameters = jax.tree.leaves(list(equation.params.values()))
    return [entry for entry in parameters if isinstance(entry, core.Jaxpr | core.ClosedJaxpr)]
