"""When the model may choose the step: only while it predicts measurements that it has not seen."""

import jax
import jax.numpy as jnp

from jspsa._core.structs import choose
from jspsa.methods import constants
from jspsa.methods.auto.model import refit
from jspsa.methods.auto.reading import Reading
from jspsa.methods.auto.state import Attempt
from jspsa.methods.noise import failed_value, median, rounding, tamed


def judged(attempt: Attempt, reading: Reading, growth: jax.Array) -> tuple[Attempt, jax.Array]:
    """Keep or take back the last step, and score the model.

    Also returns the logarithm of the steps' growth, which a step of the model's sets in place of
    ``growth``.
    """
    center, candidate, old = reading.center, reading.candidate, attempt.base
    margin, led = constants.CLEAR * reading.noise, attempt.promise > 0
    candidate_won = candidate.value < center.value - margin
    base = choose(candidate_won, candidate, center)
    lost = (base.value == failed_value(margin)) | (led & (base.value >= old.value + margin))
    kept = (old.value - base.value) / jnp.where(led, attempt.promise, 1)
    base = choose(lost, old, base)
    memory = attempt.memory
    if memory is None:
        center_x = jnp.where(lost, base.x, attempt.center)
        return attempt._replace(center=center_x, base=base), growth

    errors = tamed(reading.probes - memory.model.predict(reading.points[:-2]))
    both = jnp.stack([errors, reading.probes])
    misfit, spread = median(jnp.abs(both - median(both)[:, None]))
    skill = 1 - (misfit + rounding(spread)) / (spread + rounding(spread))
    skill = jnp.where(led & ~lost, jnp.maximum(skill, jnp.minimum(kept, 1)), skill)
    trust = memory.trust + constants.TRUST_RATE * (jnp.maximum(skill, -1) - memory.trust)

    least = 1 / constants.FASTEST_CHANGE
    most = jnp.where(kept > 0.5, constants.FASTEST_CHANGE, 1)
    follow = jnp.clip(jnp.sqrt(attempt.length), least, most)
    growth = jnp.where(led, jnp.log(jnp.where(lost, least, follow)), growth)
    is_best = candidate.value < reading.probes.min()
    attempt = attempt._replace(
        center=jnp.where(lost | (candidate_won & is_best), base.x, attempt.center),
        memory=memory.add(reading.points, reading.values)._replace(trust=trust),
        base=base,
    )
    return attempt, growth


def advised(attempt: Attempt, reading: Reading, crn: bool, k: jax.Array) -> Attempt:
    """Fit the model again. If it is trusted it chooses the centre, and else only a candidate."""
    memory, base = attempt.memory, attempt.base
    if memory is None:
        return attempt
    lowest = memory.values.min()
    unit = reading.level - lowest + rounding(lowest)
    earned = jnp.maximum(memory.trust - constants.HALF_TRUSTED, 0) / (1 - constants.HALF_TRUSTED)
    rate = constants.MODEL_SHAPE_RATE * earned
    # Where noise sets the widths the centre hardly moves, and an unused model need not be fresh.
    is_idle = (attempt.floor.noisy > constants.MOSTLY_NOISY) & (earned == 0)
    is_due = ~is_idle | (k % constants.IDLE_FIT_EVERY == 0)
    model, advice = refit(memory, attempt.distribution, base.x, unit, reading.noise, rate, is_due)
    is_visible = (
        advice.decrease > (constants.VISIBLE_CRN if crn else constants.VISIBLE) * reading.noise
    )
    leads = is_visible & (memory.trust > constants.TRUSTED)
    return attempt._replace(
        center=jnp.where(leads, base.x + advice.step, attempt.center),
        distribution=attempt.distribution.reshaped(advice.shape),
        memory=memory._replace(model=model),
        promise=jnp.where(leads, advice.decrease, 0),
        length=advice.length,
        candidate=base.x + advice.step,
        has_candidate=is_visible & (memory.trust > 0) & ~leads,
    )
