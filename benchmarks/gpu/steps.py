"""One step of each optax transform on a small network, compiled for an H100."""

import itertools

import h100
import jax
import jax.numpy as jnp
import optax

import jspsa

WIDTHS = (4, 8, 1)


def network():
    keys = jax.random.split(jax.random.key(0), len(WIDTHS))
    shapes = itertools.pairwise(WIDTHS)
    params = [jax.random.normal(key, shape) / 3 for key, shape in zip(keys, shapes, strict=False)]
    return params, jax.random.normal(keys[-1], (64, WIDTHS[0]))


def loss(params, batch):
    return jnp.mean((jnp.tanh(batch @ params[0]) @ params[1] - batch[:, :1]) ** 2)


def step_of(tx):
    def step(params, state, batch):
        updates, state = tx.update(None, state, params, value_fn=loss, batch=batch)
        return optax.apply_updates(params, updates), state

    return step


def transforms():
    """Each with the most waits in a step. One chooses whether to measure the curvature."""
    return {
        "spsa, rate given": (jspsa.transforms.spsa(0.01), 0),
        "spsa": (jspsa.transforms.spsa(), 1),
        "newton, gains given": (jspsa.transforms.newton(0.01, c=0.1), 1),
    }


def rows():
    params, batch = network()

    def row(name, program, most_waits):
        each = h100.count(program)
        found = {"launches": each.launches, "waits": each.waits, "holds": each.waits <= most_waits}
        return {"call": "a step", "method": name, "MB": h100.peak_bytes(program) / 1e6} | found

    def by_gradient(params, batch):
        return jax.tree.map(lambda x, g: x - 0.01 * g, params, jax.grad(loss)(params, batch))

    yield row("jax.grad with SGD", h100.compile_for(by_gradient, params, batch), 0)
    for name, (tx, most_waits) in transforms().items():
        yield row(name, h100.compile_for(step_of(tx), params, tx.init(params), batch), most_waits)
