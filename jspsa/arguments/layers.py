"""What stands between a method and the user's problem: coordinates and constraints."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jspsa._core.checks import (
    is_traced,
)
from jspsa._core.layout import Layout
from jspsa._core.space import Space
from jspsa.constraints.coordinates import Coordinates, framed
from jspsa.constraints.given import KnownConstraints
from jspsa.methods.base import Method
from jspsa.run.options import Options

# One low value from outside the constraints would remain such a method's answer.
_KEEP_THEIR_BEST_POINT = ("auto", "random_search")


def read_layers(
    layout: Layout,
    start: Any,
    space: Space,
    options: Options,
    coordinates: Coordinates | None,
    constraints: KnownConstraints | None,
) -> Callable[[Method], Method]:
    count, region = options.constraint_count, None
    is_checked = start is not None and not is_traced(start)
    if constraints is not None:
        if is_checked:
            constraints.check_start(layout, start, space)
        region = constraints.region(layout)
    is_log: Any = np.zeros(layout.size, bool) if coordinates is None else coordinates.is_log

    def behind(method: Method) -> Method:
        name = method.name
        if count != 0:
            from jspsa.constraints.noisy import NoisyMethod  # Few runs need to load it.

            _check_takes_multipliers(name)
            method = NoisyMethod(method, count or 1, name)
        method = framed(method, coordinates)
        if region is not None:
            from jspsa.constraints.known import ConfinedMethod  # Likewise.

            probes_outside = space.probe_outside and name not in _KEEP_THEIR_BEST_POINT
            method = ConfinedMethod(method, region, is_log, is_checked, probes_outside, name)
        return method

    return behind


def _check_takes_multipliers(name: str) -> None:
    if name == "random_search" or name.startswith("newton"):
        raise ValueError(
            f"Method {name!r} cannot take `noisy_constraints`: it builds on earlier values, which "
            'each change of the multipliers makes void. Use "auto" or "spsa".'
        )
