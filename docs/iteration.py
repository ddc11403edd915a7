"""Draws docs/iteration.png. Run it as ``python docs/iteration.py``."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jspsa

BUDGET, NOISE, START = 600, 0.05, (-3.0, 1.0)
#: How many measurements have been made before the iteration that each panel shows.
MOMENTS = (60, 80, 560)
ACROSS, UP = (-4.3, 2.8), (-2.5, 2.8)
BLUE, ORANGE = "#0b62c4", "#d55e00"


def valley(x, y):
    return 0.25 * (x + y - 2) ** 2 + 4 * (x - y) ** 2


def iterations():
    """For each iteration: the measurements made before it, and its points."""
    run, rng, made = jspsa.AskTell(list(START), budget=BUDGET), np.random.default_rng(0), 0
    while not run.done:
        points = np.array(run.ask())
        yield made, points
        run.tell(valley(*points.T) + NOISE * rng.normal(size=len(points)))
        made += len(points)


def draw(ax, asked):
    made, points = asked[-1]
    plus, minus = np.split(points[:-2], 2)
    grid = np.meshgrid(np.linspace(*ACROSS, 200), np.linspace(*UP, 200))
    ax.contour(*grid, valley(*grid), 3.0 ** np.arange(-2, 5), colors="0.82", linewidths=0.7)
    centres = np.array([each[-2] for _, each in asked])
    ax.plot(*centres.T, color=ORANGE, linewidth=1, marker=".", label="centres so far")
    for pair in np.stack([plus, minus], axis=1):
        ax.plot(
            *pair.T, color=BLUE, linewidth=0.7, marker="o", markersize=4, label="a pair of probes"
        )
    ax.plot(*START, "s", color="black", markersize=5, label="start")
    ax.plot(1, 1, "*", color="black", markersize=9, label="minimum")
    ax.set_title(f"After {made} measurements", loc="left", size=11)
    ax.set(aspect="equal", xlim=ACROSS, ylim=UP, xticks=[], yticks=[])


if __name__ == "__main__":
    asked = list(iterations())
    figure = Figure((9, 2.9), layout="constrained")
    for moment, ax in zip(MOMENTS, figure.subplots(1, len(MOMENTS)), strict=True):
        draw(ax, [each for each in asked if each[0] <= moment])
    lines = {line.get_label(): line for line in ax.lines}
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=120)
