"""Runs many replications: in chunks, over this process's devices, and across processes."""

import dataclasses
import os
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

import jax
import numpy as np

from jspsa._checks import check_positive
from jspsa._structs import PyTree
from jspsa.drivers.files.study_checkpoint import ChunkStore
from jspsa.drivers.loop.compiled import CompiledDriver, Tuning
from jspsa.drivers.loop.host import advance_on_host
from jspsa.drivers.loop.progress import ProgressBar
from jspsa.drivers.loop.report import flat_fields
from jspsa.drivers.loop.run import Run, to_host
from jspsa.drivers.loop.stop_rules import StoppableRun
from jspsa.drivers.parallel.chunk_size import default_platform, plan_chunks
from jspsa.drivers.setup.arguments import Setup
from jspsa.kernels.stepping import PerLane, split_lanes
from jspsa.methods.base import Phase

#: The fields of a result, flat, with a first axis for the lanes.
Rows: TypeAlias = dict[str, Any]
Report: TypeAlias = Callable[[int], None]


@dataclasses.dataclass(frozen=True)
class Batch:
    """Lanes to run. Whatever differs between them is a ``PerLane``."""

    replication: PerLane
    start: PerLane
    phases: tuple[Phase, ...]

    def __len__(self) -> int:
        return len(self.replication.value)

    def take(self, lanes: np.ndarray | int) -> tuple[Any, Any, tuple[Phase, ...]]:
        parts, fill = split_lanes((self.replication, self.start, self.phases))
        wrap = PerLane if np.ndim(lanes) else lambda part: part
        return fill([wrap(part[lanes]) for part in parts])


class _Abandoned(Exception):
    """Another thread has failed, or the user pressed Ctrl-C."""


def run_batch(
    setup: Setup,
    batch: Batch,
    *,
    devices: Sequence[Any] | None,
    memory_limit: float | None,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool | None,
    identity: dict[str, Any] | None = None,
) -> Rows:
    """Run every lane. ``identity`` adds to what a checkpoint must match."""
    if memory_limit is not None:
        check_positive("memory_limit", memory_limit)
    placement = {"devices": devices, "memory_limit": memory_limit}
    if setup.traced:
        _refuse(
            placement | {"checkpoint": checkpoint, "progress": progress or None},
            "inside jax.jit or jax.vmap, where the replications run as one batch",
        )
        driver = CompiledDriver(setup, Tuning())
        return _run_chunk(setup, batch, np.arange(len(batch)), driver, lambda _: None)
    local: list[Any]
    if setup.objective is None:
        _refuse(placement, "to an objective that runs on the host")
        local, shares = [], [np.arange(len(batch))]
    else:
        local, shares = _share_out(len(batch), devices)
    mine = shares[jax.process_index() if len(shares) > 1 else 0]
    store = ChunkStore(checkpoint, setup, identity or {})
    todo = np.setdiff1d(mine, store.finished)
    each = setup.plan.measurements(setup.plan.length)
    with ProgressBar(setup.method.name, each * len(todo), progress) as bar:
        if setup.objective is None:
            for lane in todo:
                store.add(np.array([lane]), _run_on_host(setup, batch, int(lane), bar.advance))
        elif len(todo):
            _run_chunks(setup, batch, todo, local, memory_limit, store, bar.advance)
    rows = store.rows(mine)
    return rows if len(shares) == 1 else _gather(rows, len(batch))


def _refuse(options: dict[str, Any], where: str) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"`{name}` does not apply {where}. Leave it out.")


def _share_out(count: int, devices: Sequence[Any] | None) -> tuple[list[Any], list[np.ndarray]]:
    """This process's devices, and the lanes of each process that takes part."""
    if devices is None:
        chosen = jax.default_device.value
        devices = [chosen] if isinstance(chosen, jax.Device) else jax.devices(default_platform())
    is_list = isinstance(devices, list | tuple) and len(devices) > 0
    if not is_list or not all(isinstance(device, jax.Device) for device in devices):
        raise TypeError(f"`devices` must be a list like jax.devices(), but got {devices!r}.")
    processes = {device.process_index for device in devices}
    if processes == {jax.process_index()}:
        return list(devices), [np.arange(count)]
    if len(processes) < jax.process_count():
        raise ValueError("`devices` must be local to this process, or include every process.")
    # Equal shares, for the gather; the last ones repeat the last lane to fill up.
    lanes = np.arange(-(-count // len(processes)) * len(processes)).clip(max=count - 1)
    local = [device for device in devices if device.process_index == jax.process_index()]
    return local, np.split(lanes, len(processes))


def _gather(rows: Rows, count: int) -> Rows:
    from jax.experimental import multihost_utils  # Needed only when there are several processes.

    with jax.enable_x64(True):
        gathered = multihost_utils.process_allgather(rows, tiled=True)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], gathered)


def _run_chunks(
    setup: Setup,
    batch: Batch,
    lanes: np.ndarray,
    devices: list[Any],
    memory_limit: float | None,
    store: ChunkStore,
    report: Report,
) -> None:
    assert setup.objective is not None
    chunking = plan_chunks(setup, len(lanes), devices, memory_limit)
    chunks: queue.SimpleQueue[np.ndarray | None] = queue.SimpleQueue()
    for share in np.array_split(
        lanes, max(-(-len(lanes) // chunking.width), len(chunking.workers))
    ):
        chunks.put(share)
    for _ in chunking.workers:
        chunks.put(None)
    # Filling up a short chunk saves a compilation, but would repeat an objective's side effects.
    pads = not setup.objective.program.jaxpr.effects
    abandoned = threading.Event()
    x64, precision = jax.enable_x64.value, jax.default_matmul_precision.value

    def finish(chunk: np.ndarray, driver: CompiledDriver) -> None:
        def on_slice(measurements: int) -> None:
            report(measurements * len(chunk))
            if abandoned.is_set():
                raise _Abandoned

        padded = np.pad(chunk, (0, pads * (chunking.width - len(chunk))), mode="edge")
        rows = _run_chunk(setup, batch, padded, driver, on_slice)
        store.add(chunk, jax.tree.map(lambda leaf: leaf[: len(chunk)], rows))

    def work(device: Any) -> None:
        # Scoped settings do not reach other threads by themselves.
        with (
            jax.enable_x64(x64),
            jax.default_matmul_precision(precision),
            jax.default_device(device),
        ):
            try:
                driver = CompiledDriver(
                    setup, chunking.tuning, device if len(devices) > 1 else None
                )
                while (chunk := chunks.get()) is not None:
                    finish(chunk, driver)
            except _Abandoned:
                return
            except BaseException:
                abandoned.set()
                raise

    with ThreadPoolExecutor(len(chunking.workers)) as pool:
        try:
            for future in [pool.submit(work, device) for device in chunking.workers]:
                future.result()
        finally:
            abandoned.set()


def _run_chunk(
    setup: Setup, batch: Batch, lanes: np.ndarray, driver: CompiledDriver, report: Report
) -> Rows:
    run = Run(setup, *batch.take(lanes))
    for measurements in run.drive(driver):
        report(measurements)
    return flat_fields(run)


def _run_on_host(setup: Setup, batch: Batch, lane: int, report: Report) -> Rows:
    run = StoppableRun(setup, *batch.take(lane))
    for measurements in run.drive(advance_on_host):
        report(measurements)
    # A failed run passes through the phases left, so that all rows hold the same fields.
    while run.position.t < setup.plan.length:
        run.pass_over()
    rows: PyTree = to_host(flat_fields(run))
    return jax.tree.map(lambda leaf: leaf[None], rows)
