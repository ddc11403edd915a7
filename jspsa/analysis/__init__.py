"""Comparisons of methods, with their tables and plots. Only the plots need Matplotlib."""

from jspsa.analysis.comparing import compare
from jspsa.analysis.comparison import Comparison, Curve, Entry, hessian_error
from jspsa.analysis.curve_plots import plot_convergence, plot_hessian_error, plot_solvability
from jspsa.analysis.point_plots import plot_paths, plot_spread, plot_sweep
from jspsa.analysis.run_plot import plot_run
from jspsa.analysis.summaries import Summary
from jspsa.results.escaping import Math
from jspsa.results.tables import Table

__all__ = [
    "Comparison",
    "Curve",
    "Entry",
    "Math",
    "Summary",
    "Table",
    "compare",
    "hessian_error",
    "plot_convergence",
    "plot_hessian_error",
    "plot_paths",
    "plot_run",
    "plot_solvability",
    "plot_spread",
    "plot_sweep",
]
