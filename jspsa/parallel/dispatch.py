"""Runs many replications: in chunks, over this process's threads and devices."""

import dataclasses
import functools
import os
import queue
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

import jax
import numpy as np

from jspsa._core.futures import awaited, ends_within
from jspsa._core.settings import applied, current_settings, on_device
from jspsa.checkpoints.matching import stored_arguments
from jspsa.checkpoints.study_checkpoint import ChunkStore
from jspsa.methods.base import Phase
from jspsa.parallel.chunk_size import Chunking, plan_chunks
from jspsa.parallel.host_study import run_on_host
from jspsa.parallel.processes import check_same_study, gather, share_out
from jspsa.run.compiled_loop import CompiledLoop
from jspsa.run.cursor import Request, Run
from jspsa.run.driver import Driver, driver_for, placed
from jspsa.run.effort import is_short
from jspsa.run.progress import ProgressBar
from jspsa.run.report import flat_fields
from jspsa.run.setup import Setup
from jspsa.run.stepping import PerLane, join_lanes, split_lanes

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
        shared, parts = split_lanes((self.replication, self.start, self.phases))
        wrap = PerLane if np.ndim(lanes) else lambda part: part
        return join_lanes(shared, [wrap(part[lanes]) for part in parts])


class _Abandoned(Exception):
    """Another thread has failed, or the user pressed Ctrl-C."""


def run_batch(
    setup: Setup, batch: Batch, *, progress: bool | None, identity: dict[str, Any] | None = None
) -> Rows:
    """Run every lane. ``identity`` adds to what a checkpoint or another process must match."""
    options = setup.options
    devices, memory_limit, checkpoint = options.devices, options.memory_limit, options.checkpoint
    placement = {"devices": devices, "memory_limit": memory_limit}
    if setup.traced:
        _refuse(
            placement | {"checkpoint": checkpoint, "progress": progress or None},
            "inside jax.jit or jax.vmap, where the replications run as one batch",
        )
        return _run_chunk(setup, batch, np.arange(len(batch)), driver_for(setup), lambda _: None)
    if setup.is_sharded:
        _refuse({"devices": devices}, "under a mesh or to sharded data, which set the devices")
    local: list[Any]
    if setup.objective is None:
        _refuse(placement, f"to an objective that runs on the host, as {setup.host_reason}")
        local, shares = [], [np.arange(len(batch))]
    elif setup.is_sharded:  # Every device takes part in every replication.
        local, shares = jax.local_devices(), [np.arange(len(batch))]
    else:
        local, shares = share_out(len(batch), devices, setup.layout.device)
    is_matched = checkpoint is not None or len(shares) > 1
    arguments = stored_arguments(setup) | (identity or {}) if is_matched else {}
    if len(shares) > 1:
        check_same_study(setup, arguments | {"replications": len(batch)})
    share = jax.process_index() if len(shares) > 1 else 0
    mine, store = shares[share], ChunkStore(checkpoint, arguments, setup)
    each = setup.plan.measurements(setup.plan.length)
    with store.opened(share):
        todo = mine[~np.isin(mine, store.finished)]
        with ProgressBar(setup.method.name, each * len(todo), progress) as bar:
            if len(todo) and setup.objective is None:
                run_on_host(setup, batch.take, todo, store, bar.advance)
            elif len(todo):
                # As for the whole share, so that a resumed study rounds as an unbroken one does.
                needs = functools.partial(_compiled_bytes, setup, batch)
                chunking = plan_chunks(setup, len(mine), local, memory_limit, needs)
                _run_chunks(setup, batch, todo, chunking, store, bar.advance)
    rows = store.rows(mine)
    return rows if len(shares) == 1 else gather(rows, len(batch))


def _refuse(options: dict[str, Any], where: str) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"`{name}` does not apply {where}. Leave it out.")


