import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspsa
from jspsa import estimators, perturbations

ESTIMATORS = {
    "spsa": estimators.spsa(),
    "spsa, asymmetric": estimators.spsa(perturbation="asymmetric_bernoulli"),
    "spsa, 3 directions": estimators.spsa(directions=3),
    "rdsa, uniform": estimators.rdsa(perturbation=perturbations.uniform(2.0)),
    "rdsa, asymmetric": estimators.rdsa(perturbation="asymmetric_bernoulli"),
    "rdsa, gaussian": estimators.rdsa(perturbation="gaussian"),
    "rdsa, custom": estimators.rdsa(
        perturbation=perturbations.custom(jax.random.laplace, second_moment=2)
    ),
    "fdsa": estimators.fdsa(),
    "fdsa, 2 repeats": estimators.fdsa(repeats=2),
    "fdsa, one-sided": estimators.fdsa(one_sided=True),
}


def quadratic(params):
    w, b = params["w"], params["b"]
    return jnp.sum(jnp.array([[1.0, 2.0], [3.0, 0.5]]) * w**2) + w[0, 1] * b - 2 * b + w[1, 0]


def noisy(x, key):
    return jnp.sum(x**2) + jax.random.normal(key)


def estimates(gradient, params, count):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.jit(jax.vmap(lambda key: gradient(params, key=key)))(keys)


@pytest.mark.parametrize("estimator", ESTIMATORS.values(), ids=ESTIMATORS)
def test_mean_on_a_noisy_quadratic_is_jax_grad(estimator, x64):
    params = {"w": jnp.array([[1.0, -0.5], [0.3, 2.0]]), "b": jnp.array(0.7)}
    gradient = jspsa.grad(
        lambda params, key: quadratic(params) + 1e-4 * jax.random.normal(key),
        estimator=estimator,
        c=1e-4,  # Small enough for the one-sided bias to hide in the noise.
        scales={"w": jnp.array([[1.0, 2.0], [0.5, 1.0]]), "b": 3.0},
    )
    found = estimates(gradient, params, 40_000)
    for name, exact in jax.grad(quadratic)(params).items():
        error = found[name].std(axis=0) / 200
        assert np.all(np.abs(found[name].mean(axis=0) - exact) < 4.5 * error)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_bias_falls_at_the_right_order(name, x64):
    def loss(x):
        return jnp.sum(jnp.exp(x)) + x[0] ** 2 * x[1]

    x = jnp.array([0.3, -0.2])

    @jax.jit
    def mean_at(c):
        return estimates(jspsa.grad(loss, estimator=ESTIMATORS[name], c=c), x, 500).mean(axis=0)

    # The same directions at a tiny c carry the same sampling error, which so cancels.
    bias = [np.linalg.norm(mean_at(c) - mean_at(1e-7)) for c in (0.04, 0.02)]
    assert np.log2(bias[0] / bias[1]) == pytest.approx(1 if "one-sided" in name else 2, abs=0.05)


def test_averaging_directions_divides_the_variance():
    one, four = (
        estimates(jspsa.grad(noisy, estimator=estimators.spsa(directions=n)), jnp.ones(3), 10_000)
        for n in (1, 4)
    )
    # Each variance has a relative standard error of sqrt(2 / 10,000).
    assert one.var() / four.var() == pytest.approx(4, rel=4 * 0.02)


def test_common_random_numbers_cancel_additive_noise():
    x = jnp.array([1.0, -2.0])
    shared = jspsa.grad(noisy, estimator="fdsa", c=0.1, crn=True)
    np.testing.assert_allclose(jax.jit(shared)(x, key=0), 2 * x, rtol=1e-4)


def test_large_parameters_take_the_sequential_path_to_the_same_estimate(monkeypatch):
    gradient = jspsa.grad(noisy, estimator=estimators.spsa(directions=3), c=0.5)
    together = jax.jit(lambda: gradient(jnp.arange(5.0), key=0))()
    monkeypatch.setattr("jspsa.estimators.gradient.AT_ONCE", 0)
    monkeypatch.setattr("jspsa.estimators.measuring.AT_ONCE", 0)
    np.testing.assert_allclose(jax.jit(lambda: gradient(jnp.arange(5.0), key=0))(), together, 1e-5)


