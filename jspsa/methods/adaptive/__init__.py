"""The default method, which needs no tuning."""

from jspsa._structs import struct
from jspsa.methods.adaptive._search import Search
from jspsa.methods.adaptive._sweep import EXTRA_POINTS
from jspsa.methods.base import Method, Phase, Task
from jspsa.methods.calibration import survey_axes, survey_directions

# A full matrix costs O(p^3) time a sweep, and repays only over a number of sweeps.
_MOST_FULL = 256
_FEWEST_SWEEPS = 8
# Under `steps=`, where nothing says how many measurements a step may take.
_MOST_DIRECTIONS = 32


@struct
class Auto(Method):
    """See :func:`auto`."""

    name = "auto"

    def plan(self, task: Task) -> tuple[Phase, ...]:
        survey = survey_axes(task, 0.15) or survey_directions(task)
        size = task.size
        if task.budget is None:
            full, directions = size <= _MOST_DIRECTIONS, _MOST_DIRECTIONS
        else:
            left = task.budget - survey.steps * survey.num_points
            full = size <= _MOST_FULL and left >= _FEWEST_SWEEPS * (2 * size + EXTRA_POINTS)
            # Few distinct sizes, so that another budget seldom compiles anew.
            directions = next((count for count in (32, 8, 4) if left >= 50 * count), 2)
        full = full or size <= directions
        directions = size if full else directions
        steps = task.steps_left(2 * directions + EXTRA_POINTS, (survey,))
        return survey, Search(steps, task.space, size, directions, full, task.crn)


def auto() -> Method:
    """The default method: it measures what it needs to know, and has nothing to tune."""
    return Auto()
