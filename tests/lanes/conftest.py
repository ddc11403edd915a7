import jax
import pytest

from jspsa.lanes.rewrite import map_last_axis
from jspsa.run.loops import Tuning


@pytest.fixture(scope="session")
def both_ways():
    """``function(lane, shared)`` for each lane: by the whole rewrite, and by ``jax.vmap``.

    It runs inside a loop, as an objective does, and so as one kernel wherever that is allowed.
    """

    def compare(function, lanes, shared=None):
        def looped(shared, lane):
            rows = jax.lax.scan(lambda *_: (None, function(lane, shared)), None, length=1)[1]
            return jax.tree.map(lambda leaf: leaf[0], rows)

        def run(shared, lanes):
            ours = map_last_axis(looped, shared, lanes)
            return ours, jax.vmap(function, in_axes=(-1, None), out_axes=-1)(lanes, shared)

        # The barriers stay, as in a real run. Only LLVM's slow passes are left out.
        options = Tuning(rewrite=True, lanes_last=True, optimised=False).compiler_options()
        return jax.jit(run, compiler_options=options)(shared, lanes)

    return compare
