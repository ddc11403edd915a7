"""Draws the README's figure: the share of COCO's bbob-noisy suite that each solver solves.

python benchmarks/accuracy/figure.py

Each point is the end of runs of that budget, since most of these solvers plan their steps for the
whole run. The suite, the budgets and the tolerances were fixed before any curve was seen.
"""

import dataclasses
import functools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from peers import run_peer
from run import run_jspsa
from suites import coco

from jspsa.analysis import Table

PICTURE = Path(__file__).parents[2] / "docs" / "solved.png"
#: In measurements for each parameter. Qiskit's SPSA spends 51 before its first step.
BUDGETS = (25, 50, 100, 200, 400, 800)
TOLERANCES = (0.1, 0.01)
SOLVERS = {
    "jspsa, default method": ("#0b62c4", lambda trial: run_jspsa(trial, "auto", crn=False)[0]),
    "CMA-ES": ("#d55e00", functools.partial(run_peer, "CMA-ES")),
    "Qiskit's SPSA": ("#009e73", functools.partial(run_peer, "Qiskit")),
    "noisyopt's SPSA": ("#b860a0", functools.partial(run_peer, "noisyopt")),
    "Nelder-Mead": ("#777777", functools.partial(run_peer, "Nelder-Mead")),
}


def gaps_left(trial, solve):
    """For each budget, the share of the start's gap that is left."""
    runs = [dataclasses.replace(trial, budget=each * trial.x0.size) for each in BUDGETS]
    losses = np.array([solve(run) for run in runs])
    return (losses - trial.optimum) / (trial.loss(trial.x0) - trial.optimum)


def draw(solved, problems):
    figure = Figure((9, 3.8), layout="constrained")
    for tolerance, ax in zip(TOLERANCES, figure.subplots(1, 2, sharey=True), strict=True):
        for marker, (name, (color, _)) in zip("osD^v", SOLVERS.items(), strict=True):
            ax.plot(BUDGETS, solved[tolerance, name], color=color, marker=marker, label=name)
        ax.set(xscale="log", ylim=(-0.02, 1), xlabel="budget, in measurements for each parameter")
        ax.set_xticks(BUDGETS, map(str, BUDGETS))
        ax.set_xticks([], minor=True)
        ax.yaxis.set_major_formatter("{x:.0%}")
        ax.set_title(f"At most {tolerance:.0%} of the starting gap left", loc="left", size=11)
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="0.92")
    figure.axes[0].set_ylabel(f"share solved, of {problems} bbob-noisy problems")
    figure.legend(handles=ax.lines, loc="outside lower center", ncols=len(SOLVERS), frameon=False)
    figure.savefig(PICTURE, dpi=120)


if __name__ == "__main__":
    trials = [trial for trial in coco.trials(1) if trial.group == "bbob-noisy"]
    gaps = {
        name: np.array([gaps_left(trial, solve) for trial in trials])
        for name, (_, solve) in SOLVERS.items()
    }
    solved = {
        (tolerance, name): np.mean(gaps[name] <= tolerance, axis=0)
        for tolerance in TOLERANCES
        for name in SOLVERS
    }
    rows = [
        {"gap left": tolerance, "solver": name} | dict(zip(map(str, BUDGETS), shares, strict=True))
        for (tolerance, name), shares in solved.items()
    ]
    print(Table(rows, title="The share solved, by the measurements for each parameter"))
    draw(solved, len(trials))
