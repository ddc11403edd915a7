"""A rough count of the instructions and the memory that a jaxpr takes, from its shapes alone."""

import math
from typing import Any

import numpy as np

from jspsa._tracing.graph import Graph
from jspsa._tracing.jaxprs import inner_jaxprs, or_else

#: Roughly the instructions for one element, where that is more than one.
COSTLY = {"erf_inv": 60, "pow": 40, "div": 4, "sqrt": 4} | dict.fromkeys(
    ("exp", "log", "log1p", "sin", "cos", "tanh", "logistic", "erf"), 20
)
_HASHES = {"random_bits": 120, "random_split": 120, "random_fold_in": 120, "random_gamma": 2000}
#: Sums over at most this many terms are written out, which XLA vectorises across lanes.
LONGEST_UNROLLED = 16
# Other matrix products go to a library, which is vectorised however its caller was compiled.
_PRODUCTS_AT_ONCE = 32
# A guess, for a jaxpr that cannot be read.
_UNREAD_BYTES = 2**16


@or_else(lambda jaxpr: math.inf)
def work_per_operation(jaxpr: Any) -> float:
    """Running takes time by the instruction, and compiling by the operation."""
    return _count_work(jaxpr) / _count_operations(jaxpr)


@or_else(lambda jaxpr: math.inf)
def total_work(jaxpr: Any) -> float:
    return _count_work(jaxpr)


@or_else(lambda jaxpr: math.inf)
def operations_in_turn(jaxpr: Any) -> float:
    """With each pass of a loop counted. On a GPU each may be a launch."""

    def of(equation: Any) -> float:
        passes = (
            math.inf if equation.primitive.name == "while" else equation.params.get("length", 1)
        )
        return passes * sum(map(operations_in_turn, inner_jaxprs(equation))) or 1

    return sum(map(of, getattr(jaxpr, "jaxpr", jaxpr).eqns))


@or_else(lambda jaxpr: math.inf)
def gather_depth(jaxpr: Any) -> float:
    """The most gathers that follow from one another, with a loop's body counted once."""
    depths: dict[int, float] = {}
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        before = max((depths.get(id(variable), 0) for variable in equation.invars), default=0)
        inside = max(map(gather_depth, inner_jaxprs(equation)), default=0)
        depth = before + inside + (equation.primitive.name == "gather")
        depths.update(dict.fromkeys(map(id, equation.outvars), depth))
    return max(depths.values(), default=0)


def _count_work(jaxpr: Any) -> float:
    return sum(map(_work_of, getattr(jaxpr, "jaxpr", jaxpr).eqns))


def _count_operations(jaxpr: Any) -> int:
    equations = getattr(jaxpr, "jaxpr", jaxpr).eqns
    return sum(sum(map(_count_operations, inner_jaxprs(e))) or 1 for e in equations)


def _work_of(equation: Any) -> float:
    name, params = equation.primitive.name, equation.params
    if bodies := list(map(_count_work, inner_jaxprs(equation))):
        return (params["length"] if name == "scan" else 1) * sum(bodies)
    made = sum(_size(variable) for variable in equation.outvars)
    if name == "dot_general":
        shape, contracted = equation.invars[0].aval.shape, params["dimension_numbers"][0][0]
        length = math.prod(shape[axis] for axis in contracted)
        is_written_out = length <= LONGEST_UNROLLED
        return made * (2 * length if is_written_out else 1 + length / _PRODUCTS_AT_ONCE)
    if name.startswith(("reduce", "arg", "conv_")):
        made = max(made, _size(equation.invars[0]))
    return made * (COSTLY.get(name) or _HASHES.get(name, 1))


def _size(variable: Any) -> int:
    """A complex number counts as the four real products that multiplying it takes."""
    is_complex = getattr(variable.aval, "dtype", None) in (np.complex64, np.complex128)
    return math.prod(getattr(variable.aval, "shape", ())) * (4 if is_complex else 1)


@or_else(lambda jaxpr, varying: _UNREAD_BYTES)
def peak_bytes(jaxpr: Any, varying: int) -> int:
    """The most that is live at once of what depends on the first ``varying`` arguments."""
    graph = Graph(jaxpr, [index < varying for index in range(len(jaxpr.in_avals))])
    live = peak = 0
    made = set()
    for operation in graph.operations:
        if not operation.outputs[0].batched:
            continue
        made.update(operation.outputs)
        live += sum(map(bytes_of, operation.outputs))
        bodies = [body for body in inner_jaxprs(operation) if hasattr(body, "consts")]
        peak = max(peak, live + sum(peak_bytes(body, len(body.in_avals)) for body in bodies))
        for value in made.intersection(operation.inputs):
            value.uses -= 1
            live -= bytes_of(value) * (value.uses == 0)
    return peak


def bytes_of(array: Any) -> int:
    return math.prod(array.shape) * getattr(array.dtype, "itemsize", 0)
