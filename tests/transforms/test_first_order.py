import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jspsa
from jspsa import transforms

PARAMS = {"w": np.float32([1.0, -2.0]), "b": np.float32(0.5)}

NOISE = np.random.default_rng(0)


def loss(params):
    return jnp.sum(params["w"] ** 2) + (params["b"] - 1) ** 2


def exact_gradient():
    """Finite differences are exact on a quadratic, so the chain must act as on ``jax.grad``."""
    return transforms.estimate_gradient(c=0.5, estimator="fdsa")


def train(tx, steps, params=PARAMS, gradient=lambda _: None, state=None, **extra):
    def step(carry, _):
        params, state = carry
        updates, state = tx.update(gradient(params), state, params, **extra)
        return (optax.apply_updates(params, updates), state), None

    @jax.jit
    def run(params, state):
        first = tx.init(params) if state is None else state
        return jax.lax.scan(step, (params, first), length=steps)[0]

    return run(params, state)


def assert_close(found, expected, **tolerance):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, **tolerance), found, expected)


LINKS = {
    "adam, clipping, decay": optax.chain(
        optax.clip_by_global_norm(1.0), optax.adamw(0.1, weight_decay=0.1)
    ),
    "MultiSteps": optax.MultiSteps(optax.sgd(0.1), 3).gradient_transformation(),
    "apply_if_finite": optax.apply_if_finite(optax.sgd(0.1), 3),
    "partition": optax.partition({"a": optax.adam(0.1), "b": optax.sgd(0.1)}, {"w": "a", "b": "b"}),
}


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
def test_later_links_act_as_on_the_true_gradient(link):
    found, _ = train(optax.chain(exact_gradient(), link), 9, value_fn=loss)
    assert_close(found, train(link, 9, gradient=jax.grad(loss))[0], atol=1e-5)


def test_apply_if_finite_drops_a_nan_step():
    tx = optax.chain(transforms.estimate_gradient(), optax.apply_if_finite(optax.sgd(0.1), 5))
    params, state = train(tx, 2, value_fn=lambda params: loss(params) * jnp.nan)
    assert_close(params, PARAMS)
    assert state[1].notfinite_count == 2


@pytest.mark.parametrize("factory", [transforms.spsa, transforms.rdsa])
def test_whole_optimizers_converge_with_schedules_and_a_bound_objective(factory):
    rate, c = jspsa.gains.step_size(0.2, A=10), optax.linear_schedule(0.1, 0.01, 500)
    params, state = train(factory(rate, c, momentum=0.5, value_fn=loss), 500)
    assert loss(params) < 1e-5
    assert 0 < transforms.last_value(state) < 1e-3


def test_momentum_is_the_heavy_ball_and_the_value_is_the_probes_mean():
    tx = transforms.spsa(lambda k: 0.3 / (k + 1), 0.5, momentum=0.6)
    found, state = train(tx, 5, 1.0, value_fn=lambda x: x**2)
    previous = x = 1.0
    for k in range(5):
        previous, x = x, x - 0.3 / (k + 1) * 2 * x + 0.6 * (x - previous)
    assert found == pytest.approx(x, rel=1e-4)
    assert transforms.last_value(state) == pytest.approx(previous**2 + 0.5**2, rel=1e-4)


@pytest.mark.parametrize("factory", [transforms.spsa, transforms.rdsa])
def test_inject_hyperparams(factory):
    tx = optax.inject_hyperparams(factory)(learning_rate=0.1, c=0.1, momentum=0.5, key=3)
    plain = train(factory(0.1, 0.1, momentum=0.5, key=3), 5, value_fn=loss)[0]
    assert_close(train(tx, 5, value_fn=loss)[0], plain, atol=1e-5)
    state = tx.init(PARAMS)
    state.hyperparams["learning_rate"] = jnp.float32(0)
    assert_close(train(tx, 5, state=state, value_fn=loss)[0], PARAMS)


def test_extra_keywords_reach_the_objective_and_unknown_ones_are_passed_over():
    def fit(params, key, *, batch):
        return jnp.sum((params - batch) ** 2) + 10 * jax.random.normal(key)

    tx = transforms.spsa(0.1, 0.5, crn=True)
    params, _ = train(tx, 200, jnp.zeros(2), value_fn=fit, batch=jnp.array([1.0, 2.0]), value=3)
    assert_close(params, np.array([1, 2]), atol=1e-3)


def test_a_keyword_replaces_the_default_of_a_partial():
    def fit(x, batch, weight):
        return weight * jnp.sum((x - batch) ** 2)

    tx, x = exact_gradient(), jnp.zeros(1)
    bound = functools.partial(fit, batch=0.0, weight=2.0)
    assert tx.update(None, tx.init(x), x, value_fn=bound, batch=3.0, other=1)[0] == -12


def test_complex_leaves_are_trained_and_grad_keeps_jaxs_convention():
    def distance(params):
        return jnp.sum(jnp.abs(params["z"] - (1 - 2j)) ** 2) + params["r"] ** 2

    start = {"z": jnp.zeros(2, jnp.complex64), "r": jnp.float32(1)}
    tx = transforms.spsa(0.05, momentum=0.5, scales={"z": jnp.array([1.0, 1.2]), "r": 1.0})
    found, _ = train(tx, 300, start, value_fn=distance)
    assert_close(found, {"z": np.full(2, 1 - 2j), "r": 0}, atol=1e-3)
    gradient = jax.jit(jspsa.grad(distance, estimator="fdsa", c=0.5))(start, key=0)
    assert_close(gradient, jax.jit(jax.grad(distance))(start), rtol=1e-5)


