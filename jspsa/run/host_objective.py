"""Calls an objective as plain Python: point by point, as a batch, or through an executor."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

from jspsa._core.keys import seeds_of, wrap_words
from jspsa._core.layout import Layout
from jspsa._core.objective import (
    Caller,
    NotScalarError,
    as_row,
    check_constraint_count,
    check_scalar,
    constraint_values,
    loss_and_values,
)
from jspsa._core.settings import applied, on_cpu
from jspsa.run.waiting import OutOfTimeError, Waiter
from jspsa.run.workers import NoiseCheck, Task

#: The flat point of each index. A function, since all the points together may not fit in memory.
Points: TypeAlias = Callable[[int], np.ndarray]
#: A measurement: a loss, or with noisy constraints the loss and then their values.
Value: TypeAlias = float | list[float]


@dataclasses.dataclass(frozen=True)
class HostObjective:
    caller: Caller
    layout: Layout
    args: tuple[Any, ...]
    batched: bool | str = False
    batch_size: int | None = None
    executor: Executor | None = None
    waiter: Waiter = dataclasses.field(default_factory=Waiter)
    _noise: NoiseCheck = dataclasses.field(default_factory=NoiseCheck)

    def measure(
        self,
        points: Points,
        draws: np.ndarray,
        values: dict[int, Value],
        deadline: float = math.inf,
    ) -> None:
        """Fill in the missing ``values``, one for each row of ``draws``. An exception loses none.

        An executor is waited for until shortly after ``deadline``, on the monotonic clock.
        """
        randomness = self.randomness(draws)
        try:
            if self.executor is not None:
                self._parallel(points, randomness, values, deadline)
            else:
                (self._batch if self.batched else self._serial)(points, randomness, values)
        except AttributeError as error:
            self.annotated(error)
            raise

    @staticmethod
    def annotated(error: BaseException) -> BaseException:
        if isinstance(error, AttributeError) and isinstance(error.obj, np.ndarray):
            error.add_note(
                "jspsa: on the host the objective gets NumPy arrays. Use jnp.asarray(x)."
            )
        return error

    def randomness(self, draws: np.ndarray) -> Any:
        """What the objective takes for each point: a key, a seed or nothing; stacked, if batched.

        A row of ``draws`` holds a key's two words, or the one seed that was made of them.
        """
        if self.caller.name is None:
            return [None] * len(draws)
        if self.caller.name == "key":
            with applied(on_cpu()):
                return wrap_words(draws) if self.batched else list(map(wrap_words, draws))
        seeds = draws[:, 0].astype(np.int64) if draws.shape[1] == 1 else as_seeds(draws)
        return seeds if self.batched else seeds.tolist()

    def read(self, output: Any) -> Value:
        return as_value(output, is_pair=self.caller.returns_pair)

    def at_once(self, points: np.ndarray, randomness: Any) -> np.ndarray:
        """One call of a batched objective: a loss for each point, or a row with its constraints."""
        count, source = len(points), "A batched objective must return"
        output = self.caller(randomness, *self.layout.points_in(points), *self.args)
        if not self.caller.returns_pair:
            return as_numbers(output, count, source)
        losses, values = loss_and_values(output)
        values = constraint_values(values, np)
        if values.shape[:1] != (count,):
            raise NotScalarError(
                f"{source} the values of `noisy_constraints` with a first axis for the {count} "
                f"points, but their shape is {values.shape}."
            )
        return np.column_stack([as_numbers(losses, count, source), values.reshape(count, -1)])

    def _serial(self, points: Points, randomness: Any, values: dict[int, Value]) -> None:
        for index, own in enumerate(randomness):
            if index not in values:
                point = self.layout.points_in(points(index))
                values[index] = self.read(self.caller(own, *point, *self.args))

    def _batch(self, points: Points, randomness: Any, values: dict[int, Value]) -> None:
        count = len(randomness)
        size = int(self.batch_size or count)
        for first in range(0, count, size):
            indices = range(first, min(first + size, count))
            if not values.keys() >= set(indices):
                own = randomness if size >= count else randomness[first : first + size]
                found = self.at_once(np.stack(list(map(points, indices))), own)
                values.update(zip(indices, found.tolist(), strict=True))

    def _parallel(
        self, points: Points, randomness: Any, values: dict[int, Value], deadline: float
    ) -> None:
        futures = {
            index: self.submit(own, points(index))
            for index, own in enumerate(randomness)
            if index not in values
        }
        errors: list[Exception] = []
        late, abandoned = None, 0
        try:
            for index, future in futures.items():
                try:
                    if late is not None and not future.done():
                        continue
                    if not self.waiter.arrives(future, deadline):
                        future.cancel()
                        values[index] = math.nan
                        continue
                    values[index] = self.read(self.output_of(future, randomness[index]))
                except OutOfTimeError as error:
                    late = error
                except Exception as error:  # The other measurements are still worth keeping.
                    errors.append(error)
        finally:
            for index in futures.keys() - values.keys():
                abandoned += not futures[index].cancel()
        if errors:
            raise errors[0]
        if late is not None:
            late.abandoned = abandoned
            raise late

    def output_of(self, future: Any, randomness: Any) -> Any:
        reply = future.result()
        self._noise.check(reply, self.caller.name and repr(randomness))
        return reply.value

    def submit(self, randomness: Any, point: np.ndarray) -> Any:
        assert self.executor is not None
        task = Task(self.caller, observed=self._noise.is_open)
        return self.executor.submit(task, randomness, *self.layout.points_in(point), *self.args)


def as_seeds(key_words: np.ndarray) -> np.ndarray:
    return seeds_of(key_words).astype(np.int64)


def as_value(output: Any, *, is_pair: bool) -> Value:
    """A lone NaN stands for a failed measurement, with or without constraints."""
    if is_pair and not (isinstance(output, float) and math.isnan(output)):
        return as_row(output, np).astype(float).tolist()
    if not isinstance(output, float):
        check_scalar(output)
        output = output.item() if hasattr(output, "item") else output
    return float(output)


def as_table(values: Sequence[Value], name: str = "noisy_constraints") -> np.ndarray:
    """A row for each measurement. Unless some hold constraints, a row is one number."""
    widths = [len(value) for value in values if isinstance(value, list)] or [1]
    for width in set(widths):
        check_constraint_count(width - 1, widths[0] - 1, name)
    return np.array([v if isinstance(v, list) else [v] * widths[0] for v in values])


def as_numbers(values: Any, count: int, source: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:  # Ragged.
        array = np.empty(0)
    is_real = array.dtype.kind in "biuf" or array.dtype == jnp.bfloat16
    if not is_real or array.shape not in ((count,), (count, 1)):
        raise NotScalarError(
            f"{source} one real number for each of the {count} points, but got {array.dtype} "
            f"values of shape {array.shape}. Use NaN for a measurement that failed."
        )
    return array.astype(float).ravel()
