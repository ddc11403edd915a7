"""``jit_vmap``: chooses between the rewrite and ``jax.vmap``, and compiles the choice."""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np

from jspsa._core.checks import inside_transformation
from jspsa._core.machine import default_platform
from jspsa._core.notices import notify
from jspsa._core.structs import PyTree
from jspsa._tracing.effort import CompilerOptions, always_optimises, brief_options
from jspsa._tracing.jaxprs import all_equations, or_else
from jspsa.lanes.barriers import WITH_BARRIERS
from jspsa.lanes.rewrite import map_last_axis, shape_of_lane
from jspsa.lanes.written_out import has_small_loop, with_small_loops_written_out

# The rewrite rests on what XLA's passes do, and XLA ends the process over a kernel that it cannot
# make. Raise this only once tests/lanes has passed with the new jaxlib.
_NEWEST_TESTED_JAXLIB = (0, 12)
# Fewer lanes do not fill a vector, so arrays of more numbers are vectorised better along their own.
_VECTOR_LANES, _LONG_ARRAY = 8, 8192
# The first would drop the rewrite's barriers before fusion, and the second cannot compile them.
_PASSES_AGAINST_BARRIERS = ("cse_barrier_expander", "small-while-loop-hoisting")
# This one splits large kernels among threads, and fails on one that holds a loop.
_PASS_AGAINST_KERNELS = "cpu-parallel-task-assigner"


def jit_vmap(f: Callable[..., PyTree], in_axes: Any = 0, *, optimize: bool = True) -> Any:
    """``jax.jit(jax.vmap(f, in_axes))`` up to rounding, and often far faster on a CPU.

    It gains most on a long loop over small arrays, so put the loop inside ``f``. On a GPU such a
    loop takes fewer launches. On a CPU inside another JAX transformation, on a TPU, or for a
    function with side effects, it is JAX's own.

    Args:
        f: A JAX function. Its results get a first axis for the batch.
        in_axes: As in ``jax.vmap``.
        optimize: Pass False for a program that runs too briefly to repay optimising on a CPU.

    >>> import jax.numpy as jnp, jspsa
    >>> jspsa.jit_vmap(jnp.dot, in_axes=(0, None))(jnp.eye(2), jnp.array([3.0, 4.0]))
    Array([3., 4.], dtype=float32)
    """
    return functools.update_wrapper(_Mapped(f, in_axes, optimize), f, updated=())


class _Way(enum.Enum):
    VMAP = enum.auto()
    #: The whole rewrite, with the lanes on the last axis.
    ACROSS_LANES = enum.auto()
    #: ``jax.vmap``, with only repeated work and the random numbers rewritten.
    ALONG_ARRAYS = enum.auto()
    #: ``jax.vmap``, with small loops written out if it comes to be compiled for a GPU.
    ANY_DEVICE = enum.auto()


@dataclasses.dataclass(frozen=True)
class _Batch:
    """The leaves of a call's arguments, and the axis along which each is mapped."""

    structure: Any
    leaves: list[Any]
    axes: list[int | None]

    @classmethod
    def of(cls, in_axes: Any, args: PyTree, kwargs: PyTree) -> "_Batch":
        leaves, structure = jax.tree.flatten((args, kwargs))
        # A tree drops None, so Ellipsis stands in for it.
        marks = jax.tree.map(
            lambda a: ... if a is None else a, in_axes, is_leaf=lambda a: a is None
        )
        marks = tuple(marks) if isinstance(marks, list) else marks
        axes = jax.tree.leaves(jax.tree.broadcast((marks, 0), (args, kwargs)))
        return cls(structure, leaves, [None if axis is ... else axis for axis in axes])

    @property
    def width(self) -> int:
        pairs = zip(self.leaves, self.axes, strict=True)
        (width,) = {np.shape(leaf)[axis] for leaf, axis in pairs if axis is not None}
        return width

    def mapped(self, change: Callable[[Any, int], Any]) -> list[Any]:
        pairs = zip(self.leaves, self.axes, strict=True)
        return [change(leaf, axis) for leaf, axis in pairs if axis is not None]

    @property
    def shared(self) -> list[Any]:
        return [leaf for leaf, axis in zip(self.leaves, self.axes, strict=True) if axis is None]

    def apply(self, f: Callable[..., PyTree], shared: list[Any], lane: list[Any]) -> PyTree:
        supplies = iter(lane), iter(shared)
        args, kwargs = self.structure.unflatten(next(supplies[a is None]) for a in self.axes)
        return f(*args, **kwargs)


