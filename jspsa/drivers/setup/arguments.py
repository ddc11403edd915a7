"""Reads the arguments that the drivers share, and plans a run from them."""

import contextlib
import dataclasses
import numbers
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from jspsa import methods
from jspsa._checks import (
    MOST_RESULT_NUMBERS,
    array_module,
    check_choice,
    check_count,
    check_number,
    check_positive,
    is_traced,
)
from jspsa._keys import KeyLike, key_words
from jspsa._objective import Caller, check_constraint_count, takes_key, takes_seed
from jspsa._settings import applied, on_cpu, own_settings
from jspsa._structs import PyTree
from jspsa.constraints import Space
from jspsa.drivers.files.fingerprint import describe, digest, digest_arrays
from jspsa.drivers.setup.feasible import read_space
from jspsa.drivers.setup.host_objective import HostObjective
from jspsa.drivers.setup.known_constraints import KnownConstraints
from jspsa.drivers.setup.layout import Layout
from jspsa.drivers.setup.tracing import TracedObjective
from jspsa.drivers.setup.trial import Trial
from jspsa.drivers.setup.units import read_coordinates
from jspsa.kernels.constrained.known import ConfinedMethod
from jspsa.kernels.constrained.noisy import NoisyMethod
from jspsa.kernels.constrained.rows import RowSample, final_count
from jspsa.kernels.coordinates import Coordinates, framed
from jspsa.kernels.flat_kernel import FlatKernel
from jspsa.kernels.plan import Plan, make_plan
from jspsa.methods.base import Method, Settings, Task
from jspsa.methods.sampling import Sample


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The user's arguments, as given. See :func:`jspsa.minimize`."""

    method: Method | str = "auto"
    budget: int | None = None
    steps: int | None = None
    key: KeyLike = 0
    args: tuple[Any, ...] = ()
    maximize: bool = False
    scales: PyTree = None
    period: PyTree = None
    log_scale: PyTree = False
    bounds: Any = None
    projection: Callable[[PyTree], PyTree] | None = None
    integer: PyTree = None
    constraints: Any = None
    noisy_constraints: bool | int = False
    probe_outside: bool = False
    crn: bool = False
    jit: bool | None = None
    batched: bool | str = False
    batch_size: int | None = None
    executor: Executor | None = None
    measurement_timeout: float | None = None
    history: int | Sequence[int] | None = None
    final_measurements: int | None = None
    tol: float | None = None
    target: float | None = None
    checkpoint: str | os.PathLike[str] | None = None
    devices: Sequence[Any] | None = None
    memory_limit: float | None = None

    @property
    def sign(self) -> int:
        """Turns a value of the objective into the loss that methods see, and back."""
        return -1 if self.maximize else 1

    @property
    def constraint_count(self) -> int | None:
        """The number of noisy constraints; ``None`` if only a measurement can tell."""
        given = self.noisy_constraints
        if isinstance(given, bool | np.bool_):
            return None if given else 0
        if np.ndim(given) or not isinstance(given, numbers.Real):
            raise TypeError(
                f"`noisy_constraints` must be True, or how many there are, but got {given!r}. The "
                "objective itself measures them, and returns (loss, values)."
            )
        return check_count("noisy_constraints", given, minimum=0)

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
        marks: The counts of steps at which the history keeps the answer.
        traced: Whether the run is itself inside ``jax.jit`` or ``jax.vmap``.
        coordinates: Those in which the method searches, unless they are the user's.
        constraints: The known ones, if any.
        layers: Puts a method behind the coordinates and the constraints.
        on_host: Whether the method is stepped from Python, and so kept on a CPU.
        objective: The compiled objective times its sign, or ``None`` on the host.
        host_objective: The objective on the host, unless the user makes the measurements.
        host_reason: Why the run is on the host.
        trial: The first measurements on the host, if choosing it took any.
        described_args: ``args`` for :meth:`identity`, if a file or a process is to match them.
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
    coordinates: Coordinates | None
    constraints: KnownConstraints | None
    layers: Callable[[Method], Method]
    on_host: bool
    caller: Caller | None = None
    objective: TracedObjective | None = None
    host_objective: HostObjective | None = None
    host_reason: str | None = None
    trial: Trial = dataclasses.field(default_factory=Trial)
    described_args: dict[str, str] | None = None

    @property
    def kernel(self) -> FlatKernel:
        return FlatKernel.of(self.plan, self.task)

    @property
    def is_sharded(self) -> bool:
        """Whether the objective itself spans devices, so that no replication can have just one."""
        if self.objective is None or self.traced:
            return False
        spans = any(len(array.devices()) > 1 for array in self.objective.arrays)
        return spans or not jax.sharding.get_abstract_mesh().empty

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        """The JAX settings under which the method runs."""
        return _scope(self.layout, self.on_host)

    def plan_for(self, method: Method) -> Plan:
        """The plan of this run with another method."""
        with self.scope():
            return _plan(self.layers(method), self.task, self.options)

    def value_shape(self, settings: Settings) -> tuple[int, ...]:
        """That of one measurement, in a run with these settings so far."""
        count = self.options.constraint_count
        if "multipliers" in settings and count != 0:
            count = settings["multipliers"].shape[-1]
        return () if count == 0 else (1 + (count or 1),)

    def sample(self, count: int, settings: Settings) -> Sample:
        """The phase that makes ``count`` measurements at the answer."""
        shape = self.value_shape(settings)
        return RowSample(count, width=shape[0]) if shape else Sample(count)

    def identity(self) -> dict[str, Any]:
        """What a checkpoint or another process must match."""
        identity = self.record() | (self.described_args or {})
        # Only the names in a file are compared, and every file names its method.
        if restated := self._restated():
            identity["method"] = [identity["method"], restated]
        return identity

    def _restated(self) -> dict[str, Any]:
        """What stands between the user's problem and the method's, if anything does."""
        found: dict[str, Any] = {"maximize": True} if self.options.maximize else {}
        if self.coordinates is not None:
            found["scales_or_period"] = digest(self.coordinates.size)
            found["log_scale"] = digest(self.coordinates.is_log)
        if self.constraints is not None:
            found["constraints"] = self.constraints.fingerprint(self.layout, self.start, self.space)
        if self.options.noisy_constraints:
            found["noisy_constraints"] = True
        return found

    def record(self) -> dict[str, Any]:
        """The settings that decide the result, fit for JSON."""
        options = self.options
        return {
            "method": describe(self.method),
            "budget": None if options.budget is None else int(options.budget),
            "steps": None if options.steps is None else int(options.steps),
            "key": np.asarray(self.key).tolist(),
            "x0": digest(self.start),
            "shapes": [list(shape) for shape in self.layout.shapes],
            "dtype": self.layout.dtype.name,
            "args": digest_arrays(options.args),
            "bounds": None
            if self.space.lower is None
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
        } | self._restated()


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
    budget, steps = _read_limits(options)
    if not isinstance(options.maximize, bool | np.bool_):
        raise TypeError(f"`maximize` must be True or False, but got {options.maximize!r}.")
    key = key_words(options.key)
    key = array_module(key).asarray(key)  # So that every kind of key compiles alike.
    with _scope(layout, on_host):
        space = read_space(
            layout,
            start,
            options.bounds,
            options.projection,
            options.integer,
            options.probe_outside,
            constraints is not None,
        )

        def flatten(name: str, value: PyTree) -> Any:
            return layout.per_parameter(name, value).astype(layout.dtype)

        task = Task(layout.size, layout.dtype, space, budget, steps, bool(options.crn), flatten)
        coordinates = read_coordinates(
            layout, start, space, options.scales, options.period, options.log_scale
        )
        layers = _layers(layout, start, space, options, coordinates, constraints)
        plan = _plan(layers(method), task, options)
    check_result_size(layout, runs, plan.history_size(options.history))
    marks = plan.history_marks(options.history)
    limit = budget or steps
    if limit and np.ndim(options.history) and np.max(options.history) > limit:  # type: ignore
        raise ValueError(
            f"`history` counts {'measurements' if budget else 'iterations'} here, and goes past "
            f"the run's {limit}. Drop the later points."
        )
    planned = (options, layout, start, key, space, method, task, plan, marks, traced)
    return Setup(*planned, coordinates, constraints, layers, on_host)


