"""The sparse and the proximal support vector machine, as scikit-learn classifiers."""

import warnings
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from jspsa._core.checks import check_choice, check_count, check_non_negative, check_positive
from jspsa.applications.svm.choice import balancing_beta, morozov_beta
from jspsa.applications.svm.objective import check_exponent
from jspsa.applications.svm.solver import Solution, solve

_FLOATS = (np.float64, np.float32)
_DEFAULT_MU = 10.0


class BetaPath(NamedTuple):
    """Fits over a range of ``beta``. Each array's leading axis follows ``betas``.

    Attributes:
        betas: The values, in the order given.
        coef: As ``SparseSVC.coef_``, for each value.
        intercept: As ``SparseSVC.intercept_``, for each value.
        objective: The minimised objective of each value and row of ``coef_``.
    """

    betas: np.ndarray
    coef: np.ndarray
    intercept: np.ndarray
    objective: np.ndarray


class _LinearClassifier(ClassifierMixin, BaseEstimator):
    coef_: np.ndarray
    intercept_: np.ndarray

    def _split_classes(self, X: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The checked features, and a row of booleans for each class to set against the rest."""
        features, labels = validate_data(self, X, y, dtype=_FLOATS)
        check_classification_targets(labels)
        classes, codes = np.unique(labels, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(
                f"`y` holds only one class, {classes.tolist()[0]!r}. Training needs at least two, "
                "such as a movement and rest."
            )
        self.classes_ = classes
        members = codes == np.arange(len(classes))[:, None]
        return features, members[1:] if len(classes) == 2 else members

    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """The force ``X @ w - gamma``: one value a sample for two classes, else one a class."""
        check_is_fitted(self, "coef_")
        force = validate_data(self, X, dtype=_FLOATS, reset=False) @ self.coef_.T + self.intercept_
        return force[:, 0] if len(self.classes_) == 2 else force

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The class that the force's sign picks, or among several the one of greatest force."""
        force = self.decision_function(X)
        return self.classes_[(force > 0).astype(int) if force.ndim == 1 else force.argmax(axis=1)]


class SparseSVC(_LinearClassifier):
    """A linear classifier that picks few features, by an lp penalty on a one-sided square loss.

    It minimises :func:`svm_objective` by reweighted least squares, after Humber, Ito and Bouton,
    "Nonsmooth formulation of the support vector machine for a neural decoding problem". With more
    than two classes, each is set against the rest. The penalty treats all features alike, so
    standardise them first.

    Args:
        p: The penalty's exponent, in (0, 2]. At 1 and below, weights become exactly zero. Below 1
            the problem is not convex, and the fit is a local minimum.
        beta: The penalty's weight, or a rule that chooses it for each class: ``"balancing"`` or
            ``"morozov"``.
        alpha: The weight of the rest (of ``classes_[0]`` where there are two) in the loss.
        one_sided: If False, margins above 1 cost as much as those below, as in the proximal SVM.
        mu: For ``"balancing"``: the ratio of the loss to ``beta`` times the penalty. Default 10.
        noise_level: For ``"morozov"``: the value that the loss, a sum over samples, should take.
        tol: Stop once an iteration lowers the objective by less than this share of it.
        max_iter: The most iterations, for each class.

    Attributes:
        classes_: The sorted labels.
        coef_: The weights ``w``: one row for two classes, else one a class.
        intercept_: ``-gamma``, for each row of ``coef_``.
        beta_: The ``beta`` used, for each row.
        objective_history_: For each row, the objective after every iteration. It never rises.
        n_iter_: The most iterations that a row took.

    Example:
        >>> X = [[-2.0, 0.1], [-1.0, -0.1], [1.0, 0.1], [2.0, -0.1]]
        >>> model = SparseSVC(p=1, beta=0.5).fit(X, ["rest", "rest", "move", "move"])
        >>> model.coef_.round(2) + 0, model.predict([[3.0, 0.0]])
        (array([[-0.75,  0.  ]]), array(['move'], dtype='<U4'))
    """

    def __init__(
        self,
        *,
        p: float = 1.0,
        beta: float | str = 1.0,
        alpha: float = 1.0,
        one_sided: bool = True,
        mu: float | None = None,
        noise_level: float | None = None,
        tol: float = 1e-8,
        max_iter: int = 2000,
    ) -> None:
        self.p = p
        self.beta = beta
        self.alpha = alpha
        self.one_sided = one_sided
        self.mu = mu
        self.noise_level = noise_level
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit to samples ``X``, one a row, and their labels ``y``. Works in the precision of X."""
        options = self._solver_options()
        self._check_rule()
        features, targets = self._split_classes(X, y)
        self.beta_ = np.array([self._choose_beta(features, each, options) for each in targets])
        fits = [
            _warn_if_cut_short(solve(features, each, np.array([beta]), **options))
            for each, beta in zip(targets, self.beta_, strict=True)
        ]
        self.coef_, self.intercept_ = _split(np.concatenate([fit.u for fit in fits]))
        self.objective_history_ = [fit.history[0, : fit.iterations[0]].copy() for fit in fits]
        self.n_iter_ = max(map(len, self.objective_history_))
        return self

    def path(self, X: ArrayLike, y: ArrayLike, betas: ArrayLike) -> BetaPath:
        """Fit at each of ``betas``, in place of ``beta``, by ``vmap``. The model is not changed."""
        options = self._solver_options()
        betas = np.asarray(betas, float)
        if betas.ndim != 1 or not betas.size or not np.all(np.isfinite(betas) & (betas > 0)):
            raise ValueError(f"`betas` must be a sequence of positive numbers, but got {betas}.")
        features, targets = clone(self)._split_classes(X, y)
        fits = [_warn_if_cut_short(solve(features, each, betas, **options)) for each in targets]
        coef, intercept = _split(np.stack([fit.u for fit in fits], axis=1))
        objective = np.stack([fit.loss + betas * fit.penalty for fit in fits], axis=1)
        return BetaPath(betas, coef, intercept, objective)

    def _solver_options(self) -> dict[str, Any]:
        check_exponent(self.p)
        check_positive("alpha", self.alpha)
        check_non_negative("tol", self.tol)
        if not isinstance(self.one_sided, bool | np.bool_):
            raise TypeError(f"`one_sided` must be True or False, but got {self.one_sided!r}.")
        return {
            "p": self.p,
            "alpha": self.alpha,
            "one_sided": bool(self.one_sided),
            "tol": self.tol,
            "max_iter": check_count("max_iter", self.max_iter),
        }

    def _check_rule(self) -> None:
        if isinstance(self.beta, str):
            check_choice("rule for `beta`", self.beta, ("balancing", "morozov"))
        else:
            check_positive("beta", self.beta)
        if self.beta == "morozov" and self.noise_level is None:
            raise ValueError('`beta="morozov"` needs `noise_level`, the loss to aim for.')
        for name, rule in (("mu", "balancing"), ("noise_level", "morozov")):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
                if self.beta != rule:
                    raise ValueError(f'`{name}` acts only with `beta="{rule}"`. Leave it out.')

    def _choose_beta(
        self, features: np.ndarray, positive: np.ndarray, options: dict[str, Any]
    ) -> float:
        if not isinstance(self.beta, str):
            return float(self.beta)

        def fit(beta: float) -> tuple[float, float, bool]:
            found = solve(features, positive, np.array([beta]), **options)
            return float(found.loss[0]), float(found.penalty[0]), bool(found.u[0, :-1].any())

        # Weights scale inversely with the features, so this is a light penalty in any units.
        start = 0.1 * float(features.std(axis=0).mean() or 1) ** self.p
        if self.noise_level is not None:
            return morozov_beta(fit, start, self.noise_level)
        return balancing_beta(fit, start, self.mu or _DEFAULT_MU)


class ProximalSVC(_LinearClassifier):
    """Fung and Mangasarian's proximal SVM, ``(w, gamma) = (I / nu + H'H)^-1 H'1``.

    It is the dense baseline for :class:`SparseSVC`, and takes one linear solve a class.

    Args:
        nu: The weight of the square loss against ``(|w|**2 + gamma**2) / 2``.
        alpha: The weight of the rest (of ``classes_[0]`` where there are two) in the loss.

    Attributes:
        classes_: The sorted labels.
        coef_: The weights ``w``: one row for two classes, else one a class.
        intercept_: ``-gamma``, for each row of ``coef_``.
    """

    def __init__(self, *, nu: float = 1.0, alpha: float = 1.0) -> None:
        self.nu = nu
        self.alpha = alpha

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit to samples ``X``, one a row, and their labels ``y``."""
        check_positive("nu", self.nu)
        check_positive("alpha", self.alpha)
        features, targets = self._split_classes(X, y)
        # The solver's penalty is |w|^2, not half of it. Stretching the features makes up for that.
        stretch = 2**0.5
        options = {"p": 2, "alpha": self.alpha, "one_sided": False, "tol": 0, "max_iter": 1}
        betas = np.array([1 / self.nu])
        fits = [solve(stretch * features, each, betas, **options) for each in targets]  # type: ignore[arg-type]
        coef, self.intercept_ = _split(np.concatenate([fit.u for fit in fits]))
        self.coef_ = stretch * coef
        return self


def _split(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """scikit-learn's coefficients and intercepts, from ``(w, gamma)`` on the last axis."""
    return u[..., :-1], -u[..., -1]


def _warn_if_cut_short(solution: Solution) -> Solution:
    if not solution.converged.all():
        warnings.warn(
            f"The objective was still falling after {solution.iterations.max()} iterations. "
            "Raise `max_iter` or `tol`, or standardise the features.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return solution
