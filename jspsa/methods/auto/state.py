"""What the default method carries from one iteration to the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core.structs import choose
from jspsa.methods import constants
from jspsa.methods.auto.averaging import Batches
from jspsa.methods.auto.distribution import Distribution
from jspsa.methods.auto.floor import Floor
from jspsa.methods.auto.model import Memory
from jspsa.methods.auto.progress import Progress
from jspsa.methods.noise import Noise, failed_value


class Measured(NamedTuple):
    x: jax.Array
    value: jax.Array


class Attempt(NamedTuple):
    """What a restart begins afresh."""

    center: jax.Array
    distribution: Distribution
    floor: Floor
    progress: Progress
    memory: Memory | None
    #: The last centre that held.
    base: Measured
    #: If the model chose the centre: the decrease that it promised, else 0; and the step's length.
    promise: jax.Array
    length: jax.Array
    #: Another point of the model's to measure, if ``has_candidate``.
    candidate: jax.Array
    has_candidate: jax.Array

    @classmethod
    def first(cls, x: jax.Array, widths: jax.Array, memory: Memory | None) -> "Attempt":
        zero = jnp.zeros((), x.dtype)
        return cls(
            center=x,
            distribution=Distribution.of(widths),
            floor=Floor.first(zero),
            progress=Progress.first(zero),
            memory=memory,
            base=Measured(x, zero + failed_value(x)),
            promise=zero,
            length=zero,
            candidate=x,
            has_candidate=jnp.asarray(False),
        )


class SearchState(NamedTuple):
    attempt: Attempt
    start: jax.Array
    scales: jax.Array
    first_widths: jax.Array
    restarts: jax.Array
    noise: Noise
    #: Whether repeated measurements have always agreed. Only then is ``best`` believed unchecked.
    exact: jax.Array
    best: Measured
    batches: Batches
    average: jax.Array
    #: The last iteration's first probe. Under common random numbers it is the one repeated.
    probe: Measured
    #: The running root mean square of the odd parts.
    slope: jax.Array

    def repeats(self, k: jax.Array) -> jax.Array:
        """Whether the spare measurement repeats one, rather than try the model's candidate."""
        return ~self.attempt.has_candidate | (k % constants.REPEAT_EVERY == 0)

    def repeated(self, crn: bool, probe: Measured) -> Measured:
        """What it repeats. Measuring the best point again exposes a lucky outlier."""
        return choose(self.exact, self.best, self.probe if crn else probe)
