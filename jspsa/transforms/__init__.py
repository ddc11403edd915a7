"""optax transforms for a loss that cannot be differentiated."""

from jspsa.transforms.automatic import last_rate
from jspsa.transforms.first_order import estimate_gradient, rdsa, spsa
from jspsa.transforms.rounding import compensate_rounding
from jspsa.transforms.second_order import last_hessian, newton
from jspsa.transforms.state import ProbeState, last_aux, last_value, reseed

__all__ = [
    "ProbeState",
    "compensate_rounding",
    "estimate_gradient",
    "last_aux",
    "last_hessian",
    "last_rate",
    "last_value",
    "newton",
    "rdsa",
    "reseed",
    "spsa",
]
