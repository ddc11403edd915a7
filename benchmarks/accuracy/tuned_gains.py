"""Calibrated SPSA beside the best gains of a grid, on the two published problems."""

import functools
import itertools

import jspsa
from jspsa.analysis import Table

GRID = {"a": [0.1, 0.5, 1.0, 2.0], "c": [0.5, 1.0, 1.9]}
BOXES = {
    "none": {},
    "probes outside": {"bounds": (-2.048, 2.047), "probe_outside": True},
    "probes inside": {"bounds": (-2.048, 2.047)},
}


def row(make, box):
    problem = make(noise=0.1, noise_model="state")
    options = {"budget": 10_000, "replications": 50, "key": 1, **BOXES[box]}
    tuned = functools.partial(jspsa.methods.spsa, A=50)
    cells = jspsa.sweep(problem, problem.x0, method=tuned, grid=GRID, **options)
    best = cells.map(lambda study: problem.score(study).mean).min()
    study = jspsa.replicate(problem, problem.x0, method="spsa", history=100, **options)
    return {
        "problem": problem.name,
        "box": box,
        "best of the grid": best,
        "calibrated over that": problem.score(study).mean / best,
        "highest mean on the way": problem.score(study.history.x).values.mean(axis=0).max(),
    }


if __name__ == "__main__":
    problems = (jspsa.problems.quadratic, jspsa.problems.fourth_order)
    rows = list(itertools.starmap(row, itertools.product(problems, BOXES)))
    print(Table(rows, title="Mean normalized loss after 10,000 measurements"))
