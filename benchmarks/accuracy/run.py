"""The default method beside other libraries, at equal measurements and everyone's defaults.

    python benchmarks/accuracy/run.py              # runs jspsa, and reads the peers' stored scores
    python benchmarks/accuracy/run.py --peers      # runs the peers again too
    python benchmarks/accuracy/run.py --published  # the two published problems instead

A score is the median normalised loss, floored at 1e-8.
"""

import argparse
import json
import re
from importlib.metadata import version
from pathlib import Path

import numpy as np
from peers import PACKAGES, PEERS, Objective, run_peer
from problems import PROBLEMS

import jspsa
from jspsa.analysis import Table

STORED = Path(__file__).with_name("peers.json")


def run_jspsa(problem, seed, method):
    """The same NumPy objective that the peers get, through the host loop."""
    objective = Objective(problem, seed)
    with np.errstate(all="ignore"):
        result = jspsa.minimize(
            objective, problem.x0, method=method, budget=problem.budget, key=seed, jit=False
        )
    assert objective.calls <= problem.budget
    return problem.score(result.x)


def peer_scores(problems, seeds, again):
    stored = json.loads(STORED.read_text())
    if again:
        for problem in problems:
            stored["scores"][problem.name] = {
                name: [run_peer(name, problem, seed) for seed in range(seeds)] for name in PEERS
            }
        stored["versions"] = {package: version(package) for package in PACKAGES}
        STORED.write_text(json.dumps(stored) + "\n")
    return stored["scores"]


def compare(problems, seeds, method, again):
    scores, rows = peer_scores(problems, seeds, again), []
    for problem in problems:
        peers = {name: np.median(runs) for name, runs in scores[problem.name].items() if runs}
        best = min(peers, key=peers.get)
        ours = np.median([run_jspsa(problem, seed, method) for seed in range(seeds)])
        rows.append(
            {
                "problem": problem.name,
                "budget": problem.budget,
                method: float(ours),
                "best peer": best,
                "its score": float(peers[best]),
                "ratio": float(ours / peers[best]),
            }
        )
        print(f"{problem.name}: {ours:.2g} against {peers[best]:.2g}", flush=True)
    ratios = np.array([row["ratio"] for row in rows])
    held_out = np.array([problem.held_out for problem in problems])
    groups = {"All": ratios, "Used in design": ratios[~held_out], "Held out": ratios[held_out]}
    notes = [
        f"{name} ({len(group)}): geometric mean of the ratios {np.exp(np.log(group).mean()):.2g}, "
        f"median {np.median(group):.2g}, worst {group.max():.2g}."
        for name, group in groups.items()
        if len(group)
    ]
    return Table(rows=rows, title=f"Median normalised loss of {seeds} runs", notes=notes)


def published(method, replications):
    rows = []
    for make, metric in [
        (jspsa.problems.quadratic, "nmse"),
        (jspsa.problems.fourth_order, "normalized_loss"),
    ]:
        problem = make(noise=0.1, noise_model="state")
        study = jspsa.replicate(
            problem,
            problem.x0,
            method=method,
            budget=10_000,
            replications=replications,
            bounds=(-2.048, 2.047),
            probe_outside=True,
        )
        rows.append(
            {"problem": problem.name, "metric": metric, "score": str(problem.score(study, metric))}
        )
    return Table(rows=rows, title=f"{replications} replications of 10,000 measurements")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="", help="a pattern for the problems' names")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--peers", action="store_true", help="run the peers and store their scores")
    parser.add_argument("--published", action="store_true")
    options = parser.parse_args()
    if options.published:
        print(published(options.method, 200).to_markdown())
        return
    problems = [problem for problem in PROBLEMS if re.search(options.only, problem.name)]
    print(compare(problems, options.seeds, options.method, options.peers).to_markdown())


if __name__ == "__main__":
    main()
