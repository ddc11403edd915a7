"""The published experiments with first-order methods."""

from typing import Annotated, Any

import numpy as np

from jspsa import methods, problems
from jspsa.analysis import Comparison, Entry, plot_convergence
from jspsa.studies.experiment import Experiment

_HANDBOOK = 'Spall, "Stochastic optimization", Handbook of Computational Statistics'


def momentum(
    *,
    momentum: Annotated[float, "the heavy-ball coefficient, which the source leaves out"] = 0.5,
    noise: Annotated[float, "the noise's standard deviation; the published table has none"] = 0.0,
) -> Experiment:
    """FDSA against SPSA with momentum, on a quadratic of two parameters."""
    # The source counts k from 1, so its A = 10 is 11 here.
    gains: dict[str, Any] = {"a": 0.3, "A": 11, "c": 0.05}
    shared = {
        "fun": problems.sphere(2, noise=noise),
        "x0": np.array([0.1, -0.6]),
        "methods": {
            "FDSA": methods.fdsa(**gains),
            "SPSA with momentum": methods.spsa(**gains, momentum=momentum),
            "SPSA": methods.spsa(**gains, momentum=0.0),
        },
    }
    published = {
        ("50 iterations", "FDSA"): 3.73e-4,
        ("50 iterations", "SPSA with momentum"): 7.95e-9,
        ("1000 iterations", "FDSA"): 4.07e-18,
        ("1000 iterations", "SPSA with momentum"): 1.4e-33,
    }
    return Experiment(
        title=f"SPSA with momentum: x1^2 + x2^2 from (0.1, -0.6), noise {noise:g}",
        source='Reda, "SPSA with momentum"',
        problems={f"{steps} iterations": shared | {"steps": steps} for steps in (50, 1000)},
        replications=50,
        published={} if noise else published,
        notes=(f"The source does not state its momentum. This run has {momentum:g}.",),
    )


def fdsa_vs_random_search() -> Experiment:
    """FDSA against localized random search, on a noisy fourth-order loss."""
    gains: dict[str, Any] = {"a": 0.5, "A": 5, "c": 1.0}
    problem = {
        "fun": problems.fourth_order(10, noise=1.0),
        "methods": {
            "random search": methods.random_search(step=0.5, samples=20),
            "FDSA": methods.fdsa(**gains),
            "SPSA, same gains": methods.spsa(**gains),
        },
        "metric": "loss",
        "budget": 1000,
        "bounds": (-5, 5),
        "probe_outside": True,
    }
    return Experiment(
        title="FDSA against random search: the fourth-order loss, p = 10, noise 1",
        source=_HANDBOOK,
        problems={"fourth-order": problem},
        replications=50,
        notes=(
            "In the source, random search and FDSA both descend from 4.178, and FDSA ends lower.",
            "The row for SPSA is our addition.",
        ),
        baseline="random search",
    )


def equal_gains_on_a_sphere(dimension: int) -> dict[str, Any]:
    """The arguments of ``compare`` for SPSA and FDSA, on the budget of 1000 FDSA iterations."""
    # One set of gains for both methods, as the claim requires, and stable at the largest p.
    gains: dict[str, Any] = {"a": 0.15, "A": 50, "c": 1.0}
    budget = 1000 * 2 * dimension
    marks = np.unique(np.geomspace(20, budget, 48).round().astype(int))
    return {
        "fun": problems.sphere(dimension, noise=1.0),
        "methods": {"FDSA": methods.fdsa(**gains), "SPSA": methods.spsa(**gains)},
        "metric": "nmse",
        "budget": budget,
        "history": [0, *marks.tolist()],
    }


def spsa_vs_fdsa() -> Experiment:
    """The measurements that SPSA saves over FDSA as the dimension grows."""
    return Experiment(
        title="SPSA against FDSA: sum(x^2) from ones, noise 1, the budget of 1000 FDSA iterations",
        source=_HANDBOOK,
        problems={f"p = {p}": equal_gains_on_a_sphere(p) for p in (2, 10, 50)},
        replications=200,
        columns={"to match": to_match_fdsa, "saving": _saving},
        notes=(
            "To match: the measurements after which SPSA's mean reaches FDSA's final mean.",
            "Saving: FDSA's measurements over those. Published: asymptotically, p.",
        ),
        plot=plot_on_log_axis,
    )


def to_match_fdsa(entry: Entry, comparison: Comparison) -> int | None:
    """The measurements after which the entry's mean score reaches FDSA's final one."""
    if entry.method == "FDSA":
        return None
    measurements, values = entry.curve
    means, goal = values.mean(axis=0), comparison[entry.problem, "FDSA"].score.mean
    after = int(np.argmax(means <= goal))
    if after == 0:
        return None
    pair = [after, after - 1]
    return round(np.interp(np.log(goal), np.log(means[pair]), measurements[pair]))


def _saving(entry: Entry, comparison: Comparison) -> float | None:
    needed = to_match_fdsa(entry, comparison)
    return needed and float(comparison[entry.problem, "FDSA"].study.nfev.max() / needed)


def plot_on_log_axis(comparison: Comparison, *, problem: str, ax: Any) -> None:
    plot_convergence(comparison, problem=problem, statistic="mean", ax=ax)
    ax.set_xscale("log")
    ax.set_xlim(20, comparison[problem, "FDSA"].study.nfev.max())
