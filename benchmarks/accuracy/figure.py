"""Draws the README's figure: jspsa beside three peers on a variational circuit with shot noise.

python benchmarks/accuracy/figure.py

The circuit, the shots, the budgets and the starts were fixed before any result was seen. Each point
is the end of runs of that budget, since most of these methods plan their steps for the whole run.
"""

import functools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from peers import run_peer
from run import run_jspsa
from suites.circuits import CIRCUITS
from trial import Trial

from jspsa.analysis import Table

PICTURE = Path(__file__).parents[2] / "docs" / "circuit.png"
CIRCUIT = next(circuit for circuit in CIRCUITS if circuit.name == "ising-24")
SHOTS, RUNS, BUDGETS = 1000, 9, (250, 500, 1000, 2000, 4000)
SOLVERS = {
    "jspsa, default method": ("#0b62c4", lambda trial: run_jspsa(trial, "auto", crn=False)[0]),
    "Qiskit's SPSA": ("#d55e00", functools.partial(run_peer, "Qiskit")),
    "Qiskit's NFT": ("#009e73", functools.partial(run_peer, "NFT")),
    "CMA-ES": ("#777777", functools.partial(run_peer, "CMA-ES")),
}


def trial(run, budget):
    return Trial(
        "figure",
        f"{run}-{budget}",
        np.random.default_rng(run).uniform(-np.pi, np.pi, CIRCUIT.size),
        budget,
        functools.partial(CIRCUIT.sampled, SHOTS),
        CIRCUIT.energy,
        CIRCUIT.optimum,
        peers=(),
        cma_step=0.5,
        constraints={"period": 2 * np.pi},  # As QiskitOptimizer sets it. NFT assumes it too.
    )


def quartiles(solve):
    energies = [[solve(trial(run, budget)) for budget in BUDGETS] for run in range(RUNS)]
    return np.quantile(np.array(energies) - CIRCUIT.optimum, [0.25, 0.5, 0.75], axis=0)


def draw(gaps):
    figure = Figure((8, 4), layout="constrained")
    ax = figure.add_subplot(xscale="log", yscale="log")
    for number, (name, (low, median, high)) in enumerate(gaps.items()):
        beside = np.array(BUDGETS) * 1.025 ** (number - 1.5)  # So that the bars do not overlap.
        style = {"color": SOLVERS[name][0], "marker": "osD^"[number], "markersize": 5}
        ax.errorbar(
            beside, median, [median - low, high - median], elinewidth=1, label=name, **style
        )
    ax.set_xticks(BUDGETS, map(str, BUDGETS))
    ax.set_xticks([], minor=True)
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set_yticks([], minor=True)
    ax.set_xlabel(f"budget, in energy measurements of {SHOTS} shots a basis")
    ax.set_ylabel("final energy above the ground state")
    title = f"VQE of a {CIRCUIT.qubits}-qubit Ising chain with {CIRCUIT.size} angles, simulated"
    ax.set_title(f"{title}: median and quartiles of {RUNS} random starts", loc="left", size=10)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92")
    ax.legend(frameon=False)
    figure.savefig(PICTURE, dpi=120)


if __name__ == "__main__":
    gaps = {name: quartiles(solve) for name, (_, solve) in SOLVERS.items()}
    rows = [
        {"solver": name, **dict(zip(map(str, BUDGETS), median, strict=True))}
        for name, (_, median, _) in gaps.items()
    ]
    print(Table(rows, title="Median energy above the ground state, by budget"))
    draw(gaps)
