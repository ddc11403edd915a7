"""This project's own 51 problems: 1 to 200 parameters, kinks, valleys and mixed units.

Every loss is a shape with minimum 0 at ``z = 0``, where ``z`` is the parameter vector moved by a
random optimum, perhaps rotated, and perhaps in mixed units. So no optimum can be guessed.
"""

import dataclasses
import functools
import zlib
from collections.abc import Callable

import numpy as np
from trial import Trial


def sphere(z):
    return np.sum(z**2)


def ellipsoid(condition):
    return lambda z: np.sum(np.geomspace(1, condition, z.size) * z**2)


def cigar(z):
    return z[0] ** 2 + 1e3 * np.sum(z[1:] ** 2)


def discus(z):
    return 1e3 * z[0] ** 2 + np.sum(z[1:] ** 2)


def running_sums(z):
    return np.sum(np.cumsum(z) ** 2)


def chain(z):
    return z[0] ** 2 + np.sum(np.diff(z) ** 2) + 0.05 * np.sum(z**2)


def fourth_order(z):
    w = np.cumsum(z[::-1]) / z.size
    return np.sum(w**2 + 0.1 * w**3 + 0.01 * w**4)


def quartic(z):
    return np.sum(np.arange(1, z.size + 1) * z**4)


def rosenbrock(z):
    w = z + 1
    return np.sum(100 * (w[1:] - w[:-1] ** 2) ** 2 + z[:-1] ** 2)


def beale(z):
    u, v = z[0] + 3, z[1] + 0.5
    return (1.5 - u + u * v) ** 2 + (2.25 - u + u * v**2) ** 2 + (2.625 - u + u * v**3) ** 2


def powell(z):
    a, b, c, d = z.reshape(4, -1)
    return np.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def zakharov(z):
    s = np.sum(0.5 * np.arange(1, z.size + 1) * z)
    return np.sum(z**2) + s**2 + s**4


def sine_valley(z):
    return np.sum(20 * (z[1::2] - np.sin(2 * z[::2])) ** 2 + z[::2] ** 2)


def l1(z):
    return np.sum(np.abs(z))


def cone(z):
    return np.sqrt(np.sum(z**2))


def largest(z):
    return np.max(np.abs(z))


def ridge(z):
    return z[0] ** 2 + 10 * np.sqrt(np.sum(z[1:] ** 2))


def pinball(z):
    return np.sum(np.maximum(0.8 * z, -0.2 * z))


def powers(z):
    return np.sum(np.abs(z) ** np.linspace(2, 6, z.size))


def log_cosh(z):
    return np.sum(np.logaddexp(3 * z, -3 * z) - np.log(2))


def exponential(z):
    return np.sum(np.expm1(np.minimum(z, 50)) - z)


def well(z):
    return -np.expm1(-np.mean(z**2) / 2)


def circuit(z):
    """Products of cosines, like the energy of a shallow variational circuit."""
    c = np.cos(z / 2) ** 2
    return np.sum(1 - c * np.roll(c, 1))


def ackley(z):
    bowl = -20 * np.expm1(-0.2 * np.sqrt(np.mean(z**2)))
    return bowl + np.e - np.exp(np.mean(np.cos(2 * np.pi * z)))


def ripples(z):
    return np.sum(z**2 + 0.1 * (1 - np.cos(8 * z)))


@functools.cache
def _regression(size):
    rng = np.random.default_rng(0)
    features = (rng.normal(size=(4 * size, size)) + rng.normal(size=(4 * size, 1))) / np.sqrt(size)
    return features, features @ rng.normal(size=size)


def logistic(z):
    """The excess log loss of a logistic regression with correlated features."""
    features, truth = _regression(z.size)
    change = features @ z
    excess = np.logaddexp(0, truth + change) - np.logaddexp(0, truth)
    return np.mean(excess - change / (1 + np.exp(-truth)))


def decay_fit(z):
    """Least squares for a damped oscillation."""
    t = np.linspace(0, 3, 30)

    def curve(w):
        envelope = np.exp(np.minimum(-(1 + 0.4 * w[1]) * t, 50))
        return (2 + w[0]) * envelope * np.cos((2 + 0.4 * w[2]) * t) + 0.3 * w[3]

    return np.mean((curve(z) - curve(np.zeros(4))) ** 2)


@dataclasses.dataclass(frozen=True)
class Problem:
    """A shape, with what makes it a noisy problem.

    Attributes:
        noise: The noise's standard deviation, as a share of the loss at the start.
        noise_kind: "normal", "student" (3 degrees of freedom) or "relative" (to the loss there).
        start: "random", "zeros", or the first ``z`` of a classic problem.
        distance: The root mean square of the first ``z``, where it is random.
        decades: The parameters' units span this many powers of ten.
        height: Multiplies the loss.
    """

    name: str
    shape: Callable
    size: int
    budget: int
    noise: float
    noise_kind: str = "normal"
    start: str | tuple[float, ...] = "random"
    distance: float = 1.0
    rotated: bool = False
    decades: float = 0.0
    height: float = 1.0

    @functools.cached_property
    def _layout(self):
        rng = np.random.default_rng(zlib.crc32(self.name.encode()))
        x0, away = rng.normal(size=(2, self.size))
        away *= self.distance / np.sqrt(np.mean(away**2))
        if self.start == "zeros":
            x0 = np.zeros(self.size)
        elif self.start != "random":
            away = np.resize(self.start, self.size)
        rotation = np.linalg.qr(rng.normal(size=(self.size,) * 2))[0] if self.rotated else None
        units = 10 ** rng.permutation(np.linspace(-0.5, 0.5, self.size) * self.decades)
        return x0 * units, (x0 - away) * units, units, rotation

    @property
    def x0(self):
        return self._layout[0].copy()

    def loss(self, x):
        """The noise-free loss, whose minimum is 0."""
        _, optimum, units, rotation = self._layout
        z = (x - optimum) / units
        return self.height * self.shape(z if rotation is None else rotation @ z)

    @functools.cached_property
    def first_loss(self):
        return float(self.loss(self.x0))

    def measure(self, x, rng):
        student = self.noise_kind == "student"
        draw = rng.standard_t(3) / np.sqrt(3) if student else rng.normal()
        loss = self.loss(x)
        return loss + self.noise * draw * (
            loss if self.noise_kind == "relative" else self.first_loss
        )


