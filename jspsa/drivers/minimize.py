"""``minimize``: one run, compiled or on the host."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

from jspsa._core.checks import check_positive
from jspsa._core.keys import KeyLike
from jspsa._core.notices import notify
from jspsa._core.settings import applied, on_device
from jspsa._core.structs import PyTree
from jspsa.arguments.changes import ChangeCheck
from jspsa.arguments.compiled_or_host import prepare
from jspsa.methods.base import Method
from jspsa.results.result import Result
from jspsa.results.status import Status
from jspsa.run.driver import driver_for
from jspsa.run.options import Options
from jspsa.run.progress import ProgressBar
from jspsa.run.report import result_of
from jspsa.run.stop_rules import StoppableRun
from jspsa.run.trial_loop import measure_trials
from jspsa.run.trials import Trials

if TYPE_CHECKING:
    from jspsa.checkpoints.run_checkpoint import Checkpoint


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    *,
    method: Method | str = "auto",
    budget: int | None = None,
    steps: int | None = None,
    key: KeyLike = 0,
    args: tuple[Any, ...] = (),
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
    jit: bool | None = None,
    batched: bool | str = False,
    batch_size: int | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    measurement_timeout: float | None = None,
    history: int | Sequence[int] | None = None,
    final_measurements: int | None = None,
    tol: float | None = None,
    target: float | None = None,
    max_time: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    log: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Result:
    """Minimize a noisy function from its values alone.

    Ctrl-C returns the result so far. An exception from the objective is raised again, with the
    result so far as its attribute ``result``.

    Args:
        fun: ``fun(x, *args)`` returns one noisy measurement. A parameter named ``key`` gets a fresh
            JAX key for each; a required one named ``seed`` gets an int, on the host.
        x0: The start: an array, a list of numbers, or any pytree of them. Its structure, dtypes
            and device come back in ``result.x``; integers become floats.
        method: A method, or the name of a factory in :mod:`jspsa.methods`.
        budget: The most measurements to make, every one counted.
        steps: Or: exactly this many iterations, with calibration and the final estimate on top.
        key: An int or a JAX key. It decides every random draw.
        args: Passed to ``fun`` after ``x``. Arrays in it are traced, not baked in.
        maximize: Seek the highest value. ``fun``, ``target`` and ``hessian`` keep your sign.
        scales: The size of a sensible first change of each parameter: a scalar or a pytree like
            ``x0``, with ``None`` where there is none. Given gains count in these units.
        period: Likewise, for angles. Probes and steps are sized to it, wherever the start is.
        log_scale: True, or a bool for each parameter: positive ones to search by their ratios.
        bounds: ``(lower, upper)``, each a scalar or a pytree like ``x0``; a list of ``(low, high)``
            pairs; or ``scipy.optimize.Bounds``. Equal bounds fix a parameter.
        projection: A JAX function that maps parameters onto the feasible set, such as those of
            ``optax.projections``. It is applied to the start too.
        integer: True, or a bool for each parameter: those that take whole values only.
        constraints: SciPy's ``LinearConstraint`` or ``NonlinearConstraint``, or a list of them,
            which are known and cheap to compute. A start that breaks them is moved.
        noisy_constraints: True, or how many there are: ``fun`` returns ``(loss, values)``, and
            each value's mean must be at most 0.
        residuals: True, or how many there are: ``fun`` returns an array or a pytree of them, and
            the loss is their sum of squares.
        paired: ``fun(x, rival)`` measures ``loss(x) - loss(rival)``. Each parameter needs
            ``bounds`` or ``scales``, and ``result.fun`` compares the answer with the start.
        probe_outside: Let the objective be measured outside the feasible set.
        crn: Common random numbers: the probes of an iteration share their key or seed.
        jit: Compile the objective (True), call it from the host (False), or compile it only if
            a first real call shows it to be a pure JAX function (None).
        batched: ``fun`` takes an iteration's points at once, stacked on a first axis, and returns
            a value for each. In a study, True joins those of many replications unless a test
            shows that it changes their values, and ``"iteration"`` never does.
        batch_size: The most points in one call of a batched ``fun``.
        executor: A ``concurrent.futures`` executor that measures an iteration's points in parallel.
        workers: Keep this many measurements under way in ``executor``, across iterations, so that
            none waits for the slowest. The result then depends on the order of their arrival.
        measurement_timeout: Seconds after which a measurement in ``executor`` counts as failed.
        history: Keep the answer at the start and at this many even intervals; or at the listed
            counts, which are measurements with ``budget`` and iterations with ``steps``.
        final_measurements: How many fresh measurements give ``result.fun``. Default: a fiftieth
            of the run, from 2 to 20; with ``noisy_constraints``, a twentieth, up to 2000.
        tol: Stop once no parameter has moved further than this, at two checks in a row.
        target: Stop once the loss is two standard errors past this. Each check takes 4
            measurements. Checks come every 50 measurements, and 200 times a run at most.
        max_time: Stop after this many seconds, even if a worker of ``executor`` hangs.
        callback: Gets the :class:`Result` so far after each iteration, with the mean of the latest
            measurements as ``fun``. It stops the run by returning True or raising
            ``StopIteration``.
        checkpoint: A file that keeps the progress. The same call resumes from it, and one with a
            larger ``budget`` goes on.
        log: A CSV file to which each measurement is appended as it arrives.
        progress: Show a bar. Default: on long runs, in a terminal or notebook.

    >>> import jax, jax.numpy as jnp, jspsa
    >>> def loss(x, key):
    ...     return jnp.sum((x - 3) ** 2) + 0.1 * jax.random.normal(key)
    >>> result = jspsa.minimize(loss, jnp.zeros(2), budget=1000)
    >>> bool(jnp.allclose(result.x, 3, atol=0.1)), result.nfev <= 1000
    (True, True)
    """
    options = Options.among(locals())
    if max_time is not None:
        check_positive("max_time", max_time)
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function of a Result, but got {callback!r}.")
    saved = None if checkpoint is None else _checkpoint_at(checkpoint)
    with contextlib.nullcontext() if saved is None else saved.locked():
        setup = prepare(fun, x0, options, was_compiled=None if saved is None else saved.load())
        in_python = (tol, target, max_time, callback, checkpoint, progress or None)
        if setup.traced and any(option is not None for option in in_python):
            raise ValueError(
                "`tol`, `target`, `max_time`, `callback`, `checkpoint` and `progress` act between "
                "compiled calls, so they cannot be used inside jax.jit or jax.vmap. Leave them out."
            )
        rule = None if callback is None else _CallbackRule(callback, ChangeCheck(setup))
        with applied(on_device(setup.layout.device)):
            run = StoppableRun(setup, max_time=max_time, wants_to_stop=rule)
            run.pending = dict(setup.trial.values)
            has_trials = workers is not None or log is not None
            trials = Trials(run) if has_trials else None
            if saved is not None:
                saved.attach(run, trials)
            result = _finish(run, trials, saved, progress)
    if rule is not None:
        rule.changes.check()
    return result


def _checkpoint_at(path: str | os.PathLike[str]) -> "Checkpoint":
    from jspsa.checkpoints.run_checkpoint import Checkpoint  # Few runs need to load it.

    return Checkpoint(path)


def _finish(
    run: StoppableRun, trials: Trials | None, saved: "Checkpoint | None", progress: bool | None
) -> Result:
    """Drive the run to its end. However that comes, the progress is saved and handed over."""
    setup, ending = run.setup, None
    total = setup.plan.measurements(setup.plan.length)
    try:
        if setup.trial.failure is not None:
            raise setup.trial.failure
        with ProgressBar(setup.method.name, total, not setup.traced and progress) as bar:
            driver = driver_for(setup, setup.layout.device)
            for measurements in run.drive(driver) if trials is None else measure_trials(trials):
                bar.advance(measurements)
                if saved is not None:
                    saved.save_if_due()
    except BaseException as error:
        if setup.traced:
            raise
        if not isinstance(error, KeyboardInterrupt):
            _hand_over(error, run, saved)
            raise
        ending = Status.INTERRUPTED
    if saved is not None and (problem := saved.try_to_save()):
        notify(f"{problem} The result that is returned is whole.")
    return result_of(run, ending)


def _hand_over(error: BaseException, run: StoppableRun, saved: "Checkpoint | None") -> None:
    problem = None if saved is None else saved.try_to_save()
    if run.position.t or run.pending or run.asked:
        vars(error).setdefault("result", result_of(run, Status.ERROR))
        where = "" if saved is None or problem else f", and the same call resumes from {saved.path}"
        error.add_note(f"jspsa: this exception's `result` holds the progress so far{where}.")
    if problem:
        error.add_note(problem)


@dataclasses.dataclass
class _CallbackRule:
    """Calls the user's callback, and says whether that wants the run to stop."""

    callback: Callable[[Result], Any]
    changes: ChangeCheck
    loss: float = math.nan

    def __call__(self, run: StoppableRun) -> bool:
        # A compiled objective is measured again for `fun`, which SciPy's plain callbacks never see.
        has_fun = getattr(self.callback, "wants_result", True) and not run.setup.options.paired
        if has_fun and not math.isnan(latest := run.latest_mean()):
            self.loss = latest
        result = dataclasses.replace(result_of(run, Status.RUNNING), fun=self.loss)
        try:
            reply = self.callback(result)
        except StopIteration:
            return True
        self.changes.check_if_due()
        # Only a bool counts: a callback such as file.write returns a number by accident.
        return getattr(reply, "dtype", type(reply)) == bool and bool(reply)  # noqa: E721