def _run_chunks(
    setup: Setup,
    batch: Batch,
    lanes: np.ndarray,
    chunking: Chunking,
    store: ChunkStore,
    report: Report,
) -> None:
    assert setup.objective is not None
    chunks: queue.SimpleQueue[np.ndarray | None] = queue.SimpleQueue()
    count = max(-(-len(lanes) // chunking.width), min(len(chunking.workers), len(lanes)))
    for share in np.array_split(lanes, count):
        chunks.put(share)
    for _ in chunking.workers:
        chunks.put(None)
    # Filling up a short chunk saves a compilation, but would repeat an objective's side effects.
    pads = not setup.objective.program.jaxpr.effects
    abandoned = threading.Event()

    def finish(chunk: np.ndarray, driver: Driver) -> None:
        def on_slice(measurements: int) -> None:
            report(measurements * len(chunk))
            if abandoned.is_set():
                raise _Abandoned

        padded = chunk.take(np.arange(chunking.width), mode="clip") if pads else chunk
        rows = _run_chunk(setup, batch, padded, driver, on_slice)
        store.add(chunk, jax.tree.map(lambda leaf: leaf[: len(chunk)], rows))

    def finish_all(device: Any) -> None:
        driver = driver_for(setup, device)
        while (chunk := chunks.get()) is not None:
            finish(chunk, driver)

    def work(device: Any) -> None:
        # Scoped settings do not reach other threads by themselves.
        with applied(settings | on_device(device)):
            try:
                finish_all(device)
            except _Abandoned:
                return
            except BaseException:
                abandoned.set()
                raise

    if setup.is_sharded:  # In this thread, which holds the mesh.
        return finish_all(None)
    settings, futures = current_settings(), []
    first, *others = chunking.workers
    try:
        futures += [_threads(os.getpid()).submit(work, device) for device in others]
        work(first)
        for future in futures:
            awaited(future)
    finally:
        abandoned.set()
        for future in futures:
            ends_within(future)


def _compiled_bytes(setup: Setup, batch: Batch, chunking: Chunking) -> int:
    """The most working memory that a chunk takes in any phase, as XLA has planned it.

    The phases are compiled side by side, where the workers would all wait for one after another.
    """
    assert setup.objective is not None
    known, (device, *_) = setup.objective.program.derived, chunking.workers
    kind = ("bytes", jax.tree.structure(batch.phases), setup.plan.steps, setup.plan.final, chunking)
    if kind in known:
        return known[kind]
    objective, settings = placed(setup, device), current_settings() | on_device(device)
    shared = sum(array.addressable_data(0).nbytes for array in objective.arrays)

    def needs(request: Request) -> int:
        with applied(settings), setup.scope():
            return _held_bytes(CompiledLoop(objective).compiled(run, request)) - shared

    with applied(settings), ThreadPoolExecutor(len(chunking.workers)) as pool:
        run = Run(setup, *batch.take(np.zeros(chunking.width, int)))
        looped = (each for each in run.openings() if not is_short(setup, each.stepper.phase))
        if setup.is_sharded:  # In this thread, which holds the mesh.
            sizes = list(map(needs, looped))
        else:
            sizes = list(map(awaited, [pool.submit(needs, request) for request in looped]))
    return known.setdefault(kind, max(sizes, default=0))


def _held_bytes(program: jax.stages.Compiled) -> int:
    if (sizes := program.memory_analysis()) is None:  # A backend need not tell.
        return 0
    return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """Kept between studies, since new ones cost a short study a twentieth of its time.

    It makes a thread whenever none is idle, so studies that run at once never wait for each other.
    """
    return ThreadPoolExecutor(sys.maxsize, "jspsa")


def _run_chunk(
    setup: Setup, batch: Batch, lanes: np.ndarray, driver: Driver, report: Report
) -> Rows:
    run = Run(setup, *batch.take(lanes))
    for measurements in run.drive(driver):
        report(measurements)
    return flat_fields(run)
