"""Large models, populations, sharding and half precision."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jspsa
from jspsa import estimators, transforms

WIDTH = 256
BATCH = jax.random.normal(jax.random.key(0), (4, WIDTH))
LAWS = {
    "signs": estimators.spsa(),
    "two directions": estimators.spsa(directions=2),
    "gaussian": estimators.rdsa(perturbation="gaussian"),
    "uniform": estimators.rdsa(),
}


def network(stacked, depth=4):
    layers = jax.random.normal(jax.random.key(1), (depth, WIDTH, WIDTH)) / WIDTH**0.5
    return {"layers": layers if stacked else list(layers), "bias": jnp.ones(WIDTH)}


def loss(params):
    def through(x, weights):
        return jnp.tanh(x @ weights + params["bias"]), None

    x = BATCH
    if isinstance(params["layers"], list):
        for weights in params["layers"]:
            x, _ = through(x, weights)
    else:
        x, _ = jax.lax.scan(through, x, params["layers"])
    return jnp.mean(x**3)


def trained(tx, params, steps):
    def step(_, carry):
        updates, state = tx.update(None, carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    return jax.jit(lambda p: jax.lax.fori_loop(0, steps, step, (p, tx.init(p)))[0])(params)


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("law", LAWS)
def test_a_large_model_gets_the_estimate_of_whole_perturbed_copies(law, stacked):
    estimate, params = jspsa.grad(loss, estimator=LAWS[law]), network(stacked)
    plain, compiled = estimate(params, key=3), jax.jit(lambda p: estimate(p, key=3))(params)
    for mine, theirs in zip(*map(jax.tree.leaves, (compiled, plain)), strict=True):
        np.testing.assert_allclose(mine, theirs, atol=2e-3 * float(abs(theirs).max()))


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("law", ["rademacher", "gaussian"])
def test_a_step_holds_no_copy_of_the_model(law, stacked):
    tx, params = transforms.rdsa(1e-3, perturbation=law, value_fn=loss), network(stacked, 24)

    def step(params, state):
        return optax.apply_updates(params, tx.update(None, state, params)[0])

    program = jax.jit(step, donate_argnums=0).lower(params, tx.init(params)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 0.4 * 24 * WIDTH**2 * 4


@pytest.mark.parametrize("batch_size", [1, 3, 16, 100])
def test_the_size_of_a_batch_changes_only_the_rounding(batch_size):
    def estimate(**options):
        of = jspsa.grad(lambda x: jnp.sin(x).sum(), estimator=many, c=0.5, **options)
        return jax.jit(lambda: of(jnp.arange(5.0), key=0))()

    many = estimators.spsa(directions=8)
    np.testing.assert_allclose(estimate(batch_size=batch_size), estimate(), atol=1e-5)


@pytest.mark.parametrize("size", [10, 2**17])
@pytest.mark.parametrize("mapping", [None, "expand_dims"])
def test_probes_reach_a_callback_in_batches_if_it_can_take_them(size, mapping):
    shapes = []

    def on_host(x):
        shapes.append(x.shape)
        return np.sum(x, axis=-1)

    def measured(x):
        return jax.pure_callback(on_host, jnp.float32(0), x, vmap_method=mapping)

    estimate = jspsa.grad(measured, estimator=estimators.spsa(directions=4))
    assert jax.jit(lambda x: estimate(x, key=0))(jnp.zeros(size)).any()
    assert set(shapes) == {(8, size) if mapping else (size,)}


def test_a_bad_batch_or_sharding_is_refused():
    with pytest.raises(ValueError, match="batch_size"):
        transforms.spsa(batch_size=0)
    with pytest.raises(TypeError, match="NamedSharding"):
        transforms.spsa(sharding="probes")


SHARDED = """
import jax, jax.numpy as jnp, numpy as np, jspsa
from jax.sharding import AxisType

def loss(w):
    return jnp.mean(jnp.sin(w))

def update(w, **options):
    tx = jspsa.transforms.spsa(1.0, c=0.5, directions=2, value_fn=loss, **options)
    return jax.jit(lambda w: tx.update(None, tx.init(w), w)[0])

w = jax.random.normal(jax.random.key(0), (512, 256))
plain = np.asarray(update(w)(w))
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((4,), ("x",), (kind,))
    sharding = jax.NamedSharding(mesh, jax.P("x"))
    with jax.set_mesh(mesh):
        spread, whole = (jax.device_put(w, to) for to in (sharding, jax.P()))
        by_weights, by_probes = update(w)(spread), update(w, sharding=sharding)
        assert by_weights.sharding.is_equivalent_to(sharding, 2)
        assert "all-gather" not in update(w).lower(spread).compile().as_text()
        assert "all-gather" in by_probes.lower(whole).compile().as_text()
        for found in (by_weights, by_probes(whole)):
            np.testing.assert_allclose(found, plain, atol=0.01 * abs(plain).max())
"""


def test_weights_or_probes_are_shared_among_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run([sys.executable, "-c", SHARDED], env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()[-2000:]


def test_compensated_bfloat16_trains_like_float32_and_plain_bfloat16_warns():
    start = jax.random.normal(jax.random.key(0), (512,)).astype(jnp.bfloat16)
    target = start + 0.05 * jax.random.normal(jax.random.key(1), start.shape)

    def distance(w):
        return jnp.mean((w.astype(jnp.float32) - target) ** 2)

    def left(params, **options):
        tx = transforms.spsa(0.01, c=0.05, value_fn=distance, **options)
        return float(distance(trained(tx, params, 20_000)) / distance(params))

    # The loss falls by the factor exp(-4 rate steps / p), which is 0.21.
    assert left(start, compensate=True) == pytest.approx(left(jnp.float32(start)), abs=0.03)
    assert left(start, compensate=False) > 0.8
    with pytest.warns(RuntimeWarning, match="compensate=True"):
        transforms.spsa().init(start)


def test_the_automatic_rate_nears_the_best_one_with_many_directions():
    def distance(w):
        return jnp.mean((w - 1.2) ** 2)

    start, steps, directions = jnp.ones(1000), 100, 64
    end = trained(transforms.spsa(directions=directions, value_fn=distance), start, steps)
    # At the best rate, a step on a sphere leaves p / (p + n) of the loss.
    assert jnp.log(distance(start) / distance(end)) > 0.7 * steps * np.log1p(directions / 1000)


def test_many_directions_reach_a_minimum_far_beyond_the_size_of_the_start():
    tx = transforms.spsa(directions=32, value_fn=lambda w: jnp.mean((w - 100) ** 2))
    np.testing.assert_allclose(trained(tx, jnp.full(50, 0.01), 200), 100, rtol=1e-3)


@pytest.mark.parametrize("rate", [None, 0.1])
def test_optax_finds_the_parameters_in_a_state_and_no_value(rate):
    params, tx = {"w": jnp.ones(3)}, transforms.spsa(rate, momentum=0.5)
    state = optax.tree_map_params(tx, lambda leaf: leaf + 7, tx.init(params))
    np.testing.assert_array_equal(optax.tree.get(state, "trace")["w"], 7)
    assert optax.tree.get(state, "value") is None
