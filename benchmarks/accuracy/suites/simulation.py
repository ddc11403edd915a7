"""SimOpt's problems (Eckman, Henderson and Shashaani), at their own starts and budgets.

The true loss is a mean over a stream of post-replications that no solver sees.
"""

import functools
import os

os.environ.setdefault("MRG32K3A_BACKEND", "rust")  # The same numbers, sooner.

import numpy as np
import optax
from mrg32k3a.mrg32k3a import MRG32k3a
from simopt.base import Solution, VariableType
from simopt.directory import problem_directory
from trial import Trial

POST_REPLICATIONS = 200
_NAMES = "CNTNEWS SSCONT SAN IRONORECONT AMBULANCE DUALSOURCING HOTEL NETWORK"
_SCORING_STREAM, _SEARCH_STREAM = 0, 2


def _simulate(problem, x, stream, first, count):
    whole = problem.variable_type is VariableType.DISCRETE
    solution = Solution(tuple(map(round if whole else float, x)), problem)
    places = [[stream, source, first] for source in range(problem.model.n_rngs)]
    solution.attach_rngs([MRG32k3a(s_ss_sss_index=place) for place in places], copy=False)
    problem.simulate(solution, count)
    return -problem.minmax[0] * solution.objectives[:count, 0]


def post_replications(problem, x):
    return _simulate(problem, x, _SCORING_STREAM, 0, POST_REPLICATIONS)


def _measure(problem, x, rng):
    return _simulate(problem, x, _SEARCH_STREAM, int(rng.integers(2**31)), 1)[0]


def trials(draw):
    for name in _NAMES.split():
        problem = problem_directory[f"{name}-1"]()
        whole = problem.variable_type is VariableType.DISCRETE
        # The newsvendor's model refuses an order of exactly zero.
        lower = np.maximum(problem.lower_bounds, 1e-9 * (name == "CNTNEWS"))
        constraints = {"bounds": (lower, np.array(problem.upper_bounds, float))}
        if whole:
            constraints["integer"] = True
        if name == "NETWORK":
            constraints = {"projection": optax.projections.projection_simplex}
        # Only random search keeps to a grid or a simplex.
        others = () if whole or name == "NETWORK" else ("ASTRODF", "NELDMD", "STRONG")
        yield Trial(
            "SimOpt",
            f"{name}-1-{draw}",
            np.maximum(problem.factors["initial_solution"], lower),
            problem.factors["budget"],
            functools.partial(_measure, problem),
            functools.partial(post_replications, problem),
            None,
            ("RNDSRCH", *others),
            constraints=constraints,
            seeded=True,
            floor=0.01,
        )
