"""``replicate``: many independent runs of one method."""

import contextlib
import functools
import importlib.metadata
import itertools
import os
import platform
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np

from jspsa._core.checks import array_module, check_count, check_limit, inside_transformation
from jspsa._core.keys import KeyLike, key_words, wrap_words
from jspsa._core.layout import is_number_list
from jspsa._core.structs import PyTree
from jspsa._tracing.check import examine
from jspsa._version import __version__
from jspsa.arguments.compiled_or_host import prepare
from jspsa.checkpoints.study_checkpoint import was_compiled
from jspsa.methods.base import Method
from jspsa.parallel.dispatch import Batch, Rows, run_batch
from jspsa.problems import Problem
from jspsa.results.result import Info, Study
from jspsa.run.options import Options
from jspsa.run.report import shaped
from jspsa.run.setup import Setup
from jspsa.run.stepping import PerLane, streams_of


def replicate(
    fun: Callable[..., Any],
    x0: PyTree,
    *,
    replications: int | None = None,
    method: Method | str = "auto",
    budget: int | None = None,
    steps: int | None = None,
    key: KeyLike = 0,
    args: tuple[Any, ...] = (),
    maximize: bool = False,
    scales: PyTree = None,
    period: PyTree = None,
    log_scale: PyTree = False,
    bounds: Any = None,
    projection: Callable[[PyTree], PyTree] | None = None,
    integer: PyTree = None,
    constraints: Any = None,
    noisy_constraints: bool | int = False,
    residuals: bool | int = False,
    paired: bool = False,
    probe_outside: bool = False,
    crn: bool = False,
    jit: bool | None = None,
    batched: bool | str = False,
    batch_size: int | None = None,
    executor: Executor | None = None,
    measurement_timeout: float | None = None,
    history: int | Sequence[int] | None = None,
    final_measurements: int | None = None,
    stacked_x0: bool = False,
    devices: Sequence[Any] | None = None,
    memory_limit: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Study:
    """Run independent replications of :func:`jspsa.minimize`, on every core or device.

    Replication ``i`` depends on ``key`` and ``i`` alone. Replication 0 has the random draws of
    ``minimize``, but may round differently. One that fails gets its own status and leaves the
    others alone.

    Args:
        x0: One start for all; a JAX function ``x0(key)`` that draws a start for each; or, with
            ``stacked_x0``, the starts stacked on a first axis.
        replications: How many to run. With ``stacked_x0`` it may be left out.
        stacked_x0: Every leaf of ``x0`` has a first axis with an entry for each replication.
        devices: Where to run. Default: the device to which ``x0`` was committed, or else
            ``jax.devices()``. After ``jax.distributed.initialize`` those span processes that must
            all make this call.
        memory_limit: Bytes of working memory that the chunks in flight may take, as XLA counts
            them. Default: 1 GiB on a CPU, and half of an accelerator's memory.
        checkpoint: A folder that keeps each finished chunk. The same call resumes from it.

    The other arguments are those of :func:`jspsa.minimize`.

    >>> import jax.numpy as jnp, jspsa
    >>> method = jspsa.methods.spsa(a=0.2, c=0.1)
    >>> loss = lambda x: jnp.sum(x**2)
    >>> jspsa.replicate(loss, jnp.ones(2), method=method, budget=100, replications=3).x.shape
    (3, 2)
    """
    options = Options.among(locals())
    setup, batch = prepare_batch(fun, x0, options, replications, stacked_x0)
    return as_study(setup, batch, run_batch(setup, batch, progress=progress))


def prepare_batch(
    fun: Callable[..., Any],
    x0: PyTree,
    options: Options,
    replications: int | None,
    stacked: bool,
    cells: int = 1,
) -> tuple[Setup, Batch]:
    if replications is None and not stacked:
        raise ValueError("Pass `replications`, the number of independent runs to make.")
    count = None if replications is None else check_count("replications", replications)
    if callable(x0) and jax.tree_util.all_leaves([x0]):
        if count is None or stacked:
            raise ValueError("`x0` is a function, so pass `replications` and not `stacked_x0`.")
        x0, stacked = _draw_starts(x0, options.key, count), True
    runs = cells * (count or _stacked_count(x0))
    check_limit("replications", runs)
    before = was_compiled(options.checkpoint)
    setup = prepare(fun, x0, options, stacked=stacked, runs=runs, was_compiled=before)
    if stacked and count not in (None, len(setup.start)):
        raise ValueError(
            f"`x0` holds {len(setup.start)} starts, but `replications={count}`. Make them agree."
        )
    count = count or len(setup.start)
    if setup.trial.failure is not None:
        raise setup.trial.failure
    numbers = np.arange(count, dtype=np.int32)
    starts = array_module(setup.start).broadcast_to(setup.start, (count, setup.layout.size))
    return setup, Batch(PerLane(numbers), PerLane(starts), setup.plan.phases)


def replication_keys(key: KeyLike, count: int, stream: str) -> jax.Array:
    """One key for each replication, from the field ``stream`` of its ``Streams``."""
    streams = streams_of(key_words(key), PerLane(np.arange(count, dtype=np.int32)))
    return wrap_words(getattr(streams.value, stream))


def _stacked_count(x0: PyTree) -> int:
    leaves = [x0] if is_number_list(x0) else jax.tree.leaves(x0)
    return max((len(leaf) for leaf in leaves if np.ndim(leaf)), default=1)


def _draw_starts(draw: Callable[[jax.Array], PyTree], key: KeyLike, count: int) -> PyTree:
    """Mapped if a real call shows ``draw`` to be pure JAX code; else called for each key."""
    keys = replication_keys(key, count, "start")
    # The second call repeats the first only if there is just one replication.
    supply = itertools.cycle(range(count))
    first, second, findings = examine(lambda: draw(keys[next(supply)]), draw)
    if findings.noise:
        raise ValueError(
            f"The function `x0` must depend on its key alone, but {findings.noise}: replications "
            "could get the same start, and no key would repeat them. Draw from the key, or from a "
            "`seed` made of it, as in numpy.random.default_rng(jax.random.key_data(key).tolist()); "
            "or pass the starts with `stacked_x0=True`."
        )
    is_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(first))
    if inside_transformation(keys):
        return jax.vmap(draw)(keys)
    if is_jax and not findings.reason:
        with contextlib.suppress(jax.errors.JAXTypeError):
            return jax.vmap(draw)(keys)
    starts = [first, second, *map(draw, keys[2:])][:count]
    return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *starts)


def as_study(setup: Setup, batch: Batch, rows: Rows) -> Study:
    info = Info()
    if not setup.traced:
        info.update(setup.record())
        info["versions"] = library_versions()
    fun = None if setup.caller is None else setup.caller.fun
    problem = fun if isinstance(fun, Problem) and not setup.options.maximize else None
    x0 = setup.layout.for_result(batch.start.value)
    return Study(**shaped(setup, rows), x0=x0, info=info, problem=problem)


def library_versions() -> dict[str, str]:
    return {
        "python": platform.python_version(),
        "jspsa": __version__,
        "jax": jax.__version__,
        "jaxlib": jaxlib.__version__,
        "optax": _installed_version("optax"),  # Without the time that it takes to import.
        "numpy": np.__version__,
    }


_installed_version = functools.cache(importlib.metadata.version)
