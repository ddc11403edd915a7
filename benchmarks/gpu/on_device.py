"""Runs studies on a real device: their answers beside the CPU's, and their times."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from loops import BUDGET, GIVEN
from workload import DIMENSION, GAINS, REPLICATIONS, STEPS, loss, plain_jax, race, true_loss

import jspsa

METHODS = {"spsa, gains given": GIVEN} | {name: name for name in ("spsa", "newton_spsa", "auto")}
_STANDARD_ERRORS = 5


def _study(method, device, replications=REPLICATIONS):
    options = {"budget": BUDGET, "replications": replications, "progress": False}
    return jspsa.replicate(loss, jnp.ones(DIMENSION), method=method, devices=[device], **options).x


def _agree(method, found, expected):
    """An untuned method compares values, so rounding parts its runs and only their law agrees."""
    if method is GIVEN:
        return bool(np.allclose(found[: len(expected)], expected, atol=1e-3))
    ours, theirs = (np.log(true_loss(np.asarray(x))) for x in (found, expected))
    error = np.sqrt(ours.var() / len(ours) + theirs.var() / len(theirs))
    return bool(abs(ours.mean() - theirs.mean()) <= _STANDARD_ERRORS * error)


def rows(device):
    with jax.default_device(device):
        runs = {"plain JAX": plain_jax(loss, jnp.ones(DIMENSION), REPLICATIONS, STEPS, GAINS)}
        runs |= {name: functools.partial(_study, each, device) for name, each in METHODS.items()}
        timings = race(runs, rounds=2)
    for name, timing in timings.items():
        holds = name not in METHODS or _agree(
            METHODS[name], timing.output, _study(METHODS[name], jax.devices("cpu")[0], 64)
        )
        yield {
            "method": name,
            "seconds": timing.seconds,
            "times plain JAX's": timing.seconds / timings["plain JAX"].seconds,
            "compile, s": timing.compile_seconds,
            "final loss": float(true_loss(np.asarray(timing.output)).mean()),
            "holds": holds,
        }
