"""Detection over time: the force summed over a window, or averaged over each cue interval."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import convolve1d

from jspsa._core.checks import check_count


def summed_force(force: ArrayLike, half_width: int = 5) -> np.ndarray:
    """The sum of the force from ``half_width`` bins before each bin to as many after it.

    The window is cut short at the two ends. It looks ahead, so a live decoder lags by
    ``half_width`` bins.

    Args:
        force: A classifier's ``decision_function``, with time on the first axis.
        half_width: The bins on either side.

    Example:
        >>> summed_force([1, 1, -1, 1, 1], half_width=1)
        array([2., 1., 1., 1., 2.])
    """
    window = np.ones(2 * check_count("half_width", half_width, minimum=0) + 1)
    return convolve1d(_as_force(force), window, axis=0, mode="constant")


def interval_force(force: ArrayLike, cues: ArrayLike) -> np.ndarray:
    """The force with each bin replaced by the mean over its cue or rest interval.

    Args:
        force: A classifier's ``decision_function``, with time on the first axis.
        cues: A label for each bin. An interval is a run of equal labels.

    Example:
        >>> interval_force([3, -1, -2, -4, 5], ["up", "up", "rest", "rest", "up"])
        array([ 1.,  1., -3., -3.,  5.])
    """
    force, cues = _as_force(force), np.asarray(cues)
    if cues.shape != force.shape[:1]:
        raise ValueError(
            f"`cues` must hold a label for each of the force's {len(force)} bins, but has the "
            f"shape {cues.shape}."
        )
    if cues.dtype.kind == "f":
        cues = np.unique(cues, return_inverse=True)[1]  # So that a run of NaN is one interval.
    starts = np.flatnonzero(np.r_[True, cues[1:] != cues[:-1]])
    lengths = np.diff(starts, append=len(force))
    means = (np.add.reduceat(force, starts).T / lengths).T
    return np.repeat(means, lengths, axis=0)


def _as_force(force: ArrayLike) -> np.ndarray:
    force = np.asarray(force, float)
    if force.ndim not in (1, 2) or not force.size:
        raise ValueError(
            f"`force` must have the shape (bins,) or (bins, classes), but has {force.shape}."
        )
    return force
