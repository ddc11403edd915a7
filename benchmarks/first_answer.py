"""The time to a first answer: whole fresh processes, with imports and no compilation cache."""

import functools
import itertools
import os
import statistics
import subprocess
import sys

from workload import race

from jspsa.analysis import Table

PROBLEM = """
import jax, jax.numpy as jnp

def loss(x, key):
    return jnp.sum((x - 3) ** 2) + jax.random.normal(key)
"""
BY_HAND = """
def step(carry, k):
    x, key = carry
    key, sign_key, up_key, down_key = jax.random.split(key, 4)
    signs = jax.random.rademacher(sign_key, x.shape, x.dtype)
    a, c = 0.2 / (k + 51) ** 0.602, 1 / (k + 1) ** 0.101
    change = loss(x + c * signs, up_key) - loss(x - c * signs, down_key)
    return (x - a * change / (2 * c * signs), key), None

def run(key):
    return jax.lax.scan(step, (jnp.zeros(10), key), jnp.arange(2500.0))[0][0]
"""
NUMPY_LOSS = """
import numpy as np
noise = np.random.default_rng(0)

def simulate(x):
    return np.sum((x - 3) ** 2) + noise.normal()
"""
#: Each script leaves its answers in ``x``: first the one written by hand, then jspsa's.
SCRIPTS = {
    "minimize, default method": (
        BY_HAND + "x = jax.jit(run)(jax.random.key(0))",
        "import jspsa; x = jspsa.minimize(loss, jnp.zeros(10), budget=5000).x",
    ),
    "minimize, default method, a NumPy loss": (
        BY_HAND + "x = jax.jit(run)(jax.random.key(0))",
        NUMPY_LOSS + "import jspsa; x = jspsa.minimize(simulate, np.zeros(10), budget=5000).x",
    ),
    "replicate, calibrated spsa, 500 replications": (
        BY_HAND + "x = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 500))",
        "import jspsa; x = jspsa.replicate("
        "loss, jnp.zeros(10), method='spsa', budget=5000, replications=500).x",
    ),
}
REPORT = "\nimport numpy; print(((numpy.asarray(x) - 3) ** 2).sum(-1).mean())"
REPEATED = """
import time
for _ in range(6):
    started = time.perf_counter()
    {call}
    print(time.perf_counter() - started)
"""


def output_of(script: str, **variables: str) -> str:
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"} | variables
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    command = [sys.executable, "-c", PROBLEM + script]
    return subprocess.check_output(command, env=environment, text=True)


def true_loss_after(script: str) -> float:
    return float(output_of(script + REPORT))


def table() -> Table:
    rows = []
    for name, scripts in SCRIPTS.items():
        runs = {script: functools.partial(true_loss_after, script) for script in scripts}
        by_hand, ours = race(runs, rounds=5).values()
        rows.append(
            {
                "call": name,
                "by hand, s": by_hand.seconds,
                "jspsa, s": ours.seconds,
                "times as long": ours.seconds / by_hand.seconds,
                "loss by hand": by_hand.output,
                "jspsa loss": ours.output,
            }
        )
    return Table(rows, title="A fresh process, p = 10, 5000 measurements")


def repeats_table() -> Table:
    """What the quick first answer costs the calls that follow it."""
    rows = []
    calls = {name: ours for name, (_, ours) in SCRIPTS.items() if "NumPy" not in name}
    levels = {"default": {}, "O2": {"JAX_OPTIMIZATION_LEVEL": "O2"}}
    for (name, call), (level, variables) in itertools.product(calls.items(), levels.items()):
        first, *later = map(float, output_of(REPEATED.format(call=call), **variables).split())
        times = {"first call, s": first, "later, s": statistics.median(later)}
        rows.append({"call": name, "level": level} | times)
    return Table(rows, title="Repeated calls in one process")


if __name__ == "__main__":
    print(table(), repeats_table(), sep="\n\n")
