"""optax transforms for a loss that cannot be differentiated."""

from jspsa.transforms.first_order import estimate_gradient, rdsa, spsa
from jspsa.transforms.state import ProbeState, last_value, reseed

__all__ = ["ProbeState", "estimate_gradient", "last_value", "rdsa", "reseed", "spsa"]
