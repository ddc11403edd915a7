"""Replications of a host objective, in step: one ask and one tell serve a whole chunk of them."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jspsa._notices import notify
from jspsa.drivers.files.journal import Journal, Sheet
from jspsa.drivers.files.study_checkpoint import ChunkStore
from jspsa.drivers.loop.host import MOST_NUMBERS_AT_ONCE, Exchange, fitted
from jspsa.drivers.loop.progress import SLICE_SECONDS
from jspsa.drivers.loop.report import flat_fields
from jspsa.drivers.loop.run import Request, Run, to_host
from jspsa.drivers.setup.arguments import Setup
from jspsa.drivers.setup.host_objective import Value, as_table

_WIDEST_CHUNK = 1024


def run_on_host(
    setup: Setup,
    take: Callable[[Any], tuple[Any, ...]],
    lanes: np.ndarray,
    store: ChunkStore,
    report: Callable[[int], None],
) -> None:
    """Run ``lanes`` into ``store``. ``take`` gives the number, start and phases of some of them."""
    journal = Journal(setup.options.checkpoint, store.arguments)
    driver = _Driver(setup, journal)
    chunks = np.array_split(lanes, math.ceil(len(lanes) / _widest(setup)))
    width = len(chunks[0])
    for chunk in chunks:
        # A short chunk is filled up with lanes that are never measured, to save a compilation.
        padded = np.pad(chunk, (0, width - len(chunk)), mode="edge")
        run = Run(setup, *take(padded if width > 1 else int(chunk[0])))
        driver.begin(chunk)
        try:
            for measurements in run.drive(driver):
                report(measurements * len(chunk))
        except BaseException:
            journal.save()
            raise
        rows = to_host(flat_fields(run))
        store.add(chunk, _first(rows, len(chunk) if width > 1 else None))
    journal.close()


def _first(rows: Any, count: int | None) -> Any:
    return jax.tree.map(lambda leaf: leaf[None] if count is None else leaf[:count], rows)


def _widest(setup: Setup) -> int:
    """The most lanes whose states, points and any journal are still small."""
    plan, layout = setup.plan, setup.layout
    with setup.scope():
        carries = setup.kernel.shapes(jax.ShapeDtypeStruct((layout.size,), layout.dtype))
    numbers = max(sum(leaf.size for leaf in jax.tree.leaves(carry)) for carry in carries)
    numbers += max(plan.final, *(phase.num_points for phase in plan.phases)) * layout.size
    if setup.options.checkpoint is not None:
        numbers += plan.measurements(plan.length)
    return min(max(MOST_NUMBERS_AT_ONCE // numbers, 1), _WIDEST_CHUNK)


class _Driver:
    """Steps a chunk through requests, and measures only what its running lanes still lack."""

    def __init__(self, setup: Setup, journal: Journal) -> None:
        assert setup.host_objective is not None
        self._setup, self._objective, self._journal = setup, setup.host_objective, journal
        options, has_own_draws = setup.options, self._objective.caller.name is not None
        # An objective with keys or seeds may take one for a whole call, which would tie one
        # replication to another. So it shares calls only if `batch_size` says that it can.
        self._joins = options.batch_size is not None or not (
            has_own_draws or options.batched == "iteration"
        )
        self._largest_call = 0

    def begin(self, lanes: np.ndarray) -> None:
        plan = self._setup.plan
        self._count = len(lanes)
        self._journal.begin(lanes, plan.measurements(plan.length) + plan.final)
        self._tried = dict(self._setup.trial.values) if lanes[0] == 0 else {}

    def __call__(self, run: Run, request: Request) -> None:
        exchange = Exchange(run, request, self._objective.caller.name)
        each, made = request.stepper.phase.num_points, run.plan.measurements(run.position.t)
        deadline, running = time.monotonic() + SLICE_SECONDS, exchange.running[: self._count]
        if run.stepping and not running.any():  # On through the phases, to report their fields.
            return run.pass_over()
        while request.k + exchange.done < request.stop:
            table = self._measured(exchange, running, each, made + exchange.done * each)
            if exchange.value_shape:
                exchange = fitted(exchange, run, table)
            exchange.tell(table)
            self._journal.save_if_due()
            running = exchange.running[: self._count]
            if time.monotonic() >= deadline or not running.any():
                break
        run.record(exchange.carry, exchange.done)

    def _measured(
        self, exchange: Exchange, running: np.ndarray, each: int, made: int
    ) -> np.ndarray:
        """A row for each point of ``exchange``; NaN for lanes that have failed or only fill up."""
        sheet = self._journal.sheet
        if sheet is None:
            sheet, made = Sheet(self._count, each), 0
        columns = slice(made, made + each)

        def put(indices: Any, table: np.ndarray) -> None:
            sheet.put((indices // each, made + indices % each), table)

        def put_each(indices: np.ndarray, found: dict[int, Value]) -> None:
            if found:
                put(indices[list(found)], as_table(list(found.values())))

        if self._tried:
            if not sheet.known.any():
                put_each(np.arange(each), self._tried)
            self._tried = {}
        missing = np.flatnonzero(running[:, None] & ~sheet.known[:, columns])
        if not self._objective.batched:
            found: dict[int, Value] = {}
            try:
                self._objective.measure(
                    lambda index: exchange.point(missing[index]), exchange.draws()[missing], found
                )
            finally:
                put_each(missing, found)
        elif missing.size:
            self._in_batches(exchange.points(), exchange.draws(), missing, each, put)
        if running.all() and self._count * each == exchange.count:
            return sheet.values[:, columns]
        table = np.full((exchange.count // each, each, sheet.values.shape[-1]), np.nan)
        table[: self._count][running] = sheet.values[running, columns]
        return table

    def _in_batches(
        self,
        points: np.ndarray,
        draws: np.ndarray,
        missing: np.ndarray,
        each: int,
        put: Callable[[np.ndarray, np.ndarray], None],
    ) -> None:
        objective, limit = self._objective, self._objective.batch_size
        size = int(limit or len(missing)) if self._joins else each
        size -= size % each if size > each else 0  # Whole iterations, where they fit.
        for first in range(0, len(missing), size):
            indices = missing[first : first + size]
            try:
                table = objective.at_once(points[indices], objective.randomness(draws[indices]))
            except Exception as error:
                if limit is not None or len(indices) <= max(each, self._largest_call):
                    raise objective.annotated(error) from error.__cause__
                self._joins, reason = False, repr(error)[:200]
            else:
                self._largest_call = max(self._largest_call, len(indices))
                put(indices, table.reshape(len(indices), -1))
                continue
            self._in_batches(points, draws, missing[first:], each, put)
            return notify(
                f"The batched objective failed on the {len(indices)} points of several "
                f"replications ({reason}), so it now gets one iteration's at a time. Pass "
                '`batch_size` to limit its calls, or `batched="iteration"` to keep them apart.'
            )
