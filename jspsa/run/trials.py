"""The host loop, one measurement at a time: each has an id, and results may come in any order.

Without ``workers`` one iteration is open, and the run is the usual one. With them, a phase that
``overlaps`` opens further iterations from its latest state, and is told each when it is complete.
Where the next iteration must wait, idle workers repeat the missing points, and the first value
counts.
"""

import math
import numbers
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jspsa._core.structs import PyTree
from jspsa.run.cursor import Request
from jspsa.run.exchange import Exchange, open_exchange
from jspsa.run.host_loop import fitted
from jspsa.run.host_objective import Value, as_seeds, as_table
from jspsa.run.log import Log
from jspsa.run.plan import CHECK_SIZE
from jspsa.run.stop_rules import StoppableRun
from jspsa.run.trial_records import Iteration, Open, Trial

# A trial counts as lost once so many later ones for each worker, and some more, have come back.
_OVERTAKEN_PER_WORKER, _LEAST_OVERTAKEN = 4, 16
# A method does not wait for this last share of its iterations.
_UNAWAITED_SHARE = 0.1
# Points are repeated once no more than this share of a phase or an estimate is missing.
_NEARLY_COMPLETE = 0.25
_COPY_STRIDE = np.array([0, 0x6A09E667], np.uint32)


class Trials:
    """Hands out the measurements of ``run``, and takes their results."""

    def __init__(self, run: StoppableRun) -> None:
        self.run, options = run, run.setup.options
        self._workers, self._row_name = options.workers, options.row_name
        self._log = None
        if options.log is not None:
            self._log = Log(options.log, run.setup.layout, bool(options.paired))
        self._iterations: list[Iteration] = []
        #: The check of a target or the final estimate, while it is being made.
        self._sample: Iteration | None = None
        self.open: dict[int, Open] = {}
        #: The ids that a checkpoint held, whose workers may be gone.
        self._again: list[int] = []
        if self._workers is not None:
            run.asked = 0

    @property
    def done(self) -> bool:
        return self._advance() is None

    def awaited(self) -> list[Trial]:
        return [self._trial(each) for each in self.open.values() if each.iteration is not None]

    def ask(self) -> Trial | None:
        found = self.next_open()
        return None if found is None else self._trial(found)

    def next_open(self) -> Open | None:
        if self._advance() is None:
            return None
        while self._again:
            found = self.open.get(self._again.pop(0))
            if found is not None and found.iteration is not None:
                found.since, found.overtaken = time.time(), 0
                return found
        if self._workers is not None and self._under_way() >= self._workers:
            return None
        place = self._unasked() or (self._unasked() if self._open_next() else self._repeat())
        return place and self._issued(*place)

    def exchange(self) -> Exchange:
        """That of the one open iteration, for a user who takes its points together."""
        if self._workers is not None:
            raise ValueError("With `workers`, use `ask_one` and `tell_one`.")
        return self._current().exchange

    def tell_all(self, values: list[Value]) -> None:
        iteration = self._current()
        if iteration.exchange.value_shape:  # Nothing is kept of rows that do not fit.
            iteration.exchange = fitted(
                iteration.exchange, self.run, as_table(values, self._row_name)
            )
        if self._log is not None:
            for index in iteration.missing:
                self._write(self._issued(iteration, index), values[index], "")
        iteration.values.update(enumerate(values))
        self._advance()

    def tell(self, id: int, value: Value, reason: str = "") -> None:
        if not isinstance(id, numbers.Integral) or not 0 <= id < self._ids_so_far():
            raise ValueError(f"No trial has the id {id!r}. Pass the `id` of one from `ask_one`.")
        if self._workers is None and id >= self._first_id():  # It may be from an earlier process.
            iteration, index = self._current(), id - self._first_id()
            if id not in self.open and index not in iteration.values:
                self._issued(iteration, index)
        if (trial := self.open.get(id)) is None:
            return
        if trial.iteration is not None and isinstance(value, list):
            as_table(
                [*trial.iteration.values.values(), value], self._row_name
            )  # Lengths must agree.
        del self.open[id]
        self._write(trial, value, reason)
        self._take(trial, value)
        for earlier in (each for each in self.open.values() if each.id < id):
            earlier.overtaken += 1
            if self._is_lost(earlier):
                self._take(earlier, math.nan)
        self._advance()

    def note_error(self, trial: Open, error: BaseException) -> None:
        """The trial stays open, for a resumed run to make again."""
        self._write(trial, math.nan, f"{type(error).__name__}: {error}")

    def abandon(self) -> None:
        """Leave all the trials under way, since the time is up."""
        self.run.abandon(len(self.open))
        self.open, self._iterations, self._sample = {}, [], None

    def _trial(self, found: Open) -> Trial:
        x, *rival = self.run.setup.layout.points_in(found.row)
        return Trial(found.id, x, int(as_seeds(found.words[None])[0]), *rival)

    def _write(self, trial: Open, value: Value, reason: str) -> None:
        if self._log is not None:
            seed = int(as_seeds(trial.words[None])[0])
            self._log.add(trial.id, trial.row, seed, value, (trial.since, time.time()), reason)

    def _is_lost(self, trial: Open) -> bool:
        if self._workers is None:
            return False
        return trial.overtaken >= _OVERTAKEN_PER_WORKER * self._workers + _LEAST_OVERTAKEN

    def _under_way(self) -> int:
        return sum(not self._is_lost(trial) for trial in self.open.values())

    def _first_id(self) -> int:
        """Without workers, an id counts the measurements before it."""
        run = self.run
        return run.plan.measurements(run.position.t) + run.other_measurements - len(run.pending)

    def _ids_so_far(self) -> int:
        if self.run.asked is not None:
            return self.run.asked
        count = self.run.final_measurements if self.done else len(self._current().asked)
        return self._first_id() + count

    def _current(self) -> Iteration:
        if self._advance() is None:
            raise RuntimeError("The run is over: check `done` first, and read `result()`.")
        self._open_next()
        return self._sample or self._iterations[0]

    def _all(self) -> list[Iteration]:
        return [self._sample, *self._iterations] if self._sample else self._iterations

    def _opened(self, request: Request) -> Iteration:
        exchange = open_exchange(self.run, request)
        values = self.run.pending if self._workers is None else {}
        return Iteration(exchange, values, [int(i in values) for i in range(exchange.count)])

    def _open_next(self) -> bool:
        run, (t, index, _, carry, *_) = self.run, self.run.position
        phase, k = run.phases[index], t - run.plan.starts[index] + len(self._iterations)
        may_overlap = self._workers is not None and phase.overlaps
        if not run.stepping or k == phase.steps or (self._all() and not may_overlap):
            return False
        self._iterations.append(self._opened(Request(run.stepper(index), carry, k, k + 1)))
        return True

    def _unasked(self) -> tuple[Iteration, int] | None:
        return next(((each, each.asked.index(0)) for each in self._all() if 0 in each.asked), None)

    def _repeat(self) -> tuple[Iteration, int] | None:
        """The missing point with the fewest copies, if the budget has room for another."""
        task = self.run.setup.task
        missing = [(each, index) for each in self._all() for index in each.missing]
        if self._workers is None or not missing:
            return None
        iteration, index = min(missing, key=lambda place: place[0].asked[place[1]])
        phase = iteration.exchange.request.stepper.phase
        if phase.overlaps or iteration is self._sample:
            few = max(_NEARLY_COMPLETE * phase.steps * phase.num_points, 1)
            is_wanted = len(missing) <= few and iteration.asked[index] < 3
        else:
            is_wanted = sum(iteration.asked) - len(iteration.asked) < task.repeats
        return (iteration, index) if is_wanted and self.spare() > 0 else None

    def spare(self) -> float:
        """The budget, less what has been asked for and what the plan has yet to ask for."""
        run, plan = self.run, self.run.plan
        opened = run.position.t + len(self._iterations) if run.stepping else plan.length
        planned = plan.measurements(plan.length) - plan.measurements(opened)
        planned += sum(each.asked.count(0) for each in self._all())
        if run.stepping:
            checks = (run.target is not None) * (len(plan.checks) - run.rules.target_checks)
            planned += run.final_measurements + CHECK_SIZE * checks
        return (run.setup.options.budget or math.inf) - (run.asked or 0) - planned

    def _issued(self, iteration: Iteration, index: int) -> Open:
        run, exchange = self.run, iteration.exchange
        # A repeat gets noise of its own, unless the points are to share theirs.
        copies = 0 if exchange.request.stepper.crn or run.asked is None else iteration.asked[index]
        words = exchange.draws()[index] + np.uint32(copies) * _COPY_STRIDE
        id = self._first_id() + index if run.asked is None else run.asked
        row = np.array(exchange.point(index))
        trial = self.open.setdefault(id, Open(id, row, words, time.time(), iteration, index))
        iteration.asked[index] += 1
        if run.asked is not None:
            run.asked += 1
        return trial

    def _take(self, trial: Open, value: Value) -> None:
        iteration, trial.iteration = trial.iteration, None
        if iteration is None:
            return
        copies = [
            t for t in self.open.values() if t.iteration is iteration and t.index == trial.index
        ]
        if not copies or np.isfinite(value).all():
            iteration.values[trial.index] = value
            for copy in copies:
                copy.iteration = None

    def _advance(self) -> Request | None:
        """Tell what is complete, and return the run's next request."""
        run = self.run
        while (request := run.next_request()) is not None:
            if not run.stepping:
                self._close(*self._iterations)
            if run.is_sampling:
                self._sample = self._sample or self._opened(request)
            due = [self._sample] if self._sample else self._iterations
            if complete := next((e for e in due if len(e.values) == len(e.asked)), None):
                self._tell(complete, request)
            elif self._may_move_on(request):
                self._close(*self._iterations[:1])
                tally = request.carry.tally
                run.record(request.carry._replace(tally=tally._replace(taken=tally.taken + 1)), 1)
            else:
                return request
        for trial in self.open.values():  # So that the log has a row for each measurement.
            self._write(trial, math.nan, "its result was not needed")
        self.open = {}
        return None

    def _may_move_on(self, request: Request) -> bool:
        phase, left = request.stepper.phase, len(self._iterations)
        if self._workers is None or not phase.iterates or self._unasked():
            return False
        if not left:  # A pause has dropped some iterations, and the budget cannot pay them again.
            return self.spare() < 0
        return request.k + left == phase.steps and left <= _UNAWAITED_SHARE * phase.steps

    def _tell(self, iteration: Iteration, request: Request) -> None:
        run, exchange = self.run, iteration.exchange
        values = [iteration.values[index] for index in range(exchange.count)]
        table = as_table(values, self._row_name)
        if exchange.value_shape:
            # Values that do not fit must not be saved, or no resumed run would get past them.
            run.pending = {}
            exchange = fitted(exchange, run, table)
            table = np.broadcast_to(table, (len(table), *exchange.value_shape))
        run.note(values, exchange.points)
        asked = exchange.request
        if asked.carry is request.carry or self._workers is None or iteration is self._sample:
            exchange.tell(table)
            carry = exchange.carry
        else:  # The iterations of a check are all alike, and count in the order of their arrival.
            k = asked.k if asked.stepper.phase.iterates else request.k
            carry = exchange.told_late(table, k, request.carry)
        self._close(iteration)
        run.record(carry, 1)

    def _close(self, *iterations: Iteration) -> None:
        self._iterations = [each for each in self._iterations if each not in iterations]
        self._sample = None if self._sample in iterations else self._sample
        for trial in [each for each in self.open.values() if each.iteration in iterations]:
            trial.iteration = None
            if self._workers is None:
                del self.open[trial.id]

    def stored(self, by_name: Callable[[PyTree], dict[str, Any]]) -> dict[str, Any] | None:
        """For a checkpoint. Without workers, the run's ``pending`` values say it all."""
        if self._workers is None:
            return None
        is_paused = self.run.rules.ending.name in ("TIME", "CALLBACK")
        kept = [] if is_paused else self._all()
        carries = [
            by_name(each.exchange.request.carry) for each in kept if each is not self._sample
        ]
        trials = [trial for trial in self.open.values() if trial.iteration in kept]
        return {
            "asked": self.run.asked,
            "has_sample": self._sample in kept,
            "iterations": [[each.exchange.request.k, each.values, each.asked] for each in kept],
            "carries": {
                name: np.stack([c[name] for c in carries]) for name in (carries or [{}])[0]
            },
            "open": [[t.id, kept.index(t.iteration), t.index, t.words.tolist()] for t in trials],  # type: ignore[arg-type]
        }

    def restore(self, saved: dict[str, Any], refill: Callable[[dict[str, Any]], Any]) -> None:
        run, opened = self.run, []
        run.asked, stepper = saved["asked"], run.stepper(run.position.phase_index)
        for place, (k, values, asked) in enumerate(saved["iterations"], -saved["has_sample"]):
            if place < 0:
                request = run.next_request()
                assert request is not None
            else:
                carry = refill({name: rows[place] for name, rows in saved["carries"].items()})
                request = Request(stepper, carry, k, k + 1)
            opened.append(Iteration(open_exchange(run, request), values, asked))
        self._sample = opened[0] if saved["has_sample"] else None
        self._iterations = [each for each in opened if each is not self._sample]
        for id, place, index, words in saved["open"]:
            row, words = np.array(opened[place].exchange.point(index)), np.array(words, np.uint32)
            self.open[id] = Open(id, row, words, time.time(), opened[place], index)
        self._again = list(self.open)

    def forget(self) -> None:
        """Drop all that is open, since the run has gone back to its last iteration."""
        self._close(*self._all())
