"""SPSA, RDSA and FDSA: one recursion, three gradient estimators."""

from typing import TYPE_CHECKING

import numpy as np

from jspsa import estimators
from jspsa._core.checks import as_float, check_fraction, check_number
from jspsa._core.structs import PyTree, Scalar, static, struct
from jspsa.estimators.gradient import CycledSigns, GradientEstimator, RandomDirections
from jspsa.gains import ALPHA, GAMMA, Gain, checked_gain, gain_at
from jspsa.methods import calibration
from jspsa.methods.base import Method, Phase, Task
from jspsa.methods.descent import Descent
from jspsa.methods.guarded import Guarded
from jspsa.perturbations import Perturbation

if TYPE_CHECKING:
    import optax

# Spall's guideline for the stability constant A.
_STABILITY_SHARE = 0.1


@struct
class FirstOrder(Method):
    """The options of :func:`spsa`, :func:`rdsa` or :func:`fdsa`."""

    name: str = static()
    estimator: GradientEstimator
    a: Gain | None
    A: Scalar | None
    alpha: Scalar
    c: Gain | None
    gamma: Scalar
    momentum: Scalar | None
    scales: PyTree
    average: float = static()
    injected_noise: Gain | None
    optimizer: "optax.GradientTransformation | None" = static()

    def plan(self, task: Task) -> tuple[Phase, ...]:
        if not self.needs_calibration:
            return (self.descent(task),)
        scales = None if self.scales is None else task.flatten_scales(self.scales)
        if self._step_is_given and scales is None:  # Calibrated ones would change what `a` means.
            scales = np.ones(task.size, task.dtype)
        surveys = calibration.calibrate(task, c=self.first_c, scales=scales)
        check = calibration.check_against_start(task)
        descent = self.descent(task, beside=(*surveys, check))
        return (*surveys, Guarded(descent.steps, descent), check)

    @property
    def _step_is_given(self) -> bool:
        return self.a is not None or self.optimizer is not None

    @property
    def needs_calibration(self) -> bool:
        return not self._step_is_given or self.c is None

    @property
    def first_c(self) -> Scalar | None:
        return None if self.c is None else gain_at(self.c, 0)

    def descent(self, task: Task, beside: tuple[Phase, ...] = ()) -> Descent:
        """The iterations themselves, on what the phases ``beside`` them leave."""
        self._check_grid(task)
        scales = None if self.scales is None else task.flatten_scales(self.scales)
        steps = task.steps_left(self.estimator.num_points(task.size), after=beside)
        return Descent(
            steps=steps,
            size=task.size,
            space=task.space,
            estimator=self._cycled(),
            a=self.a,
            c=self.c,
            A=_STABILITY_SHARE * steps if self.A is None else self.A,
            alpha=self.alpha,
            gamma=self.gamma,
            momentum=self.momentum,
            scales=scales,
            average_from=int(steps * (1 - self.average)) if self.average else None,
            injected_noise=self.injected_noise,
            optimizer=self.optimizer,
            delay=(task.workers - 1) / self.estimator.num_points(task.size),
        )

    def _cycled(self) -> GradientEstimator:
        """With a calibrated step, random signs come in orthogonal cycles."""
        plain = self.estimator
        if not self._step_is_given and isinstance(plain, RandomDirections) and plain.are_signs:
            return CycledSigns(plain.perturbation, plain.directions, plain.divides)
        return plain

    def _check_grid(self, task: Task) -> None:
        estimator = self.estimator
        if task.space.integer is None or (
            isinstance(estimator, RandomDirections) and estimator.are_signs
        ):
            return
        raise ValueError(
            "Integer parameters need probes on the grid, which only Rademacher or Hadamard "
            "directions give. "
            'Use method "spsa" with its default perturbation, '
            '"random_search" or "auto".'
        )


