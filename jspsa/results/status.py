"""Why a run ended."""

import enum


class Status(enum.IntEnum):
    """Why a run ended. The values up to ``SKIPPED`` are successes."""

    BUDGET = 0
    STEPS = 1
    TOLERANCE = 2
    TARGET = 3
    TIME = 4
    CALLBACK = 5
    SKIPPED = 6
    NONFINITE = 7
    INTERRUPTED = 8
    ERROR = 9
    RUNNING = 10
    DIVERGED = 11
    UNCHANGED = 12
    RETURNED_START = 13
    INFEASIBLE = 14
    NO_STEP = 15
    NOT_SINUSOIDAL = 16

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.BUDGET: "Spent the budget.",
    Status.STEPS: "Made all the steps.",
    Status.TOLERANCE: "The answer moved less than the tolerance `tol`.",
    Status.TARGET: "The loss reached the `target`.",
    Status.TIME: "Reached the wall time limit `max_time`.",
    Status.CALLBACK: "The callback asked to stop.",
    Status.SKIPPED: "Ran to the end, but met NaN or infinity in some steps: see `skipped`.",
    Status.NONFINITE: (
        "Stopped on NaN or infinity; `x` is the last finite iterate. Lower the step size, "
        "or set `bounds` to where the objective is defined."
    ),
    Status.INTERRUPTED: "Interrupted; `x` is the answer so far.",
    Status.ERROR: "The objective raised an exception; `x` is the answer so far.",
    Status.RUNNING: "Still running.",
    Status.DIVERGED: (
        "The run diverged: the loss ended far above where it began, or fell without limit. Lower "
        "the step size, leave the gains out to have them calibrated, or set `bounds`; and check "
        "the sign of the loss."
    ),
    Status.UNCHANGED: (
        "The loss never changed: every measurement was the same. Check that the objective uses "
        "its parameters and returns no fixed penalty. If it is flat here, or rounds small changes "
        "away, widen the probes (`c`), use float64, or start elsewhere."
    ),
    Status.RETURNED_START: (
        "The search ended clearly worse than it began, so `x` is the start. Try a larger "
        "`budget`, `bounds` round the region of interest, or a smaller step size if you gave one."
    ),
    Status.INFEASIBLE: (
        "The answer clearly breaks a noisy constraint: see `constraints` and `constraints_se`. "
        "Check that they can all be met within the bounds; then raise `budget`, or start where "
        "they hold."
    ),
    Status.NO_STEP: (
        "The run made no step, so `x` is the start: it was stopped before its first iteration, or "
        "lost its steps to NaN or infinity. Give it more time, or see why the objective fails."
    ),
    Status.NOT_SINUSOIDAL: (
        'The loss is not a sinusoid along the angle `settings["not_sinusoidal"]`, so the method '
        '"sinusoid" has not minimized it. Check `period`; and if an angle drives several '
        'rotations, use "auto" or "spsa".'
    ),
}
