"""Moré and Wild's 53 least-squares problems, as optimagic has them, on 100 (p + 1) measurements."""

import numpy as np
from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS
from trial import Trial, general_peers, with_gaussian_noise


def trials(draw):
    for name, problem in MORE_WILD_PROBLEMS.items():
        if name != "brown_almost_linear_medium":  # optimagic's own addition.
            yield from _variants(f"{name}-{draw}", problem)


def _variants(name, problem):
    residuals, x0 = problem["fun"], np.array(problem["start_x"], float)
    optimum = problem["solution_criterion"]

    def loss(x):
        return np.sum(residuals(x) ** 2)

    def added(x, rng):
        values = residuals(x)
        return np.sum((values + 0.01 * rng.normal(size=values.size)) ** 2)

    def multiplied(x, rng):
        values = residuals(x)
        return np.sum((values * (1 + 0.01 * rng.normal(size=values.size))) ** 2)

    measures = {
        "exact": lambda x, rng: loss(x),
        "noise added": added,
        "noise multiplied": multiplied,
        "1% noise": with_gaussian_noise(loss, 0.01 * (loss(x0) - optimum)),
    }
    for kind, measure in measures.items():
        yield Trial(
            f"Moré-Wild, {kind}",
            name,
            x0,
            100 * (x0.size + 1),
            measure,
            loss,
            optimum,
            general_peers(x0.size, exact=kind == "exact"),
            cma_step=0.1 * max(1, np.abs(x0).max()),
        )