def _layers(
    layout: Layout,
    start: Any,
    space: Space,
    options: Options,
    coordinates: Coordinates | None,
    constraints: KnownConstraints | None,
) -> Callable[[Method], Method]:
    count, region = options.constraint_count, None
    is_checked = start is not None and not is_traced(start)
    if constraints is not None:
        if is_checked:
            constraints.check_start(layout, start, space)
        region = constraints.region(layout)
    is_log: Any = np.zeros(layout.size, bool) if coordinates is None else coordinates.is_log

    def behind(method: Method) -> Method:
        name = method.name
        if count != 0:
            method = NoisyMethod(method, count or 1, name)
        method = framed(method, coordinates)
        if region is not None:
            method = ConfinedMethod(method, region, is_log, is_checked, name)
        return method

    return behind


def _plan(method: Method, task: Task, options: Options) -> Plan:
    final = options.final_measurements
    if final is not None:
        final = check_count("final_measurements", final, 0)
    checks = options.target is not None, options.tol is not None
    if final is not None or not options.noisy_constraints:
        return make_plan(method, task, final, *checks)
    if task.budget is not None:
        return make_plan(method, task, final_count(task.budget), *checks)
    plan = make_plan(method, task, 0, *checks)
    return dataclasses.replace(plan, final=final_count(plan.measurements(plan.length)))