class _Choice(NamedTuple):
    way: _Way
    optimised: bool = True
    compiler_options: tuple[tuple[str, Any], ...] = ()


_PLAIN, _PORTABLE = _Choice(_Way.VMAP), _Choice(_Way.ANY_DEVICE)


class _Mapped:
    def __init__(self, f: Callable[..., PyTree], in_axes: Any, optimize: bool) -> None:
        # Jitted, so that choosing a way and compiling it share one trace.
        self._f, self._in_axes, self._optimize = jax.jit(f), in_axes, optimize
        self._name = getattr(getattr(f, "func", f), "__name__", "function")
        self._choices: dict[Hashable, _Choice] = {}
        self._programs: dict[_Choice, Any] = {}

    def __call__(self, /, *args: PyTree, **kwargs: PyTree) -> PyTree:
        return self._with_program(lambda program: program(*args, **kwargs), args, kwargs)

    def compiled_for(self, *args: PyTree) -> jax.stages.Compiled:
        """What a call with these arguments runs. That call then finds it in JAX's cache."""
        return self._with_program(lambda program: program.lower(*args).compile(), args, {})

    def _with_program(self, use: Callable[[Any], Any], args: PyTree, kwargs: PyTree) -> Any:
        shapes = self._shapes_of(args, kwargs)
        if shapes is None:
            return use(self._program(_PORTABLE))
        try:
            if shapes not in self._choices:
                batch = _Batch.of(self._in_axes, args, kwargs)
                self._choices[shapes] = self._choose(batch, shapes[0])
            return use(self._program(self._choices[shapes]))
        except Exception as error:
            if shapes in self._choices and self._choices[shapes].way is _Way.VMAP:
                raise
            reason = repr(error)[:200]
        # A later JAX may lay out its jaxprs otherwise. A mistake of the user's comes again here.
        jax.eval_shape(jax.vmap(self._f, self._in_axes), *args, **kwargs)
        results = use(self._program(_PLAIN))
        self._choices[shapes] = _PLAIN
        notify(f"jspsa's CPU tuning failed, so this run is slower but no less right: {reason}")
        return results

    def program_of(self, *args: PyTree) -> Any:
        """What an earlier call with such arguments ran, for a loop that cannot spare the checks."""
        return self._program(self._choices.get(self._shapes_of(args, {}), _PORTABLE))

    def _shapes_of(self, args: PyTree, kwargs: PyTree) -> tuple[Any, ...] | None:
        """Whether to optimise, and all else that a choice rests on; ``None`` if there is none."""
        leaves, structure = jax.tree.flatten((args, kwargs))
        if inside_transformation(leaves) or not _is_on_one_cpu(leaves):
            return None
        optimised = self._optimize or always_optimises()
        return optimised, structure, *(getattr(leaf, "shape", ()) for leaf in leaves)

    def _choose(self, batch: _Batch, optimised: bool) -> _Choice:
        if jaxlib.version.__version_info__[:2] > _NEWEST_TESTED_JAXLIB:
            notify(
                f"jspsa's CPU tuning was not tested with jaxlib {jaxlib.version.__version__}, so "
                "this run is slower but no less right. Upgrade jspsa to get it back."
            )
            return _PLAIN
        jaxpr = batch.apply(self._f.trace, batch.shared, batch.mapped(shape_of_lane)).jaxpr
        way = _way_for(jaxpr, batch.width, optimised)
        options = _compiler_options(way) | ({} if optimised else brief_options(jaxpr))
        return _Choice(way, optimised, tuple(options.items()))

    def _program(self, choice: _Choice) -> Any:
        if choice not in self._programs:

            def run(*args: PyTree, **kwargs: PyTree) -> PyTree:
                return self._map(choice.way, choice.optimised, args, kwargs)

            run.__name__ = self._name
            options = dict(choice.compiler_options) or None
            self._programs.setdefault(choice, jax.jit(run, compiler_options=options))
        return self._programs[choice]

    def _map(self, way: _Way, optimised: bool, args: PyTree, kwargs: PyTree) -> PyTree:
        batch = _Batch.of(self._in_axes, args, kwargs)
        function = functools.partial(batch.apply, self._f)
        expands = optimised and way is _Way.ACROSS_LANES

        def alone(*lane: Any) -> PyTree:
            # XLA does not fuse scalars as it does vectors, so one lane is not written out.
            if way is _Way.VMAP or (way is _Way.ANY_DEVICE and batch.width == 1):
                return function(batch.shared, list(lane))
            if way is _Way.ANY_DEVICE:
                return _written_out_on_a_gpu(function, batch.shared, list(lane))
            both = batch.shared, list(lane)
            return map_last_axis(lambda both, _: function(*both), both, (), expands=expands)

        if batch.width == 1:  # With no batch, a `cond` runs one branch only.
            return jax.tree.map(lambda leaf: leaf[None], alone(*batch.mapped(jnp.squeeze)))
        if way is not _Way.ACROSS_LANES:
            return jax.vmap(alone)(*batch.mapped(lambda leaf, axis: jnp.moveaxis(leaf, axis, 0)))
        lanes = batch.mapped(lambda leaf, axis: jnp.moveaxis(leaf, axis, -1))
        results = map_last_axis(function, batch.shared, lanes, expands=expands)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results)


