"""Compiles for an H100 that need not be there, and reads launches, waits and memory off the result.

It needs JAX's CUDA plugin. A compiler gives counts and never times.
"""

import dataclasses
import functools
import re
from typing import Any

import jax
from jax.experimental import topologies

_CARD = {
    "cuda_compute_capability": "{ major: 9 }",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
}
# Autotuning would run kernels.
_WITHOUT_HARDWARE = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
_NO_LAUNCH = ("after-all", "bitcast", "constant", "get-tuple-element", "opt-barrier", "parameter")
_INSTRUCTION = re.compile(r"^  .*?[\]})] (?P<name>[a-z][a-z-]*)\((?P<rest>.*)$", re.MULTILINE)


@functools.cache
def _sharding() -> jax.NamedSharding:
    card = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    target = (
        'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        "runtime_version { major: 13 } dnn_version_info { major: 9 minor: 12 } "
        f"gpu_device_info {{ {card} }}"
    )
    topology = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=target)
    return jax.NamedSharding(jax.sharding.Mesh(topology.devices, "card"), jax.P())


def is_available() -> bool:
    try:
        return _sharding() is not None
    except (NotImplementedError, RuntimeError):
        return False


def compile_for(function: Any, *arguments: Any, **jit_options: Any) -> jax.stages.Compiled:
    """Only the shapes and dtypes of ``arguments`` count."""

    def on_card(leaf: Any) -> jax.ShapeDtypeStruct:
        known = jax.typeof(leaf)
        weak = known.weak_type
        return jax.ShapeDtypeStruct(known.shape, known.dtype, sharding=_sharding(), weak_type=weak)

    lowered = jax.jit(function, **jit_options).lower(*jax.tree.map(on_card, arguments))
    return lowered.compile(_WITHOUT_HARDWARE)


def peak_bytes(program: jax.stages.Compiled) -> int:
    sizes = program.memory_analysis()
    outputs = sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return sizes.argument_size_in_bytes + outputs + sizes.temp_size_in_bytes


@dataclasses.dataclass(frozen=True, order=True)
class Count:
    """A copy or a library's call is one launch. A wait reads a test's result on the host."""

    launches: float = 0
    waits: float = 0

    def __add__(self, other: "Count") -> "Count":
        return Count(self.launches + other.launches, self.waits + other.waits)

    def __mul__(self, factor: float) -> "Count":
        return Count(self.launches * factor, self.waits * factor)


def count(program: jax.stages.Compiled, *, loops_only: bool = False) -> Count:
    """A loop of unknown length counts as one pass, and a choice as its longest branch."""
    heads = re.split(r"^(ENTRY )?%([\w.-]+) \(.*\{$", program.as_text(), flags=re.MULTILINE)
    bodies = dict(zip(heads[2::3], heads[3::3], strict=True))
    entry = heads[2::3][heads[1::3].index("ENTRY ")]

    def of(computation: str, loops_only: bool = False) -> Count:
        found = _INSTRUCTION.findall(bodies[computation])
        wanted = (each for each in found if each[0] == "while" or not loops_only)
        return sum((of_instruction(*each) for each in wanted), Count())

    def of_instruction(name: str, rest: str) -> Count:
        def called(role: str) -> list[Count]:
            lists = re.findall(rf"{role}=(\{{[^}}]*|%[\w.-]+)", rest)
            return list(map(of, re.findall(r"%([\w.-]+)", " ".join(lists))))

        if name == "while":
            if passes := re.search(r'"known_trip_count":\{"n":"(\d+)"', rest):
                return called("body")[0] * int(passes[1])
            return sum(called("(?:body|condition)"), Count(waits=1))
        if name == "conditional":
            return max(called("_computations?")) + Count(waits=1)
        if name == "call":
            return called("to_apply")[0]
        return Count(launches=name not in (*_NO_LAUNCH, "tuple"))

    return of(entry, loops_only)
