"""Ask and tell by hand, for measurements made elsewhere or days apart."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jspsa._core.keys import KeyLike, wrap_words
from jspsa._core.structs import PyTree
from jspsa.arguments.compiled_or_host import prepare
from jspsa.arguments.options import converter
from jspsa.checkpoints.run_checkpoint import Checkpoint
from jspsa.methods.base import Method
from jspsa.results.result import Result
from jspsa.results.status import Status
from jspsa.run.host_objective import Value, as_numbers, as_seeds, as_value
from jspsa.run.options import Options
from jspsa.run.report import result_of
from jspsa.run.stop_rules import StoppableRun
from jspsa.run.trial_records import Trial
from jspsa.run.trials import Trials


class AskTell:
    """A run whose measurements you make yourself. The arguments are those of ``minimize``.

    ``ask`` and ``tell`` handle an iteration's points together, and ``ask_one`` and ``tell_one`` one
    at a time. Only the latter go with ``workers``. With a ``checkpoint`` every change is saved,
    and the same call in a later process asks for the points that were still open.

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
        residuals: bool | int = False,
        paired: bool = False,
        probe_outside: bool = False,
        crn: bool = False,
        history: int | Sequence[int] | None = None,
        final_measurements: int | None = None,
        tol: float | None = None,
        target: float | None = None,
        workers: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        log: str | os.PathLike[str] | None = None,
    ) -> None:
        setup = prepare(None, x0, Options.among(locals()))
        if setup.traced:
            raise ValueError("AskTell keeps state in Python. Use it outside jax.jit and jax.vmap.")
        self._run = StoppableRun(setup)
        self._trials, self._convert = Trials(self._run), converter(setup.options)
        self._checkpoint = saved = None if checkpoint is None else Checkpoint(checkpoint)
        if saved is not None:
            with saved.locked():
                saved.load()
                saved.attach(self._run, self._trials)
                self._stamp = saved.stamp()

    @property
    def done(self) -> bool:
        """Whether there is nothing more to measure."""
        return self._trials.done

    def ask(self) -> list[PyTree]:
        """The points to measure next, each like ``x0``. They stay the same until ``tell``.

        Their number changes as an untuned run goes from calibration to search. With
        ``paired=True``, each is a pair ``(x, rival)``.
        """
        points = map(self._run.setup.layout.points_in, self._trials.exchange().points())
        return [each if self._run.setup.options.paired else each[0] for each in points]

    @property
    def seeds(self) -> list[int]:
        """A seed for the measurement at each point of ``ask``. With ``crn`` they are equal."""
        return as_seeds(self._trials.exchange().draws()).tolist()

    @property
    def keys(self) -> jax.Array:
        """Like ``seeds``, as JAX keys."""
        return wrap_words(self._trials.exchange().draws())

    def tell(self, values: Sequence[Any] | np.ndarray | jax.Array) -> None:
        """Report a measurement for each point of ``ask``, in order; NaN for one that failed.

        With ``noisy_constraints``, a measurement is a pair ``(loss, values)``.
        """
        count, options = self._trials.exchange().count, self._run.setup.options
        if options.noisy_constraints or options.residuals:
            found = list(map(self._read, values))
            if len(found) != count:
                kind = "the residuals" if options.residuals else "a pair (loss, values)"
                raise ValueError(
                    f"`tell` needs {kind} for each of the {count} points, but got {len(found)}."
                )
        else:
            found = as_numbers(values, count, "`tell` needs").tolist()
        with self._saving():
            self._trials.tell_all(found)

    def ask_one(self) -> Trial | None:
        """The next measurement to make, with ``id``, ``x``, ``seed`` and, if paired, ``rival``.

        It is ``None`` while the run must wait for a result, and once it is ``done``.
        """
        if self._run.asked is None:  # A later process finds the same ids by counting.
            return self._trials.ask()
        with self._saving():
            return self._trials.ask()

    def tell_one(self, id: int, value: Any, *, reason: str = "") -> None:
        """Report the result of a trial, in any order; NaN for one that failed.

        A second result for one trial is ignored. ``reason`` goes into the ``log``.
        """
        found = self._read(value)
        with self._saving():
            self._trials.tell(id, found, reason)

    @property
    def open_trials(self) -> list[Trial]:
        """Those that were asked for and are still awaited. Tell NaN for one that is lost."""
        return self._trials.awaited()

    def result(self) -> Result:
        """The result so far."""
        return result_of(self._run, None if self.done else Status.RUNNING)

    def _read(self, output: Any) -> Value:
        output = output if self._convert is None else self._convert(output)
        return as_value(output, is_pair=self._run.setup.options.row_count != 0)

    @contextlib.contextmanager
    def _saving(self) -> Iterator[None]:
        if (saved := self._checkpoint) is None:
            yield
            return
        # No lock is held between calls, since nothing says when this object is done with.
        with saved.locked():
            if saved.stamp() not in (self._stamp, None):
                raise ValueError(
                    f"Another run has saved to the checkpoint {saved.path} since this one did. "
                    "Nothing was changed. Make a new AskTell to go on from there, or give each "
                    "run a path of its own."
                )
            yield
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
