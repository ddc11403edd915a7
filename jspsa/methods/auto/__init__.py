"""The default method, which needs no tuning."""

from jspsa._structs import struct
from jspsa.methods.auto._search import Search
from jspsa.methods.auto._sweep import EXTRA_POINTS
from jspsa.methods.base import Method, Phase, Task
from jspsa.methods.calibration import survey_axes, survey_directions
from jspsa.methods.first_order import spsa

# A full matrix costs O(p^3) time a sweep, and repays only over a number of sweeps.
_MOST_FULL = 256
_FEWEST_SWEEPS = 6
# A budget too small for this many iterations goes further in SPSA's steps of two measurements.
_FEWEST_STEPS = 4
# Counts of directions and the budgets they need. Few, so that another budget seldom compiles anew.
_DIRECTIONS = {32: 1500, 8: 150, 4: 70}


@struct
class Auto(Method):
    """See :func:`auto`."""

    name = "auto"

    def plan(self, task: Task) -> tuple[Phase, ...]:
        survey = survey_axes(task) or survey_directions(task)
        directions = min(task.size, max(_DIRECTIONS))
        if task.budget is not None:
            left = task.budget - survey.steps * survey.num_points
            directions = _directions(task.size, left)
            if left < _FEWEST_STEPS * (2 * directions + EXTRA_POINTS):
                return spsa().plan(task)
        steps = task.steps_left(2 * directions + EXTRA_POINTS, (survey,))
        return survey, Search(steps, task.space, directions, task.crn)


def _directions(size: int, budget: int) -> int:
    if size <= _MOST_FULL and budget >= _FEWEST_SWEEPS * (2 * size + EXTRA_POINTS):
        return size
    return min(size, next((count for count, least in _DIRECTIONS.items() if budget >= least), 2))


def auto() -> Method:
    """The default method. It measures what it needs to know, and has nothing to tune.

    It finds the noise and each parameter's unit, and then takes Newton steps from pairs of probes
    in orthogonal directions, adapting the probes' shape and width and the gain as it goes. The
    curvature is a full matrix where the budget repays it (up to 256 parameters), and else a
    diagonal. The answer is an average of the last iterates, or without noise the best point.

    Under noise it probes as widely as the loss stays symmetric, which can be tens of times a
    parameter's scale. Give ``bounds`` where the objective must not be measured so far out.

    ``result.settings`` holds ``scales`` and ``curvature`` as found at the start, and the last
    ``noise``, ``probe_size``, ``c`` and ``gain``.
    """
    return Auto()
