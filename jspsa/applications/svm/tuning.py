"""Tunes ``beta`` and ``alpha`` against cross-validated error, which has no gradient, by SPSA."""

import numbers
from typing import Any

import numpy as np
import optax
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.model_selection import StratifiedGroupKFold, check_cv, cross_val_score
from sklearn.pipeline import Pipeline

from jspsa._core.checks import check_count, check_positive
from jspsa._core.keys import KeyLike
from jspsa.applications.svm.classifiers import SparseSVC
from jspsa.drivers.minimize import minimize
from jspsa.methods.first_order import spsa
from jspsa.results.status import Status

# A unit of the search is a factor of 10 in beta but of 2 in alpha, to which a score is more keen.
_FACTORS = np.array([10.0, 2.0])
_REACH = 5.0
_FIRST_STEP = 0.4
_PROBE = 0.4


def tune_svm(
    model: Any,
    X: ArrayLike,
    y: ArrayLike,
    *,
    groups: ArrayLike | None = None,
    cv: Any = 5,
    scoring: Any = None,
    budget: int = 80,
    key: KeyLike = 0,
) -> Any:
    """A copy of ``model`` with the ``beta`` and ``alpha`` that SPSA found, fitted to all the data.

    A measurement is the held-out score on one random fold, and the two probes of a step share
    their fold. The search starts at the model's own values, and is local: start from a ``beta``
    that leaves some weights. Score the result on data that the search has not seen.

    Args:
        model: A :class:`SparseSVC` with a number for ``beta``, or a pipeline that ends in one.
        X: One sample a row.
        y: The labels.
        groups: Each sample's trial. With a number for ``cv``, a trial stays within one fold.
        cv: The number of folds, or a scikit-learn splitter.
        scoring: The score to raise, as in scikit-learn. By default accuracy.
        budget: The most fits to make in the search.
        key: An int or a JAX key.
    """
    classifier = model[-1] if isinstance(model, Pipeline) else model
    if not isinstance(classifier, SparseSVC):
        raise TypeError(f"`model` must be a SparseSVC or a pipeline that ends in one, not {model}.")
    check_positive("beta", classifier.beta)
    check_positive("alpha", classifier.alpha)
    steps = check_count("budget", budget, minimum=2) // 2
    if groups is not None and isinstance(cv, numbers.Integral):
        cv = StratifiedGroupKFold(cv)
    folds = list(check_cv(cv, y, classifier=True).split(X, y, groups))
    start = np.array([classifier.beta, classifier.alpha], float)

    def configured(position: np.ndarray) -> Any:
        copy = clone(model)
        beta, alpha = (start * _FACTORS**position).tolist()
        (copy[-1] if isinstance(copy, Pipeline) else copy).set_params(beta=beta, alpha=alpha)
        return copy

    def error(position: np.ndarray, seed: int) -> float:
        fold = [folds[seed % len(folds)]]
        scores = cross_val_score(
            configured(position), X, y, cv=fold, scoring=scoring, error_score="raise"
        )
        return -scores[0]

    # Adam's steps do not depend on the score's scale, and need no fits spent on calibration.
    optimizer = optax.adam(optax.linear_schedule(_FIRST_STEP, 0, steps), b1=0.5, b2=0.9)
    found = minimize(
        error,
        np.zeros(2),
        method=spsa(c=_PROBE, optimizer=optimizer, average=0.5),
        steps=steps,
        key=key,
        bounds=(-_REACH, _REACH),
        crn=True,
        final_measurements=0,
    )
    # On separable data every choice scores alike, and the first is as good as any.
    if not found.success and found.status is not Status.UNCHANGED:
        raise ValueError(f"The search for `beta` and `alpha` did not finish: {found.message}")
    return configured(np.asarray(found.x, float)).fit(X, y)
