"""SimOpt's problems with constraints, at their own starts and budgets, beside SimOpt's solvers.

python benchmarks/accuracy/constrained.py [--runs 10] [--only PATTERN]
"""

import argparse
import functools
import re
import types

import numpy as np
from peers import simopt
from scipy.optimize import LinearConstraint
from suites.simulation import MRG32k3a, Solution, problem_directory

import jspsa
from jspsa.analysis import Table

POST_REPLICATIONS = 10_000
_SCORING_STREAM, _SEARCH_STREAM = 0, 2

#: All that jspsa is told of each problem beyond its start, bounds and budget.
STATED = {
    "RMITD-1": {
        "maximize": True,
        "integer": True,
        "constraints": LinearConstraint([[1, -1, 0], [0, 1, -1]], lb=0),
    },
    "FACSIZE-1": {"noisy_constraints": True},
    "SAN-2": {"noisy_constraints": True, "log_scale": True},
}


def simulate(problem, x, stream, first, count):
    """Rows of the objective and then any stochastic constraints."""
    solution = Solution(tuple(map(float, x)), problem)
    places = [[stream, source, first] for source in range(problem.model.n_rngs)]
    solution.attach_rngs([MRG32k3a(s_ss_sss_index=place) for place in places], copy=False)
    problem.simulate(solution, count)
    columns = [solution.objectives, solution.stoch_constraints]
    return np.hstack([column[:count] for column in columns if np.ndim(column) == 2])


def run_jspsa(name, runs, **changes):
    problem = problem_directory[name]()

    def measure(x, seed):
        value, *constraints = simulate(problem, x, _SEARCH_STREAM, seed, 1)[0]
        return (value, constraints) if constraints else value

    study = jspsa.replicate(
        measure,
        list(problem.factors["initial_solution"]),
        bounds=(np.array(problem.lower_bounds), np.array(problem.upper_bounds)),
        budget=problem.factors["budget"],
        replications=runs,
        **STATED[name] | changes,
    )
    return list(study.x)


def run_simopt(name, runs, solver):
    # SimOpt's solvers go by the name of the problem and the number of the run alone.
    trials = [types.SimpleNamespace(name=f"{name}-{run}") for run in range(runs)]
    return [
        simopt(solver, types.SimpleNamespace(trial=trial), None, None, None) for trial in trials
    ]


def summary(problem, answers):
    means = np.array(
        [simulate(problem, x, _SCORING_STREAM, 0, POST_REPLICATIONS).mean(axis=0) for x in answers]
    )
    values, excesses = means[:, 0], means[:, 1:].max(axis=1, initial=-np.inf)
    known = [problem.check_deterministic_constraints(tuple(x)) for x in answers]
    return {
        "mean": f"{values.mean():.5g}",
        "worst": f"{values.min() if problem.minmax[0] > 0 else values.max():.5g}",
        "feasible": f"{np.sum(known & (excesses <= 0))} of {len(answers)}",
        "highest constraint": f"{excesses.max():.2g}" if means.shape[1] > 1 else "",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--only", default="", help='a pattern for "problem solver"')
    options = parser.parse_args()
    rows = []
    for name in STATED:
        problem = problem_directory[name]()
        solvers = {
            "start": lambda *_, own=problem: [own.factors["initial_solution"]],
            "jspsa": run_jspsa,
            "RNDSRCH": functools.partial(run_simopt, solver="RNDSRCH"),
        }
        if "log_scale" in STATED[name]:
            solvers["jspsa, no log_scale"] = functools.partial(run_jspsa, log_scale=False)
        if problem.n_stochastic_constraints:  # FCSA takes no integers.
            solvers["FCSA"] = functools.partial(run_simopt, solver="FCSA")
        for solver, run in solvers.items():
            if re.search(options.only, f"{name} {solver}"):
                found = summary(problem, run(name, options.runs))
                rows.append({"problem": name, "solver": solver} | found)
    print(Table(rows=rows, title="The objective at the answers").to_markdown())


if __name__ == "__main__":
    main()