def spsa(
    *,
    a: Gain | None = None,
    A: Scalar | None = None,
    alpha: Scalar | None = None,
    c: Gain | None = None,
    gamma: Scalar | None = None,
    momentum: Scalar | None = None,
    perturbation: Perturbation | str = "rademacher",
    directions: int = 1,
    scales: PyTree = None,
    average: bool | float = False,
    injected_noise: Gain | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
) -> Method:
    """Simultaneous perturbation stochastic approximation: two measurements a step, for any ``p``.

    ``x <- project(x - a_k g + momentum (x - x_previous))``, with ``a_k = a / (k + 1 + A)^alpha``
    and ``g`` from :func:`jspsa.estimators.spsa` at probe size ``c_k = c / (k + 1)^gamma``.
    From Spall, "Multivariate stochastic approximation using a simultaneous perturbation gradient
    approximation".

    Args:
        a: The step gain, or a schedule for ``a_k``. Default: calibrated.
        A: Delays the decay of the step. Default: a tenth of the iterations.
        alpha: The step's rate of decay. Default 0.602.
        c: The probe gain, or a schedule for ``c_k``. Default: calibrated.
        gamma: The probe's rate of decay. Default 0.101.
        momentum: The heavy-ball coefficient, in [0, 1). Default: none.
        perturbation: The law of the directions, from :mod:`jspsa.perturbations`.
        directions: How many directions to average in each step.
        scales: Each parameter's unit, as a number or a pytree like ``x0``. The recursion runs on
            ``x / scales``. Default: calibrated if ``a`` and ``c`` both are, else 1.
        average: Return the mean of this last share of the iterates. ``True`` means half.
        injected_noise: For global search, add Gaussian noise to each step. A number is its first
            standard deviation, which falls linearly to 0 at 80% of the run; or pass a schedule.
        optimizer: An optax optimizer that turns ``g`` into the step, in place of ``a`` and
            ``momentum``. It sees the parameters as one flat vector.

    >>> import jax.numpy as jnp, jspsa
    >>> method = spsa(a=0.2, c=0.1)
    >>> jspsa.minimize(lambda x: jnp.sum(x**2), jnp.ones(2), method=method, steps=200).fun < 1e-3
    True
    """
    estimator = estimators.spsa(perturbation=perturbation, directions=directions)
    return _assemble(
        "spsa",
        estimator,
        a,
        A,
        alpha,
        c,
        gamma,
        momentum,
        scales,
        average,
        injected_noise,
        optimizer,
    )


def rdsa(
    *,
    a: Gain | None = None,
    A: Scalar | None = None,
    alpha: Scalar | None = None,
    c: Gain | None = None,
    gamma: Scalar | None = None,
    momentum: Scalar | None = None,
    perturbation: Perturbation | str = "uniform",
    directions: int = 1,
    scales: PyTree = None,
    average: bool | float = False,
    injected_noise: Gain | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
) -> Method:
    """Random directions stochastic approximation: :func:`spsa` for directions of any law.

    The gradient comes from :func:`jspsa.estimators.rdsa`. The options are those of :func:`spsa`.
    """
    estimator = estimators.rdsa(perturbation=perturbation, directions=directions)
    return _assemble(
        "rdsa",
        estimator,
        a,
        A,
        alpha,
        c,
        gamma,
        momentum,
        scales,
        average,
        injected_noise,
        optimizer,
    )


def fdsa(
    *,
    a: Gain | None = None,
    A: Scalar | None = None,
    alpha: Scalar | None = None,
    c: Gain | None = None,
    gamma: Scalar | None = None,
    momentum: Scalar | None = None,
    one_sided: bool = False,
    repeats: int = 1,
    scales: PyTree = None,
    average: bool | float = False,
    injected_noise: Gain | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
) -> Method:
    """Finite-difference stochastic approximation: ``2p`` measurements a step.

    ``one_sided`` and ``repeats`` are as in :func:`jspsa.estimators.fdsa`, and the other options
    as in :func:`spsa`.
    """
    estimator = estimators.fdsa(one_sided=one_sided, repeats=repeats)
    return _assemble(
        "fdsa",
        estimator,
        a,
        A,
        alpha,
        c,
        gamma,
        momentum,
        scales,
        average,
        injected_noise,
        optimizer,
    )


def _assemble(
    name: str,
    estimator: GradientEstimator,
    a: Gain | None,
    A: Scalar | None,
    alpha: Scalar | None,
    c: Gain | None,
    gamma: Scalar | None,
    momentum: Scalar | None,
    scales: PyTree,
    average: bool | float,
    injected_noise: Gain | None,
    optimizer: "optax.GradientTransformation | None",
) -> FirstOrder:
    if optimizer is not None:
        import optax  # Here, since it slows every import of jspsa.

        if not isinstance(optimizer, optax.GradientTransformation):
            raise TypeError(f"`optimizer` must be like optax.adam(0.01), but got {optimizer!r}.")
        for option, value in {"a": a, "A": A, "alpha": alpha, "momentum": momentum}.items():
            if value is not None:
                raise ValueError(f"`optimizer` sets the step, so leave `{option}` out.")
    if momentum is not None:
        check_fraction("momentum", momentum)
    share = 0.5 * average if isinstance(average, bool) else average
    check_number("average", share, lambda number: 0 <= number <= 1, "in [0, 1], or a bool")
    return FirstOrder(
        name=name,
        estimator=estimator,
        a=checked_gain("a", a, A=A, alpha=alpha),
        A=None if A is None else as_float(A),
        alpha=ALPHA if alpha is None else as_float(alpha),
        c=checked_gain("c", c, gamma=gamma),
        gamma=GAMMA if gamma is None else as_float(gamma),
        momentum=None if momentum is None else as_float(momentum),
        scales=scales,
        average=float(share),
        injected_noise=checked_gain("injected_noise", injected_noise, zero_allowed=True),
        optimizer=optimizer,
    )
