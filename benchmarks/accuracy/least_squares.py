"""`gauss_newton` on Moré-Wild beside DFO-LS, and on road networks beside that field's methods."""

import argparse
import itertools
import time
import warnings

import numpy as np
from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS
from roads import Network, ensemble_kalman, secant_steps, weighted_spsa
from scipy.stats import gmean
from scores import CAP

import jspsa
from jspsa.analysis import Table


def by_jspsa(misfit, x0, budget, seed, **options):
    return jspsa.minimize(
        misfit, x0, residuals=True, budget=budget, key=seed, jit=False, **options
    ).x


def by_dfols(misfit, x0, budget, noise):
    import dfols

    x = dfols.solve(misfit, x0, maxfun=budget, objfun_has_noise=noise > 0, do_logging=False).x
    return x0 if x is None else x


def more_wild(noise, seed):
    """The ratio of the two gaps on each problem, as shares of the start's and at least 1e-8."""
    ratios = {}
    for name, problem in MORE_WILD_PROBLEMS.items():
        if name == "brown_almost_linear_medium":  # optimagic's own addition.
            continue
        exact, x0, rng = (
            problem["fun"],
            np.array(problem["start_x"], float),
            np.random.default_rng(seed),
        )

        def misfit(x, exact=exact, rng=rng):
            return (values := exact(x)) * (1 + noise * rng.normal(size=values.size))

        budget = 25 * (x0.size + 1)
        points = x0, by_jspsa(misfit, x0, budget, seed), by_dfols(misfit, x0, budget, noise)
        gaps = np.array([np.sum(exact(x) ** 2) - problem["solution_criterion"] for x in points])
        ours, theirs = np.maximum(gaps[1:] / gaps[0], 1e-8)
        ratios[name] = np.clip(ours / theirs, 1 / CAP, CAP)
    return {
        "noise": noise,
        "over DFO-LS": gmean(list(ratios.values())),
        "median": np.median(list(ratios.values())),
        "10x behind": sum(ratio > 10 for ratio in ratios.values()),
        "furthest behind": ", ".join(sorted(ratios, key=ratios.get)[-3:]),
    }


def networks(size, budget, seeds):
    rows = []
    for seed in seeds:
        network, rng = Network(size, seed), np.random.default_rng(seed)
        found = {
            peer.__name__: peer(network, budget, rng)
            for peer in (weighted_spsa, ensemble_kalman, secant_steps)
        }
        for name, pattern in {"gauss_newton": None, "with a pattern": network.pattern}.items():
            options = {"method": jspsa.methods.gauss_newton(pattern), "bounds": (0, np.inf)}
            found[name] = by_jspsa(network.misfit, network.guess, budget, seed, **options)
        row = {name: network.count_error(demand) for name, demand in found.items()}
        drift = network.demand_error(found["with a pattern"]) / network.demand_error(network.guess)
        rows.append(
            {"start": network.count_error(network.guess)} | row | {"its demand error": drift}
        )
    return {"parameters": size, "runs": budget} | {n: gmean([r[n] for r in rows]) for n in rows[0]}


def seconds_an_iteration(size=5000, count=2000):
    rng, times = np.random.default_rng(0), []
    columns, weights = rng.integers(size, size=(count, 20)), rng.random((count, 20))
    jspsa.minimize(
        lambda x: np.sum(weights * (x[columns] - 1.2), axis=1),
        np.ones(size),
        residuals=True,
        budget=300,
        callback=lambda _: times.append(time.perf_counter()),
    )
    return np.median(np.diff(times))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(100, 103))
    seeds = parser.parse_args().seeds
    warnings.simplefilter("ignore")
    print(f"5000 parameters and 2000 residuals: {seconds_an_iteration():.2f} s an iteration\n")
    print(
        Table([more_wild(noise, seeds[0]) for noise in (0.0, 0.01)], title="Moré-Wild"), end="\n\n"
    )
    sizes = itertools.product((100, 1000), (200, 1000))
    print(Table([networks(*each, seeds) for each in sizes], title="The error of the counts"))
