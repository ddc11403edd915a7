"""How hard XLA works on a program for a CPU. Most of jspsa's programs run for less than a
millisecond, and optimising one takes a second.

The choice depends on sizes alone and never on a clock or on earlier calls, since optimised code
rounds otherwise, and the same call must always give the same answer.
"""

from typing import Any, TypeAlias

import jax

CompilerOptions: TypeAlias = dict[str, Any]

_UNOPTIMISED = {"xla_backend_optimization_level": 0}


def effort_options(*, optimised: bool) -> CompilerOptions:
    return {} if optimised or always_optimises() else dict(_UNOPTIMISED)


def always_optimises() -> bool:
    """Raising JAX's own optimisation level asks for every program to be optimised."""
    return getattr(jax.config, "jax_optimization_level", None) in ("O1", "O2", "O3")
