"""The loops that ``replicate`` and ``minimize`` would run on an H100, beside plain JAX."""

import types

import h100
import jax
import jax.numpy as jnp
import numpy as np
from workload import DIMENSION, GAINS, REPLICATIONS, STEPS, loss, plain_study

import jspsa
from jspsa.drivers.replicate import prepare_batch
from jspsa.parallel.chunk_size import plan_chunks
from jspsa.run.compiled_loop import CompiledLoop, Form, loop_for
from jspsa.run.cursor import Run
from jspsa.run.options import Options

BUDGET = 2 * STEPS
GIVEN = jspsa.methods.spsa(**GAINS)
METHODS = {"spsa, gains given": GIVEN} | {name: name for name in jspsa.methods.GENERAL}
#: The most waits and launches in an iteration. A Newton method waits twice for each refresh.
LIMITS = {"spsa, gains given": (1 / 32, 4.5), "auto": (1 / 32, 160)}
USUAL_LIMITS, NEWTON_LIMITS = (1 / 32, np.inf), (1 / DIMENSION, np.inf)


def _study(method, replications, size=DIMENSION, fun=loss):
    options = Options(method=method, budget=BUDGET)
    return prepare_batch(fun, jnp.ones(size), options, replications, False)


def _main_loop(setup, batch, lanes):
    """The program of the phase that iterates, and the steps in one of its passes."""
    run = Run(setup, *batch.take(np.zeros(min(lanes, REPLICATIONS), int)))
    *_, request = (each for each in run.openings() if each.stepper.phase.iterates)
    form = Form.of(run, request, "gpu")
    *shared, each = CompiledLoop(setup.objective).arguments(request)
    each = jax.tree.map(lambda x: jax.ShapeDtypeStruct((lanes, *x.shape[1:]), x.dtype), each)
    loop = loop_for(setup.objective.program, form)
    return h100.compile_for(lambda *given: loop(*given), *shared, each), form.blocks.length


def _row(call, name, program, steps, limits=(np.inf, np.inf)):
    each = h100.count(program, loops_only=True) * (1 / steps)
    return {
        "call": call,
        "method": name,
        "launches": each.launches,
        "waits": each.waits,
        "MB": h100.peak_bytes(program) / 1e6,
        "holds": each.waits <= limits[0] and each.launches <= limits[1],
    }


def rows():
    for call, lanes in {"replicate": REPLICATIONS, "minimize": 1}.items():
        keys = jax.random.split(jax.random.key(0), lanes)
        plain = plain_study(loss, jnp.ones(DIMENSION), STEPS, GAINS)
        yield _row(call, "plain JAX", h100.compile_for(plain, keys), STEPS)
        for name in METHODS if lanes > 1 else ("spsa, gains given", "auto", "newton_spsa"):
            limits = LIMITS.get(name, NEWTON_LIMITS if "newton" in name else USUAL_LIMITS)
            if lanes == 1:  # A single run is not written out, so only its waits are limited.
                limits = limits[0], np.inf
            yield _row(call, name, *_main_loop(*_study(METHODS[name], lanes), lanes), limits)

    def study(key):
        options = {"steps": STEPS, "replications": REPLICATIONS, "final_measurements": 0}
        return jspsa.replicate(loss, jnp.ones(DIMENSION), method=GIVEN, key=key, **options).x

    program, name = h100.compile_for(study, jax.random.key(0)), "spsa, gains given"
    yield _row("replicate in jax.jit", name, program, STEPS, LIMITS[name])


def chunk_rows():
    """The chunks of a study that is too large for its ``memory_limit``."""
    limit, card = 2**32, types.SimpleNamespace(platform="gpu")
    for name, size in (("auto", 10), ("auto", 20), ("newton_spsa", 50), ("spsa", 10_000)):
        setup, batch = _study(name, REPLICATIONS, size, lambda x: jnp.sum(x**4))
        needs = {}

        def compiled_bytes(chunking, study=(setup, batch), needs=needs):
            needs[chunking.width] = h100.peak_bytes(_main_loop(*study, chunking.width)[0])
            return needs[chunking.width]

        width = plan_chunks(setup, 10**7, [card], limit, compiled_bytes).width
        yield {
            "method": name,
            "parameters": size,
            "replications": width,
            "KB each": needs[width] / width / 1e3,
            "share of the limit": needs[width] / limit,
            "compilations": len(needs),
            "holds": needs[width] <= limit,
        }