@pytest.mark.parametrize(
    "factory", [transforms.spsa, functools.partial(transforms.newton, 0.1, estimator="spsa3")]
)
def test_auxiliary_data_comes_from_the_probes_at_no_cost(factory):
    seen = []

    def with_metrics(x):
        jax.debug.callback(seen.append, x)
        return x**2, {"square": x**2, "count": jnp.int32(7)}

    first = {"square": 0.0, "count": 0}
    options = {"learning_rate": 0.1} if factory is transforms.spsa else {}
    tx = factory(c=0.5, has_aux=True, initial_aux=first, **options)
    assert transforms.last_aux(tx.init(3.0)) == first
    _, state = train(tx, 1, 3.0, value_fn=with_metrics)
    aux = transforms.last_aux(state)
    jax.effects_barrier()
    assert len(seen) == (2 if options else 3) and aux["count"] == 7
    assert aux["square"] == pytest.approx(np.mean(np.square(seen)))


def test_frozen_integer_and_none_leaves_are_neither_probed_nor_moved():
    params = PARAMS | {"count": np.int32(2**30 + 1), "nothing": None}

    def guarded(params):
        return jnp.where(
            (params["b"] == 0.5) & (params["count"] == 2**30 + 1), loss(params), jnp.nan
        )

    flags = {"w": True, "b": False, "count": True, "nothing": None}
    for mask in (flags, lambda _: flags):
        found, _ = train(
            transforms.spsa(0.1, momentum=0.5, mask=mask), 100, params, value_fn=guarded
        )
        assert_close(found, params | {"w": np.zeros(2)}, atol=1e-3, rtol=0)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64, jnp.bfloat16, jnp.float16])
def test_dtypes_are_kept_and_a_flat_loss_moves_nothing(dtype, x64):
    start = jnp.array([1.3, -0.07], dtype)

    def bowl(x, weight):
        assert x.dtype == dtype
        return weight * jnp.sum(x.astype(float) ** 2)

    tx = transforms.spsa(0.1, 0.05, momentum=0.5)
    assert (
        jax.eval_shape(lambda: tx.update(None, tx.init(start), start, value_fn=bowl, weight=1))[
            0
        ].dtype
        == dtype
    )
    ends = jax.vmap(lambda weight: train(tx, 100, start, value_fn=bowl, weight=weight)[0])(
        jnp.arange(2)
    )
    assert np.array_equal(ends[0], start) and np.abs(ends[1].astype(float)).max() < 0.01


def test_the_state_is_small_unless_momentum_is_on():
    def largest(tx):
        return max(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(tx.init, jnp.ones(1000))))

    assert largest(transforms.spsa(0.1)) == 2 and largest(transforms.spsa()) == 16
    assert largest(transforms.spsa(0.1, momentum=0.9)) == 1000


def test_each_vmapped_lane_gets_its_own_key():
    tx, keys = transforms.spsa(0.05), jax.random.split(jax.random.key(0), 4)

    def by_reseeding(key):
        return train(tx, 10, state=transforms.reseed(tx.init(PARAMS), key), value_fn=loss)[0]

    def by_construction(key):
        return train(transforms.spsa(0.05, key=key), 10, value_fn=loss)[0]

    for run in (by_reseeding, by_construction):
        assert len(np.unique(jax.vmap(run)(keys)["b"])) == 4


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: train(transforms.spsa(0.1), 1), "value_fn=loss.*TrainState"),
        (
            lambda: (tx := transforms.spsa(0.1)).update(None, tx.init(PARAMS), value_fn=loss),
            "pass them",
        ),
        (
            lambda: train(
                optax.masked(exact_gradient(), {"w": True, "b": False}),
                1,
                gradient=lambda p: p,
                value_fn=loss,
            ),
            "first in the chain",
        ),
        (lambda: train(transforms.spsa(0.1, mask=False), 1, value_fn=loss), "nothing to perturb"),
        (lambda: train(transforms.spsa(0.1, mask={"v": True}), 1, value_fn=loss), "`mask` must"),
        (lambda: train(transforms.spsa(0.1), 1, value_fn=lambda p: p["w"]), "scalar"),
        (lambda: train(transforms.spsa(0.1, crn=True), 1, value_fn=loss), "named `key`"),
        (
            lambda: train(
                optax.inject_hyperparams(transforms.spsa)(0.1, directions=2), 1, value_fn=loss
            ),
            "static_args",
        ),
        (
            lambda: train(transforms.spsa(0.1), 1, value_fn=lambda p: loss(p) + NOISE.normal()),
            "frozen",
        ),
        (lambda: transforms.spsa(-0.1), "learning_rate"),
        (lambda: transforms.spsa(0.1, decay=0.5), "for the automatic rate"),
        (lambda: transforms.spsa(0.1, None), "with no learning rate"),
        (lambda: transforms.spsa(initial_aux=0.0), "has_aux=True"),
        (lambda: train(transforms.spsa(), 1, value_fn=lambda p: (loss(p), 1)), "has_aux=True"),
        (lambda: train(transforms.spsa(has_aux=True), 1, value_fn=loss), r"\(loss, aux\)"),
        (
            lambda: train(
                transforms.spsa(has_aux=True, initial_aux=0.0), 1, value_fn=lambda p: (loss(p), p)
            ),
            "give `initial_aux` that too",
        ),
        (lambda: transforms.last_rate(transforms.spsa(0.1).init(PARAMS)), "automatic"),
        (lambda: transforms.last_aux(transforms.spsa(0.1).init(PARAMS)), "has_aux=True"),
        (lambda: transforms.spsa(0.1, 0), "`c`"),
        (lambda: transforms.spsa(0.1, perturbation="uniform"), "RDSA"),
        (lambda: transforms.last_value(optax.sgd(0.1).init(PARAMS)), "no jspsa transform"),
    ],
)
def test_bad_input_says_what_to_do(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
