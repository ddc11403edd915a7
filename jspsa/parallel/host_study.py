"""Replications of a host objective, in step: one ask and one tell serve a whole chunk of them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jspsa._core.objective import check_constraint_count
from jspsa.checkpoints.journal import Journal, Sheet
from jspsa.checkpoints.study_checkpoint import ChunkStore
from jspsa.parallel.shared_calls import SharedCalls, by_replication
from jspsa.run.cursor import Request, Run, to_host
from jspsa.run.exchange import MOST_NUMBERS_AT_ONCE, Exchange
from jspsa.run.host_loop import step_on_host
from jspsa.run.host_objective import Value, as_table
from jspsa.run.report import flat_fields
from jspsa.run.setup import Setup
from jspsa.run.stepping import without_lanes

_WIDEST_CHUNK = 1024


def run_on_host(
    setup: Setup,
    take: Callable[[Any], tuple[Any, ...]],
    lanes: np.ndarray,
    store: ChunkStore,
    report: Callable[[int], None],
) -> None:
    """Run ``lanes`` into ``store``. ``take`` gives the number, start and phases of some of them."""
    journal = Journal(setup.options.checkpoint, store.arguments, store.finished)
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
    numbers += max(plan.final, *(phase.num_points for phase in plan.phases)) * setup.point_numbers
    if setup.options.checkpoint is not None:
        numbers += plan.measurements(plan.length)
    return min(max(MOST_NUMBERS_AT_ONCE // numbers, 1), _WIDEST_CHUNK)


class _Driver:
    """Steps a chunk through requests, and measures only what its running lanes still lack."""

    def __init__(self, setup: Setup, journal: Journal) -> None:
        assert setup.host_objective is not None
        self._setup, self._objective, self._journal = setup, setup.host_objective, journal
        self._shared_calls = SharedCalls(self._objective)

    def begin(self, lanes: np.ndarray) -> None:
        plan = self._setup.plan
        self._count = len(lanes)
        self._journal.begin(lanes, plan.measurements(plan.length) + plan.final)
        self._tried = dict(self._setup.trial.values) if lanes[0] == 0 else {}

    def __call__(self, run: Run, request: Request) -> None:
        tally = without_lanes(request.carry).tally
        if run.stepping and not np.ravel(tally.running)[: self._count].any():
            return run.pass_over()  # On through the phases, to report their fields.
        each, made = request.stepper.phase.num_points, run.plan.measurements(run.position.t)

        def measure(exchange: Exchange) -> np.ndarray:
            running = exchange.running[: self._count]
            return self._measured(exchange, running, each, made + exchange.done * each)

        step_on_host(run, request, measure, self._objective.caller.name)

    def _measured(
        self, exchange: Exchange, running: np.ndarray, each: int, made: int
    ) -> np.ndarray:
        """A row for each point of ``exchange``; NaN for lanes that have failed or only fill up."""
        sheet, is_full = self._journal.sheet, np.count_nonzero(running) * each == exchange.count
        if sheet is None:
            if is_full and self._shared_calls.has_taken(exchange.count):  # The quick, usual case.
                return self._shared_calls.call(exchange.points(), exchange.draws())
            sheet, made = Sheet(self._count, each), 0
        columns = slice(made, made + each)

        def put(indices: np.ndarray, table: np.ndarray) -> None:
            # Rows that do not fit must not be saved, or no resumed study would get past them.
            if table.shape[-1] > 1 and (count := self._setup.options.row_count):
                check_constraint_count(table.shape[-1] - 1, count)
            sheet.put((indices // each, made + indices % each), table)
            self._journal.save_if_due()

        if self._tried and not sheet.known.any():
            put(np.array(list(self._tried)), as_table(list(self._tried.values())))
        self._tried = {}
        missing = np.flatnonzero(running[:, None] & ~sheet.known[:, columns])
        if self._objective.batched:
            points, draws = exchange.points(), exchange.draws()
            for indices, table in self._shared_calls.measure(points, draws, missing, each):
                put(indices, table)
        elif self._objective.executor is None and self._journal.sheet is not None:
            for own in by_replication(missing, each):  # So that a slow simulator is saved often.
                self._point_by_point(exchange, own, put)
        else:
            self._point_by_point(exchange, missing, put)
        if is_full:
            return sheet.values[:, columns]
        table = np.full((exchange.count // each, each, sheet.values.shape[-1]), np.nan)
        table[: self._count][running] = sheet.values[running, columns]
        return table

    def _point_by_point(
        self, exchange: Exchange, indices: np.ndarray, put: Callable[[np.ndarray, np.ndarray], None]
    ) -> None:
        found: dict[int, Value] = {}
        try:
            self._objective.measure(
                lambda index: exchange.point(indices[index]), exchange.draws()[indices], found
            )
        finally:
            if found:
                put(indices[list(found)], as_table(list(found.values())))
