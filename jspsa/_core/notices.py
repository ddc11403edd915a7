"""Warnings about a run that is still sound."""

import warnings


def notify(message: str) -> None:
    """Warn. Where warnings are errors it is only shown, since raising would lose the run."""
    try:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    except RuntimeWarning as warning:
        warnings.showwarning(warning, RuntimeWarning, "jspsa", 0)