def test_argnums_aux_and_keywords_follow_jax():
    def loss(x, label, y, key, *, weight):
        return weight * jnp.sum(x * y**2) + 0 * jax.random.normal(key), {label: x + 1}

    x, y = jnp.array([1.0, 2.0]), jnp.array([3.0, -1.0])
    options = {"argnums": (0, 2), "has_aux": True}
    exact = jax.value_and_grad(loss, **options)(x, "seen", y, jax.random.key(0), weight=2.0)
    ours = jspsa.value_and_grad(loss, **options, estimator="fdsa", c=0.5)
    found = jax.jit(lambda: ours(x, "seen", y, key=0, weight=2.0))()
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), found, exact)
    _, aux = jax.jit(lambda: jspsa.grad(loss, has_aux=True)(x, "seen", y, key=0, weight=2.0))()
    np.testing.assert_array_equal(aux["seen"], x + 1)


def test_a_numpy_objective_works_eagerly_and_its_noise_is_never_frozen():
    noise = np.random.default_rng(0)
    drawn = np.random.default_rng(0).normal(size=2)
    gradient = jspsa.grad(lambda x: float(x) + noise.normal(), estimator="fdsa", c=0.5)
    assert gradient(1.0, key=0) == pytest.approx(1 + drawn[0] - drawn[1], rel=1e-5)
    with pytest.raises(TypeError, match="would be frozen"):
        jax.jit(jspsa.grad(lambda x: x + noise.normal()))(1.0, key=0)


def test_descends_under_scan_and_takes_every_kind_of_key():
    gradient = jspsa.grad(lambda x: jnp.sum(x**2))
    keys = jax.random.split(jax.random.key(0), 200)
    x, _ = jax.lax.scan(lambda x, key: (x - 0.1 * gradient(x, key=key), None), jnp.ones(3), keys)
    assert jnp.abs(x).max() < 1e-3
    kinds = (7, jax.random.key(7), jax.random.PRNGKey(7), jnp.int32(7))
    first, *others = jax.jit(lambda: [gradient(jnp.arange(40.0), key=key) for key in kinds])()
    assert all(np.array_equal(first, other) for other in others)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.float32])
def test_a_probe_too_small_for_the_dtype_is_widened(dtype):
    gradient = jax.jit(jspsa.grad(lambda x: 4 * x.astype(jnp.float32), c=1e-9))
    for start in (1024.0, -1.0, 0.37):
        found = gradient(jnp.array(start, dtype), key=0)
        assert found.dtype == dtype
        # Half precision divides by the rounded distance; float32 rounds a probe by up to a quarter.
        assert float(found) == pytest.approx(4, rel=0.25 if dtype == jnp.float32 else 0.01)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: estimators.spsa(perturbation="uniform"), "inverse moments.*RDSA"),
        (lambda: estimators.spsa(perturbation=perturbations.gaussian()), "inverse moments.*RDSA"),
        (lambda: estimators.rdsa(directions=0), "directions"),
        (lambda: jspsa.grad(noisy, estimator="spas"), "Did you mean 'spsa'"),
        (lambda: jspsa.grad(noisy, c=-1), "`c`.*positive"),
        (lambda: jspsa.grad(jnp.sum, crn=True), "parameter named `key`"),
        (lambda: jspsa.grad(lambda x: x)(jnp.ones(2), key=0), r"scalar.*shape \(2,\)"),
        (lambda: jspsa.grad(lambda x: (x[0], 1))(jnp.ones(2), key=0), "has_aux=True"),
        (lambda: jspsa.grad(jnp.sum, has_aux=True)(jnp.ones(2), key=0), r"\(loss, aux\)"),
        (lambda: jspsa.grad(jnp.sum, 1)(jnp.ones(2), key=0), "argnums"),
        (lambda: jspsa.grad(jnp.sum)(jnp.arange(2), key=0), "no floats"),
        (lambda: jspsa.grad(jnp.sum, scales=[1, 2, 3])(jnp.ones(2), key=0), "scales.*shape"),
        (lambda: jspsa.grad(jnp.sum)(jnp.ones(2), key=0.5), "`key` must be"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
