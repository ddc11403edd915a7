"""Plans a run from a driver's arguments."""

from typing import Any

import numpy as np

from jspsa._core.checks import MOST_RESULT_NUMBERS, array_module, is_traced
from jspsa._core.keys import key_words
from jspsa._core.layout import Layout
from jspsa._core.structs import PyTree
from jspsa.arguments.feasible import read_space
from jspsa.arguments.layers import read_layers
from jspsa.arguments.options import read_limits, resolve_method
from jspsa.arguments.units import read_coordinates, with_positive_grid
from jspsa.constraints.given import KnownConstraints
from jspsa.constraints.start import feasible_start
from jspsa.methods.base import Task
from jspsa.run.options import Options
from jspsa.run.setup import Setup, plan_with, scope_of


def plan_run(
    layout: Layout,
    start: Any,
    options: Options,
    constraints: KnownConstraints | None,
    *,
    traced: bool,
    runs: int = 1,
    on_host: bool = False,
) -> Setup:
    """All of a setup but its objective. ``start`` is ``None`` if it is not known yet."""
    method = resolve_method(options.method)
    budget, steps = read_limits(options)
    if not isinstance(options.maximize, bool | np.bool_):
        raise TypeError(f"`maximize` must be True or False, but got {options.maximize!r}.")
    key = key_words(options.key)
    key = array_module(key).asarray(key)  # So that every kind of key compiles alike.
    with scope_of(layout, on_host):
        space = read_space(
            layout,
            start,
            options.bounds,
            options.projection,
            options.integer,
            options.probe_outside,
            constraints is not None,
        )
        coordinates = read_coordinates(
            layout, start, space, options.scales, options.period, options.log_scale
        )
        space = with_positive_grid(space, coordinates, layout.dtype)
        if constraints is not None and start is not None and not is_traced(start):
            start = feasible_start(constraints, layout, start, space)

        def flatten(name: str, value: PyTree) -> Any:
            return layout.per_parameter(name, value).astype(layout.dtype)

        task = Task(
            *(layout.size, layout.dtype, space, budget, steps, bool(options.crn), flatten),
            workers=int(options.workers or 1),
            residuals=(options.row_count or 1) if options.keeps_residuals else 0,
        )
        layers = read_layers(layout, start, space, options, coordinates, constraints)
        plan = plan_with(layers(method), task, options)
    check_result_size(layout, runs, plan.history_size(options.history))
    marks = plan.history_marks(options.history)
    limit = budget or steps
    if limit and np.ndim(options.history) and np.max(options.history) > limit:  # type: ignore
        raise ValueError(
            f"`history` counts {'measurements' if budget else 'iterations'} here, and goes past "
            f"the run's {limit}. Drop the later points."
        )
    planned = (options, layout, start, key, space, method, task, plan, marks, traced)
    return Setup(*planned, coordinates, constraints, layers, on_host, runs)


def check_result_size(layout: Layout, runs: int, history_points: int) -> None:
    numbers = runs * (1 + history_points) * layout.size
    if numbers > MOST_RESULT_NUMBERS:
        raise ValueError(
            f"{runs:,} `replications` with {history_points:,} points of `history` would keep "
            f"{numbers:,} numbers, but the limit is {MOST_RESULT_NUMBERS:,}. Lower one of them."
        )
