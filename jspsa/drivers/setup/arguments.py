"""Reads the arguments that the drivers share, and chooses between compiling and the host."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from jspsa import methods
from jspsa._checks import array_module, check_choice, check_count, inside_transformation
from jspsa._keys import KeyLike, key_words
from jspsa._objective import Caller, takes_key, takes_seed
from jspsa._structs import PyTree
from jspsa.constraints import Space
from jspsa.drivers.files.fingerprint import describe, digest
from jspsa.drivers.setup.feasible import read_space
from jspsa.drivers.setup.host_objective import HostObjective
from jspsa.drivers.setup.layout import Layout, read_start
from jspsa.drivers.setup.tracing import TracedObjective, trace_objective
from jspsa.kernels.flat_kernel import FlatKernel
from jspsa.kernels.plan import Plan, make_plan
from jspsa.methods.base import Method, Task


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The user's arguments, as given. See :func:`jspsa.minimize`."""

    method: Method | str = "auto"
    budget: int | None = None
    steps: int | None = None
    key: KeyLike = 0
    args: tuple[Any, ...] = ()
    bounds: Any = None
    projection: Callable[[PyTree], PyTree] | None = None
    integer: PyTree = None
    probe_outside: bool = False
    crn: bool = False
    jit: bool | None = None
    batched: bool = False
    executor: Executor | None = None
    history: int | Sequence[int] | None = None
    final_measurements: int | None = None
    tol: float | None = None
    target: float | None = None

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        """The options among a driver's ``locals()``, which saves listing them in each driver."""
        names = {field.name for field in dataclasses.fields(cls)}
        return cls(**{name: value for name, value in arguments.items() if name in names})


@dataclasses.dataclass(frozen=True)
class Setup:
    """A run, checked and planned.

    Attributes:
        start: Flat; with a row for each replication if they differ.
        objective: The compiled objective, or ``None`` on the host.
        traced: Whether the run is itself inside ``jax.jit`` or ``jax.vmap``.
    """

    options: Options
    layout: Layout
    start: Any
    key: Any
    space: Space
    method: Method
    task: Task
    plan: Plan
    marks: tuple[int, ...]
    traced: bool
    caller: Caller | None = None
    objective: TracedObjective | None = None
    host_objective: HostObjective | None = None

    @property
    def kernel(self) -> FlatKernel:
        return FlatKernel.of(self.plan, self.task)

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        return _precision(self.layout)

    def record(self) -> dict[str, Any]:
        """The settings that decide the result, fit for JSON."""
        options = self.options
        arrays = [
            leaf
            for leaf in jax.tree.leaves(options.args)
            if isinstance(leaf, np.ndarray | jax.Array)
        ]
        return {
            "method": describe(self.method),
            "budget": None if options.budget is None else int(options.budget),
            "steps": None if options.steps is None else int(options.steps),
            "key": np.asarray(self.key).tolist(),
            "x0": digest(self.start),
            "shapes": [list(shape) for shape in self.layout.shapes],
            "dtype": self.layout.dtype.name,
            "args": digest(*arrays),
            "bounds": None
            if options.bounds is None
            else digest(self.space.lower, self.space.upper),
            "projection": describe(options.projection),
            "integer": None if self.space.integer is None else digest(self.space.integer),
            "probe_outside": self.space.probe_outside,
            "crn": bool(options.crn),
            "history": list(self.marks),
            "final_measurements": self.plan.final,
            "tol": None if options.tol is None else float(options.tol),
            "target": None if options.target is None else float(options.target),
            "compiled": self.objective is not None,
        }


def resolve_method(method: Method | str) -> Method:
    if isinstance(method, Method):
        return method
    if callable(method):
        name = getattr(method, "__name__", "spsa")
        raise TypeError(f"`method` must be a method or its name. Call the factory: {name}().")
    return resolve_factory(method)()


def resolve_factory(factory: Callable[..., Method] | str) -> Callable[..., Method]:
    if callable(factory):
        return factory
    if isinstance(factory, Method):
        raise TypeError(f"Pass the factory, jspsa.methods.{factory.name}, without calling it.")
    check_choice("method", factory, methods.FACTORIES)
    return methods.FACTORIES[factory]


