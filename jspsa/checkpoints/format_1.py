"""How release 0.1 planned a run and kept ``auto``'s answer: what its checkpoints need to be read.

The numbers here belong to the file format, and must not follow those of today's methods.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from jspsa._core.space import Space
from jspsa._core.structs import static, struct
from jspsa.methods import spsa
from jspsa.methods.auto import Auto
from jspsa.methods.base import Method, Phase, Settings, Task
from jspsa.methods.calibration.survey import Survey
from jspsa.methods.first_order import FirstOrder
from jspsa.methods.guarded import Guarded
from jspsa.methods.localized_search import RandomSearch
from jspsa.methods.newton.method import Newton, plan_share
from jspsa.methods.sampling import Sample
from jspsa.run.plan import Plan, make_plan
from jspsa.run.setup import Setup

_FOLD_MARGIN = 0.3


class _Held(NamedTuple):
    x: jax.Array


@struct
class Spent(Phase):
    """Stands for steps that are only counted. It holds the answer, and is never run."""

    steps: int
    points: int = static()

    iterates: ClassVar[bool] = False

    @property
    def num_points(self) -> int:
        return self.points

    def init(self, x: jax.Array, settings: Settings) -> _Held:
        return _Held(x)

    def ask(self, key: jax.Array, k: jax.Array, state: _Held) -> jax.Array:
        raise RuntimeError("These steps were made by an earlier release.")

    def tell(self, key: jax.Array, k: jax.Array, state: _Held, values: jax.Array) -> _Held:
        raise RuntimeError("These steps were made by an earlier release.")


@struct
class SpentIterations(Spent):
    iterates: ClassVar[bool] = True


def released_plan(setup: Setup) -> Plan | None:
    """The plan that 0.1 made for this run; ``None`` if it calibrated nothing, and so is today's."""
    if not any(isinstance(phase, Survey) for phase in setup.method.plan(setup.task)):
        return None
    return plan_of(_Released(setup.method), setup)


def plan_of(method: Method, setup: Setup) -> Plan:
    options = setup.options
    final = None if options.final_measurements is None else setup.plan.final
    with setup.scope():
        return make_plan(
            method, setup.task, final, options.target is not None, options.tol is not None
        )


@dataclasses.dataclass(frozen=True)
class _Released(Method):
    """A method with 0.1's surveys. Its other phases are unchanged, but for ``auto``'s."""

    method: Method
    name = "released"

    def plan(self, task: Task) -> tuple[Phase, ...]:
        method: Method = self.method
        before: tuple[Phase, ...] = ()
        if isinstance(method, Auto):
            return _auto(task)
        if not isinstance(method, FirstOrder | RandomSearch | Newton):
            return method.plan(task)
        if isinstance(method, Newton) and method.warm_start_method is not None:
            before = plan_share(_Released(method.warm_start_method), task, method.warm_start)
            method = dataclasses.replace(method, warm_start_method=None)

        def phases(steps: int) -> tuple[Phase, ...]:
            return method.plan(dataclasses.replace(task, budget=None, steps=steps))

        def main(steps: int) -> Phase:
            phase = next(phase for phase in phases(steps) if phase.iterates)
            return phase.inner if isinstance(phase, Guarded) else phase

        if any(isinstance(phase, Survey) for phase in phases(1)):
            before += (*_axis_survey(task), _direction_survey(task))
        before += tuple(phase for phase in phases(1) if isinstance(phase, Sample))
        return (*before, main(task.steps_left(main(1).num_points, after=before)))


def _axis_survey(task: Task) -> tuple[Spent, ...]:
    size, budget = task.size, task.budget
    if size > 2000 if budget is None else budget < max(16 * size, 60):
        return ()
    batches = math.ceil(size / 8)
    pairs = math.ceil(size / batches)
    points = 2 * pairs + 1
    resting, steps = math.ceil(6 / points), 4 * batches + math.ceil(6 / pairs)
    if budget is not None:
        steps = max(min(steps, int(0.15 * budget) // points - resting), batches)
    return (Spent(resting + steps, points),)


def _direction_survey(task: Task) -> Spent:
    allowed = 64 if task.budget is None else task.budget // 16
    points = 4 if allowed < 18 else 8
    return Spent(min(max(allowed // points, 1 if allowed < 2 else 2), 8), points)


def _auto(task: Task) -> tuple[Phase, ...]:
    survey, *_ = (*_axis_survey(task), _direction_survey(task))
    size, directions = task.size, min(task.size, 32)
    if task.budget is not None:
        left = task.budget - survey.steps * survey.points
        directions = min(size, 32 if left >= 1500 else 8 if left >= 150 else 4 if left >= 70 else 2)
        if size <= 256 and left >= 6 * (2 * size + 5):
            directions = size
        if left < 4 * (2 * directions + 5):
            return _Released(spsa()).plan(task)
    points = 2 * directions + 5
    return survey, SpentIterations(task.steps_left(points, after=(survey,)), points)


def auto_answer(state: Mapping[str, Any], space: Space) -> tuple[Any, dict[str, Any]]:
    """The answer and the settings, from the fields of the state of 0.1's ``auto``."""
    x, scales = state["average"], state["domain/scales"]
    if "domain/folded" in state:
        with np.errstate(all="ignore"):
            x = np.where(state["domain/folded"], _unfolded(x, scales, space), x)
    if "domain/whole" in state:
        x = np.where(np.isnan(state["domain/whole"]), x, state["domain/whole"])
    on_trust = state["improving"] and 2.5 * state["kinks"] <= 0.5 and space.integer is None
    x = state["best"] if state["exact"] and not on_trust else space.project(x)
    axes = state["metric/axes"]
    probe = (np.linalg.norm(axes, axis=0) if axes.ndim == 2 else axes) / math.sqrt(x.size)
    settings = {name: state[name] for name in ("noise", "gain")}
    return space.snap(x), settings | {"c": np.sqrt(np.mean(probe**2)), "probe_size": probe * scales}


def _unfolded(position: np.ndarray, scales: np.ndarray, space: Space) -> np.ndarray:
    """It searched a space that was mirrored just beyond each bound, and bent into a parabola."""
    lower, upper = np.asarray(space.lower), np.asarray(space.upper)
    margin = np.minimum(_FOLD_MARGIN * scales, (upper - lower) / 16)
    low, high = lower - margin, upper + margin
    beyond, span = np.maximum(low - position, position - high), high - low
    beyond = np.where(beyond > span, np.abs((beyond + span) % (2 * span) - span), beyond)
    x = np.select([position < low, position > high], [low + beyond, high - beyond], position)
    above, below = x - low, high - x
    bent = [upper - below**2 / (4 * margin), lower + above**2 / (4 * margin)]
    return np.select([below < 2 * margin, above < 2 * margin], bent, x)
