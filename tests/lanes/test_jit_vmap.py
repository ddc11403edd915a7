"""``jit_vmap`` against ``jax.jit(jax.vmap(...))``, with the options that it ships."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

import jspsa

ROWS = np.arange(12)
# Each maps two arrays of 3 x 4, a shared one of 4 x 3 and a key to an array of 3 x 4.
STEPS = {
    "noise": lambda a, b, m, key: a + b * random.uniform(key, a.shape, a.dtype),
    "normal": lambda a, b, m, key: a / 2 + random.normal(random.split(key)[1], a.shape, a.dtype),
    "dropout": lambda a, b, m, key: jnp.where(random.bernoulli(key, 0.5, (4,)), a, b),
    "layer": lambda a, b, m, key: jnp.tanh(a @ m) @ b,
    "softmax": lambda a, b, m, key: jax.nn.softmax(a, axis=0) * b.mean(1, keepdims=True),
    "batch": lambda a, b, m, key: a * m[random.randint(key, (), 0, 4), :, None],
    "shift": lambda a, b, m, key: jnp.roll(a, 1, 1) - jnp.pad(b, ((1, 0), (0, 0)))[:3],
    "shuffle": lambda a, b, m, key: a / 2 + a.ravel()[ROWS ^ 3].reshape(3, 4) * b[1, 2],
    "order": lambda a, b, m, key: jnp.sort(a, 0) + lax.cummax(b, 1),
    "scatter": lambda a, b, m, key: a.at[jnp.array([2, 0]), 1:3].mul(b[:2, :2]),
    "recurrence": lambda a, b, m, key: lax.scan(lambda c, r: (c / 2 + r, c), b[0], a)[1],
    "branch": lambda a, b, m, key: lax.cond(m[0, 0] > 0, jnp.minimum, jnp.add, a, b),
    "own branch": lambda a, b, m, key: lax.cond(random.bernoulli(key), jnp.maximum, jnp.add, a, b),
    "own loop": lambda a, b, m, key: lax.fori_loop(
        0, random.randint(key, (), 0, 3), lambda _, c: jnp.cos(c) + b / 2, a
    ),
    "norm": lambda a, b, m, key: a / (1 + jnp.linalg.norm(b)) + b.var(0),
    "logs": lambda a, b, m, key: jnp.log1p(a**2) - jnp.exp(-abs(b)) + jnp.log2(1 + b**2),
    "masks": lambda a, b, m, key: a + ((m.T > 0) @ (m > 0) @ (m.T * a > 9)) + (b[:0] @ m).sum(),
    "complex": lambda a, b, m, key: (jnp.exp(1j * a) * b).reshape(4, 3).T.imag,
}


def random_program(pick):
    """A loop round a few operations, each on earlier values."""
    steps = [(pick.choice(list(STEPS)), *pick.integers(count + 1, size=2)) for count in range(5)]

    def turn(shared, x, key):
        values = [x]
        for number, (name, left, right) in enumerate(steps):
            own_key = random.fold_in(key, number)
            values.append(STEPS[name](values[left], values[right], shared, own_key))
        return jnp.sin(sum(values) / len(values)), values[-1].sum()

    def program(x, key, shared):
        return lax.scan(lambda x, key: turn(shared, x, key), x, random.split(key, 2))

    return program


def assert_same(ours, expected, tolerance=1e-5):
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, tolerance, tolerance, strict=True),
        ours,
        expected,
    )


@pytest.mark.parametrize("seed", range(24))
def test_random_programs_equal_jax(seed):
    pick = np.random.default_rng(seed)
    width, is_wide = (1, 3, 8, 16, 100, 256)[seed % 6], seed % 12 >= 6
    with jax.enable_x64(is_wide):
        program, keys = random_program(pick), random.split(random.key(seed), width)
        x, shared = (jnp.asarray(pick.normal(size=shape)) for shape in [(width, 3, 4), (4, 3)])
        ours = jspsa.jit_vmap(program, (0, 0, None), optimize=seed < 18)(x, keys, shared)
        expected = jax.jit(jax.vmap(program, (0, 0, None)))(x, keys, shared)
    assert_same(ours, expected, 1e-10 if is_wide else 2e-4)


def mixed(tree, y, *, z=1.0):
    return {"sum": tree["a"] + tree["b"].sum() * y, "z": z, "none": None}


@pytest.mark.parametrize(
    "in_axes", [0, -1, ({"a": 0, "b": None}, 1), [{"a": None, "b": 1}, None], (None, 0)]
)
def test_in_axes_and_keywords_mean_what_they_do_in_jax(in_axes):
    a, b, y = np.random.default_rng(0).normal(size=(3, 4, 4)).astype(np.float32)
    given, keywords = ({"a": a, "b": b}, y), {"z": jnp.arange(4)}
    expected = jax.vmap(mixed, in_axes)(*given, **keywords)
    assert_same(jspsa.jit_vmap(mixed, in_axes)(*given, **keywords), expected)


@pytest.mark.parametrize(
    ("in_axes", "given"),
    [(0, (np.ones(2), np.ones(3))), ((0, 0, 0), (np.ones(2),) * 2), (None, (1.0, 2.0))],
)
def test_a_mistake_gets_jaxs_own_error(in_axes, given):
    with pytest.raises(ValueError, match="vmap"):
        jspsa.jit_vmap(jnp.add, in_axes)(*given)


def test_it_works_inside_other_transformations():
    def total(x):
        return jspsa.jit_vmap(jnp.sin)(x).sum()

    x = jnp.arange(16.0).reshape(2, 8)
    assert_same(jax.jit(jax.vmap(jax.grad(total)))(x), jnp.cos(x))


def test_side_effects_happen_once_for_each_lane():
    seen = []

    def twice(x):
        for _ in range(2):
            jax.debug.callback(lambda x: seen.append(float(x)), x)
        return x

    jspsa.jit_vmap(twice)(jnp.arange(8.0)).block_until_ready()
    jax.effects_barrier()
    assert sorted(seen) == sorted(2 * list(range(8)))


def test_few_lanes_of_long_arrays_equal_jax():
    def noisy(x, key):
        return lax.fori_loop(0, 2, lambda _, x: x / 2 + random.normal(key, x.shape), x)

    given = jnp.ones((2, 10_000)), random.split(random.key(0), 2)
    assert_same(jspsa.jit_vmap(noisy)(*given), jax.jit(jax.vmap(noisy))(*given))


@pytest.mark.parametrize("over", ["keys", "states"])
def test_a_loop_round_a_kernel_equals_jax(over):
    problem = jspsa.problems.fourth_order(3, noise=0.1)
    kernel = jspsa.kernel(problem, problem.x0, method=jspsa.methods.spsa(a=0.5, c=0.5), steps=20)

    def run(given):
        state = kernel.init(problem.x0, given) if over == "keys" else given
        return kernel.answer(lax.fori_loop(0, 20, lambda _, state: kernel.step(state), state))

    batch = random.split(random.key(0), 16)
    batch = batch if over == "keys" else jax.vmap(kernel.init, (None, 0))(problem.x0, batch)
    assert_same(jspsa.jit_vmap(run)(batch), jax.jit(jax.vmap(run))(batch))


def halved(x):
    return lax.fori_loop(0, 3, lambda _, x: x / 2, x)


def test_an_untested_jaxlib_gets_plain_jax_and_is_told(monkeypatch, compiled_text):
    assert "xla_cpu_small_call" in compiled_text(halved, np.ones(8))
    monkeypatch.setattr("jaxlib.version.__version_info__", (1, 0, 0))
    with pytest.warns(RuntimeWarning, match="not tested with jaxlib"):
        assert not compiled_text(halved, np.ones(8))
        assert_same(jspsa.jit_vmap(halved)(jnp.ones(8)), jnp.ones(8) / 8)


def test_a_failed_rewrite_falls_back_and_warns_once(monkeypatch):
    monkeypatch.setattr("jspsa.lanes.mapping.map_last_axis", None)
    mapped = jspsa.jit_vmap(halved)
    with pytest.warns(RuntimeWarning, match="CPU tuning failed"):
        assert_same(mapped(jnp.ones(8)), jnp.ones(8) / 8)
    assert_same(mapped(jnp.ones(8)), jnp.ones(8) / 8)


@pytest.mark.parametrize(
    "inner", [lax.optimization_barrier, jax.grad(jax.checkpoint(jnp.sin))], ids=["own", "remat"]
)
def test_a_function_with_barriers_of_its_own_is_not_rewritten(inner, compiled_text):
    assert not compiled_text(lambda x: halved(inner(x)), np.ones(8))
