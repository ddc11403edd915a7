"""The published experiment with randomised smoothing."""

from typing import Annotated

import jax

from jspsa import methods, problems
from jspsa.smoothing import smooth
from jspsa.studies.experiment import Experiment

_DIMENSION = 100


def nonsmooth(*, delta: Annotated[float, "the half-width of the smoothing"] = 0.001) -> Experiment:
    """SPSA with randomised smoothing, on the l1 norm of 100 parameters."""
    problem = problems.l1_norm(_DIMENSION)
    shared = {
        "fun": smooth(problem, delta),
        "x0": _gaussian_start,
        "loss": problem,
        "methods": {
            "SPSA, a = 0.1, c = 0.01": methods.spsa(a=0.1, c=0.01),
            "SPSA, a = 0.1, c = 0.3": methods.spsa(a=0.1, c=0.3),
            "SPSA, calibrated": methods.spsa(),
        },
    }
    return Experiment(
        title=f"Non-smooth SPSA: sum(|x|), p = {_DIMENSION}, Gaussian starts, delta = {delta:g}",
        source='Gerencser, Kozmann and Vago, "SPSA for non-smooth optimization with application '
        'in ECG analysis"',
        problems={f"{steps} steps": shared | {"steps": steps} for steps in (100, 1000, 10_000)},
        replications=20,
        notes=('Published, with no figure and no gains: "reasonably accurate" after 100 steps.',),
    )


def _gaussian_start(key: jax.Array) -> jax.Array:
    return jax.random.normal(key, (_DIMENSION,))
