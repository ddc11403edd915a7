"""How hard XLA works on a program for a CPU. Most of jspsa's programs run for less than a
millisecond, and optimising one takes a second.

The choice depends on sizes alone and never on a clock or on earlier calls, since optimised code
rounds otherwise, and the same call must always give the same answer.
"""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax

from jspsa._core.checks import inside_transformation

CompilerOptions: TypeAlias = dict[str, Any]

# The older code generator compiles twice as fast. Its kernels are as fast for one replication, but
# slower across lanes.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}
# Together these compile three times as fast again.
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
# These tidy loops, change no number, and take a fifth of what is left.
_LOOP_PASSES = (
    "simplify-while-loops",
    "while-loop-constant-sinking",
    "while-loop-invariant-code-motion",
)
_MOST_NUMBERS_UNOPTIMISED = 2**18
_MOST_HOST_NUMBERS_UNOPTIMISED = 2**16


def available(options: CompilerOptions) -> CompilerOptions:
    """Those of ``options`` that this XLA knows. They change speed only, so any may be missing."""
    if _are_known(*options.items()):
        return dict(options)
    return {name: value for name, value in options.items() if _are_known((name, value))}


def quick_options(*, optimised: bool) -> CompilerOptions:
    """For a program of one replication, or for any that is not worth optimising."""
    if optimised or always_optimises():
        return available(_OLDER_GENERATOR)
    return without_passes(available(_OLDER_GENERATOR | _UNOPTIMISED), _LOOP_PASSES)


def without_passes(options: CompilerOptions, passes: Sequence[str]) -> CompilerOptions:
    """``options``, with more of XLA's passes turned off. XLA ignores one that it does not know."""
    names = ",".join(filter(None, (options.get("xla_disable_hlo_passes"), *passes)))
    return options | {"xla_disable_hlo_passes": names} if names else options


def always_optimises() -> bool:
    """Whoever raises JAX's own level has asked for that."""
    return getattr(jax.config, "jax_optimization_level", None) in ("O1", "O2", "O3")


def host_options(numbers: int) -> CompilerOptions | None:
    """For the host loop of a phase, whose points hold so many ``numbers`` in all."""
    optimised = numbers > _MOST_HOST_NUMBERS_UNOPTIMISED or default_platform() != "cpu"
    return quick_options(optimised=optimised) or None


def default_platform() -> str:
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_small_on_cpu(leaves: list[Any]) -> bool:
    """False too inside a transformation, which compiles the whole in its own way."""
    is_small = sum(getattr(leaf, "size", 1) for leaf in leaves) <= _MOST_NUMBERS_UNOPTIMISED
    return is_small and default_platform() == "cpu" and not inside_transformation(leaves)


def at_last_step(is_last: jax.Array, conclude: Callable[[], Any], otherwise: Any) -> Any:
    """A ``lax.cond`` whose work does not count towards optimising the loop round it."""

    def branch() -> Any:
        return jax.lax.cond(is_last, conclude, lambda: otherwise)

    branch.__name__ = at_last_step.__name__
    return jax.jit(branch)()


class SeldomRun:
    """Like ``jax.jit(function)``, but left unoptimised while its arguments are small."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._jitted: dict[tuple[Any, ...], Any] = {}

    def __call__(self, *args: Any) -> Any:
        return self.jitted_for(*args)(*args)

    def jitted_for(self, *args: Any) -> Any:
        options = quick_options(optimised=False) if is_small_on_cpu(jax.tree.leaves(args)) else {}
        kind = tuple(options.items())
        if kind not in self._jitted:
            self._jitted.setdefault(kind, jax.jit(self._function, compiler_options=options or None))
        return self._jitted[kind]


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    try:
        _trivial_program().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _trivial_program() -> Any:
    return jax.jit(lambda x: x).lower(0)
