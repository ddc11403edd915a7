"""Imports of optional packages."""

import importlib
from types import ModuleType


def require(module: str, extra: str | None = None) -> ModuleType:
    """Import ``module``, or say how to install it (with jspsa's ``extra``, if one holds it)."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        fix = f'`pip install ".[{extra}]"` in the jspsa checkout' if extra else None
        raise ImportError(
            f"This needs {package}, which could not be imported. "
            f"Install it with {fix or f'`pip install {package}`'}."
        ) from error