@or_else(lambda function, *args: function(*args))
def _written_out_on_a_gpu(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    jaxpr, output = jax.make_jaxpr(function, return_shape=True)(*args)
    if jaxpr.effects or not has_small_loop(jaxpr):
        return function(*args)

    def written_out(*args: PyTree) -> PyTree:
        results = with_small_loops_written_out(jaxpr, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(output), results)

    return jax.lax.platform_dependent(*args, cuda=written_out, rocm=written_out, default=function)


def _way_for(jaxpr: Any, width: int, optimised: bool) -> _Way:
    # For one lane, the rewrite would take longer to compile than it saves in a brief run.
    if width < (1 if optimised else 2):
        return _Way.VMAP
    equations = list(all_equations(jaxpr))
    # The rewrite may merge side effects or change their order, and other barriers are unsafe.
    has_barrier = any(equation.primitive.name in WITH_BARRIERS for equation in equations)
    if jaxpr.effects or has_barrier or not _is_on_one_cpu(jaxpr.consts):
        return _Way.VMAP
    shapes = (getattr(out.aval, "shape", ()) for each in equations for out in each.outvars)
    is_long = width < _VECTOR_LANES and max(map(math.prod, shapes), default=0) > _LONG_ARRAY
    return _Way.ALONG_ARRAYS if is_long else _Way.ACROSS_LANES


def _compiler_options(way: _Way) -> CompilerOptions:
    if way is _Way.VMAP:
        return {}
    passes = (*_PASSES_AGAINST_BARRIERS, *[_PASS_AGAINST_KERNELS] * (way is _Way.ACROSS_LANES))
    return {
        "xla_disable_hlo_passes": ",".join(passes),
        "xla_cpu_prefer_vector_width": 512,
    }


def _is_on_one_cpu(leaves: list[Any]) -> bool:
    if default_platform() != "cpu" or not jax.sharding.get_abstract_mesh().empty:
        return False
    places: set[Any] = {leaf.sharding for leaf in leaves if isinstance(leaf, jax.Array)}
    return all([device.platform for device in place.device_set] == ["cpu"] for place in places)
