"""A score's mean with its bootstrap interval, and paired differences."""

import dataclasses
import functools

import numpy as np

from jspsa.problems import Score

_RESAMPLES = 4000
_NUMBERS_AT_ONCE = 2**20


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Summary(Score):
    """A value for each replication, failed ones included, with ``mean``, ``median`` and so on.

    Attributes:
        confidence: The level of ``interval``.
        floor: A value that the true mean cannot lie below.
    """

    confidence: float = 0.95
    floor: float = -np.inf

    @functools.cached_property
    def interval(self) -> tuple[float, float]:
        """The bootstrap interval of the mean; NaN where ``standard_error`` is."""
        low, high = mean_intervals(self.values[:, None], self.confidence)[:, 0]
        return float(np.maximum(low, self.floor)), float(high)

    @property
    def mean(self) -> float:
        with np.errstate(invalid="ignore", over="ignore"):  # Differences can be +inf and -inf.
            return super().mean

    @property
    def median(self) -> float:
        with np.errstate(invalid="ignore", over="ignore"):
            return super().median

    def __repr__(self) -> str:
        low, high = self.interval
        fields = super().__repr__().removeprefix("Score(").removesuffix(")")
        return f"Summary({fields}, {100 * self.confidence:g}% interval=[{low:.3g}, {high:.3g}])"


def paired_differences(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """``first - second``, where two infinite scores are a tie."""
    return np.subtract(first, second, out=np.zeros(first.shape), where=first != second)


def mean_intervals(values: np.ndarray, confidence: float) -> np.ndarray:
    """The low and high limits for the mean of each column, by the studentized bootstrap.

    Losses are skewed, and there the percentile and BCa intervals, which are all that SciPy has,
    cover too seldom. See Efron and Tibshirani, "An introduction to the bootstrap", chapter 12.
    """
    from scipy.special import stdtrit  # Slow to import.

    count = len(values)
    limits = np.full((2, values.shape[1]), np.nan)
    usable = np.isfinite(values).all(axis=0) & (count > 1)
    if not usable.any():
        return limits
    # About the median and in units of the largest, sums of squares neither cancel nor overflow.
    center = np.quantile(values[:, usable], 0.5, axis=0, method="lower")
    shifted = values[:, usable] - center
    unit = np.abs(shifted).max(axis=0)
    shifted /= np.where(unit > 0, unit, 1)
    mean, error = _mean_and_error(np.ones((1, count)), shifted)
    means, errors = map(np.concatenate, zip(*_resample(shifted), strict=True))
    tails = np.array([1 + confidence, 1 - confidence]) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        pivots = np.where(means == mean, 0, (means - mean) / errors)
    quantiles = np.quantile(pivots, tails, axis=0, method="nearest")
    # With very few distinct values, many resamples have no spread. Student's t stands in.
    degenerate = ~np.isfinite(quantiles).all(axis=0)
    quantiles = np.where(degenerate, stdtrit(count - 1, tails)[:, None], quantiles)
    with np.errstate(over="ignore"):
        limits[:, usable] = center + unit * (mean - quantiles * error)
    return limits


def _resample(values: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    count = len(values)
    generator = np.random.default_rng(0)  # The same data always give the same interval.
    rows = max(1, min(_RESAMPLES, _NUMBERS_AT_ONCE // count))
    blocks = []
    for _ in range(-(-_RESAMPLES // rows)):
        draws = generator.integers(count, size=(rows, count)) + count * np.arange(rows)[:, None]
        weights = np.bincount(draws.ravel(), minlength=draws.size).reshape(draws.shape)
        blocks.append(_mean_and_error(weights.astype(float), values))
    return blocks


def _mean_and_error(weights: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of ``weights``, which says how often each value was drawn."""
    count = len(values)
    mean, square = weights @ values / count, weights @ values**2 / count
    variance = square - mean**2
    is_rounding = variance <= 1e-13 * square
    return mean, np.sqrt(np.where(is_rounding, 0, variance) / (count - 1))
