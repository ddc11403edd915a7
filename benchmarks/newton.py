"""The default Newton methods beside plain JAX, and how their time grows with the dimension.

Pass ``ratio``, ``growth`` or ``accuracy`` for one table. BLAS gets one thread, which speeds up the
plain loop and so makes the comparison fair.
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl
from workload import DIMENSION, loss, race, true_loss

import jspsa
from jspsa.analysis import Table

NAMES = ("newton_spsa", "newton_spsa3", "newton_rdsa")
REPLICATIONS, BUDGET = 500, 10_000
# Every iteration of the plain loop costs the same, so a tenth of them is enough to time it.
PLAIN_STEPS = BUDGET // 4 // 10
GROWTH_STEPS = 4000


def plain_jax() -> Callable[[], Any]:
    """2SPSA as one would first write it: ``jit(vmap(scan))`` with ``eigh`` in every iteration."""

    def step(carry: tuple[jax.Array, ...], n: jax.Array) -> tuple[Any, None]:
        x, mean, key = carry
        key, sign_key, *keys = jax.random.split(key, 6)
        first, second = jax.random.rademacher(sign_key, (2, DIMENSION), x.dtype)
        c = 3.8 / n**0.101
        offsets = (first, -first, first + second, second - first)
        y = [loss(x + c * offset, key) for offset, key in zip(offsets, keys, strict=True)]
        sample = (y[2] - y[0] - y[3] + y[1]) / (2 * c**2) * jnp.outer(first, second)
        mean += ((sample + sample.T) / 2 - mean) / (n + 1)
        values, vectors = jnp.linalg.eigh(mean)
        gradient = (y[0] - y[1]) / (2 * c * first)
        newton = vectors @ (gradient @ vectors / jnp.sqrt(values**2 + 1e-6 / n))
        return (x - newton / n**0.6, mean, key), None

    def one(key: jax.Array) -> jax.Array:
        start = (jnp.ones(DIMENSION), 500 * jnp.eye(DIMENSION), key)
        return jax.lax.scan(step, start, jnp.arange(1.0, PLAIN_STEPS + 1))[0][0]

    compiled = jax.jit(jax.vmap(one))
    keys = jax.random.split(jax.random.key(0), REPLICATIONS)
    return lambda: compiled(keys)


def ratio() -> Table:
    def default(name: str) -> Callable[[], Any]:
        options = {"budget": BUDGET, "replications": REPLICATIONS, "progress": False}
        return lambda: jspsa.replicate(loss, jnp.ones(DIMENSION), method=name, **options)

    timings = race({"plain": plain_jax()} | {name: default(name) for name in NAMES})
    plain = 1e9 * timings.pop("plain").seconds / (REPLICATIONS * PLAIN_STEPS)
    rows: list[dict[str, Any]] = [{"version": "plain jit(vmap(scan))", "ns an iteration": plain}]
    for name, timing in timings.items():
        each = 1e9 * timing.seconds / timing.output.nit.sum()
        rows.append(
            {
                "version": name,
                "ns an iteration": each,
                "times as fast": plain / each,
                "seconds": timing.seconds,
                "compile, s": timing.compile_seconds,
                "final loss": float(true_loss(np.asarray(timing.output.x)).mean()),
            }
        )
    return Table(rows, title=f"Fourth-order loss, p = {DIMENSION}, {REPLICATIONS} replications")


def growth() -> Table:
    rows = []
    for size in (10, 100, 1000):
        problem = jspsa.problems.fourth_order(size, noise=0.1)

        def run(problem: Any = problem) -> Any:
            return jspsa.minimize(problem, problem.x0, method="newton_spsa3", steps=GROWTH_STEPS)

        timing = race({"run": run}, rounds=1 if size > 100 else 5)["run"]
        rows.append(
            {
                "p": size,
                "µs an iteration": 1e6 * timing.seconds / GROWTH_STEPS,
                "normalized loss": problem.score(timing.output).mean,
            }
        )
    return Table(rows, title=f"newton_spsa3, one run of {GROWTH_STEPS} iterations")


def accuracy() -> Table:
    problem = jspsa.problems.ellipsoid(noise=0.01)

    def scaled(x: jax.Array, factor: jax.Array, key: jax.Array) -> jax.Array:
        return factor * problem(x, key)

    rows = []
    for name in NAMES:
        row: dict[str, Any] = {"method": name}
        for factor in (1e-4, 1.0, 1e4):
            options = {"budget": BUDGET, "replications": 100, "args": (jnp.float32(factor),)}
            study = jspsa.replicate(scaled, problem.x0, method=name, progress=False, **options)
            row[f"loss times {factor:g}"] = problem.score(study, "loss").median
        rows.append(row)
    return Table(rows, title="Median final loss: a rotated quadratic of condition 1e4, noise 0.01")


if __name__ == "__main__":
    jnp.linalg.cholesky(jnp.eye(2))  # This loads SciPy's BLAS, so that the limit covers it.
    threadpoolctl.threadpool_limits(1, "blas")
    for table in (ratio, growth, accuracy):
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(table(), end="\n\n", flush=True)
