"""The problem that the speed benchmarks share, the plain JAX baseline, and a stopwatch."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jspsa

DIMENSION, REPLICATIONS, STEPS = 10, 512, 5000
NOISE = 0.1
GAINS = {"a": 0.5, "A": 50.0, "alpha": 0.602, "c": 1.0, "gamma": 0.101}
MATRIX = np.triu(np.ones((DIMENSION, DIMENSION), np.float32)) / DIMENSION


def true_loss(x: Any) -> Any:
    """The fourth-order loss, for NumPy or JAX."""
    z = x @ MATRIX.T
    return (z**2 + 0.1 * z**3 + 0.01 * z**4).sum(axis=-1)


def loss(x: jax.Array, key: jax.Array) -> jax.Array:
    z = MATRIX @ x
    return jnp.sum(z**2 + 0.1 * z**3 + 0.01 * z**4) + NOISE * jax.random.normal(key)


class Timing(NamedTuple):
    seconds: float
    compile_seconds: float
    output: Any


def race(runs: dict[str, Callable[[], Any]], rounds: int = 5) -> dict[str, Timing]:
    """The median of ``rounds`` warm calls each. What a first call takes on top is compilation.

    The runs take turns, so that a machine whose speed drifts slows them all alike.
    """
    times: dict[str, list[float]] = {name: [] for name in runs}
    outputs = {}
    for _ in range(1 + rounds):
        for name, run in runs.items():
            started = time.perf_counter()
            outputs[name] = jax.block_until_ready(run())
            times[name].append(time.perf_counter() - started)
    warm = {name: float(np.median(times[name][1:])) for name in runs}
    return {
        name: Timing(warm[name], max(times[name][0] - warm[name], 0), outputs[name])
        for name in runs
    }


def plain_study(
    fun: Callable[..., jax.Array], x0: Any, steps: int, gains: dict[str, float]
) -> Callable[[jax.Array], Any]:
    """SPSA as one would first write it: ``vmap(scan)`` with ``split`` and ``rademacher``."""
    start, unravel = ravel_pytree(x0)

    def step(carry: tuple[jax.Array, jax.Array], k: jax.Array) -> tuple[Any, None]:
        x, key = carry
        key, sign_key, up_key, down_key = jax.random.split(key, 4)
        signs = jax.random.rademacher(sign_key, x.shape, x.dtype)
        a = gains["a"] / (k + 1 + gains["A"]) ** gains["alpha"]
        c = gains["c"] / (k + 1) ** gains["gamma"]
        change = fun(unravel(x + c * signs), up_key) - fun(unravel(x - c * signs), down_key)
        return (x - a * change / (2 * c * signs), key), None

    def one(key: jax.Array) -> Any:
        (x, _), _ = jax.lax.scan(step, (start, key), jnp.arange(steps, dtype=start.dtype))
        return unravel(x)

    return jax.vmap(one)


def plain_jax(
    fun: Callable[..., jax.Array], x0: Any, replications: int, steps: int, gains: dict[str, float]
) -> Callable[[], Any]:
    compiled = jax.jit(plain_study(fun, x0, steps, gains))
    keys = jax.random.split(jax.random.key(0), replications)
    return lambda: compiled(keys)


def with_jspsa(
    fun: Callable[..., jax.Array], x0: Any, replications: int, steps: int, gains: dict[str, Any]
) -> Callable[[], Any]:
    method = jspsa.methods.spsa(**gains)
    return lambda: (
        jspsa.replicate(
            fun, x0, method=method, steps=steps, replications=replications, progress=False
        ).x
    )


def beside_plain_jax(
    workload: tuple[Any, ...], score: Callable[..., float], rounds: int = 5
) -> dict[str, float]:
    """The columns of a race between the two, with the ``score`` of each one's answers."""
    runs = {"plain": plain_jax(*workload), "ours": with_jspsa(*workload)}
    plain, ours = race(runs, rounds).values()
    return {
        "plain JAX, s": plain.seconds,
        "jspsa, s": ours.seconds,
        "speed-up": plain.seconds / ours.seconds,
        "plain compile, s": plain.compile_seconds,
        "jspsa compile, s": ours.compile_seconds,
        "plain loss": score(workload[0], plain.output),
        "jspsa loss": score(workload[0], ours.output),
    }
