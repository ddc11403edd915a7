"""``jit_vmap`` rewrites a mapped function into a form that XLA compiles well for a CPU.

XLA vectorises along an array's last axis, and a parameter vector is often too short for that, so
replications go there. It also runs Threefry as a loop of small kernels, and recomputes a fused
expression for each element that reads it. The rewrite changes none of the random bits, and any
other number only by rounding.
"""

from jspsa.lanes.mapping import jit_vmap
from jspsa.lanes.rewrite import side_by_side

__all__ = ["jit_vmap", "side_by_side"]
