"""How replications are cut into chunks that suit the devices, their caches and the memory."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jspsa._core.machine import usable_cores
from jspsa._tracing.work import bytes_of, peak_bytes
from jspsa.estimators.gradient import AT_ONCE
from jspsa.run.setup import Setup

_DEFAULT_CPU_MEMORY = 2**30
_SHARE_OF_ACCELERATOR = 0.5
# Some of what a program needs does not shrink with its lanes.
_MARGIN = 0.9
# Four times what one core keeps close, since a lane's bytes are not all in use at once.
_MOST_CHUNK_BYTES = 2**22
# This keeps an accelerator busy, and leaves room for a first guess that is several times too low.
_MOST_ACCELERATOR_CHUNK_BYTES = 2**32
# Past this, the cost of a kernel call no longer shows.
_WIDEST_CPU_CHUNK = 512
_VECTOR_LANES = 8
_FEWEST_LAST_LANES = 32
# With more, a few replications are vectorised better along the parameters.
_MOST_PARAMETERS_IN_FEW_LANES = 4096
# The old state, the proposed one, the next one, and a phase's temporaries.
_STATE_COPIES = 5
# The directions, the probes, and the probes once confined.
_POINT_COPIES = 3


@dataclasses.dataclass(frozen=True)
class Chunking:
    """Chunks of ``width`` replications, one at a time on each of ``workers``, which are devices."""

    width: int
    workers: tuple[Any, ...]


def plan_chunks(
    setup: Setup,
    count: int,
    devices: Sequence[Any],
    memory_limit: float | None,
    compiled_bytes: Callable[[Chunking], int],
) -> Chunking:
    """The widest chunks that fit. ``compiled_bytes`` compiles one, and says what XLA needs for it.

    Shapes give the first guess, so that the program that is compiled is usually the one that runs.
    """
    lane_bytes, limit = _lane_bytes(setup), memory_limit or _default_memory(devices)
    fitting = max(int(limit // lane_bytes), 1)
    while True:
        chunking = _within(setup, count, devices, fitting, lane_bytes)
        lanes = chunking.width * len(chunking.workers)
        needed = compiled_bytes(chunking) * len(chunking.workers)
        if needed <= limit or (lanes == 1 and memory_limit is None):
            return chunking
        if lanes == 1:
            raise ValueError(
                f"One replication needs {needed:,} bytes, which is more than "
                f"`memory_limit={memory_limit:g}`. The limit is in bytes; raise it."
            )
        fitting = max(int(lanes * _MARGIN * limit / needed), 1)


def _within(
    setup: Setup, count: int, devices: Sequence[Any], fitting: int, lane_bytes: int
) -> Chunking:
    """With at most ``fitting`` lanes under way at once."""
    on_cpu = devices[0].platform == "cpu"
    threads = max(usable_cores() // len(devices), 1) if on_cpu else 1
    workers = (tuple(devices) * threads)[: min(count, fitting)]
    if setup.is_sharded:  # Programs that span the same devices must not overlap.
        workers = (None,)
    widest = fitting // len(workers)
    if on_cpu:
        cached = max(_MOST_CHUNK_BYTES // lane_bytes, _FEWEST_LAST_LANES)
        widest = min(widest, cached, _WIDEST_CPU_CHUNK)
        widest -= widest % _VECTOR_LANES if widest >= _VECTOR_LANES else 0
    else:
        widest = min(widest, max(_MOST_ACCELERATOR_CHUNK_BYTES // lane_bytes, 1))
    # Equal chunks, as many for each worker: one program, and no worker left idle.
    chunks = len(workers) * math.ceil(count / (len(workers) * widest))
    width = math.ceil(count / chunks)
    if on_cpu and (width >= _VECTOR_LANES or setup.layout.size <= _MOST_PARAMETERS_IN_FEW_LANES):
        width = min(_filling_vectors(width), widest)
    return Chunking(width, workers)


def _filling_vectors(width: int) -> int:
    """The next width that fills whole vectors, or a half or a quarter of one."""
    unit = min(1 << (width - 1).bit_length(), _VECTOR_LANES)
    return math.ceil(width / unit) * unit


def _default_memory(devices: Sequence[Any]) -> float:
    sizes = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in devices]
    return _SHARE_OF_ACCELERATOR * sum(sizes) or _DEFAULT_CPU_MEMORY


def _lane_bytes(setup: Setup) -> int:
    """An estimate, from shapes alone, of the working memory of one replication."""
    assert setup.objective is not None
    known = setup.objective.program.derived
    kind = ("lane bytes", jax.tree.structure(setup.plan.phases), setup.plan.final)
    if kind not in known:
        known[kind] = _estimate_lane_bytes(setup, setup.objective.program.jaxpr)
    return known[kind]


def _estimate_lane_bytes(setup: Setup, jaxpr: Any) -> int:
    layout, most = setup.layout, 0
    point = _POINT_COPIES * setup.point_numbers * layout.dtype.itemsize
    point += peak_bytes(jaxpr, 2)
    with setup.scope():
        carries = setup.kernel.shapes(jax.ShapeDtypeStruct((layout.size,), layout.dtype))
    for phase, carry in zip(setup.plan.phases, carries, strict=True):
        state = sum(map(bytes_of, jax.tree.leaves(carry)))
        most = max(most, _STATE_COPIES * state + point * _at_once(phase.num_points, layout.size))
    return max(most, point * _at_once(setup.plan.final, layout.size))


def _at_once(num_points: int, size: int) -> int:
    return num_points if num_points * size <= AT_ONCE else 1