_VALLEY = (-2.2, 0.0)

PROBLEMS = (
    Problem("parabola-1", sphere, 1, 200, 0.05, distance=3),
    Problem("kink-1", l1, 1, 300, 0.01, distance=2),
    Problem("sphere-2-heavy", sphere, 2, 1000, 0.5),
    Problem("rosenbrock-2-exact", rosenbrock, 2, 500, 0, start=_VALLEY),
    Problem("rosenbrock-2", rosenbrock, 2, 2000, 1e-3, start=_VALLEY),
    Problem("cone-2-exact", cone, 2, 500, 0),
    Problem("units-5", sphere, 5, 1000, 1e-3, decades=6),
    Problem("ellipsoid-5-short", ellipsoid(100), 5, 200, 1e-3, rotated=True),
    Problem("largest-5", largest, 5, 2000, 1e-2, start="zeros"),
    Problem("exponential-5", exponential, 5, 2000, 1e-2, distance=2),
    Problem("rosenbrock-5-exact", rosenbrock, 5, 3000, 0, start=_VALLEY),
    Problem("ackley-5", ackley, 5, 3000, 1e-2, distance=3),
    Problem("sphere-10-heavy", sphere, 10, 2000, 0.3, start="zeros"),
    Problem("sphere-10-short", sphere, 10, 200, 1e-2),
    Problem("ellipsoid-10", ellipsoid(1e4), 10, 10000, 1e-6, rotated=True),
    Problem("ellipsoid-10-exact", ellipsoid(1e6), 10, 2000, 0, rotated=True),
    Problem("fourth-order-10", fourth_order, 10, 10000, 0.05, start=(1.0,)),
    Problem("rosenbrock-10", rosenbrock, 10, 10000, 1e-4, start=(-1.0,)),
    Problem("l1-10", l1, 10, 5000, 1e-2),
    Problem("l1-10-exact", l1, 10, 5000, 0, rotated=True),
    Problem("circuit-10", circuit, 10, 1000, 2e-2),
    Problem("far-10", sphere, 10, 1000, 1e-3, distance=100, height=1e-3),
    Problem("quartic-20", quartic, 20, 5000, 1e-3),
    Problem("sums-20-relative", running_sums, 20, 5000, 0.1, "relative"),
    Problem("log-cosh-20-student", log_cosh, 20, 4000, 2e-2, "student", distance=2),
    Problem("units-20", ellipsoid(10), 20, 5000, 1e-2, decades=4, height=1e3),
    Problem("ellipsoid-50", ellipsoid(100), 50, 10000, 1e-3, rotated=True),
    Problem("sphere-50-short", sphere, 50, 500, 1e-2, start="zeros"),
    Problem("rosenbrock-50-exact", rosenbrock, 50, 20000, 0, start=(-1.0,)),
    Problem("l1-50", l1, 50, 10000, 1e-3),
    Problem("sphere-200", sphere, 200, 20000, 1e-2),
    Problem("chain-200-exact", chain, 200, 10000, 0),
    Problem("log-cosh-200-short", log_cosh, 200, 2000, 1e-3),
    Problem("exponential-1", exponential, 1, 500, 0.05, start=(2.0,)),
    Problem("beale-2", beale, 2, 1000, 1e-3, start=(-2.0, 0.5)),
    Problem("well-3", well, 3, 600, 0.05),
    Problem("decay-fit-4", decay_fit, 4, 2000, 1e-3, decades=3),
    Problem("sine-valley-4", sine_valley, 4, 4000, 1e-3),
    Problem("zakharov-6-exact", zakharov, 6, 1000, 0),
    Problem("ridge-6", ridge, 6, 3000, 1e-3, rotated=True),
    Problem("powell-8", powell, 8, 5000, 1e-5),
    Problem("ripples-8", ripples, 8, 3000, 1e-2, distance=2),
    Problem("cigar-12", cigar, 12, 6000, 1e-4, rotated=True),
    Problem("pinball-15", pinball, 15, 4000, 2e-2),
    Problem("powers-15-relative", powers, 15, 3000, 0.05, "relative"),
    Problem("logistic-30", logistic, 30, 6000, 1e-2, start="zeros"),
    Problem("discus-30-exact", discus, 30, 6000, 0, rotated=True),
    Problem("circuit-40", circuit, 40, 3000, 1e-2),
    Problem("cone-100", cone, 100, 10000, 1e-2),
    Problem("units-100", sphere, 100, 15000, 1e-3, decades=3),
    Problem("ellipsoid-150-heavy", ellipsoid(10), 150, 20000, 0.1),
)


def trials(draw):
    peers = ("noisyopt", "Qiskit", "PennyLane", "CMA-ES", "Nevergrad")
    for problem in PROBLEMS:
        name, measure = f"{problem.name}-{draw}", problem.measure
        yield Trial("shapes", name, problem.x0, problem.budget, measure, problem.loss, 0.0, peers)
