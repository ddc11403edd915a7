"""Draws docs/convergence.png. Run it as ``python docs/convergence.py``."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import jspsa

BUDGET, REPLICATIONS = 10_000, 50
PROBLEMS = {
    "Fourth-order loss, noise 0.1": jspsa.problems.fourth_order(10, noise=0.1),
    "Ellipsoid of condition 10,000, noise 0.01": jspsa.problems.ellipsoid(10, noise=0.01),
}
METHODS = ["auto", "newton_rdsa", "spsa", "fdsa", "random_search"]
STYLE = {
    "axes.prop_cycle": plt.cycler(color=["#0b62c4", "#d55e00", "#009e73", "#b860a0", "#777777"]),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 11,
    "axes.titlelocation": "left",
    "grid.color": "0.92",
    "lines.linewidth": 1.8,
    "ytick.minor.left": False,
}


def draw(comparison: jspsa.analysis.Comparison, path: Path) -> None:
    figure, panels = plt.subplots(1, 2, figsize=(10, 4.1), dpi=140, layout="constrained")
    for problem, ax in zip(comparison.problems, panels, strict=True):
        jspsa.analysis.plot_convergence(comparison, problem=problem, ax=ax)
        ax.get_legend().remove()
        ax.set_title(problem)  # Without the room that the legend took.
        ax.set_ylabel("")
    panels[0].set_ylabel("loss, as a share of the starting loss")
    figure.legend(
        *panels[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=len(METHODS),
        frameon=False,
        title=f"10 parameters, default settings; median and quartiles of {REPLICATIONS} runs",
    )
    figure.canvas.draw()
    # A palette makes the file a third of the size.
    picture = Image.fromarray(np.asarray(figure.canvas.buffer_rgba())).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1).save(path, optimize=True)


if __name__ == "__main__":
    results = jspsa.compare(
        PROBLEMS, methods=METHODS, budget=BUDGET, replications=REPLICATIONS, history=100
    )
    print(results.table())
    plt.switch_backend("agg")
    with plt.rc_context(STYLE):
        draw(results, Path(__file__).with_suffix(".png"))
