"""The default method, which needs no tuning. ``docs/default-method.md`` describes it in full."""

import math

from jspsa._core.structs import struct
from jspsa.methods import calibration, constants
from jspsa.methods.auto.search import Search
from jspsa.methods.base import Method, Phase, Task
from jspsa.methods.first_order import spsa


@struct
class Auto(Method):
    """See :func:`auto`."""

    name = "auto"

    def plan(self, task: Task) -> tuple[Phase, ...]:
        surveys = calibration.calibrate(task)
        check = calibration.check_against_start(task, lowest=True)
        others = (*surveys, check)
        pairs = max(min(round(2 + 1.5 * math.log(task.size)), task.size), 2)
        if task.budget is not None:
            left = task.budget - task.cost(others)
            if left < constants.LEAST_BUDGET:  # SPSA's steps of two measurements then go further.
                return spsa().plan(task)
            balanced = round(math.sqrt(left) / constants.ROOT_PER_PAIR)
            most = constants.MOST_PAIRS * pairs
            if task.crn:  # An iteration has one sample of them, and p pairs exhaust it.
                most = min(most, task.size)
            pairs = max(min(balanced, most), 2)
        if pairs > constants.WHOLE_BLOCK * task.size:
            # Part of a block of directions would throw the step along those that are level.
            pairs = round(pairs / task.size) * task.size
        steps = task.steps_left(2 * pairs + 2 + task.crn, after=others)
        return (*surveys, Search(steps, task.space, pairs, task.crn), check)


def auto() -> Method:
    """The default method. It measures what it needs to know, and has nothing to tune.

    It finds the noise and each parameter's unit, and then measures pairs of probes either side of
    a centre. Their ranks move the centre and reshape the probes, so no single value can throw a
    step. Up to 40 parameters it also fits a quadratic, and steps to its minimum while it predicts
    fresh measurements. Under noise the probes stay wide, and the answer is the mean of the centres
    since they settled. Without noise it restarts once it has converged, and the answer is the best
    point.

    ``result.settings`` holds ``scales`` and ``curvature`` as found at the start, and the last
    ``noise``, ``probe_size``, ``c`` and ``gain``.
    """
    return Auto()
