"""All that is known of a run before it starts."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jspsa._core.checks import check_count
from jspsa._core.digests import describe, digest, digest_arrays
from jspsa._core.layout import Layout
from jspsa._core.objective import Caller
from jspsa._core.settings import applied, on_cpu, own_settings
from jspsa._core.space import Space
from jspsa._tracing.programs import TracedObjective
from jspsa.constraints.coordinates import Coordinates
from jspsa.constraints.given import KnownConstraints
from jspsa.constraints.rows import ResidualSample, RowSample, final_count
from jspsa.methods.base import Method, Settings, Task
from jspsa.methods.paired import PairedSample
from jspsa.methods.sampling import Sample
from jspsa.run.flat_kernel import FlatKernel
from jspsa.run.host_objective import HostObjective, Value
from jspsa.run.options import Options
from jspsa.run.plan import Plan, make_plan


@dataclasses.dataclass
class Trial:
    """The real calls that chose the loop. On the host they are replication 0's first measurements.

    Attributes:
        values: The measurements made, by index.
        failure: What the next one raised.
        seconds: The time that they took.
    """

    values: dict[int, Value] = dataclasses.field(default_factory=dict)
    failure: BaseException | None = None
    seconds: float = 0.0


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
        runs: The replications of the whole study, among which compiling is shared.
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
    runs: int
    caller: Caller | None = None
    objective: TracedObjective | None = None
    host_objective: HostObjective | None = None
    host_reason: str | None = None
    trial: Trial = dataclasses.field(default_factory=Trial)
    described_args: dict[str, str] | None = None

    @property
    def kernel(self) -> FlatKernel:
        return FlatKernel.of(self.plan, self.task, bool(self.options.paired))

    @property
    def row_size(self) -> int:
        """The numbers in the point of a measurement, or in its two points."""
        return self.layout.size * (1 + bool(self.options.paired))

    @property
    def is_sharded(self) -> bool:
        """Whether the objective itself spans devices, so that no replication can have just one."""
        if self.objective is None or self.traced:
            return False
        spans = any(len(array.devices()) > 1 for array in self.objective.arrays)
        return spans or not jax.sharding.get_abstract_mesh().empty

    @property
    def point_numbers(self) -> int:
        """The numbers held while a point is made. A repair works with square matrices."""
        size = self.row_size
        return size if self.constraints is None else size + 2 * size**2

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        """The JAX settings under which the method runs."""
        return scope_of(self.layout, self.on_host)

    def plan_for(self, method: Method) -> Plan:
        """The plan of this run with another method."""
        with self.scope():
            return plan_with(self.layers(method), self.task, self.options)

    def value_shape(self, settings: Settings) -> tuple[int, ...]:
        """That of one measurement, in a run with these settings so far."""
        count, name = self.options.row_count, self.options.row_setting
        if name in settings and count != 0:
            count = settings[name].shape[-1]
        return () if count == 0 else (1 + (count or 1),)

    def sample(self, count: int, settings: Settings) -> Sample:
        """The phase that makes ``count`` measurements at the answer."""
        shape = self.value_shape(settings)
        if self.options.paired:
            return PairedSample(count)
        if self.options.keeps_residuals:
            return ResidualSample(count, width=shape[0])
        return RowSample(count, width=shape[0]) if shape else Sample(count)

    def identity(self) -> dict[str, Any]:
        """What a checkpoint or another process must match."""
        identity = self.record() | (self.described_args or {})
        # Only the names in a file are compared, and every file names its method.
        if restated := self.restated():
            identity["method"] = [identity["method"], restated]
        return identity

    def restated(self) -> dict[str, Any]:
        """What stands between the user's problem and the method's, if anything does."""
        found: dict[str, Any] = {"maximize": True} if self.options.maximize else {}
        if self.coordinates is not None:
            found["scales_or_period"] = digest(self.coordinates.size)
            found["log_scale"] = digest(self.coordinates.is_log)
        if self.constraints is not None:
            found["constraints"] = self.constraints.fingerprint(self.layout, self.start, self.space)
        for name in ("noisy_constraints", "residuals", "paired"):
            if getattr(self.options, name):
                found[name] = True
        if self.options.workers is not None:
            found["workers"] = int(self.options.workers)  # The plan depends on their number.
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
        } | self.restated()


def plan_with(method: Method, task: Task, options: Options) -> Plan:
    """The plan, with the final estimate and the checks that ``options`` ask for."""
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


def scope_of(layout: Layout, on_host: bool) -> contextlib.AbstractContextManager[Any]:
    return applied(own_settings(x64=layout.dtype == np.float64) | (on_cpu() if on_host else {}))
