"""The other libraries, each at its defaults and told only the start and the budget."""

import contextlib
import warnings

import numpy as np


class Objective:
    """A problem's measurements, with independent noise, counted."""

    def __init__(self, problem, seed):
        self.problem, self.rng, self.calls = problem, np.random.default_rng(seed), 0

    def __call__(self, x):
        self.calls += 1
        student = self.problem.noise_kind == "student"
        draw = self.rng.standard_t(3) / np.sqrt(3) if student else self.rng.normal()
        return np.float64(self.problem.measure(np.asarray(x, float), draw))


def noisyopt(objective, x0, budget, seed):
    from noisyopt import minimizeSPSA

    return minimizeSPSA(objective, x0, niter=(budget - 1) // 2, paired=False).x


def qiskit(objective, x0, budget, seed):
    from qiskit_algorithms.optimizers import SPSA
    from qiskit_algorithms.utils import algorithm_globals

    algorithm_globals.random_seed = seed
    # It calibrates with 50 measurements and ends with one.
    return SPSA(maxiter=(budget - 51) // 2).minimize(objective, x0).x


def pennylane(objective, x0, budget, seed):
    import pennylane as qml

    optimizer = qml.SPSAOptimizer(maxiter=budget // 2)
    x = qml.numpy.array(x0, requires_grad=True)
    for _ in range(budget // 2):
        x = optimizer.step(objective, x)
    return np.asarray(x)


def nevergrad(objective, x0, budget, seed):
    import nevergrad as ng
    from nevergrad.optimization import metamodel

    # Version 1.0.12 calls float() on an array of one element, which NumPy 2.4 refuses.
    metamodel.float = lambda value: float(np.asarray(value).item())
    parameters = ng.p.Array(init=x0)
    parameters.random_state = np.random.RandomState(seed)
    return ng.optimizers.NGOpt(parameters, budget=budget).minimize(objective).value


def cma_es(objective, x0, budget, seed):
    import cma

    # It has no default step size, and needs two parameters: a lone one gets an idle partner.
    start = np.resize(x0, max(x0.size, 2))
    strategy = cma.CMAEvolutionStrategy(start, 1.0, {"seed": seed + 1, "verbose": -9})
    while objective.calls + strategy.popsize <= budget and not strategy.stop():
        points = strategy.ask()
        strategy.tell(points, [objective(point[: x0.size]) for point in points])
    # The mean of its distribution, which its manual recommends under noise.
    return strategy.result.xfavorite[: x0.size]


PACKAGES = ("noisyopt", "qiskit-algorithms", "pennylane", "cma", "nevergrad")
PEERS = {
    "noisyopt": noisyopt,
    "Qiskit": qiskit,
    "PennyLane": pennylane,
    "CMA-ES": cma_es,
    "Nevergrad": nevergrad,
}


def run_peer(name, problem, seed):
    """The normalised loss of one run. A run that diverges until it raises scores infinity."""
    objective = Objective(problem, seed)
    np.random.seed(seed)  # noisyopt and PennyLane draw from the global generator.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        with contextlib.suppress(ArithmeticError, np.linalg.LinAlgError):
            x = PEERS[name](objective, problem.x0, problem.budget, seed)
            assert objective.calls <= problem.budget, (name, objective.calls)
            return problem.score(x)
    return np.inf
