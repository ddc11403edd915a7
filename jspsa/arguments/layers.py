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
from jspsa.methods.paired import FromRanges, PairedMethod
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
        region = constraints.region(layout, space.integer)
    is_log: Any = np.zeros(layout.size, bool) if coordinates is None else coordinates.is_log

    def behind(method: Method) -> Method:
        name = method.name
        if name == "sinusoid":
            _check_angles(space, options, coordinates, constraints is not None)
        if count != 0:
            from jspsa.constraints.noisy import NoisyMethod  # Few runs need to load it.

            _check_takes_multipliers(name)
            method = NoisyMethod(method, count or 1, name)
        if options.paired:
            method = FromRanges(method, _known_widths(method, layout, space, coordinates), name)
        method = framed(method, coordinates)
        if region is not None:
            from jspsa.constraints.known import ConfinedMethod  # Few runs need to load it.

            probes_outside = space.probe_outside and name not in _KEEP_THEIR_BEST_POINT
            method = ConfinedMethod(method, region, is_log, is_checked, probes_outside, name)
        return PairedMethod(method, name) if options.paired else method

    return behind


def _known_widths(
    method: Method, layout: Layout, space: Space, coordinates: Coordinates | None
) -> Any:
    """For a paired run: which parameters have a size of their own, where bounds give the rest."""
    is_sized = np.zeros(layout.size, bool) if coordinates is None else coordinates.size > 0
    is_log = False if coordinates is None else coordinates.is_log
    has_gains = (
        getattr(method, "c", None) is not None or getattr(method, "scales", None) is not None
    )
    if not (has_gains or is_traced(space)):
        is_boxed = space.lower is not None and np.isfinite(np.asarray(space.upper) - space.lower)
        is_known = is_sized | is_log | is_boxed
        if not is_known.all():
            raise ValueError(
                "Differences alone do not show how far to probe, so with `paired=True` parameter "
                f"{np.argmin(is_known)} needs finite `bounds` or `scales`."
            )
    return is_sized


def _check_takes_multipliers(name: str) -> None:
    if name == "random_search" or name.startswith("newton"):
        raise ValueError(
            f"Method {name!r} cannot take `noisy_constraints`: it builds on earlier values, which "
            'each change of the multipliers makes void. Use "auto" or "spsa".'
        )


def _check_angles(
    space: Space, options: Options, coordinates: Coordinates | None, has_constraints: bool
) -> None:
    given = {
        "scales": options.scales is not None,
        "log_scale": coordinates is not None and coordinates.is_log.any(),
        "integer": space.integer is not None,
        "projection": space.projection is not None,
        "constraints": has_constraints,
        "noisy_constraints": options.noisy_constraints,
        "crn": options.crn,
    }
    for name in (name for name, is_given in given.items() if is_given):
        raise ValueError(
            "Method 'sinusoid' fits whole turns of free angles to separate measurements, so it "
            f'cannot take `{name}`. Leave that out, or use "auto" or "spsa".'
        )
    if space.lower is None or is_traced(space):
        return
    radians = 1 if coordinates is None else np.where(coordinates.size > 0, coordinates.size, 1)
    turns = (np.asarray(space.upper) - space.lower) / (2 * np.pi * radians)
    is_short = (turns > 0) & (turns < 0.999)
    if is_short.any():
        raise ValueError(
            f"Method 'sinusoid' measures all round an angle, but the `bounds` of parameter "
            f'{np.argmax(is_short)} span less than its period. Widen them, or use "auto".'
        )
