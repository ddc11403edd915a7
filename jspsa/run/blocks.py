"""How many steps a compiled loop makes between two tests of whether to go on.

On an accelerator each such test is a wait for the host. A block has a fixed length and needs none,
and the steps that it holds beyond a request are made and dropped.
"""

from typing import NamedTuple

from jspsa._tracing.programs import Program
from jspsa._tracing.work import operations_in_turn, total_work
from jspsa.methods.base import Phase

_LONGEST = 64
# A request holds at least so many blocks, so that few of its steps are dropped.
_FEWEST_IN_A_REQUEST = 4
# A step of more instructions, or of more operations in turn, takes far longer than a wait does.
_MOST_WORK, _MOST_OPERATIONS = 2**32, 2000


class Blocks(NamedTuple):
    """Of ``length`` steps each.

    Attributes:
        place: If the phase has special iterations, a block begins where ``k % length == place``.
            Only its first step can then be one.
    """

    length: int = 1
    place: int | None = None


def plan_blocks(program: Program, phase: Phase, usual_steps: int, lanes: int) -> Blocks:
    """``usual_steps`` are those of one request. The choice depends on sizes alone."""
    if (kind := "step cost") not in program.derived:
        program.derived[kind] = total_work(program.jaxpr), operations_in_turn(program.jaxpr)
    work, operations = program.derived[kind]
    is_slow = lanes * phase.num_points * work > _MOST_WORK or operations > _MOST_OPERATIONS
    # A dropped step would still have the objective's side effects.
    if is_slow or program.jaxpr.effects:
        return Blocks()
    most = max(min(usual_steps // _FEWEST_IN_A_REQUEST, _LONGEST), 1)
    if (cycle := phase.special_iterations()) is None:
        return Blocks(1 << (most.bit_length() - 1))  # So that few budgets need another program.
    length = max(length for length in range(1, most + 1) if cycle.length % length == 0)
    return Blocks(length, cycle.place % length) if length > 1 else Blocks()
