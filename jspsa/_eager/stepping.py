"""Runs whole steps in NumPy, with a pause in each for its measurements."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from jspsa._core.compiling import SeldomRun
from jspsa._eager import steps
from jspsa._eager.evaluation import Evaluation, make_calls
from jspsa._eager.program import Interpreted, as_arguments, check_plain, reading_of
from jspsa._tracing.graph import Graph, Operation, Value
from jspsa._tracing.jaxprs import bind
from jspsa.run.stepping import PATIENCE, Carry, Stepper

#: A step's measurements, from its points and the words of their keys.
Measure: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Blocks begin at multiples of this, so that a resumed run works out the same ones.
_BLOCK = 32


@SeldomRun
def _step(k: jax.Array, stepper: Stepper, values: jax.Array, carry: Carry) -> Any:
    """One program, so that what the halves share, such as the directions, is worked out once."""
    return steps.ask(stepper, k, carry), steps.tell(stepper, k, carry, values)


class Step:
    """What depends on the count and not on the carry, such as the random draws, can be worked out
    ``in_blocks`` of steps, which take NumPy hardly longer than one.

    Attributes:
        asked: The shapes of the points, and of the words of their keys.
    """

    def __init__(self, traced: Any, in_blocks: bool) -> None:
        check_plain(traced.jaxpr)
        self.asked, carry = traced.out_info
        self._dtypes = [aval.dtype for aval in traced.jaxpr.in_avals]
        #: The place of the measurements among the arguments. The carry follows them.
        self._values = len(self._dtypes) - len(jax.tree.leaves(carry)) - 1
        graph = Graph(traced.jaxpr, [place >= self._values for place in range(len(self._dtypes))])
        counted = _counted(graph) if in_blocks else set()
        rest = [op for op in graph.operations if op.outputs[0] not in counted]
        read = dict.fromkeys([*(value for op in rest for value in op.inputs), *graph.outputs])
        handed = [value for value in read if value in counted]
        self._block: Callable[..., list[Any]]
        self._block = _for_a_block(graph, self._values, handed) if handed else lambda *_: []
        self._evaluation = Evaluation([*graph.inputs, *handed], rest, graph.outputs)

    @staticmethod
    def of(stepper: Stepper, carry: Carry, values: jax.ShapeDtypeStruct) -> "Step | None":
        """``None`` if NumPy cannot run it."""
        reader = _IN_BLOCKS if stepper.phase.iterates else _ONE_BY_ONE
        return reading_of(reader, _step, np.int32(0), stepper, values, carry)

    def run(self, stepper: Stepper, carry: Carry, k: int, stop: int, measure: Measure) -> Carry:
        evaluation, place = self._evaluation, self._values
        points, words, *results = evaluation.outputs
        asking, telling = evaluation.cut_after([points, words])
        fixed = as_arguments(stepper, self._dtypes[1:place])
        state = as_arguments(carry, self._dtypes[place + 1 :])
        with np.errstate(all="ignore"):
            for count, *handed in self._counts(k, stop, fixed):
                if state[-1] >= PATIENCE:  # The streak is the carry's last leaf.
                    break
                slots = evaluation.slots_with([count, *fixed, None, *state, *handed])
                make_calls(asking, slots)
                slots[place] = measure(slots[points], slots[words])
                make_calls(telling, slots)
                # Laid out as a resumed run would find them.
                state = [x.copy() if type(x) is np.ndarray else x for x in _at(slots, results)]
        return jax.tree.unflatten(jax.tree.structure(carry), map(np.asarray, state))

    def _counts(self, k: int, stop: int, fixed: list[Any]) -> Iterator[Sequence[Any]]:
        for first in range(k - k % _BLOCK, stop, _BLOCK):
            counts = np.arange(first, first + _BLOCK, dtype=np.int32)
            wanted = slice(max(k - first, 0), stop - first)
            columns = (counts, *self._block(counts, *fixed))
            yield from zip(*(column[wanted] for column in columns), strict=True)


_IN_BLOCKS = functools.partial(Step, in_blocks=True)
_ONE_BY_ONE = functools.partial(Step, in_blocks=False)


def _at(slots: list[Any], places: list[int]) -> Iterator[Any]:
    return map(slots.__getitem__, places)


def _counted(graph: Graph) -> set[Value]:
    """The values that depend on the first argument, and on none that is flagged as batched."""
    found = {graph.inputs[0]}
    for operation in graph.operations:
        if not operation.outputs[0].batched and not found.isdisjoint(operation.inputs):
            found.update(operation.outputs)
    return found - {graph.inputs[0]}


def _for_a_block(graph: Graph, count: int, wanted: list[Value]) -> Interpreted:
    """A function of a block's counts and of the stepper's leaves, the first ``count`` arguments."""
    inputs = graph.inputs[:count]

    def replay(*arguments: jax.Array) -> list[jax.Array]:
        known = dict(zip(inputs, arguments, strict=True))
        for operation in _leading_to(wanted, graph.operations):
            arrays = [known.get(value, value.constant) for value in operation.inputs]
            known.update(zip(operation.outputs, bind(operation, *arrays), strict=True))
        return [known[value] for value in wanted]

    shapes = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in inputs[1:]]
    mapped = jax.jit(jax.vmap(replay, (0, *[None] * len(shapes))))
    return Interpreted(mapped.trace(jax.ShapeDtypeStruct((_BLOCK,), np.int32), *shapes))


def _leading_to(wanted: list[Value], operations: list[Operation]) -> list[Operation]:
    needed, kept = set(wanted), []
    for operation in reversed(operations):
        if not needed.isdisjoint(operation.outputs):
            needed.update(operation.inputs)
            kept.append(operation)
    return kept[::-1]
