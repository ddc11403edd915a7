"""``kernel``: a whole method as pure functions, for a loop of one's own."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.keys import KeyLike
from jspsa._core.layout import read_start
from jspsa._core.structs import PyTree
from jspsa._tracing.programs import FlatObjective, TracedObjective
from jspsa.arguments.options import read_objective, reconciled, with_counted_rows
from jspsa.arguments.planning import plan_run
from jspsa.constraints.given import read_constraints
from jspsa.methods.base import Method
from jspsa.run.flat_kernel import FlatKernel, KernelState
from jspsa.run.options import Options
from jspsa.run.setup import Setup
from jspsa.run.stepping import streams_of


def kernel(
    fun: Callable[..., Any],
    x0: PyTree,
    *,
    method: Method | str = "auto",
    budget: int | None = None,
    steps: int | None = None,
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
    final_measurements: int | None = None,
) -> "Kernel":
    """Any method, calibration included, as pure ``init``, ``step`` and ``answer``.

    They work under ``jax.jit``, ``jax.vmap`` and ``jax.lax.scan``. With the same key, ``steps``
    steps give the answer of :func:`jspsa.minimize` in the same precision.

    Args:
        fun: A JAX function ``fun(x, *args)``, with a parameter named ``key`` if it is noisy.
        x0: Gives the structure, shapes and dtypes of the parameters. Its values are not used,
            except that the functions of ``constraints`` are tried there.
        noisy_constraints: Pass their number if ``fun`` needs arguments of ``step``.
        residuals: Likewise.
        final_measurements: The kernel makes no final estimate, but leaves as much of ``budget``
            for one as ``minimize`` does. Pass 0 to spend it all on steps.

    The other arguments are those of :func:`jspsa.minimize`.

    >>> import jax, jax.numpy as jnp, jspsa
    >>> loss = lambda x, target: jnp.sum((x - target) ** 2)
    >>> x0 = jnp.zeros(2)
    >>> kernel = jspsa.kernel(loss, x0, method=jspsa.methods.spsa(a=0.3, c=0.1), steps=200)
    >>> step = lambda state, target: (kernel.step(state, target), None)
    >>> state, _ = jax.lax.scan(step, kernel.init(x0, key=0), jnp.full(kernel.steps, 3.0))
    >>> bool(jnp.allclose(kernel.answer(state), 3, atol=0.01))
    True
    """
    options = reconciled(Options.among(locals()))
    caller = read_objective(fun, options)
    if caller.name == "seed":
        raise ValueError(
            "An objective that takes a `seed` runs on the host, and a kernel is compiled. Draw "
            "its noise with jax.random from a parameter named `key`, or use jspsa.AskTell."
        )
    layout, example = read_start(jax.tree.map(_placeholder, x0), traced=True)
    known = read_constraints(constraints, layout, example, probe_outside)
    if options.row_count is None:
        try:
            options = with_counted_rows(options, FlatObjective(caller, layout, args).traced())
        except TypeError as error:
            error.add_note(
                "jspsa: if the objective needs arguments of `step`, pass the number of its "
                "constraints as `noisy_constraints`, or of its residuals as `residuals`."
            )
            raise
    setup = plan_run(layout, None, options, known, traced=True)
    return Kernel(dataclasses.replace(setup, caller=caller))


class Kernel:
    """What :func:`kernel` returns. It holds no state, and never changes.

    A state is named tuples and dicts of plain arrays, so Flax and Orbax can save it.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        x = jax.ShapeDtypeStruct((setup.layout.size,), setup.layout.dtype)
        with setup.scope():
            self._shapes = [carry.state for carry in setup.kernel.shapes(x)]

    @property
    def steps(self) -> int:
        """How many calls of ``step`` make the run, calibration included. More change nothing."""
        return self._setup.plan.length

    def init(self, x0: PyTree, key: KeyLike = 0) -> KernelState:
        """The state at the start ``x0``. ``key`` decides every random draw."""
        layout, start = read_start(x0, traced=True)
        wanted = self._setup.layout
        if (layout.structure, layout.shapes) != (wanted.structure, wanted.shapes):
            raise ValueError(
                f"This kernel is for parameters {wanted.structure} of shapes {wanted.shapes}, but "
                f"`x0` is {layout.structure} of shapes {layout.shapes}. Make a kernel for it."
            )
        options = dataclasses.replace(self._setup.options, key=key)
        start = start.astype(wanted.dtype)
        setup = plan_run(wanted, start, options, self._setup.constraints, traced=True)
        with setup.scope():
            return _packed(_init(setup.kernel, setup.start, setup.key))

    def step(self, state: KernelState, /, *args: Any, **keywords: Any) -> KernelState:
        """Measure one iteration's points, and move. Other arguments go to the objective."""
        layout, options, caller = self._setup.layout, self._setup.options, self._setup.caller
        assert caller is not None
        # A Python float would be compiled in, and the next one compiled again.
        args, keywords = jax.tree.map(
            lambda leaf: np.asarray(leaf) if type(leaf) is float else leaf, (args, keywords)
        )
        objective = FlatObjective(caller, layout, (*options.args, *args), keywords).traced()
        # Planned again, in case a variable that a schedule or a projection reads has changed.
        options = with_counted_rows(options, objective)
        setup = plan_run(layout, None, options, self._setup.constraints, traced=True)
        with setup.scope():
            return _packed(_step(setup.kernel, objective, self._unpacked(state)))

    def answer(self, state: KernelState) -> PyTree:
        """The best guess at the minimum so far, like ``x0``."""
        with self._setup.scope():
            x = _answer(self._setup.kernel, self._unpacked(state))
        return self._setup.layout.like_start(self._setup.layout.for_result(x))

    def _unpacked(self, state: KernelState) -> KernelState:
        """``state`` with each phase's own containers again."""
        wanted = [_shapes_of(_stored(like)) for like in self._shapes]
        if not isinstance(state, KernelState) or list(map(_shapes_of, state.phases)) != wanted:
            raise ValueError(
                "`state` does not fit this kernel. Pass what its `init` or `step` gave; for a "
                "batch of states use jax.vmap, and restore a saved one onto a state from `init`."
            )

        def refill(like: PyTree, stored: dict[str, Any]) -> PyTree:
            return jax.tree.map_with_path(
                lambda path, leaf: stored[_name(path)] if leaf.size else jnp.zeros_like(leaf), like
            )

        return state._replace(phases=tuple(map(refill, self._shapes, state.phases)))


@jax.jit
def _init(flat: FlatKernel, start: jax.Array, key_words: jax.Array) -> KernelState:
    streams = streams_of(key_words, 0)
    return flat.init(start, streams.directions, streams.noise)


@jax.jit
def _step(flat: FlatKernel, objective: TracedObjective, state: KernelState) -> KernelState:
    return flat.step(state, lambda stepper, k, carry: stepper.measure(objective, k, carry))


@jax.jit
def _answer(flat: FlatKernel, state: KernelState) -> jax.Array:
    return flat.answer(state).x


def _packed(state: KernelState) -> KernelState:
    return state._replace(phases=tuple(map(_stored, state.phases)))


def _stored(tree: PyTree) -> dict[str, Any]:
    """The arrays by name. Flax does not know a method's classes, and Orbax refuses empty arrays."""
    return {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree) if leaf.size}


def _name(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=":") or "state"


def _shapes_of(stored: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    return {name: np.shape(leaf) for name, leaf in stored.items()}


def _placeholder(leaf: Any) -> Any:
    return np.ones(leaf.shape, leaf.dtype) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf
