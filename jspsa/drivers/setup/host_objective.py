"""Calls an objective as plain Python: point by point, as a batch, or through an executor."""

import dataclasses
import math
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

from jspsa._keys import wrap_words
from jspsa._objective import Caller, NotScalarError, check_scalar
from jspsa.drivers.setup.layout import Layout
from jspsa.drivers.setup.waiting import OutOfTimeError, Waiter
from jspsa.drivers.setup.workers import NoiseCheck, Task

#: The flat point of each index. A function, since all the points together may not fit in memory.
Points: TypeAlias = Callable[[int], np.ndarray]


class ExecutorClosedError(RuntimeError):
    """The executor takes no more work."""


@dataclasses.dataclass(frozen=True)
class HostObjective:
    caller: Caller
    layout: Layout
    args: tuple[Any, ...]
    batched: bool = False
    executor: Executor | None = None
    waiter: Waiter = dataclasses.field(default_factory=Waiter)
    _noise: NoiseCheck = dataclasses.field(default_factory=NoiseCheck)

    def measure(
        self,
        points: Points,
        key_words: np.ndarray,
        values: dict[int, float],
        deadline: float = math.inf,
    ) -> None:
        """Fill in the missing ``values``, one for each key. An exception loses none.

        An executor is waited for until shortly after ``deadline``, on the monotonic clock.
        """
        randomness = self.randomness(key_words)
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

    def randomness(self, key_words: np.ndarray) -> Any:
        """What the objective takes for each key: a key, a seed or nothing; stacked, if batched."""
        if self.caller.name is None:
            return [None] * len(key_words)
        if self.caller.name == "key":
            return wrap_words(key_words) if self.batched else list(map(wrap_words, key_words))
        seeds = as_seeds(key_words)
        return seeds if self.batched else seeds.tolist()

    def _serial(self, points: Points, randomness: Any, values: dict[int, float]) -> None:
        for index, own in enumerate(randomness):
            if index not in values:
                point = self.layout.for_objective(points(index))
                values[index] = as_number(self.caller(own, point, *self.args))

    def _batch(self, points: Points, randomness: Any, values: dict[int, float]) -> None:
        count = len(randomness)
        stacked = self.layout.for_objective(np.stack([points(index) for index in range(count)]))
        output = self.caller(randomness, stacked, *self.args)
        numbers = as_numbers(output, count, "A batched objective must return")
        values.update(enumerate(numbers.tolist()))

    def _parallel(
        self, points: Points, randomness: Any, values: dict[int, float], deadline: float
    ) -> None:
        futures = {
            index: self._submit(own, points(index))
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
                    reply = future.result()
                    self._noise.check(reply, self.caller.name and repr(randomness[index]))
                    values[index] = as_number(reply.value)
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

    def _submit(self, randomness: Any, point: np.ndarray) -> Any:
        assert self.executor is not None
        task = Task(self.caller, observed=self._noise.is_open)
        try:
            return self.executor.submit(
                task, randomness, self.layout.for_objective(point), *self.args
            )
        except RuntimeError as error:
            if isinstance(error, BrokenExecutor):
                raise
            raise ExecutorClosedError(*error.args) from error


def as_seeds(key_words: np.ndarray) -> np.ndarray:
    """A seed for each key, in 31 bits, which any simulator takes."""
    # Mixed, since keys are evenly spaced, and a simple generator would pass that on.
    mixed = [np.random.SeedSequence(words).generate_state(1)[0] for words in key_words]
    return np.array(mixed, np.int64) >> 1


def as_number(value: Any) -> float:
    if not isinstance(value, float):
        check_scalar(value)
        value = value.item() if hasattr(value, "item") else value
    return float(value)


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
