"""The shared workload in other libraries and in C. Each function returns a call to time."""

import ctypes
import itertools
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from workload import DIMENSION, GAINS, MATRIX, NOISE, loss, true_loss

import jspsa
from jspsa._core.extras import require

STEP_SIZE = jspsa.gains.step_size(GAINS["a"], A=GAINS["A"], alpha=GAINS["alpha"])
PROBE_SIZE = jspsa.gains.probe_size(GAINS["c"], gamma=GAINS["gamma"])
_noise = np.random.default_rng(0)


def numpy_loss(x: np.ndarray) -> float:
    return true_loss(x) + NOISE * _noise.standard_normal()


def _loop(one: Callable[[], Any], replications: int) -> Callable[[], np.ndarray]:
    return lambda: np.array([one() for _ in range(replications)])


def c_loop(replications: int, steps: int) -> Callable[[], np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-fPIC"]
        source, code = Path(__file__).with_name("limit.c"), f"{folder}/limit"
        # Linking apart keeps -ffast-math from changing this process's floating-point mode.
        subprocess.run(["cc", *flags, "-c", source, "-o", f"{code}.o"], check=True)
        subprocess.run(["cc", "-shared", "-fopenmp", f"{code}.o", "-o", code, "-lm"], check=True)
        library = ctypes.CDLL(code)
    a, c = (np.float32(gain(np.arange(steps))) for gain in (STEP_SIZE, PROBE_SIZE))
    seeds = np.random.default_rng(0).integers(1, 2**32, (replications, 4), np.uint32)

    def run() -> np.ndarray:
        answers = np.empty((replications, DIMENSION), np.float32)
        arrays = (a.ctypes, c.ctypes, MATRIX.ctypes)
        library.spsa(
            replications, steps, *arrays, ctypes.c_float(NOISE), seeds.ctypes, answers.ctypes
        )
        return answers

    return run


def noisyopt(replications: int, steps: int) -> Callable[[], np.ndarray]:
    minimize = require("noisyopt", "bench").minimizeSPSA
    gains = {
        name: value for name, value in GAINS.items() if name != "A"
    }  # It fixes A = steps / 100.

    def one() -> np.ndarray:
        return minimize(numpy_loss, np.ones(DIMENSION), niter=steps, paired=False, **gains).x

    return _loop(one, replications)


def qiskit(
    replications: int, steps: int, fun: Callable[..., float] = numpy_loss
) -> Callable[[], np.ndarray]:
    optimizer = require("qiskit_algorithms.optimizers", "bench").SPSA(
        maxiter=steps,
        learning_rate=lambda: map(STEP_SIZE, itertools.count()),
        perturbation=lambda: map(PROBE_SIZE, itertools.count()),
    )
    return _loop(lambda: optimizer.minimize(fun, np.ones(DIMENSION)).x, replications)


def pennylane(replications: int, steps: int) -> Callable[[], np.ndarray]:
    library = require("pennylane", "bench")

    def one() -> np.ndarray:
        optimizer = library.SPSAOptimizer(maxiter=steps, **GAINS)
        x = library.numpy.ones(DIMENSION, requires_grad=True)
        for _ in range(steps):
            x = optimizer.step(lambda point: numpy_loss(np.asarray(point)), x)
        return np.asarray(x)

    return _loop(one, replications)


def open_es(replications: int, steps: int) -> Callable[[], jax.Array]:
    """evosax's Open ES with one antithetic pair a generation, jitted and vmapped."""
    strategy = require("evosax.algorithms", "bench").Open_ES(
        population_size=2,
        solution=jnp.zeros(DIMENSION),
        optimizer=optax.sgd(STEP_SIZE),
        std_schedule=PROBE_SIZE,
        fitness_shaping_fn=lambda population, fitness, state, params: fitness,
    )
    settings = strategy.default_params

    def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
        ask_key, tell_key, noise_key = jax.random.split(key, 3)
        population, state = strategy.ask(ask_key, state, settings)
        fitness = jax.vmap(loss)(population, jax.random.split(noise_key))
        return strategy.tell(tell_key, population, fitness, state, settings)[0], None

    def one(key: jax.Array) -> jax.Array:
        first, rest = jax.random.split(key)
        state = strategy.init(first, jnp.ones(DIMENSION), settings)
        return jax.lax.scan(generation, state, jax.random.split(rest, steps))[0].mean

    compiled = jax.jit(jax.vmap(one))
    keys = jax.random.split(jax.random.key(0), replications)
    return lambda: compiled(keys)


def jspsa_on_host(
    replications: int, steps: int, fun: Callable[..., float] = numpy_loss
) -> Callable[[], np.ndarray]:
    options = {"steps": steps, "replications": replications, "jit": False, "progress": False}
    method = jspsa.methods.spsa(**GAINS)
    return lambda: jspsa.replicate(fun, np.ones(DIMENSION), method=method, **options).x
