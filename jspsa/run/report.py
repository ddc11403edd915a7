"""Turns what a run has done into a result: its fields, its status and its history."""

from typing import Any

import numpy as np

from jspsa._core.checks import array_module
from jspsa.constraints.coordinates import derivatives_for_user
from jspsa.results.result import History, Result, with_python_scalars
from jspsa.results.status import Status
from jspsa.run.cursor import Run, to_host
from jspsa.run.setup import Setup
from jspsa.run.stepping import without_lanes
from jspsa.run.stop_rules import StoppableRun

_CONFIDENCE = 0.99
# A change of coordinates and back moves the start by up to so many.
_ROUNDING_UNITS = 32


def result_of(run: StoppableRun, ending: Status | None = None) -> Result:
    """The result so far. ``ending`` names a cause that is not one of the stop rules."""
    if ending is None and (run.stepping or run.rules.ending is not Status.RUNNING):
        ending = run.rules.ending
    fields = flat_fields(run, ending)
    fields["nfev"] = fields["nfev"] + run.other_measurements if run.asked is None else run.asked
    fields = shaped(run.setup, fields)
    fields["x"] = run.setup.layout.like_start(fields["x"])
    return with_python_scalars(Result(**fields, course=run.course.rows))


def flat_fields(run: Run, ending: Status | None = None) -> dict[str, Any]:
    """The result's arrays, with the parameters still flat. ``ending`` names an early stop."""
    x, settings, tally = to_host(without_lanes(run.answer()))
    estimate = to_host(without_lanes(run.position.estimate))
    xp = array_module((x, tally, estimate))
    taken = tally.taken if xp is not np else tally.taken.astype(np.int64)
    nfev, failed = run.plan.measurements(taken), ~tally.running
    fun = fun_se = xp.full(taken.shape, np.nan, x.dtype)
    skipped, trend = tally.skipped, tally.trend
    constraints = {}
    if run.setup.options.noisy_constraints:
        unknown = xp.full(settings["multipliers"].shape, np.nan, x.dtype)
        constraints = {"constraints": unknown, "constraints_se": unknown}
    if estimate is not None:
        fun, fun_se = estimate.state.mean, estimate.state.standard_error
        if constraints:
            constraints = {"constraints": fun[..., 1:], "constraints_se": fun_se[..., 1:]}
        if run.setup.options.keeps_residuals:
            settings = settings | {"residuals": fun[..., 1:]}
        if run.setup.options.row_count != 0:
            fun, fun_se = fun[..., 0], fun_se[..., 0]
        nfev = nfev + run.final_measurements * tally.running
        failed = failed | xp.isnan(fun)
        skipped, trend = estimate.tally.skipped, estimate.tally.trend
    if ending is None:
        failed = failed | (tally.streak == taken)
        limit = Status.BUDGET if run.plan.budgeted else Status.STEPS
        status = xp.where(skipped > 0, int(Status.SKIPPED), int(limit))
    else:
        status = xp.full(taken.shape, int(ending))
    nit = run.plan.iterations(taken)
    # A target that fresh measurements have confirmed needs no second opinion.
    if ending is None or (ending <= Status.SKIPPED and ending is not Status.TARGET):
        start = to_host(run.start)
        diverged = trend.diverged(taken, start, x)
        diverged |= tally.trend.ended_far_above(fun, fun_se, run.final_measurements)
        if run.setup.options.paired:  # Its final estimate is the rise above the start.
            diverged = _is_clearly_positive(
                run.final_measurements, fun[..., None], fun_se[..., None]
            )
        is_free, is_broken = True, False
        if constraints:
            # Meeting a constraint may raise the loss by any amount, or be all there is to do.
            is_free = (settings["multipliers"] == 0).all(-1)
            is_broken = _is_clearly_positive(run.final_measurements, *constraints.values())
        is_at_start = abs(x - start) <= _ROUNDING_UNITS * np.finfo(x.dtype).eps * abs(start)
        for verdict, holds in (
            # A start that is the best point stays the answer too, but not for want of values.
            (Status.NO_STEP, is_at_start.all(-1) & (2 * tally.skipped >= nit)),
            (Status.UNCHANGED, is_free & trend.never_changed() & (nit > 0) & (nfev > 2)),
            (Status.DIVERGED, is_free & diverged),
            (Status.RETURNED_START, settings.get("returned_start", False)),
            (Status.INFEASIBLE, is_broken),
            (Status.NOT_SINUSOIDAL, settings.get("not_sinusoidal", -1) >= 0),
        ):
            status = xp.where(holds, int(verdict), status)
    return {
        "x": x,
        "fun": fun,
        "fun_se": fun_se,
        "nfev": nfev,
        "nit": nit,
        "status": xp.where(failed, int(Status.NONFINITE), status),
        "skipped": skipped,
        "settings": settings,
        "history": _flat_history(run),
    } | constraints


def _is_clearly_positive(count: int, means: Any, errors: Any) -> Any:
    """Whether Student's test finds one of the means above zero."""
    from scipy import special  # Slow to import, and few runs need it.

    return (means > float(special.stdtrit(max(count - 1, 1), _CONFIDENCE)) * errors).any(-1)


def shaped(setup: Setup, fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a ``Result``, from those of :func:`flat_fields`."""
    history, sign = fields["history"], setup.options.sign
    if history is not None:
        marks = np.array(setup.marks[: history["x"].shape[-2]])
        history = History(
            setup.plan.measurements(marks),
            setup.plan.iterations(marks),
            setup.layout.for_result(history["x"]),
            derivatives_for_user(history["settings"], history["x"], setup.coordinates, sign),
        )
    return fields | {
        "x": setup.layout.for_result(fields["x"]),
        "fun": sign * fields["fun"],
        "settings": derivatives_for_user(fields["settings"], fields["x"], setup.coordinates, sign),
        "history": history,
        "compiled": setup.objective is not None,
        "host_reason": setup.host_reason,
    }


def _flat_history(run: Run) -> dict[str, Any] | None:
    points = run.position.history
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
