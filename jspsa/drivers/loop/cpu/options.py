"""Options for XLA's CPU compiler, for the host loop."""

from typing import Any

from jspsa._compiling import quick_options


def quick_to_compile() -> dict[str, Any]:
    return quick_options(optimised=True)
