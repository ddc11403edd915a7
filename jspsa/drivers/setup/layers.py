"""What stands between a method and the user's problem: coordinates and constraints."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jspsa._checks import (
    is_traced,
)
from jspsa.constraints import Space
from jspsa.drivers.setup.known_constraints import KnownConstraints
from jspsa.drivers.setup.layout import Layout
from jspsa.drivers.setup.options import Options
from jspsa.kernels.constrained.known import ConfinedMethod
from jspsa.kernels.constrained.noisy import NoisyMethod
from jspsa.kernels.coordinates import Coordinates, framed
from jspsa.methods.base import Method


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
            _check_method(name, "`noisy_constraints`", has_multipliers=True)
        if region is not None and space.probe_outside:
            _check_method(name, "`constraints` with `probe_outside`", has_multipliers=True)
        elif region is not None and not region.is_equality.all():
            _check_method(name, "inequalities in `constraints`", has_multipliers=False)
        if count != 0:
            method = NoisyMethod(method, count or 1, name)
        method = framed(method, coordinates)
        if region is not None:
            method = ConfinedMethod(method, region, is_log, is_checked, name)
        return method

    return behind


def _check_method(name: str, option: str, *, has_multipliers: bool) -> None:
    if name.startswith("newton"):
        reason = "its Hessian estimate takes the edge of a constraint for curvature, and it stalls"
    elif name == "random_search" and has_multipliers:
        reason = "it compares with old values, which a change of the multipliers makes void"
    else:
        return
    raise ValueError(f'Method {name!r} cannot take {option}: {reason}. Use "auto" or "spsa".')
