"""What every suite hands to every solver."""

import dataclasses
import zlib
from collections.abc import Callable

import numpy as np


@dataclasses.dataclass(frozen=True)
class Trial:
    """One run's problem. No solver is told more than another, but for CMA-ES's first step.

    Attributes:
        group: The row of the table that it counts in.
        measure: ``measure(x, rng)`` is one noisy measurement.
        loss: The true loss, which scores the point that a solver returns.
        optimum: The least loss. If unknown, it is the least that any solver reached.
        peers: The names of the solvers that it is compared with.
        constraints: The ``bounds``, ``integer`` or ``projection`` of the problem.
        seeded: Whether measurements from equal seeds share their noise, so that ``crn`` applies.
        floor: Shares of the start's gap below this count as equal.
    """

    group: str
    name: str
    x0: np.ndarray
    budget: int
    measure: Callable
    loss: Callable
    optimum: float | None
    peers: tuple[str, ...]
    cma_step: float = 1.0
    constraints: dict = dataclasses.field(default_factory=dict)
    seeded: bool = False
    floor: float = 1e-8

    @property
    def id(self):
        return f"{self.group}/{self.name}"

    @property
    def seed(self):
        return seed_of(self.id)


def seed_of(text):
    return zlib.crc32(text.encode()) >> 1


class Objective:
    """A trial's measurements, with independent noise, counted."""

    def __init__(self, trial):
        self.trial, self.rng, self.calls = trial, np.random.default_rng(trial.seed), 0

    def __call__(self, x):
        self.calls += 1
        return np.float64(self.trial.measure(np.asarray(x, float), self.rng))

    def with_seed(self, x, seed):
        self.calls += 1
        return np.float64(self.trial.measure(x, np.random.default_rng(seed)))


def general_peers(size, *, exact):
    slow = ("Py-BOBYQA",) if size <= 5 else ()
    return ("CMA-ES", "noisyopt", "Qiskit", "Nelder-Mead", *["BFGS"] * exact, *slow)


def with_gaussian_noise(loss, deviation):
    return lambda x, rng: loss(x) + deviation * rng.normal()
