import functools

import cvxpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import make_classification
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jspsa
from jspsa.applications import ProximalSVC, SparseSVC, svm_objective, tune_svm

# Small problems are padded to one shape, so the tests share one compiled solver.
X, Y = make_classification(
    200, 12, n_informative=3, n_clusters_per_class=1, flip_y=0.1, random_state=0
)
SIGNS = 2 * Y - 1


def exact_objective(features, signs, p, beta, alpha, one_sided=True):
    w, gamma = cvxpy.Variable(features.shape[1]), cvxpy.Variable()
    shortfall = 1 - cvxpy.multiply(signs, features @ w - gamma)
    squares = cvxpy.square(cvxpy.pos(shortfall) if one_sided else shortfall)
    penalty = cvxpy.sum(cvxpy.power(cvxpy.abs(w), p)) + gamma**2 / 2
    objective = np.where(signs > 0, 1, alpha) @ squares / 2 + beta * penalty
    return cvxpy.Problem(cvxpy.Minimize(objective)).solve(solver="CLARABEL")


def loss_and_penalty(model):
    loss = np.sum(np.maximum(0, 1 - SIGNS * model.decision_function(X)) ** 2) / 2
    return loss, np.sum(np.abs(model.coef_) ** model.p) + model.intercept_[0] ** 2 / 2


@pytest.mark.parametrize("model", [SparseSVC(), ProximalSVC()], ids=repr)
def test_scikit_learn_accepts_the_estimator(model):
    statuses = [result["status"] for result in check_estimator(model, on_skip=None)]
    assert statuses.count("passed") > 50


@pytest.mark.parametrize(
    ("p", "beta", "alpha", "one_sided", "scale"),
    [
        (1, 5, 1, True, 1),
        (1, 0.01, 0.2, True, 1),
        (1, 5, 1, True, np.logspace(-3, 3, 12)),
        (1, 1e4, 1, True, 1),
        (1.5, 5, 0.5, True, 1),
        (2, 5, 0.3, True, 1),
        (1, 5, 0.5, False, 1),
    ],
)
def test_the_objective_is_that_of_a_convex_solver(p, beta, alpha, one_sided, scale, x64):
    options = {"p": p, "beta": beta, "alpha": alpha, "one_sided": one_sided}
    model = SparseSVC(**options).fit(X * scale, Y)
    value = svm_objective(np.r_[model.coef_[0], -model.intercept_], X * scale, Y, **options)
    assert value == pytest.approx(exact_objective(X * scale, SIGNS, **options), rel=1e-5)
    assert value == pytest.approx(model.objective_history_[0][-1], rel=1e-12)


@given(st.floats(0.1, 2), st.floats(1e-3, 1e3), st.floats(0.05, 2), st.integers(8, 200))
def test_the_objective_never_rises(p, beta, alpha, count):
    model = SparseSVC(p=p, beta=beta, alpha=alpha).fit(X[:count], Y[:count])
    assert (np.diff(model.objective_history_[0]) <= 0).all()
    assert np.isfinite(model.coef_).all()


def test_a_smaller_exponent_keeps_fewer_features():
    kept = [np.count_nonzero(SparseSVC(p=p, beta=3).fit(X, Y).coef_) for p in (2, 1, 0.3)]
    assert 12 == kept[0] > kept[1] > kept[2] > 0


def test_the_proximal_svm_is_its_closed_form():
    rows = SIGNS[:, None] * np.c_[X, -np.ones(len(X))]
    expected = np.linalg.solve(np.eye(13) / 0.05 + rows.T @ rows, rows.sum(axis=0))
    model = ProximalSVC(nu=0.05).fit(X, Y)
    np.testing.assert_allclose(np.r_[model.coef_[0], -model.intercept_], expected, atol=1e-10)


@pytest.mark.parametrize("p", [1, 2])
def test_the_balancing_principle_reaches_its_fixed_point(p):
    model = SparseSVC(p=p, beta="balancing", mu=20).fit(X, Y)
    loss, penalty = loss_and_penalty(model)
    assert model.beta_[0] == pytest.approx(loss / (20 * penalty), rel=2e-3)


def test_the_balancing_principle_says_when_it_has_no_fixed_point():
    with pytest.raises(ValueError, match="no fixed point"):
        SparseSVC(beta="balancing", mu=0.1).fit(X, Y)
    with pytest.warns(ConvergenceWarning, match="separated"):
        model = SparseSVC(p=2, beta="balancing").fit(X + 10 * Y[:, None], Y)
    assert model.score(X + 10 * Y[:, None], Y) == 1


