"""Ask and tell by hand, for measurements made elsewhere or days apart."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jspsa._core.keys import KeyLike, wrap_words
from jspsa._core.structs import PyTree
from jspsa.arguments.compiled_or_host import prepare
from jspsa.checkpoints.run_checkpoint import Checkpoint
from jspsa.methods.base import Method
from jspsa.results.result import Result
from jspsa.results.status import Status
from jspsa.run.exchange import Exchange, open_exchange
from jspsa.run.host_loop import fitted
from jspsa.run.host_objective import as_numbers, as_seeds, as_table, as_value
from jspsa.run.options import Options
from jspsa.run.report import result_of
from jspsa.run.stop_rules import StoppableRun


class AskTell:
    """A run whose measurements you make yourself. The arguments are those of ``minimize``.

    With a ``checkpoint``, every ``tell`` is saved, and the same call in a later process asks for
    the points that were still open.

    >>> import jspsa
    >>> run = jspsa.AskTell([1.0, 1.0], method=jspsa.methods.spsa(a=0.3, c=0.1), budget=100)
    >>> while not run.done:
    ...     run.tell([sum(x**2) for x in run.ask()])
    >>> run.result().fun < 0.01
    True
    """

    def __init__(
        self,
        x0: PyTree,
        *,
        method: Method | str = "auto",
        budget: int | None = None,
        steps: int | None = None,
        key: KeyLike = 0,
        maximize: bool = False,
        scales: PyTree = None,
        period: PyTree = None,
        log_scale: PyTree = False,
        bounds: Any = None,
        projection: Callable[[PyTree], PyTree] | None = None,
        integer: PyTree = None,
        constraints: Any = None,
        noisy_constraints: bool | int = False,
        probe_outside: bool = False,
        crn: bool = False,
        history: int | Sequence[int] | None = None,
        final_measurements: int | None = None,
        tol: float | None = None,
        target: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        setup = prepare(None, x0, Options.among(locals()))
        if setup.traced:
            raise ValueError("AskTell keeps state in Python. Use it outside jax.jit and jax.vmap.")
        self._run = StoppableRun(setup)
        self._exchange: Exchange | None = None
        self._checkpoint = saved = None if checkpoint is None else Checkpoint(checkpoint)
        if saved is not None:
            with saved.locked():
                saved.load()
                saved.attach(self._run)
                self._stamp = saved.stamp()

    @property
    def done(self) -> bool:
        """Whether there is nothing more to measure."""
        return self._exchange is None and self._run.next_request() is None

    def ask(self) -> list[PyTree]:
        """The points to measure next, each like ``x0``. They stay the same until ``tell``."""
        return [self._run.setup.layout.for_objective(point) for point in self._open().points()]

    @property
    def seeds(self) -> list[int]:
        """A seed for the measurement at each point of ``ask``. With ``crn`` they are equal."""
        return as_seeds(self._open().draws()).tolist()

    @property
    def keys(self) -> jax.Array:
        """Like ``seeds``, as JAX keys."""
        return wrap_words(self._open().draws())

    def tell(self, values: Sequence[Any] | np.ndarray | jax.Array) -> None:
        """Report a measurement for each point of ``ask``, in order; NaN for one that failed.

        With ``noisy_constraints``, a measurement is a pair ``(loss, values)``.
        """
        exchange, saved = self._open(), self._checkpoint
        if exchange.value_shape:
            numbers = as_table([as_value(value, with_constraints=True) for value in values])
            if len(numbers) != exchange.count:
                raise ValueError(
                    f"`tell` needs a pair (loss, values) for each of the {exchange.count} points, "
                    f"but got {len(numbers)}."
                )
            exchange = self._exchange = fitted(exchange, self._run, numbers)
        else:
            numbers = as_numbers(values, exchange.count, "`tell` needs")
        if saved is None:
            return self._advance(exchange, numbers)
        # No lock is held between calls, since nothing says when this object is done with.
        with saved.locked():
            if saved.stamp() not in (self._stamp, None):
                raise ValueError(
                    f"Another run has saved to the checkpoint {saved.path} since this one did. "
                    "Nothing was changed. Make a new AskTell to go on from there, or give each "
                    "run a path of its own."
                )
            self._advance(exchange, numbers)
            try:
                saved.save()
            except OSError as error:
                vars(error)["result"] = self.result()
                error.add_note(
                    "jspsa: the values were taken, but not saved. Do not tell them again: go on "
                    "with `ask`, and the next `tell` saves everything."
                )
                raise
            self._stamp = saved.stamp()

    def result(self) -> Result:
        """The result so far."""
        return result_of(self._run, None if self.done else Status.RUNNING)

    def _advance(self, exchange: Exchange, values: np.ndarray) -> None:
        exchange.tell(values)
        self._exchange = None
        self._run.record(exchange.carry, 1)

    def _open(self) -> Exchange:
        if self._exchange is None:
            request = self._run.next_request()
            if request is None:
                raise RuntimeError("The run is over: check `done` first, and read `result()`.")
            self._exchange = open_exchange(self._run, request)
        return self._exchange
