import jax
import pytest

from jspsa.drivers.loop.cpu.lanes import map_last_axis
from jspsa.drivers.loop.loops import Tuning


@pytest.fixture(scope="session")
def both_ways():
    """``function(lane, shared)`` for each lane: by the whole rewrite, and by ``jax.vmap``."""

    def compare(function, lanes, shared=None):
        def run(shared, lanes):
            ours = map_last_axis(lambda both, lane: function(lane, both), shared, lanes, wide=True)
            return ours, jax.vmap(function, in_axes=(-1, None), out_axes=-1)(lanes, shared)

        # The barriers stay, as in a real run. Only LLVM's slow passes are left out.
        options = Tuning(rewrite=True, wide=True, optimised=False).compiler_options()
        return jax.jit(run, compiler_options=options)(shared, lanes)

    return compare
