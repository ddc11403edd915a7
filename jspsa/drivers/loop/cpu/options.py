"""Options for XLA's CPU compiler. They change speed only, and a release may lack one."""

import functools
from typing import Any

import jax

# Where it exists, the older code generator compiles twice as fast. Its kernels are as fast for one
# replication, but slower across lanes.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}


def quick_to_compile() -> dict[str, Any]:
    return dict(_OLDER_GENERATOR) if _has_older_generator() else {}


def without_passes(*, barriers_matter: bool, own_thread: bool) -> dict[str, Any]:
    """XLA ignores a pass that it does not know."""
    # The first would drop the rewrite's barriers before fusion; the second splits large kernels.
    passes = ["cse_barrier_expander"] * barriers_matter + [
        "cpu-parallel-task-assigner"
    ] * own_thread
    return {"xla_disable_hlo_passes": ",".join(passes)} if passes else {}


@functools.cache
def _has_older_generator() -> bool:
    try:
        jax.jit(lambda x: x, compiler_options=_OLDER_GENERATOR).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
