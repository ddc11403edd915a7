"""jspsa against the plain JAX baseline on workloads of other shapes."""

import jax
import jax.numpy as jnp
import numpy as np
from workload import GAINS, NOISE, beside_plain_jax, loss

from jspsa.analysis import Table

_random = np.random.default_rng(0)
WIDE = _random.standard_normal((512, 256), np.float32) / 23
INPUTS = _random.standard_normal((32, 8), np.float32)
TARGETS = np.sin(INPUTS.sum(axis=1))


def sphere(x: jax.Array, key: jax.Array) -> jax.Array:
    return jnp.mean(x**2) + NOISE * jax.random.normal(key)


def network(params: dict[str, jax.Array], key: jax.Array) -> jax.Array:
    hidden = jnp.tanh(INPUTS @ params["first"] + params["bias"])
    return jnp.mean((hidden @ params["second"] - TARGETS) ** 2) + NOISE * jax.random.normal(key)


def product(x: jax.Array, key: jax.Array) -> jax.Array:
    return jnp.mean((WIDE @ x) ** 2) + NOISE * jax.random.normal(key)


def simulation(x: jax.Array, key: jax.Array) -> jax.Array:
    def serve(wait: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        gap, service = jax.random.exponential(key, (2,))
        wait = jnp.maximum(wait + service * jax.nn.sigmoid(-x[0]) - gap, 0)
        return wait, wait

    return jax.lax.scan(serve, jnp.float32(0), jax.random.split(key, 50))[1].mean() + x @ x / 10


def mean_loss(fun, answers) -> float:
    keys = jax.random.split(jax.random.key(1), 50_000 // len(jax.tree.leaves(answers)[0]))
    return float(jax.lax.map(lambda key: jax.vmap(fun, (0, None))(answers, key), keys).mean())


def table() -> Table:
    weights = {"first": jnp.full((8, 8), 0.1), "bias": jnp.zeros(8), "second": jnp.full(8, 0.1)}
    gentle = GAINS | {"a": 0.1, "c": 0.1}
    workloads = {
        "one replication": (loss, jnp.ones(10), 1, 50_000, GAINS),
        "8 replications": (loss, jnp.ones(10), 8, 20_000, GAINS),
        "p = 100": (sphere, jnp.ones(100), 256, 1000, GAINS),
        "p = 1000": (sphere, jnp.ones(1000), 128, 500, GAINS),
        "p = 100,000, one replication": (sphere, jnp.ones(100_000), 1, 500, GAINS),
        "pytree (a small network)": (network, weights, 128, 500, gentle),
        "512 x 256 matrix product": (product, jnp.ones(256), 128, 300, GAINS),
        "simulation in lax.scan": (simulation, jnp.ones(2), 128, 200, GAINS),
    }
    rows = [
        {"workload": name} | beside_plain_jax(workload, mean_loss)
        for name, workload in workloads.items()
    ]
    return Table(rows, title="Other workloads")


if __name__ == "__main__":
    print(table())
