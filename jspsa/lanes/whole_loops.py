"""Which loops XLA can compile whole, as a single kernel.

Otherwise it makes a kernel of each fused expression, and calling those can take as long as their
arithmetic does.
"""

import math
from collections.abc import Sequence

from jspsa._core.keys import is_threefry
from jspsa._tracing.graph import Graph, Operation
from jspsa._tracing.primitives import PLAIN_LOOPS, is_half, is_key
from jspsa.lanes import rules
from jspsa.lanes.bodies import Bodies

# The time that LLVM takes over a kernel grows faster than its length.
_MOST_OPERATIONS = 1000


def fits_one_kernel(graphs: Sequence[Graph], bodies: Bodies) -> bool:
    return _length(graphs, bodies) <= _MOST_OPERATIONS


def _length(graphs: Sequence[Graph], bodies: Bodies) -> float:
    """The number of operations; infinite if one of them cannot be in a kernel."""
    total = 0.0
    for operation in (each for graph in graphs for each in graph.operations):
        if (inside := bodies.inside(operation)) is not None:
            total += _length(inside.graphs, bodies)
        else:
            total += 1 if _is_plain(operation) else math.inf
    return total


def _is_plain(operation: Operation) -> bool:
    name, inputs = operation.primitive.name, operation.inputs
    dtypes = [value.dtype for value in (*inputs, *operation.outputs)]
    if any(is_half(dtype) or (is_key(dtype) and not is_threefry(dtype)) for dtype in dtypes):
        return False
    if name == "dot_general":
        return rules.is_written_out(operation)
    if name == "dynamic_update_slice":
        return not any(index.batched for index in inputs[2:])
    if name.startswith("scatter"):  # XLA makes a plain loop only of a single update.
        return not inputs[1].batched and math.prod(inputs[1].shape[:-1]) == 1
    return name in PLAIN_LOOPS
