"""A cursor through a plan. It says what to measure next, and leaves the measuring to a driver."""

import dataclasses
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jspsa._core.checks import is_traced
from jspsa._core.structs import PyTree
from jspsa.methods.base import Phase
from jspsa.run import stepping
from jspsa.run.host_objective import Value
from jspsa.run.plan import Plan
from jspsa.run.setup import Setup
from jspsa.run.stepping import Answer, Carry, PerLane, Stepper, without_lanes


class Request(NamedTuple):
    """Iterations ``k`` up to ``stop`` of a stepper, which need nothing from Python in between."""

    stepper: Stepper
    carry: Carry
    k: int
    stop: int


class Position(NamedTuple):
    """All that a run has done. It is replaced whole, so Ctrl-C never finds it half changed."""

    t: int
    phase_index: int
    #: As the current phase found it.
    entry: Answer
    carry: Carry
    history: tuple[Answer, ...] = ()
    #: The final estimate, once made.
    estimate: Carry | None = None


class Run:
    """One replication; or a batch in step, if ``replication`` is a ``PerLane``.

    Attributes:
        pending: The measurements already made on the host for the next iteration, by index.
        deadline: When its time is up, on the monotonic clock.
        last_iteration: Where it stood before its closing checks, and a larger budget goes on from.
    """

    def __init__(
        self,
        setup: Setup,
        replication: Any = 0,
        start: Any = None,
        phases: tuple[Phase, ...] | None = None,
    ) -> None:
        self.setup = setup
        self.plan = setup.plan
        self.pending: dict[int, Value] = {}
        self.deadline = np.inf
        self.last_iteration: Position | None = None
        self.phases = phases or setup.plan.phases
        self._kernel = dataclasses.replace(setup.kernel, phases=self.phases)
        self.final_measurements = setup.plan.final
        #: What the latest answer came from, and that answer, which is often asked for twice.
        self._concluded: tuple[tuple[Any, ...], Answer] | None = None
        with setup.scope():
            streams = stepping.streams_of(setup.key, replication)
            batched = isinstance(streams, PerLane)
            self.streams = (
                stepping.Streams(*map(PerLane, streams.value)) if batched else streams  # type: ignore
            )
            entry = stepping.first_answer(setup.space, setup.start if start is None else start)
            carry = stepping.begin(self.phases[0], entry)
        self.start = without_lanes(entry).x
        self.position = self._noted(Position(0, 0, entry, carry))

    def follow(self, plan: Plan, marks: tuple[int, ...]) -> None:
        """Change to the plan of a checkpoint, whose position the caller then restores."""
        self.setup = dataclasses.replace(self.setup, plan=plan, marks=marks)
        self.plan, self.phases, self._kernel = plan, plan.phases, self.setup.kernel
        self.final_measurements = plan.final

    def restore(self, position: Position) -> None:
        self.position = self._noted(position)

    @property
    def stepping(self) -> bool:
        """Whether the method itself has more to do."""
        return self.position.t < self.plan.length

    def drive(self, driver: Callable[[Any, Request], None]) -> Iterator[int]:
        """Let ``driver`` finish the run. After each slice, yields the method's new measurements."""
        counted = 0
        while (request := self.next_request()) is not None:
            driver(self, request)
            total = self.plan.measurements(self.position.t)
            yield total - counted
            counted = total

    def next_request(self) -> Request | None:
        """What to measure next, or ``None`` when the run is over."""
        t, index, _, carry, _, estimate = self.position
        if self.stepping:
            first = self.plan.starts[index]
            return Request(self.stepper(index), carry, t - first, self._next_pause() - first)
        if estimate is None and self.final_measurements:
            return self.sample(self.final_measurements, first_measurement=0)
        return None

    def usual_steps(self, phase: Phase) -> int:
        """About how many steps one request for ``phase`` holds."""
        return phase.steps // (1 + len(self.setup.marks) + len(self.plan.checks))

    def openings(self) -> Iterator[Request]:
        """A request for no steps of each phase, whose arrays have the shapes of the real ones."""
        position = self.position
        for index in range(len(self.phases)):
            position = self.next_phase(position) if index else position
            yield Request(self.stepper(index), position.carry, 0, 0)
        if self.final_measurements:
            yield self.sample(self.final_measurements, 0, position)._replace(stop=0)

    def stepper(self, index: int) -> Stepper:
        return self._kernel.stepper(index, self.streams.directions, self.streams.noise)

    def record(self, carry: Carry, steps: int) -> None:
        """Move on by ``steps`` iterations of the last request, which led to ``carry``."""
        if not self.stepping:
            self.position = self.position._replace(estimate=carry)
        else:
            self._move(carry, self.position.t + steps)

    def pass_over(self) -> None:
        """Move to the end of the next request without measuring."""
        self._move(self.position.carry, self._next_pause())

    def _next_pause(self) -> int:
        """The end of the phase, or the next mark of the history if that comes first."""
        kept = len(self.position.history)
        return min(
            (self.plan.starts[self.position.phase_index + 1], *self.setup.marks[kept : kept + 1])
        )

    def _move(self, carry: Carry, t: int) -> None:
        position = self._noted(self.position._replace(t=t, carry=carry))
        if position.t == self.plan.starts[position.phase_index + 1] < self.plan.length:
            if self.phases[position.phase_index].iterates:
                self.last_iteration = position
            position = self.next_phase(position)
        self.position = position

    def next_phase(self, position: Position) -> Position:
        entry, index = self.answer(position), position.phase_index + 1
        with self.setup.scope():
            carry = stepping.begin(self.phases[index], entry)
        return position._replace(phase_index=index, entry=entry, carry=carry)

    def answer(self, position: Position | None = None) -> Answer:
        """The answer, the settings and the tally so far."""
        _, index, entry, carry, *_ = position or self.position
        given = self.phases[index], self.setup.space, carry, entry
        if not (self._concluded and all(map(operator.is_, given, self._concluded[0]))):
            with self.setup.scope():
                self._concluded = given, stepping.conclude(*given)
        return self._concluded[1]

    def sample(
        self, count: int, first_measurement: int, position: Position | None = None
    ) -> Request:
        """Fresh measurements at the answer, from the stream that never steers the method."""
        stepper, answer = self.sampler(count, first_measurement, position), self.answer(position)
        with self.setup.scope():
            carry = stepping.begin(stepper.phase, without_settings(answer))
        return Request(stepper, carry, 0, 1)

    def sampler(
        self, count: int, first_measurement: int, position: Position | None = None
    ) -> Stepper:
        entry = (position or self.position).entry
        return Stepper(
            self.setup.sample(count, without_lanes(entry).settings),
            self.setup.space,
            self.streams.directions,
            self.streams.estimates,
            0,
            first_measurement,
            self.setup.row_size,
            False,
        )

    def _noted(self, position: Position) -> Position:
        marks, kept, due = self.setup.marks, len(position.history), 0
        while marks[kept + due : kept + due + 1] == (position.t,):
            due += 1
        if not due:
            return position
        point = without_lanes(self.answer(position)).without_trend()
        small = {name: value for name, value in point.settings.items() if name != "jacobian"}
        point = to_host(point._replace(settings=small))
        return position._replace(history=position.history + (point,) * due)


def without_settings(answer: Any) -> Any:
    """So that all methods share one compiled estimate. A paired one needs its rival."""
    bare = without_lanes(answer)
    bare = bare._replace(settings={n: v for n, v in bare.settings.items() if n == "rival"})
    return PerLane(bare) if isinstance(answer, PerLane) else bare


def to_host(tree: PyTree) -> PyTree:
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)
