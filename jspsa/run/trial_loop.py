"""Makes a run's trials with a Python objective: in this thread, or in an executor."""

import dataclasses
import math
import queue
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from jspsa.run.host_objective import HostObjective
from jspsa.run.log import Failure
from jspsa.run.progress import SLICE_SECONDS
from jspsa.run.trial_records import Open
from jspsa.run.trials import Trials
from jspsa.run.waiting import grace


def measure_trials(trials: Trials) -> Iterator[int]:
    """Finish the run. Yields the number of new results, soon after each."""
    objective = trials.run.setup.host_objective
    assert objective is not None
    yield trials.run.plan.measurements(trials.run.position.t)
    if objective.executor is not None:
        yield from _Pool(trials, objective).drive()
    while not trials.done:
        batch: list[Open] = []
        most = int(objective.batch_size or 2**31) if objective.batched else 1
        while len(batch) < most and (trial := trials.next_open()):
            batch.append(trial)
        _measure_here(trials, objective, batch)
        yield len(batch)


def _measure_here(trials: Trials, objective: HostObjective, batch: list[Open]) -> None:
    randomness = objective.randomness(np.stack([trial.words for trial in batch]))
    try:
        if objective.batched:
            values = objective.at_once(
                np.stack([trial.row for trial in batch]), randomness
            ).tolist()
            reason = ""
        else:
            points = objective.layout.points_in(batch[0].row)
            output = objective.caller(randomness[0], *points, *objective.args)
            values, reason = [objective.read(output)], _reason(output)
    except Exception as error:
        trials.note_error(batch[0], objective.annotated(error))
        raise
    for trial, value in zip(batch, values, strict=True):
        trials.tell(trial.id, value, reason)


def _reason(output: Any) -> str:
    return output.reason if isinstance(output, Failure) else ""


@dataclasses.dataclass
class _Job:
    trial: Open
    randomness: Any
    since: float


class _Pool:
    """Keeps an executor supplied with trials."""

    def __init__(self, trials: Trials, objective: HostObjective) -> None:
        self._trials, self._objective, options = trials, objective, trials.run.setup.options
        self._workers, self._timeout = options.workers, options.measurement_timeout or math.inf
        self._jobs: dict[Any, _Job] = {}
        self._ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._longest, self._last_result = 0.0, time.monotonic()

    def drive(self) -> Iterator[int]:
        try:
            while not self._trials.done:
                self._supply()
                yield self._collect()
                self._give_up_on_slow_ones()
        except Exception:
            self._keep_the_others()
            raise
        finally:
            for future in self._jobs:
                future.cancel()

    def _supply(self) -> None:
        while len(self._jobs) < (self._workers or math.inf) and (trial := self._trials.next_open()):
            (randomness,) = self._objective.randomness(trial.words[None])
            future = self._objective.submit(randomness, trial.row)
            self._jobs[future] = _Job(trial, randomness, time.monotonic())
            future.add_done_callback(self._ended.put)

    def _collect(self) -> int:
        try:
            future = self._ended.get(timeout=min(SLICE_SECONDS, self._timeout))
        except queue.Empty:
            return 0
        if (job := self._jobs.pop(future, None)) is None:
            return 0
        self._last_result = time.monotonic()
        self._longest = max(self._longest, self._last_result - job.since)
        try:
            output = self._objective.output_of(future, job.randomness)
            value = self._objective.read(output)
        except Exception as error:
            self._trials.note_error(job.trial, self._objective.annotated(error))
            raise
        self._trials.tell(job.trial.id, value, _reason(output))
        return 1

    def _give_up_on_slow_ones(self) -> None:
        now = time.monotonic()
        for future, job in list(self._jobs.items()):
            # Without `workers` a job may wait in the executor's queue, which does not count.
            since = job.since if self._workers else max(job.since, self._last_result)
            if now - since < self._timeout or future.done():
                break
            del self._jobs[future]
            future.cancel()
            self._last_result = now
            self._objective.waiter.warn()
            self._trials.tell(job.trial.id, math.nan, f"timed out after {self._timeout:g} s")
        if now > max(self._trials.run.deadline, self._last_result + grace(self._longest)):
            self._last_result = now
            for future in self._jobs:
                future.cancel()
            self._jobs = {}
            self._trials.abandon()

    def _keep_the_others(self) -> None:
        """After an exception, the results that have already come are still worth having."""
        while not self._ended.empty():
            try:
                self._collect()
            except Exception:
                continue
