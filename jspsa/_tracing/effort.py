"""How hard XLA works on a program for a CPU. Most of jspsa's programs run for less than a
millisecond, and optimising one takes a second.

The choice depends on sizes alone and never on a clock or on earlier calls, since optimised code
rounds otherwise, and the same call must always give the same answer.
"""

from typing import Any, TypeAlias

import jax
import jaxlib.version

from jspsa._tracing.work import gather_depth

CompilerOptions: TypeAlias = dict[str, Any]

_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
# JAX 0.10 has an older code generator, which compiles twice as fast. But it writes out a gather's
# source again for each reader, so its code doubles with each gather of a chain.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}
_DEEPEST_GATHERS = 6


def brief_options(jaxpr: Any) -> CompilerOptions:
    """For a program that runs too briefly to repay optimising."""
    has_older = jaxlib.version.__version_info__ < (0, 11)
    is_safe = has_older and gather_depth(jaxpr) <= _DEEPEST_GATHERS
    return _UNOPTIMISED | (_OLDER_GENERATOR if is_safe else {})


def always_optimises() -> bool:
    """Raising JAX's own optimisation level asks for every program to be optimised."""
    return getattr(jax.config, "jax_optimization_level", None) in ("O1", "O2", "O3")
