"""SparseSVC on a recording of motor cortex, beside other classifiers and solvers.

python benchmarks/svm.py FILE [decoding] [solvers] [spsa] [tuning]

FILE is an .npz with the arrays firing_rates (bins x units), velocity (bins x 2), labels (the
reach direction) and sequence (the trial).
"""

import argparse
import time

import cvxpy
import jax.numpy as jnp
import numpy as np
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.svm import LinearSVC

import jspsa
from jspsa.applications import ProximalSVC, SparseSVC, svm_objective, tune_svm

MOVING_SPEED = 5


def moving(data):
    return np.linalg.norm(data["velocity"], axis=1) > MOVING_SPEED


def liblinear(beta):
    """Its loss has no factor 1/2, and it penalises the intercept by its absolute value."""
    return LinearSVC(penalty="l1", C=1 / (2 * beta), max_iter=10_000, random_state=0)


def units_used(pipeline):
    return np.count_nonzero(pipeline[-1].coef_.any(axis=0))


def decoding(data):
    models = [
        ProximalSVC(nu=0.01),
        SparseSVC(p=2, beta=50),
        SparseSVC(p=1, beta=30),
        liblinear(30),
        SparseSVC(p=1, beta=60),
        liblinear(60),
        SparseSVC(p=0.5, beta=10),
        SparseSVC(p=0.2, beta=5),
        SparseSVC(p=0.2, beta=15),
        SparseSVC(p=1, beta="balancing"),
    ]
    for task, labels in (("moving or not", moving(data)), ("eight directions", data["labels"])):
        print(f"{task}: 5 folds by trial; accuracy, mean (most) units, seconds a fit")
        for model in models:
            folds = cross_validate(
                make_pipeline(StandardScaler(), model),
                data["firing_rates"],
                labels,
                groups=data["sequence"],
                cv=GroupKFold(5),
                return_estimator=True,
                error_score="raise",
            )
            units = [units_used(fit) for fit in folds["estimator"]]
            print(
                f"  {folds['test_score'].mean():.3f} {np.mean(units):4.0f} ({max(units):3d}) "
                f"{np.median(folds['fit_time']):6.3f}  {' '.join(repr(model).split())}"
            )


def solvers(data):
    features, signs = scale(data["firing_rates"]), np.where(moving(data), 1, -1)
    SparseSVC().fit(features, signs)
    for p, beta in ((1, 30), (2, 50)):
        start = time.perf_counter()
        history = SparseSVC(p=p, beta=beta).fit(features, signs).objective_history_[0]
        ours = time.perf_counter() - start
        w, gamma = cvxpy.Variable(features.shape[1]), cvxpy.Variable()
        loss = cvxpy.sum_squares(cvxpy.pos(1 - cvxpy.multiply(signs, features @ w - gamma))) / 2
        penalty = (cvxpy.norm1(w) if p == 1 else cvxpy.sum_squares(w)) + gamma**2 / 2
        start = time.perf_counter()
        exact = cvxpy.Problem(cvxpy.Minimize(loss + beta * penalty)).solve("CLARABEL")
        theirs = time.perf_counter() - start
        print(
            f"p = {p}: {history[-1] / exact - 1:+.1e} from Clarabel's objective in {len(history)} "
            f"iterations, largest change {np.diff(history).max():.1e}; {ours:.3f} s against "
            f"{theirs:.2f} s ({theirs / ours:.0f}x)"
        )


def spsa(data):
    features, labels = scale(data["firing_rates"]), moving(data)
    for p, beta in ((1, 30), (2, 50)):
        exact = SparseSVC(p=p, beta=beta).fit(features, labels).objective_history_[0][-1]

        def objective(u, features, labels, p=p, beta=beta):
            return svm_objective(u, features, labels, p=p, beta=beta)

        start = jnp.zeros(features.shape[1] + 1)
        print(f"p = {p}: the start is {objective(start, features, labels) / exact - 1:.0%} above")
        for budget in (2000, 20_000, 200_000):
            began = time.perf_counter()
            found = jspsa.minimize(
                jspsa.smooth(objective, 1e-5), start, args=(features, labels), budget=budget
            )
            print(
                f"  {budget}: {objective(found.x, features, labels) / exact - 1:.3%} above, "
                f"{time.perf_counter() - began:.1f} s"
            )


def tuning(data):
    print("Nested folds by trial: held-out accuracy, mean units")
    rates, labels, trials = data["firing_rates"], moving(data), data["sequence"]
    model = make_pipeline(StandardScaler(), SparseSVC(p=1, beta=1, tol=1e-5))
    grid = {"sparsesvc__beta": [0.1, 1, 10, 100], "sparsesvc__alpha": [0.25, 0.5, 1, 2]}
    search = GridSearchCV(model, grid, cv=GroupKFold(5))
    ways = {
        "untuned": lambda X, y, groups: clone(model).fit(X, y),
        "SPSA, 80 fits": lambda X, y, groups: tune_svm(model, X, y, groups=groups),
        "grid, 80 fits": lambda X, y, groups: search.fit(X, y, groups=groups).best_estimator_,
    }
    for name, fit in ways.items():
        rows = []
        for train, test in GroupKFold(5).split(rates, labels, trials):
            tuned = fit(rates[train], labels[train], trials[train])
            score = tuned.score(rates[test], labels[test])
            rows.append((score, units_used(tuned), tuned[-1].beta, tuned[-1].alpha))
        scores, units, betas, alphas = np.transpose(rows)
        print(
            f"  {name}: {scores.mean():.3f} +- {scores.std(ddof=1) / 5**0.5:.3f}, "
            f"{units.mean():.0f}; beta {betas.round(1)}, alpha {alphas.round(2)}"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (decoding, solvers, spsa, tuning)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("parts", nargs="*", default=list(parts))
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](dict(np.load(arguments.file)))
