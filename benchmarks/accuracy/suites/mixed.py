"""Problems with whole and real parameters, on 200 p measurements.

They are COCO's bbob-mixint (Tušar, Brockhoff and Hansen, "Mixed-integer benchmark problems for
single- and bi-objective optimization"), and five from Hamano, Saito, Nomura and Shirakawa, "CMA-ES
with margin".
"""

import contextlib
import functools
import tempfile

import cocoex
import numpy as np
from trial import Trial, seed_of, with_gaussian_noise

FIRST_INSTANCE = 6


def _ellipsoid(x):
    return np.logspace(0, 6, x.size) @ x**2


def _leading_ones(bits):
    return np.cumprod(bits).sum()


#: A loss of the real and the whole half, and the range of the whole numbers.
_WITH_MARGIN = {
    "sphere-onemax": (lambda x, z: x @ x + z.size - z.sum(), (0, 1)),
    "sphere-leading-ones": (lambda x, z: x @ x + z.size - _leading_ones(z), (0, 1)),
    "ellipsoid-onemax": (lambda x, z: _ellipsoid(x) + z.size - z.sum(), (0, 1)),
    "sphere-int": (lambda x, z: x @ x + z @ z, (-10, 10)),
    "ellipsoid-int": (lambda x, z: _ellipsoid(np.r_[x, z]), (-10, 10)),
}


def trials(draw):
    for size in (5, 10):
        yield from _coco(size, FIRST_INSTANCE + draw)
    for size in (10, 20):
        whole = np.arange(size) >= size // 2
        for kind, (loss, (low, high)) in _WITH_MARGIN.items():
            name = f"{kind}-{size}d-{draw}"
            x0 = np.random.default_rng(seed_of(name)).uniform(1, 3, size)
            x0[whole] = 0 if low == 0 else x0[whole].round()
            bounds = np.where(whole, low, -10.0), np.where(whole, high, 10.0)
            yield from _variants(name, lambda x, f=loss: f(*np.split(x, 2)), x0, 0.0, bounds, whole)


def _coco(size, instance):
    suite = cocoex.Suite("bbob-mixint", f"instances: {instance}", f"dimensions: {size}")
    for number in range(len(suite)):
        problem = suite.get_problem(number)
        # COCO gives its optimum away only through a file.
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            problem._best_parameter("print")
            best = problem(np.loadtxt("._bbob_problem_best_parameter.txt"))
        whole = np.arange(size) < problem.number_of_integer_variables
        bounds = np.array(problem.lower_bounds), np.array(problem.upper_bounds)
        loss = functools.partial(_value, problem, suite)
        name = f"f{number + 1}-{size}d-i{instance}"
        yield from _variants(name, loss, np.array(problem.initial_solution), best, bounds, whole)


def _value(problem, suite, x):
    """The suite must outlive its problem."""
    return problem(x)


def _variants(name, loss, x0, optimum, bounds, whole):
    def rounded(x):
        return loss(np.where(whole, np.round(x), x))

    for group, share in {"mixed, exact": 0, "mixed, 1% noise": 0.01}.items():
        measure = with_gaussian_noise(rounded, share * (rounded(x0) - optimum))
        limits = {"bounds": bounds, "integer": whole}
        arguments = x0, 200 * x0.size, measure, rounded, optimum, ("CMA-ES",)
        yield Trial(group, name, *arguments, cma_step=0.2, constraints=limits)
