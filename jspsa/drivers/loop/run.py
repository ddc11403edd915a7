"""A cursor through a plan. It says what to measure next, and leaves the measuring to a driver."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jspsa._checks import array_module, is_traced
from jspsa._structs import PyTree
from jspsa.drivers.results import History, Status
from jspsa.drivers.setup.arguments import Setup
from jspsa.kernels import stepping
from jspsa.kernels.stepping import Carry, Leg, Outcome, PerLane, without_lanes
from jspsa.methods.base import Phase
from jspsa.methods.sampling import Sample


class Stretch(NamedTuple):
    """Iterations ``k`` up to ``stop`` of a leg, which need nothing from Python in between."""

    leg: Leg
    carry: Carry
    k: int
    stop: int


class Position(NamedTuple):
    """All that a run has done. It is replaced whole, so Ctrl-C never finds it half changed."""

    t: int
    phase_index: int
    #: As the current phase found it.
    entry: Outcome
    carry: Carry
    history: tuple[Outcome, ...] = ()
    #: The final estimate, once made.
    estimate: Carry | None = None


class Run:
    """One replication; or a batch in step, if ``replication`` is a ``PerLane``."""

    def __init__(
        self,
        setup: Setup,
        replication: Any = 0,
        start: Any = None,
        phases: tuple[Phase, ...] | None = None,
    ) -> None:
        self.setup = setup
        self.plan = setup.plan
        self.phases = phases or setup.plan.phases
        self.final_measurements = setup.plan.final
        with setup.precision():
            streams = stepping.streams_of(setup.key, replication)
            batched = isinstance(streams, PerLane)
            self.streams = (
                stepping.Streams(*map(PerLane, streams.value)) if batched else streams  # type: ignore
            )
            entry = stepping.set_out(setup.space, setup.start if start is None else start)
            carry = stepping.begin(self.phases[0], entry)
        self.position = self._noted(Position(0, 0, entry, carry))

    @property
    def stepping(self) -> bool:
        """Whether the method itself has more to do."""
        return self.position.t < self.plan.length

    def drive(self, driver: Callable[[Any, Stretch], None]) -> Iterator[int]:
        """Let ``driver`` finish the run. After each slice, yields the method's new measurements."""
        counted = 0
        while (stretch := self.next_stretch()) is not None:
            driver(self, stretch)
            total = self.plan.measurements(self.position.t)
            yield total - counted
            counted = total

    def next_stretch(self) -> Stretch | None:
        """What to measure next, or ``None`` when the run is over."""
        t, index, _, carry, _, estimate = self.position
        if self.stepping:
            first = self.plan.starts[index]
            leg = Leg(
                self.phases[index],
                self.setup.space,
                self.streams.directions,
                self.streams.noise,
                first,
                self.plan.measurements(first),
                bool(self.setup.options.crn),
                type(self.phases[index]),
            )
            return Stretch(leg, carry, t - first, self._next_pause() - first)
        if estimate is None and self.final_measurements:
            return self.sample(self.final_measurements, first_measurement=0)
        return None

    def record(self, carry: Carry, steps: int) -> None:
        """Move on by ``steps`` iterations of the last stretch, which led to ``carry``."""
        if not self.stepping:
            self.position = self.position._replace(estimate=carry)
        else:
            self._move(carry, self.position.t + steps)

    def pass_over(self) -> None:
        """Move to the end of the next stretch without measuring."""
        self._move(self.position.carry, self._next_pause())

    def _next_pause(self) -> int:
        """The end of the phase, or the next mark of the history if that comes first."""
        kept = len(self.position.history)
        return min((self.plan.starts[self.position.phase_index + 1], *self.setup.marks[kept:][:1]))

    def _move(self, carry: Carry, t: int) -> None:
        position = self._noted(self.position._replace(t=t, carry=carry))
        if position.t == self.plan.starts[position.phase_index + 1] < self.plan.length:
            position = self.next_phase(position)
        self.position = position

    def next_phase(self, position: Position) -> Position:
        entry, index = self.outcome(position), position.phase_index + 1
        with self.setup.precision():
            carry = stepping.begin(self.phases[index], entry)
        return position._replace(phase_index=index, entry=entry, carry=carry)

    def outcome(self, position: Position | None = None) -> Outcome:
        """The answer, the settings and the tally so far."""
        _, index, entry, carry, *_ = position or self.position
        with self.setup.precision():
            return stepping.conclude(self.phases[index], self.setup.space, carry, entry)

    def sample(self, count: int, first_measurement: int) -> Stretch:
        """Fresh measurements at the answer, from the stream that never steers the method."""
        phase, streams = Sample(count), self.streams
        leg = Leg(
            phase,
            self.setup.space,
            streams.directions,
            streams.estimates,
            0,
            first_measurement,
            False,
            Sample,
        )
        outcome = self.outcome()
        # Without the settings, all methods share one compiled estimate.
        bare = without_lanes(outcome)._replace(settings={})
        with self.setup.precision():
            carry = stepping.begin(phase, PerLane(bare) if isinstance(outcome, PerLane) else bare)
        return Stretch(leg, carry, 0, 1)

    def _noted(self, position: Position) -> Position:
        due = 0
        for mark in self.setup.marks[len(position.history) :]:
            if mark != position.t:
                break
            due += 1
        if not due:
            return position
        point = to_host(without_lanes(self.outcome(position)))
        return position._replace(history=position.history + (point,) * due)

    def fields(self, ending: Status | None = None) -> dict[str, Any]:
        """The result's fields, with ``x`` still flat. ``ending`` names an early stop."""
        x, settings, tally = to_host(without_lanes(self.outcome()))
        estimate = to_host(without_lanes(self.position.estimate))
        xp = array_module((x, tally, estimate))
        taken = tally.taken if xp is not np else tally.taken.astype(np.int64)
        nfev, failed = self.plan.measurements(taken), ~tally.running
        fun = fun_se = xp.full(taken.shape, np.nan, x.dtype)
        skipped = tally.skipped
        if estimate is not None:
            fun, fun_se = estimate.state.mean, estimate.state.standard_error
            nfev = nfev + self.final_measurements * tally.running
            failed = failed | xp.isnan(fun)
            skipped = estimate.tally.skipped
        if ending is None:
            failed = failed | (tally.streak == taken)
            limit = Status.BUDGET if self.plan.budgeted else Status.STEPS
            status = xp.where(skipped > 0, int(Status.SKIPPED), int(limit))
        else:
            status = xp.full(taken.shape, int(ending))
        return {
            "x": x,
            "fun": fun,
            "fun_se": fun_se,
            "nfev": nfev,
            "nit": self.plan.iterations(taken),
            "status": xp.where(failed, int(Status.NONFINITE), status),
            "skipped": skipped,
            "settings": settings,
        }

    def trail(self) -> dict[str, Any] | None:
        """The history's flat ``x`` and its ``settings``."""
        points = self.position.history
        if not points:
            return None
        xp, axis = array_module(points), points[0].x.ndim - 1
        settings = {}
        for name, newest in points[-1].settings.items():
            known = [point.settings.get(name) for point in points]
            missing = xp.full(newest.shape, np.nan, xp.result_type(newest, np.float32))
            entries = [v if v is not None and v.shape == newest.shape else missing for v in known]
            settings[name] = xp.stack(entries, axis)
        return {"x": xp.stack([point.x for point in points], axis), "settings": settings}


def as_history(setup: Setup, trail: dict[str, Any] | None) -> History | None:
    if trail is None:
        return None
    marks = np.array(setup.marks[: trail["x"].shape[-2]])
    return History(
        setup.plan.measurements(marks),
        setup.plan.iterations(marks),
        setup.layout.for_result(trail["x"]),
        trail["settings"],
    )


def to_host(tree: PyTree) -> PyTree:
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)
