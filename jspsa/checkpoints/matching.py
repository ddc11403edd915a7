"""Whether a stored run was made by the call that now wants to resume it."""

from pathlib import Path
from typing import Any

from jspsa._core.digests import describe
from jspsa.checkpoints.behaviour import are_alike, behaviours_of
from jspsa.run.setup import Setup

# Files with no ``functions`` knew one by its name and its closure, as these entries do.
_BY_NAME = ("method", "projection")


def stored_arguments(setup: Setup) -> dict[str, Any]:
    """What a file keeps of its call. Later releases may add to it."""
    functions = behaviours_of(setup)
    arguments = setup.identity()
    if "args_code" in arguments:
        functions["args"] = arguments.pop("args_code")
    options = [describe(setup.method, with_functions=False), setup.restated()]
    return arguments | {"method_options": options, "functions": functions}


def check_same_run(path: Path, saved: dict[str, Any], current: dict[str, Any]) -> None:
    """Only what the file holds is compared."""
    skipped = ("functions", *_BY_NAME) if "functions" in saved else ()
    changes = {
        name.removesuffix("_options"): f"was {value}, and is now {current.get(name)}"
        for name, value in saved.items()
        if name not in skipped and current.get(name) != value
    }
    if skipped and not changes:
        then, now = saved["functions"], current["functions"]
        for name in sorted(then.keys() | now.keys()):
            if name not in then or not are_alike(then[name], now.get(name)):
                changes[name] = "computes something else now"
    if changes:
        name, change = next(iter(changes.items()))
        raise ValueError(
            f"The checkpoint {path} belongs to another run: it differs in {', '.join(changes)} "
            f"({name} {change}). It was left as it is. "
            "Pass the same arguments to resume, or another path to start afresh."
        )
