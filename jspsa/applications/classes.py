"""Min-max classes: each has a typical signal whose largest distance to its members is least."""

import dataclasses

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from jspsa._core.checks import check_count, check_number
from jspsa._core.keys import KeyLike, as_key
from jspsa.applications.minimax import SMALLEST_BUDGET, as_points, distances_to, minimax_centers
from jspsa.applications.outliers import find_outliers, find_strays

OUTLIER = -1

_STARTS = 8
_MEAN_ROUNDS = 30
_MINIMAX_ROUNDS = 10


@dataclasses.dataclass(frozen=True, eq=False)
class Classes:
    """What :func:`minimax_classes` found. Classes are numbered from the largest.

    Attributes:
        centers: Each class's typical signal, one a row.
        radii: Each class's largest distance from its typical signal to a member.
        labels: Each point's class, which is that of the nearest typical signal, or -1 for an
            outlier.
        distances: Each point's distance to the nearest typical signal.
        margin: How far beyond a class's radius :meth:`assign` still accepts a point: the largest
            gap between neighbours that counted as usual.
    """

    centers: np.ndarray
    radii: np.ndarray
    labels: np.ndarray
    distances: np.ndarray
    margin: float

    @property
    def sizes(self) -> np.ndarray:
        """The number of members of each class."""
        return np.bincount(self.labels[self.labels != OUTLIER], minlength=len(self.centers))

    @property
    def outliers(self) -> np.ndarray:
        """The indices of the outliers."""
        return np.flatnonzero(self.labels == OUTLIER)

    def assign(self, points: ArrayLike) -> np.ndarray:
        """The nearest class of each new point, or -1 where it is beyond ``radius + margin``."""
        points = as_points(points)
        if points.shape[1] != self.centers.shape[1]:
            raise ValueError(
                f"The classes have {self.centers.shape[1]} dimensions, but `points` has "
                f"{points.shape[1]}. Use the same leads for both."
            )
        labels, distances = _nearest_center(points, self.centers)
        return np.where(distances > self.radii[labels] + self.margin, OUTLIER, labels)

    def purity(self, truth: ArrayLike) -> float:
        """The share of the classes' members that have their class's commonest label in ``truth``.

        Outliers are in no class, and are not counted.
        """
        truth = np.asarray(truth)
        if truth.shape != self.labels.shape:
            raise ValueError(
                f"`truth` must hold a label for each of the {len(self.labels)} points, but has the "
                f"shape {truth.shape}."
            )
        members = (truth[self.labels == label] for label in range(len(self.centers)))
        agreeing = sum(np.unique(each, return_counts=True)[1].max() for each in members)
        return float(agreeing / self.sizes.sum())


def minimax_classes(
    points: ArrayLike,
    classes: int = 4,
    *,
    budget: int = 4000,
    key: KeyLike = 0,
    outlier_factor: float | None = 3.0,
) -> Classes:
    """Sort points into classes, each around its :func:`minimax_center`.

    Outliers are set aside first. Then two steps alternate until no point changes class, ten times
    at most: SPSA, vmapped over the classes, finds the centres, and each point joins the nearest.

    Args:
        points: One point a row, such as ``Beats.points``.
        classes: How many classes to form.
        budget: The most measurements for one centre, each time that it is found.
        key: An int or a JAX key.
        outlier_factor: A point is an outlier if its second-nearest neighbour is this many times
            farther than is usual, both overall and among its neighbours; or if it is unusually
            isolated and this many times farther from its class's mean than the median member.
            None keeps every point.

    Example:
        >>> points = [[0, 0], [1, 0], [1, 1], [0, 1], [8, 0], [9, 0], [9, 1], [50, 50]]
        >>> minimax_classes(points, 2).labels
        array([ 0,  0,  0,  0,  1,  1,  1, -1])
    """
    points = as_points(points)
    classes = check_count("classes", classes)
    budget = check_count("budget", budget, SMALLEST_BUDGET)
    key = as_key(key)
    if classes > len(points):
        raise ValueError(
            f"There are fewer points ({len(points)}) than classes ({classes}). Give more points, "
            "such as the beats of a longer span, or ask for fewer classes."
        )
    outliers, margin = np.zeros(len(points), bool), np.inf
    if outlier_factor is not None:
        check_number("outlier_factor", outlier_factor, lambda number: number > 1, "above 1")
        outliers, margin = find_outliers(points, outlier_factor)
    members = points[~outliers].astype(float)
    distinct = len(np.unique(members, axis=0))
    if distinct < classes:
        raise ValueError(
            f"There are fewer distinct points ({distinct}, with {outliers.sum()} outliers set "
            f"aside) than classes ({classes}). Ask for fewer classes."
        )
    labels = _first_labels(members, classes)
    if outlier_factor is not None:
        strays = find_strays(members, labels, outlier_factor, margin)
        outliers[~outliers] = strays
        members, labels = members[~strays], labels[~strays]
    centers = _alternate(members, labels, budget, key).astype(points.dtype)
    sizes = np.bincount(_nearest_center(members, centers)[0], minlength=classes)
    centers = centers[np.argsort(-sizes, kind="stable")]
    labels, distances = _nearest_center(points, centers)
    labels[outliers] = OUTLIER
    radii = np.array([distances[labels == label].max(initial=0) for label in range(classes)])
    return Classes(centers, radii, labels, distances, margin)


def _nearest_center(points: np.ndarray, centers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distances = cdist(points, centers)
    return distances.argmin(axis=1), distances.min(axis=1)


def _groups(points: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    return [points[labels == label] for label in range(labels.max() + 1)]


def _assign_to_all(points: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """Labels that leave no class empty: an idle centre moves, in place, to the farthest point."""
    while True:
        labels, distances = _nearest_center(points, centers)
        idle = np.setdiff1d(np.arange(len(centers)), labels)
        if not idle.size:
            return labels
        centers[idle[0]] = points[distances.argmax()]


def _first_labels(points: np.ndarray, classes: int) -> np.ndarray:
    """The tightest of several farthest-first partitions, each settled around its means.

    Farthest-first seeds reach rare shapes but sit on the rim of their classes. The means move the
    borders to where points are few, which min-max centres, blind to density, cannot do.
    """
    partitions = []
    for start in np.linspace(0, len(points) - 1, _STARTS, dtype=int):
        centers = points[[start]]
        while len(centers) < classes:
            centers = np.r_[centers, points[[_nearest_center(points, centers)[1].argmax()]]]
        labels = _assign_to_all(points, centers)
        for _ in range(_MEAN_ROUNDS):
            centers = np.stack([group.mean(axis=0) for group in _groups(points, labels)])
            labels, previous = _assign_to_all(points, centers), labels
            if np.array_equal(labels, previous):
                break
        partitions.append((np.sum(_nearest_center(points, centers)[1] ** 2), labels))
    return min(partitions, key=lambda partition: partition[0])[1]


def _alternate(points: np.ndarray, labels: np.ndarray, budget: int, key: jax.Array) -> np.ndarray:
    """The centres after SPSA and assignment have taken turns."""
    centers = None
    for turn in range(_MINIMAX_ROUNDS):
        groups = _groups(points, labels)
        found = minimax_centers(groups, budget, jax.random.fold_in(key, turn))
        if centers is None:
            centers = found
        # Keeping the better centre lets the classes settle, in spite of SPSA's noise.
        for label, group in enumerate(groups):
            if distances_to(found[label], group).max() < distances_to(centers[label], group).max():
                centers[label] = found[label]
        labels, previous = _assign_to_all(points, centers), labels
        if np.array_equal(labels, previous):
            break
    assert centers is not None
    return centers
