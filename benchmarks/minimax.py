"""Min-max centres and classes on MIT-BIH records, beside an exact solver.

python benchmarks/minimax.py FOLDER [accuracy] [speed] [classes]

FOLDER holds records 100, 106, 119 and 208 of the MIT-BIH Arrhythmia Database.
"""

import argparse
import functools
import time
from pathlib import Path

import cvxpy
import numpy as np

from jspsa.applications import minimax_center, minimax_classes, read_beats

RECORDS = ("100", "106", "119", "208")


def exact_center(points):
    """One quadratic programme, solved by Clarabel."""
    center, excess = cvxpy.Variable(points.shape[1]), cvxpy.Variable()
    encloses = np.sum(points**2, axis=1) - 2 * points @ center <= excess
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(center) + excess), [encloses]).solve("CLARABEL")
    return center.value


def exact_center_by_active_set(points):
    """The same programme on a few points, adding the farthest until none is outside."""
    center, active = points.mean(axis=0), np.array([], int)
    while True:
        distances = np.linalg.norm(points - center, axis=1)
        if active.size and distances.max() <= distances[active].max() * (1 + 1e-7):
            return center
        active = np.union1d(active, np.argsort(-distances)[:30])
        center = exact_center(points[active])


def radius(points, center):
    return np.linalg.norm(points - center, axis=1).max()


def timed(function, *args, repeats=1):
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function(*args)
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def accuracy(folder):
    print("Excess over the exact radius on 150 s, in %: median (worst) of 20 keys")
    for record in RECORDS:
        for leads in ([0], [0, 1]):
            points = read_beats(folder / record, leads=leads, stop=150).points
            exact = radius(points, exact_center(points))
            line = f"{record}, {points.shape[0]} beats of {points.shape[1]}:"
            for budget in (4000, 20_000):
                radii = [minimax_center(points, budget=budget, key=key).radius for key in range(20)]
                excess = 100 * (np.array(radii) / exact - 1)
                line += f"  {budget}: {np.median(excess):.3f} ({excess.max():.3f})"
            print(line)


def speed(folder):
    print("Seconds for one centre of record 208's beats (beyond its own, resampled with noise)")
    beats = read_beats(folder / "208").points
    generator = np.random.default_rng(0)
    many = generator.choice(beats, 100_000) + generator.normal(0, 0.02, (100_000, beats.shape[1]))
    print(f"first call, which compiles: {timed(minimax_center, beats[:100])[1]:.2f}")
    for points in (beats[:200], beats[:2000], many):
        ball, ours = timed(minimax_center, points, repeats=3)
        center, active = timed(exact_center_by_active_set, points, repeats=3)
        print(
            f"{len(points):7d} beats: SPSA {ours:.3f} "
            f"({100 * (ball.radius / radius(points, center) - 1):.2f}% above), "
            f"active set {active:.3f} ({active / ours:.1f}x)"
        )
        if len(points) <= len(beats):
            whole = timed(exact_center, points)[1]
            print(f"{'':14} one programme over all the beats {whole:.3f} ({whole / ours:.1f}x)")


def classes(folder):
    print("Four classes: purity, median (worst) of 5 keys")
    for record in RECORDS[1:]:
        for stop in (150, None):
            for leads in ([0], [0, 1]):
                read = functools.partial(read_beats, folder / record, leads=leads, stop=stop)
                beats, reading = timed(read)
                runs = [
                    timed(functools.partial(minimax_classes, beats.points, key=key))
                    for key in range(5)
                ]
                purities = [found.purity(beats.labels) for found, _ in runs]
                print(
                    f"{record}, {stop or 1800} s, {'+'.join(beats.leads)}: "
                    f"{np.median(purities):.3f} ({min(purities):.3f}), "
                    f"{len(runs[0][0].outliers)} outliers of {len(beats.points)}, "
                    f"{reading + runs[0][1]:.1f} s"
                )
        annotated = read_beats(folder / record).times
        detected = read_beats(folder / record, annotations=False).times
        close = np.abs(annotated[:, None] - detected) < 0.1
        print(
            f"{record}: the detector finds {close.any(axis=1).mean():.1%} of the annotated beats; "
            f"{1 - close.any(axis=0).mean():.1%} of its own are false"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, speed, classes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments.folder)
