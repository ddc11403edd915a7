"""The cost of one optax step on a network of 4M parameters: time, and compiled peak memory."""

import time
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import optax
from workload import race

import jspsa
from jspsa.analysis import Table

WIDTHS = (1024, 1024, 1024, 1024, 1024, 10)
BATCH, LARGE_BATCH = 128, 8192
# The automatic rate measures the centre in each of its first 16 steps, and then in one of 8.
WARM_UP, STEPS_TIMED_TOGETHER = 16, 8


def loss(params: Any, batch: jax.Array) -> jax.Array:
    for weights, bias in params:
        batch = jnp.tanh(batch @ weights + bias)
    return jnp.mean(batch**2)


def stepper(tx: optax.GradientTransformation, backpropagates: bool) -> Callable[..., Any]:
    def step(params: Any, state: Any, batch: jax.Array) -> tuple[Any, Any]:
        if backpropagates:
            updates, state = tx.update(jax.grad(loss)(params, batch), state, params)
        else:
            updates, state = tx.update(None, state, params, value_fn=loss, batch=batch)
        return optax.apply_updates(params, updates), state

    return step


def peak_megabytes(step: Callable[..., Any], *arguments: Any) -> float:
    sizes = step.lower(*arguments).compile().memory_analysis()
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return (held + sizes.temp_size_in_bytes) / 1e6


def looped(step: Callable[..., Any], *carry: Any, batch: jax.Array) -> Callable[[], Any]:
    held = [jax.tree.map(jnp.copy, carry)]

    def run(steps: int = STEPS_TIMED_TOGETHER) -> Any:
        for _ in range(steps):
            held[0] = jax.block_until_ready(step(*held[0], batch))

    run(WARM_UP)
    return run


def table() -> Table:
    key = jax.random.key(0)
    params = [(jax.random.normal(key, (m, n)) / m**0.5, jnp.zeros(n)) for m, n in pairwise(WIDTHS)]
    batch = jax.random.normal(key, (BATCH, WIDTHS[0]))
    large = jax.ShapeDtypeStruct((LARGE_BATCH, WIDTHS[0]), batch.dtype)
    optimizers = {
        "jspsa.transforms.spsa": (jspsa.transforms.spsa(1e-5, 1e-3), False),
        "the same, not donated": (jspsa.transforms.spsa(1e-5, 1e-3), False),
        "with the automatic rate": (jspsa.transforms.spsa(), False),
        "jax.grad, SGD": (optax.sgd(1e-3), True),
        "jax.grad, Adam": (optax.adam(1e-4), True),
    }
    forward = jax.jit(loss)

    def forward_passes() -> None:
        for _ in range(STEPS_TIMED_TOGETHER):
            forward(params, batch).block_until_ready()

    runs = {"forward": forward_passes}
    rows = [
        {
            "step": "forward",
            f"MB, batch {BATCH}": peak_megabytes(forward, params, batch),
            f"MB, batch {LARGE_BATCH}": peak_megabytes(forward, params, large),
        }
    ]
    for name, (tx, backpropagates) in optimizers.items():
        donated = () if "not donated" in name else (0, 1)
        step, state = jax.jit(stepper(tx, backpropagates), donate_argnums=donated), tx.init(params)
        runs[name] = looped(step, params, state, batch=batch)
        rows.append(
            {
                "step": name,
                f"MB, batch {BATCH}": peak_megabytes(step, params, state, batch),
                f"MB, batch {LARGE_BATCH}": peak_megabytes(step, params, state, large),
            }
        )
    timings = race(runs, rounds=15)
    for row in rows:
        row["forward passes"] = timings[row["step"]].seconds / timings["forward"].seconds
    count = sum(leaf.size for leaf in jax.tree.leaves(params))
    milliseconds = 1e3 * timings["forward"].seconds / STEPS_TIMED_TOGETHER
    return Table(
        rows, title=f"One step, {count:,} parameters (forward pass: {milliseconds:.1f} ms)"
    )


def compile_table() -> Table:
    params = [(jnp.eye(256), jnp.zeros(256))] * 100
    optimizers = {
        "jax.grad, SGD": (optax.sgd(1e-3), True),
        "jspsa.transforms.spsa": (jspsa.transforms.spsa(1e-5), False),
        "with the automatic rate": (jspsa.transforms.spsa(), False),
    }
    rows = []
    for name, (tx, backpropagates) in optimizers.items():
        state, started = jax.eval_shape(tx.init, params), time.perf_counter()
        jax.jit(stepper(tx, backpropagates)).lower(params, state, jnp.ones((8, 256))).compile()
        rows.append({"step": name, "seconds": time.perf_counter() - started})
    return Table(rows, title="Tracing and compiling a step for 200 leaves")


if __name__ == "__main__":
    print(table(), compile_table(), sep="\n\n")
