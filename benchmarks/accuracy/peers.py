"""The other libraries, each at its defaults and told only the start and the budget."""

import contextlib
import functools
import warnings

import numpy as np
import scipy.optimize
from trial import Objective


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
    options = {"seed": seed + 1, "verbose": -9}
    if "integer" in (limits := objective.trial.constraints):
        lower, upper = limits["bounds"]
        whole = np.flatnonzero(limits["integer"]).tolist()
        # Each whole number gets a cell of equal size, the first and the last too.
        edges = [lower - 0.499 * limits["integer"], upper + 0.499 * limits["integer"]]
        options |= {"integer_variables": whole, "bounds": edges, "CMA_stds": upper - lower}
    strategy = cma.CMAEvolutionStrategy(start, objective.trial.cma_step, options)
    while objective.calls + strategy.popsize <= budget and not strategy.stop():
        points = strategy.ask()
        strategy.tell(points, [objective(point[: x0.size]) for point in points])
    # The mean of its distribution, which its manual recommends under noise.
    return strategy.result.xfavorite[: x0.size]


def nft(objective, x0, budget, seed):
    from qiskit_algorithms.optimizers import NFT

    return NFT(maxiter=budget, maxfev=budget - 3).minimize(objective, x0).x


def nelder_mead(objective, x0, budget, seed):
    options = {"maxfev": budget, "xatol": 0, "fatol": 0}
    return scipy.optimize.minimize(objective, x0, method="Nelder-Mead", options=options).x


class _Spent(Exception):
    pass


def bfgs(objective, x0, budget, seed):
    """It has no limit on measurements and meets no noise, so its answer is the best point seen."""
    seen = []

    def limited(x):
        if objective.calls == budget:
            raise _Spent
        seen.append((objective(x), x.copy()))
        return seen[-1][0]

    with contextlib.suppress(_Spent):
        scipy.optimize.minimize(limited, x0, method="BFGS", options={"gtol": 0})
    return min(seen, key=lambda entry: np.nan_to_num(entry[0], nan=np.inf))[1]


def bobyqa(objective, x0, budget, seed):
    import pybobyqa

    noisy = not objective.trial.group.endswith("exact")
    x = pybobyqa.solve(objective, x0, maxfun=budget, objfun_has_noise=noisy, do_logging=False).x
    return x0 if x is None else x


def simopt(name, objective, x0, budget, seed):
    """One of SimOpt's solvers on SimOpt's own problem, with its common random numbers."""
    from simopt.directory import problem_directory, solver_directory
    from simopt.experiment.run_solver import _run_mrep

    problem, _, draw = objective.trial.name.rpartition("-")
    answers, _ = _run_mrep(solver_directory[name](), problem_directory[problem](), int(draw))
    return answers["solution"].iloc[-1]


PACKAGES = (
    *("noisyopt", "qiskit-algorithms", "pennylane", "cma", "nevergrad"),
    *("scipy", "Py-BOBYQA", "simoptlib"),
)
PEERS = {
    "noisyopt": noisyopt,
    "Qiskit": qiskit,
    "PennyLane": pennylane,
    "CMA-ES": cma_es,
    "Nevergrad": nevergrad,
    "NFT": nft,
    "Nelder-Mead": nelder_mead,
    "BFGS": bfgs,
    "Py-BOBYQA": bobyqa,
} | {name: functools.partial(simopt, name) for name in ("ASTRODF", "NELDMD", "STRONG", "RNDSRCH")}


def run_peer(name, trial):
    """The true loss at a peer's answer. A run that diverges until it raises scores infinity."""
    objective = Objective(trial)
    np.random.seed(trial.seed)  # noisyopt and PennyLane draw from the global generator.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        with contextlib.suppress(ArithmeticError, np.linalg.LinAlgError):
            x = PEERS[name](objective, trial.x0.copy(), trial.budget, trial.seed)
            assert objective.calls <= trial.budget, (name, objective.calls)
            loss = np.mean(trial.loss(np.asarray(x, float)))
            return float(loss) if np.isfinite(loss) else np.inf
    return np.inf
