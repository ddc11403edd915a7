"""What a method is: a plan of phases, each of them pure ``init``, ``ask`` and ``tell`` functions.

Phases see the parameters as one flat vector, in float32 or better, and never call the objective.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax
import numpy as np

from jspsa._core.checks import check_all_positive
from jspsa._core.space import Space
from jspsa._core.structs import PyTree

Settings: TypeAlias = dict[str, jax.Array]

_MEASUREMENTS_PER_REPEAT = 25


@dataclasses.dataclass(frozen=True)
class Task:
    """What a method may know when it plans a run. Exactly one of ``budget`` and ``steps`` is set.

    Attributes:
        size: The number of parameters.
        dtype: The type of the flat vector and of the measurements.
        space: Where iterates and probes may lie.
        budget: The measurements that the method's phases may spend.
        steps: The iterations that they must make, calibration aside.
        crn: Whether the measurements of one iteration share their random numbers.
        flatten: Turns ``(argument name, a scalar or a pytree like x0)`` into a flat vector.
        reserved: Measurements that the driver has kept back from the user's budget.
        workers: How many measurements may be under way at once, across iterations.
        extra: Measurements that were added to ``budget`` later. They only lengthen the run.
        residuals: How many the objective returns to the method; 1 until that is known.
    """

    size: int
    dtype: np.dtype
    space: Space
    budget: int | None
    steps: int | None
    crn: bool
    flatten: Callable[[str, PyTree], Any]
    reserved: int = 0
    workers: int = 1
    extra: int = 0
    residuals: int = 0

    @property
    def repeats(self) -> int:
        """How often idle workers may repeat the points of an iteration that the next waits for."""
        most = self.workers if self.budget is None else self.budget // _MEASUREMENTS_PER_REPEAT
        return min(self.workers - 1, most)

    def cost(self, phases: Sequence["Phase"]) -> int:
        """The most measurements that ``phases`` make."""
        return sum(p.steps * (p.num_points + (0 if p.overlaps else self.repeats)) for p in phases)

    def flatten_scales(self, scales: PyTree) -> Any:
        """The user's unit for each parameter, checked and flat."""
        flat = self.flatten("scales", scales)
        check_all_positive("scales", flat)
        return flat

    def steps_left(self, num_points: int, after: Sequence["Phase"] = ()) -> int:
        """How many iterations of ``num_points`` measurements follow the phases ``after``."""
        if self.budget is None:
            assert self.steps is not None
            return self.steps - sum(phase.steps for phase in after if phase.iterates)
        spent = self.cost(after)
        if self.budget - spent < num_points:
            raise ValueError(
                f"`budget={self.budget + self.reserved}` is too small: one step takes "
                f"{num_points} measurements, after {spent} to prepare it, and {self.reserved} go "
                f"to the final estimate. Raise it to at least {spent + num_points + self.reserved}."
            )
        return (self.budget + self.extra - spent) // num_points


class Cycle(NamedTuple):
    """A phase's special iterations, where ``k % length == place``. ``routine`` makes the others."""

    length: int
    place: int
    routine: "Phase"


class Phase(abc.ABC):
    """A stretch of ``steps`` iterations that each measure ``num_points`` points.

    A subclass is a pytree whose leaves are its numbers (``steps`` among them), so that changing
    one does not recompile. Its state is a pytree of arrays whose shapes and dtypes never change.
    ``k`` counts the phase's iterations from 0. All replications share it, so a ``lax.cond`` on it
    runs one branch only. ``ask`` and ``tell`` get the same key, to draw the same directions.
    """

    steps: int

    #: Whether the steps count as iterations. Those of a calibration do not.
    iterates: ClassVar[bool] = True
    #: Whether ``tell`` copes with some NaN or infinite values. If not, the driver skips the step.
    handles_nonfinite: ClassVar[bool] = False
    #: Whether a step is so long a program that a few hundred take less time than compiling it.
    compiles_slowly: ClassVar[bool] = False
    #: Whether an iteration may be asked for before the earlier ones are told. See ``tell_late``.
    overlaps: ClassVar[bool] = False
    #: Whether a measurement that is a row counts though some of its later entries are missing.
    takes_partial_rows: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def num_points(self) -> int:
        """The measurements of one iteration, known without reading any leaf."""

    @abc.abstractmethod
    def init(self, x: jax.Array, settings: Settings) -> PyTree:
        """The first state, from the answer and the reports of the phases before."""

    @abc.abstractmethod
    def ask(self, key: jax.Array, k: jax.Array, state: PyTree) -> jax.Array:
        """The points to measure, one a row."""

    @abc.abstractmethod
    def tell(self, key: jax.Array, k: jax.Array, state: PyTree, values: jax.Array) -> PyTree:
        """The next state, given a measurement at each point that ``ask`` returned."""

    def tell_late(
        self, key: jax.Array, k: jax.Array, asked: PyTree, state: PyTree, values: jax.Array
    ) -> PyTree:
        """Like ``tell``, for the points of the earlier state ``asked``."""
        return self.tell(key, k, state, values)

    def ask_one(self, key: jax.Array, k: jax.Array, state: PyTree, index: jax.Array) -> jax.Array:
        """One row of ``ask``. Override it where all the rows together would fill the memory."""
        return self.ask(key, k, state)[index]

    def special_iterations(self) -> Cycle | None:
        """For a phase with a ``lax.cond`` on ``k``, at which a GPU would wait in every step."""
        return None

    def answer(self, state: PyTree) -> jax.Array:
        """The best guess at the minimum, were the run to end now."""
        return state.x

    def report(self, state: PyTree) -> Settings:
        """Diagnostics for later phases and for ``result.settings``."""
        return {}


class Method(abc.ABC):
    """An optimizer's options. A subclass is a dataclass; those of jspsa are pytrees too."""

    #: The factory's name, as shown in tables and stored in files.
    name: str

    @abc.abstractmethod
    def plan(self, task: Task) -> tuple[Phase, ...]:
        """Share the task's budget or steps among phases. This runs in Python, before tracing."""
