import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jspsa
from jspsa import problems


@pytest.mark.parametrize("name", problems.FACTORIES)
def test_no_nearby_or_distant_point_beats_the_optimum(name):
    problem = problems.FACTORIES[name](5)
    spread = np.geomspace(1e-4, 3, 500)[:, None] * np.random.default_rng(0).normal(size=(500, 5))
    assert problem.score(problem.optimum + spread, "loss").values.min() > problem.minimum
    assert problem.score(problem.start).mean == 1


def test_losses_match_their_published_definitions(x64):
    x = np.random.default_rng(1).normal(size=40)
    for size in (10, 40):
        matrix, point = np.triu(np.ones((size, size))) / size, x[:size]
        z = matrix @ point
        assert problems.quadratic(size).loss(point) == pytest.approx(point @ z + point.sum())
        fourth = z @ z + 0.1 * np.sum(z**3) + 0.01 * np.sum(z**4)
        assert problems.fourth_order(size).loss(point) == pytest.approx(fourth)
    assert problems.fourth_order().loss(np.ones(10)) == pytest.approx(4.178, abs=5e-4)
    assert problems.rosenbrock(40).loss(x) == pytest.approx(optimize.rosen(x))
    assert problems.rastrigin(40).loss(x) == pytest.approx(
        400 + sum(x**2 - 10 * np.cos(2 * np.pi * x))
    )
    hessian = jax.jit(jax.hessian(problems.ellipsoid().loss))(np.ones(10))
    np.testing.assert_allclose(np.linalg.eigvalsh(hessian), np.geomspace(1, 1e4, 10))


@pytest.mark.parametrize(
    ("model", "deviation"), [("additive", 0.1), ("multiplicative", 0.8), ("state", 0.3)]
)
def test_noise_has_the_stated_size(model, deviation):
    problem = problems.sphere(2, noise=0.1, noise_model=model)
    keys = jax.random.split(jax.random.key(0), 20_000)
    values = jax.jit(jax.vmap(problem, (None, 0)))(np.float32([2, 2]), keys)
    assert abs(values.mean() - 8) < 4 * deviation / 20_000**0.5
    assert values.std() == pytest.approx(deviation, rel=4 / 40_000**0.5)


def test_scores_use_each_replications_start_and_count_failures():
    problem = problems.sphere(2)
    starts = np.float32([[1, 0], [0, 2], [3e19, 0]])  # The last loss overflows float32.
    method = jspsa.methods.fdsa(a=0.25, A=0, c=0.1)
    study = jspsa.replicate(problem, starts, stacked_x0=True, method=method, steps=1)
    score = problem.score(study, "nmse")
    np.testing.assert_allclose(score.values, [0.25, 0.25, 1], rtol=1e-5)
    assert score.failures == 1
    assert score.standard_error == pytest.approx(stats.sem(score.values))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: problems.sphere(0), "dimension"),
        (lambda: problems.sphere(noise=-1), "noise"),
        (lambda: problems.sphere(noise_model="pink"), "noise_model"),
        (lambda: problems.sphere(3).score(np.ones(4)), "3 parameters"),
        (lambda: problems.sphere(3).score(np.ones(3), x0=np.zeros(3)), "start is the optimum"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call()