def check_result_size(layout: Layout, runs: int, history_points: int) -> None:
    numbers = runs * (1 + history_points) * layout.size
    if numbers > MOST_RESULT_NUMBERS:
        raise ValueError(
            f"{runs:,} `replications` with {history_points:,} points of `history` would keep "
            f"{numbers:,} numbers, but the limit is {MOST_RESULT_NUMBERS:,}. Lower one of them."
        )


def _scope(layout: Layout, on_host: bool) -> contextlib.AbstractContextManager[Any]:
    return applied(own_settings(x64=layout.dtype == np.float64) | (on_cpu() if on_host else {}))


def _read_limits(options: Options) -> tuple[int | None, int | None]:
    if (options.budget is None) == (options.steps is None):
        raise ValueError(
            "Pass exactly one of `budget` (the most measurements to make) and `steps` "
            "(the iterations to make)."
        )

    if options.tol is not None:
        check_positive("tol", options.tol)
    if options.target is not None:
        check_number("target", options.target, lambda _: True, "a loss to stop at")
    if options.memory_limit is not None:
        check_positive("memory_limit", options.memory_limit)

    for name in ("tol", "target"):
        if options.constraint_count != 0 and getattr(options, name) is not None:
            raise ValueError(
                f"`{name}` would end the run before it has made its answer meet the "
                "`noisy_constraints`. Leave it out, and set `budget` instead."
            )

    def read(name: str) -> int | None:
        value = getattr(options, name)
        return None if value is None else check_count(name, value)

    return read("budget"), read("steps")


def read_objective(fun: Callable[..., Any], options: Options) -> Caller:
    if not isinstance(options.args, tuple):
        raise TypeError(
            f"`args` must be a tuple, but got {type(options.args).__name__}. Write args=(value,)."
        )
    if options.executor is not None and not hasattr(options.executor, "submit"):
        raise TypeError(f"`executor` must be a concurrent.futures one, not {options.executor!r}.")
    if options.executor is not None and options.batched:
        raise ValueError("A batched objective gets all its points at once, so drop `executor`.")
    if isinstance(options.batched, str):
        check_choice("kind of batch", options.batched, ["iteration"])
    if options.batch_size is not None:
        check_count("batch_size", options.batch_size)
        if not options.batched or options.batched == "iteration":
            raise ValueError(
                "`batch_size` limits the calls of `batched=True`. Pass that, or drop it."
            )
    if options.measurement_timeout is not None:
        check_positive("measurement_timeout", options.measurement_timeout)
        if options.executor is None:
            raise ValueError(
                "`measurement_timeout` needs an `executor`, since a call in this thread cannot be "
                "left behind. Pass one, such as concurrent.futures.ThreadPoolExecutor(4)."
            )
    seeded = not takes_key(fun) and takes_seed(fun, 1 + len(options.args))
    caller = Caller(fun, "seed" if seeded else "key", options.sign, options.constraint_count != 0)
    caller.check_crn(options.crn)
    return caller


def with_counted_constraints(options: Options, objective: TracedObjective) -> Options:
    """``options`` with the number of noisy constraints that the compiled objective returns."""
    if options.constraint_count == 0:
        return options
    count = objective.program.jaxpr.out_avals[0].size - 1
    check_constraint_count(count, options.constraint_count or count)
    return dataclasses.replace(options, noisy_constraints=count)
