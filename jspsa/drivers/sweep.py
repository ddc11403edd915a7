"""``sweep``: a grid of gains times replications, as one compiled program."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jspsa._core.checks import check_limit
from jspsa._core.digests import describe
from jspsa._core.structs import PyTree
from jspsa.arguments.options import resolve_factory
from jspsa.drivers.replicate import as_study, prepare_batch, replicate
from jspsa.methods.base import Method, Phase
from jspsa.parallel.dispatch import Batch, run_batch
from jspsa.results.grid import Sweep
from jspsa.results.result import Info
from jspsa.run.options import Options
from jspsa.run.stepping import PerLane


def sweep(
    fun: Callable[..., Any],
    x0: PyTree,
    *,
    method: Callable[..., Method] | str,
    grid: Mapping[str, Sequence[float]],
    **options: Any,
) -> Sweep:
    """Replicate a method at every combination of gains, on the same random numbers.

    Args:
        method: A factory, or the name of one. Fix its other options with ``functools.partial``.
        grid: The values to try for each of the factory's numeric options.
        **options: The keyword arguments of :func:`jspsa.replicate`.

    >>> import jax.numpy as jnp, jspsa
    >>> grid = {"a": [0.01, 0.1, 0.3], "c": [0.1, 1.0]}
    >>> loss = lambda x: jnp.sum(x**2)
    >>> cells = jspsa.sweep(loss, jnp.ones(2), method="spsa", grid=grid, steps=50, replications=4)
    >>> cells.map(lambda study: study.fun.mean()).shape
    (3, 2)
    """
    defaults = replicate.__kwdefaults__ or {}
    for name in options.keys() - defaults.keys():
        raise TypeError(f"sweep() got an unexpected keyword argument {name!r}.")
    axes = _read_grid(grid)
    factory = resolve_factory(method)
    check_limit("grid", math.prod(map(len, axes.values())))
    cells = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    methods = [factory(**cell) for cell in cells]
    given: dict[str, Any] = defaults | options | {"method": methods[0]}
    setup, batch = prepare_batch(
        fun, x0, Options.among(given), given["replications"], given["stacked_x0"], len(cells)
    )
    if setup.traced:
        raise ValueError("Call `sweep` outside jax.jit and jax.vmap; inside, vmap `replicate`.")
    plans = list(map(setup.plan_for, methods))
    for cell, plan in zip(cells, plans, strict=True):
        if _form(plan.phases) != _form(setup.plan.phases):
            raise ValueError(
                f"The cells {cells[0]} and {cell} need different programs. Sweep only numbers such "
                "as gains, and set methods that differ otherwise side by side with jspsa.compare."
            )
    count = len(batch)
    replication, start, _ = batch.take(np.tile(np.arange(count), len(cells)))
    phases = jax.tree.map(
        lambda *leaves: _per_lane(leaves, count, setup.layout.dtype), *(p.phases for p in plans)
    )
    batch = Batch(replication, start, phases)
    rows = run_batch(
        setup,
        batch,
        progress=given["progress"],
        identity={"grid": describe(list(axes.items())), "replications": count},
    )
    whole = as_study(setup, batch, rows)
    studies = (
        dataclasses.replace(
            whole.select(slice(number * count, (number + 1) * count)),
            info=Info(whole.info | {"method": describe(cell_method)}),
        )
        for number, cell_method in enumerate(methods)
    )
    return Sweep(axes, tuple(studies))


def _read_grid(grid: Mapping[str, Sequence[float]]) -> dict[str, tuple[Any, ...]]:
    is_mapping = isinstance(grid, Mapping) and len(grid) > 0
    if not is_mapping or not all(np.ndim(v) == 1 and len(v) for v in grid.values()):
        raise ValueError(f'`grid` must be like {{"a": [0.1, 1.0], "c": [0.5]}}, but got {grid!r}.')
    return {name: tuple(np.asarray(values).tolist()) for name, values in grid.items()}


def _form(phases: tuple[Phase, ...]) -> tuple[Any, ...]:
    return jax.tree.structure(phases), [phase.steps for phase in phases]


def _per_lane(leaves: tuple[Any, ...], count: int, dtype: np.dtype) -> Any:
    if all(np.array_equal(leaf, leaves[0]) for leaf in leaves[1:]):
        return leaves[0]
    stacked = np.stack(leaves)
    stacked = stacked.astype(dtype if stacked.dtype.kind == "f" else np.int32)
    return PerLane(np.repeat(stacked, count, axis=0))
