"""The default method with ``period=2 pi`` beside Qiskit's SPSA, on the variational circuits.

python benchmarks/accuracy/periods.py [--only PATTERN]
"""

import argparse
import dataclasses
import re

import numpy as np
from run import peer_losses, run_jspsa
from suites import circuits

from jspsa.analysis import Table


def gap(trial, loss):
    return max(loss - trial.optimum, trial.floor * (trial.loss(trial.x0) - trial.optimum))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="", help="a pattern for the runs' names")
    parser.add_argument("--draw", type=int, default=1)
    options = parser.parse_args()
    trials = [trial for trial in circuits.trials(options.draw) if re.search(options.only, trial.id)]
    peers = peer_losses(trials, again=False)
    ratios, rows = [], []
    for trial in trials:
        stated = dataclasses.replace(trial, constraints={"period": 2 * np.pi})
        loss, _ = run_jspsa(stated, "auto", crn=False)
        ratios.append(gap(trial, loss) / gap(trial, peers[trial.id]["Qiskit"]))
    for budget in (*sorted({trial.budget for trial in trials}), "all"):
        own = [r for r, t in zip(ratios, trials, strict=True) if budget in (t.budget, "all")]
        mean = float(np.exp(np.mean(np.log(own))))
        rows.append(
            {"budget": str(budget), "runs": len(own), "geometric mean": mean, "worst": max(own)}
        )
    print(Table(rows=rows, title="The gap to the optimum, over Qiskit's").to_markdown())


if __name__ == "__main__":
    main()
