"""Finds the points that lie far from all others, so that none of them gets a class to itself."""

import numpy as np

# Isolation is the distance to the second-nearest point, so a pair of like artefacts is found too.
_COMPANIONS = 2
_NEIGHBOURS = 10
_USUAL_QUANTILE = 0.9
# With more points than this, a sample of this size says what is usual, and clears most of them.
_SAMPLE = 4096
_BLOCK_ELEMENTS = 2**22


def find_outliers(points: np.ndarray, factor: float) -> tuple[np.ndarray, float]:
    """A mask of the outliers, and the isolation that a point may have without being one.

    An outlier is ``factor`` times as isolated as nine points in ten, and as the median of its own
    neighbours. The second test spares a class that is rare and varies more than the others.
    """
    count = len(points)
    outliers = np.zeros(count, bool)
    if count <= _COMPANIONS + 1:
        return outliers, np.inf
    points = points - np.median(points, axis=0).astype(float)
    sample = np.linspace(0, count - 1, min(count, _SAMPLE), dtype=int)
    sampled = _isolation(points[sample], points)
    limit = factor * float(np.quantile(sampled, _USUAL_QUANTILE, method="lower"))
    bounds = sampled if count <= _SAMPLE else _isolation(points, points[sample])
    suspects = np.flatnonzero(bounds > limit)
    distances, neighbours = _nearest(points[suspects], points, min(_NEIGHBOURS + 1, count))
    isolated = distances[:, _COMPANIONS] > limit
    suspects, distances, neighbours = suspects[isolated], distances[isolated], neighbours[isolated]
    around = _isolation(points[neighbours[:, 1:].ravel()], points).reshape(neighbours[:, 1:].shape)
    outliers[suspects] = distances[:, _COMPANIONS] > factor * np.median(around, axis=1)
    return outliers, limit


def find_strays(points: np.ndarray, labels: np.ndarray, factor: float, limit: float) -> np.ndarray:
    """A mask of the outliers that keep each other company, as in a burst of noise.

    A stray is ``factor`` times as far from its class's mean as the median member, and more
    isolated than nine points in ten. ``limit`` comes from :func:`find_outliers`.
    """
    strays = np.zeros(len(points), bool)
    for label in np.unique(labels):
        members = points[labels == label]
        distances = np.linalg.norm(members - members.mean(axis=0), axis=1)
        strays[labels == label] = distances > factor * np.median(distances)
    if strays.any():
        points = points - points.mean(axis=0)
        strays[np.flatnonzero(strays)] = _isolation(points[strays], points) > limit / factor
    return strays


def _isolation(queries: np.ndarray, points: np.ndarray) -> np.ndarray:
    # A point's nearest is itself. Where `points` lacks it, this is only an upper bound.
    return _nearest(queries, points, _COMPANIONS + 1)[0][:, -1]


def _nearest(queries: np.ndarray, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The distances from each query to its ``count`` nearest points, and their indices."""
    half_squares = np.sum(points**2, axis=1) / 2
    found = []
    for block in np.array_split(queries, 1 + len(queries) * len(points) // _BLOCK_ELEMENTS):
        indices = np.argpartition(half_squares - block @ points.T, count - 1, axis=1)[:, :count]
        # The product ranks well enough, but it would not give equal points a distance of 0.
        distances = np.linalg.norm(points[indices] - block[:, None], axis=2)
        order = np.argsort(distances, axis=1)
        found.append([np.take_along_axis(each, order, axis=1) for each in (distances, indices)])
    distances, indices = map(np.concatenate, zip(*found, strict=True))
    return distances, indices
