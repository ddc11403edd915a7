"""A study of a vectorised NumPy loss, beside the loop that one would write for it by hand."""

from collections.abc import Callable

import numpy as np
from workload import DIMENSION, GAINS, NOISE, STEPS, race, true_loss

import jspsa
from jspsa.analysis import Table

REPLICATIONS = 100
Batched = Callable[..., np.ndarray]


def bowl(points: np.ndarray) -> np.ndarray:
    """About the cheapest loss there is, which shows a loop's own cost most."""
    return 0.1 * np.sum(points**2, axis=-1)


def with_own_noise(loss: Batched) -> Batched:
    generator = np.random.default_rng(0)
    return lambda points: loss(points) + NOISE * generator.normal(size=len(points))


def with_seeded_noise(loss: Batched) -> Batched:
    """Uniform noise of the same variance, straight from each point's seed."""
    return lambda points, seed: loss(points) + NOISE * 12**0.5 * (seed / 2**31 - 0.5)


def by_hand(measure: Batched) -> np.ndarray:
    generator = np.random.default_rng(1)
    x = np.ones((REPLICATIONS, DIMENSION))
    for k in range(STEPS):
        a = GAINS["a"] / (k + 1 + GAINS["A"]) ** GAINS["alpha"]
        c = GAINS["c"] / (k + 1) ** GAINS["gamma"]
        move = c * (2.0 * generator.integers(2, size=x.shape) - 1)
        x -= a * (measure(x + move) - measure(x - move))[:, None] / (2 * move)
    return x


def with_jspsa(measure: Batched) -> np.ndarray:
    return jspsa.replicate(
        measure,
        np.ones(DIMENSION),
        method=jspsa.methods.spsa(**GAINS),
        steps=STEPS,
        replications=REPLICATIONS,
        batched=True,
        progress=False,
    ).x


def table(loss: Batched, name: str) -> Table:
    timings = race(
        {
            "NumPy loop by hand": lambda: by_hand(with_own_noise(loss)),
            "jspsa": lambda: with_jspsa(with_own_noise(loss)),
            "jspsa, noise from seeds": lambda: with_jspsa(with_seeded_noise(loss)),
        }
    )
    rows = [
        {
            "version": version,
            "seconds": timing.seconds,
            "times the loop's": timing.seconds / timings["NumPy loop by hand"].seconds,
            "first call, s more": timing.compile_seconds,
            "final loss": float(loss(timing.output).mean()),
        }
        for version, timing in timings.items()
    ]
    return Table(rows, title=f"{name}, p = {DIMENSION}, {REPLICATIONS} runs of {STEPS} iterations")


if __name__ == "__main__":
    print(table(bowl, "Bowl"), table(true_loss, "Fourth-order loss"), sep="\n\n")
