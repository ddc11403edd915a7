"""The host loop: ask, measure and tell from Python."""

import time
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from jspsa._core.objective import check_constraint_count
from jspsa.run.cursor import Request, Run
from jspsa.run.exchange import Exchange, open_exchange
from jspsa.run.host_objective import as_table
from jspsa.run.progress import SLICE_SECONDS
from jspsa.run.stepping import PerLane, begin, without_lanes

#: Makes the measurements at an exchange's points, and returns a number or a row for each.
Measure: TypeAlias = Callable[[Exchange], Any]


def step_on_host(run: Run, request: Request, measure: Measure, randomness: str | None) -> None:
    """Step through ``request`` for a slice of time. An exception loses no finished measurement."""
    exchange = open_exchange(run, request, randomness)
    deadline = min(run.deadline, time.monotonic() + SLICE_SECONDS)
    try:
        while request.k + exchange.done < request.stop:
            values = measure(exchange)
            if exchange.value_shape:
                # Values that do not fit must not be saved, or no resumed run would get past them.
                measured, exchange.pending = exchange.pending, {}
                values = (
                    as_table(values, run.setup.options.row_name)
                    if isinstance(values, list)
                    else values
                )
                exchange = fitted(exchange, run, values)
                exchange.pending = measured
            exchange.tell(values)
            if time.monotonic() >= deadline or not np.count_nonzero(exchange.running):
                break
    finally:
        if exchange.done:
            run.record(exchange.carry, exchange.done)
        run.pending = exchange.pending


def fitted(exchange: Exchange, run: Run, table: np.ndarray) -> Exchange:
    """``exchange``, if it takes rows like those of ``table``.

    Only the first measurements may show how many constraints or residuals there are. The run then
    begins afresh with that number, which changes none of its first points.
    """
    position, count = run.position, table.shape[-1] - 1
    entry = without_lanes(position.entry)
    options = run.setup.options
    name = options.row_setting
    if options.row_count is not None or name in entry.settings:
        if count:
            check_constraint_count(count, exchange.value_shape[0] - 1, options.row_name)
        return exchange
    if not count:
        raise ValueError(
            f"The first measurements all failed, so the number of `{options.row_name}` is unknown. "
            "Start where the objective works, or pass that number in place of True."
        )
    entry = entry._replace(settings={name: np.zeros((*entry.x.shape[:-1], count))})
    entry = PerLane(entry) if isinstance(position.entry, PerLane) else entry
    with run.setup.scope():
        carry = begin(run.phases[0], entry)
    run.restore(position._replace(entry=entry, carry=carry, history=()))
    request = exchange.request._replace(carry=carry)
    if not run.stepping:  # It was stopped before its first step.
        request = run.sample(run.final_measurements, first_measurement=0)
    return open_exchange(run, request, exchange.randomness)