def prepare(
    fun: Callable[..., Any] | None,
    x0: PyTree,
    options: Options,
    *,
    stacked: bool = False,
    traced: bool = False,
) -> Setup:
    """Check the arguments and plan the run. With no ``fun``, the user makes the measurements."""
    method = resolve_method(options.method)
    traced |= inside_transformation((x0, options.key, options.args, method, options.bounds))
    layout, start = read_start(x0, stacked=stacked, traced=traced)
    caller, objective = None, None
    if fun is not None:
        caller = read_objective(fun, options)
        if _may_compile(caller, options, traced):
            with _precision(layout):
                insist = traced or bool(options.jit)
                objective = trace_objective(fun, options.args, layout, insist=insist)
    if objective is not None and objective.captures_tracers and not traced:
        return prepare(fun, x0, options, stacked=stacked, traced=True)
    if objective is None:
        layout = layout.on_host()
        start = start.astype(layout.dtype)
    setup = plan_run(layout, start, options, traced=traced)
    host_objective = None
    if caller is not None and objective is None:
        host_objective = HostObjective(
            caller, layout, options.args, options.batched, options.executor
        )
    return dataclasses.replace(
        setup, caller=caller, objective=objective, host_objective=host_objective
    )


def plan_run(layout: Layout, start: Any, options: Options, *, traced: bool) -> Setup:
    """All of a setup but its objective. ``start`` is ``None`` if it is not known yet."""
    method = resolve_method(options.method)
    budget, steps, final = _read_limits(options)
    key = key_words(options.key)
    key = array_module(key).asarray(key)  # So that every kind of key compiles alike.
    with _precision(layout):
        space = read_space(
            layout,
            start,
            options.bounds,
            options.projection,
            options.integer,
            options.probe_outside,
        )

        def flatten(name: str, value: PyTree) -> Any:
            return layout.per_parameter(name, value).astype(layout.dtype)

        task = Task(layout.size, layout.dtype, space, budget, steps, bool(options.crn), flatten)
        plan = make_plan(method, task, final, options.target is not None, options.tol is not None)
    marks = plan.history_marks(options.history)
    limit = budget or steps
    if limit and np.ndim(options.history) and np.max(options.history) > limit:  # type: ignore
        raise ValueError(
            f"`history` counts {'measurements' if budget else 'iterations'} here, and goes past "
            f"the run's {limit}. Drop the later points."
        )
    return Setup(options, layout, start, key, space, method, task, plan, marks, traced)


def _precision(layout: Layout) -> contextlib.AbstractContextManager[Any]:
    """Float64 for this thread alone, so that the user's own setting is left as it is."""
    return jax.enable_x64(True) if layout.dtype == np.float64 else contextlib.nullcontext()


def _read_limits(options: Options) -> tuple[int | None, int | None, int | None]:
    if (options.budget is None) == (options.steps is None):
        raise ValueError(
            "Pass exactly one of `budget` (the most measurements to make) and `steps` "
            "(the iterations to make)."
        )

    def read(name: str, minimum: int) -> int | None:
        value = getattr(options, name)
        return None if value is None else check_count(name, value, minimum)

    return read("budget", 1), read("steps", 1), read("final_measurements", 0)


def read_objective(fun: Callable[..., Any], options: Options) -> Caller:
    if not isinstance(options.args, tuple):
        raise TypeError(
            f"`args` must be a tuple, but got {type(options.args).__name__}. Write args=(value,)."
        )
    if options.executor is not None and not hasattr(options.executor, "submit"):
        raise TypeError(f"`executor` must be a concurrent.futures one, not {options.executor!r}.")
    if options.executor is not None and options.batched:
        raise ValueError("A batched objective gets all its points at once, so drop `executor`.")
    seeded = not takes_key(fun) and takes_seed(fun, 1 + len(options.args))
    caller = Caller(fun, "seed" if seeded else "key")
    caller.check_crn(options.crn)
    return caller


def _may_compile(caller: Caller, options: Options, traced: bool) -> bool:
    if options.jit not in (True, False, None):
        raise ValueError(f"`jit` must be True, False or None, but got {options.jit!r}.")
    reasons = {
        "`jit=False`": options.jit is not None and not options.jit,
        "`batched=True`": options.batched,
        "`executor`": options.executor is not None,
        "An objective that takes a `seed`": caller.name == "seed",
    }
    reason = next((text for text, holds in reasons.items() if holds), None)
    if reason and (traced or options.jit):
        fix = "Call jspsa outside jax.jit and jax.vmap" if traced else "Leave `jit=True` out"
        raise ValueError(f"{reason} needs the host loop, which cannot be compiled. {fix}.")
    return reason is None