def test_morozovs_principle_meets_the_noise_level_or_gives_the_range():
    model = SparseSVC(beta="morozov", noise_level=80).fit(X, Y)
    assert loss_and_penalty(model)[0] == pytest.approx(80, rel=1e-3)
    with pytest.raises(ValueError, match="largest loss found is 100"):
        SparseSVC(beta="morozov", noise_level=101).fit(X, Y)
    with pytest.raises(ValueError, match="smallest loss found"):
        SparseSVC(beta="morozov", noise_level=1).fit(X, Y)


def test_each_of_several_named_classes_is_set_against_the_rest_along_a_path():
    names = np.array(["up", "down", "rest"])[X[:, :3].argmax(axis=1)]
    unfitted = SparseSVC(alpha=0.5)
    path = unfitted.path(X, names, [10, 2])
    assert not hasattr(unfitted, "classes_")
    for index, beta in enumerate([10, 2]):
        model = SparseSVC(beta=beta, alpha=0.5).fit(X, names)
        assert model.score(X, names) > 0.9
        for row, name in enumerate(model.classes_):
            alone = SparseSVC(beta=beta, alpha=0.5).fit(X, names == name)
            np.testing.assert_array_equal(model.coef_[row], alone.coef_[0])
            np.testing.assert_allclose(path.coef[index, row], alone.coef_[0], atol=1e-6)
            assert path.intercept[index, row] == pytest.approx(alone.intercept_[0], abs=1e-6)
            assert path.objective[index, row] == pytest.approx(alone.objective_history_[0][-1])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_constant_columns_do_no_harm(dtype):
    features = np.c_[X, np.zeros(len(X)), np.full((len(X), 2), 3.0)]
    model = SparseSVC(beta=5).fit(features.astype(dtype), Y)
    assert model.coef_.dtype == dtype
    assert model.coef_[0, 12] == 0
    exact = exact_objective(features, SIGNS, 1, 5, 1)
    assert model.objective_history_[0][-1] == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p": 0}, r"`p` must be finite and in \(0, 2\]"),
        ({"p": 3}, "`p`"),
        ({"beta": -1}, "`beta`"),
        ({"alpha": 0}, "`alpha`"),
        ({"beta": "balance"}, "Did you mean 'balancing'"),
        ({"beta": "morozov"}, "needs `noise_level`"),
        ({"mu": 2}, "`mu` acts only with"),
        ({"beta": "balancing", "noise_level": 2}, "`noise_level` acts only with"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        SparseSVC(**options).fit(X, Y)


def test_bad_data_is_named():
    with pytest.raises(ValueError, match="only one class, 'rest'"):
        SparseSVC().fit(X, ["rest"] * len(X))
    with pytest.raises(ValueError, match="overflowed"):
        SparseSVC().fit(X * 1e200, Y)
    with pytest.raises(ValueError, match="`betas`"):
        SparseSVC().path(X, Y, [1, 0])
    with pytest.raises(ValueError, match="then the threshold"):
        svm_objective(np.zeros(12), X, Y)
    with pytest.warns(ConvergenceWarning, match="still falling after 3 iterations"):
        SparseSVC(max_iter=3).fit(X, Y)


def test_few_units_of_the_recording_tell_moving_from_rest(shared_data):
    with np.load(shared_data / "neural" / "chewie_20131003_100ms.npz") as data:
        rates, velocity, trials = data["firing_rates"], data["velocity"], data["sequence"]
    folds = cross_validate(
        make_pipeline(StandardScaler(), SparseSVC(p=0.5, beta=10)),
        rates,
        np.linalg.norm(velocity, axis=1) > 5,
        groups=trials,
        cv=GroupKFold(5),
        return_estimator=True,
    )
    assert folds["test_score"].mean() >= 0.86
    assert max(np.count_nonzero(fit[-1].coef_) for fit in folds["estimator"]) <= 40


def test_spsa_comes_close_to_the_exact_solver():
    exact = SparseSVC(beta=5).fit(X, Y).objective_history_[0][-1]
    objective = functools.partial(svm_objective, beta=5)
    measure, method = jspsa.smooth(objective, 1e-4), jspsa.methods.spsa(a=0.01, c=0.01)
    found = jspsa.minimize(measure, np.zeros(13), args=(X, Y), method=method, budget=20_000)
    assert 1 - 1e-5 < objective(found.x, X, Y) / exact < 1.02


def test_tuning_mends_a_class_weight_that_spoils_the_score():
    model = make_pipeline(StandardScaler(), SparseSVC(beta=0.1, alpha=0.05))
    tuned = tune_svm(model, X, Y, groups=np.arange(len(Y)) // 4)
    before, after = (cross_validate(each, X, Y)["test_score"].mean() for each in (model, tuned))
    assert after > before + 0.1
    assert model[-1].alpha == 0.05 < tuned[-1].alpha
    assert tuned[-1].beta_ == tuned[-1].beta
    with pytest.raises(TypeError, match="must be a SparseSVC"):
        tune_svm(ProximalSVC(), X, Y)
