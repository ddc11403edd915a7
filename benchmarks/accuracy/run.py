"""jspsa beside other libraries on public suites, at equal measurements and everyone's defaults.

    python benchmarks/accuracy/run.py              # every suite, with the peers' stored losses
    python benchmarks/accuracy/run.py --quick      # a few runs of each
    python benchmarks/accuracy/run.py --peers      # runs the peers again, and stores their losses
    python benchmarks/accuracy/run.py --published  # the two published problems instead

The design used draws 0 and 5 to 7, and the default, draw 1, for one choice of settings.
"""

import argparse
import importlib
import json
import re
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np
from peers import PACKAGES, run_peer
from scores import Score, summary, worst
from trial import Objective

import jspsa
from jspsa.analysis import Table
from jspsa.methods import constants

STORED = Path(__file__).with_name("peers.json")
SUITES = ("coco", "more_wild", "circuits", "simulation", "policies", "shapes", "mixed")
# Few sizes, since each compiles anew.
QUICK = r"-5d-|osborne_one|cube_5|ising-12.*-1000-|SSCONT|CartPole/linear|shapes/.*-5-"


def run_jspsa(trial, method, crn):
    """The same objective that the peers get, through the host loop."""
    objective = Objective(trial)
    options = {"method": method, "budget": trial.budget, "key": trial.seed, "crn": crn}
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        measure = objective.with_seed if crn else objective
        result = jspsa.minimize(measure, trial.x0, jit=False, **options, **trial.constraints)
        assert objective.calls == result.nfev <= trial.budget
        return trial.loss(np.asarray(result.x)), result.success


def peer_losses(trials, again):
    stored = json.loads(STORED.read_text())
    missing = [trial for trial in trials if again or trial.id not in stored["losses"]]
    for trial in missing:
        stored["losses"][trial.id] = {name: run_peer(name, trial) for name in trial.peers}
    if missing:
        stored["versions"] = {package: version(package) for package in PACKAGES}
        STORED.write_text(json.dumps(stored) + "\n")
    return stored["losses"]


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
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=SUITES)
    parser.add_argument("--draws", nargs="+", type=int, default=[1])
    parser.add_argument("--only", default="", help="a pattern for the runs' names")
    parser.add_argument("--quick", dest="only", action="store_const", const=QUICK)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--set", nargs="+", default=[], metavar="CONSTANT=VALUE")
    parser.add_argument("--peers", action="store_true", help="run the peers and store their losses")
    parser.add_argument("--published", action="store_true")
    options = parser.parse_args()
    for name, _, value in (change.partition("=") for change in options.set):
        setattr(constants, name, type(getattr(constants, name))(value))
    if options.published:
        print(published(options.method, 100).to_markdown())
        return
    trials = [
        trial
        for suite in options.suites
        for draw in options.draws
        for trial in importlib.import_module(f"suites.{suite}").trials(draw)
        if re.search(options.only, trial.id)
    ]
    peers = peer_losses(trials, options.peers)
    scores = [
        Score.of(trial, crn, *run_jspsa(trial, options.method, crn), peers[trial.id])
        for trial in trials
        for crn in ((False, True) if trial.seeded else (False,))
    ]
    print(summary(scores, options.method).to_markdown(), worst(scores).to_markdown(), sep="\n\n")


if __name__ == "__main__":
    main()
