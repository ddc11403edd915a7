"""What every method promises, in every driver."""

import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from absl.testing import parameterized

import jspsa
from jspsa.drivers.replicate import prepare_batch
from jspsa.run import compiled_loop as compiled
from jspsa.run.cursor import Run
from jspsa.run.options import Options
from jspsa.run.stepping import split_lanes

NAMES = list(jspsa.methods.GENERAL)
BUDGET = 600
# One of each dtype. The optimum has w[0] on the upper bound, and `fixed` pinned by equal bounds.
START = {"w": np.float32([0.0, -1.0]), "b": (np.float16(0.5),), "fixed": np.float32(0.25)}
BOUNDS = (
    {"w": -2.0, "b": -2.0, "fixed": 0.25},
    {"w": np.array([0.7, 2.0]), "b": 2.0, "fixed": 0.25},
)
every_method = pytest.mark.parametrize("name", NAMES)


def true_loss(params):
    w, (b,) = params["w"], params["b"]
    return (w[0] - 1) ** 2 + 2 * (w[1] - w[0]) ** 2 + (np.float32(0.3) + b) ** 2 + params["fixed"]


def loss(params, key):
    return true_loss(params) + 1e-3 * jax.random.normal(key)


def remaining_share(params):
    least = 0.3**2 + 0.25
    return (true_loss(params) - least) / (true_loss(START) - least)


def run(driver, name, x0=START, **options):
    options = {"method": name, "budget": BUDGET, "bounds": BOUNDS} | options
    return driver(loss, jax.tree.map(jnp.asarray, x0), **options)


@functools.cache
def study_of(name):
    return run(jspsa.replicate, name, replications=16, history=4)


@every_method
def test_descends_within_bounds_and_keeps_structure_and_dtypes(name):
    study = study_of(name)
    chex.assert_trees_all_equal_shapes_and_dtypes(study[0].x, jax.tree.map(jnp.asarray, START))
    assert study.success.all() and study.compiled
    assert np.all(study.x["fixed"] == 0.25)
    assert np.all(np.asarray(study.x["w"][:, 0], float) <= 0.7)
    assert np.median([remaining_share(result.x) for result in study]) < 0.1
    assert np.all(study.nfev <= BUDGET)
    chex.assert_trees_all_equal(jax.tree.map(lambda leaf: leaf[:, -1], study.history.x), study.x)


@every_method
def test_replications_differ_but_not_with_their_number(name):
    study, fewer = study_of(name), run(jspsa.replicate, name, replications=15, history=4)
    chex.assert_trees_all_equal(fewer.x, study.select(slice(15)).x)
    assert len(set(zip(study.fun, study.fun_se, strict=True))) == 16


@every_method
def test_other_keys_starts_and_bounds_do_not_recompile(name, compilations):
    study_of(name)
    with compilations() as compiled_names:
        other = START | {"w": np.float32([0.5, 0.5])}
        bounds = (BOUNDS[0] | {"w": -3.0}, BOUNDS[1])
        run(jspsa.replicate, name, other, replications=16, key=5, bounds=bounds)
    assert compiled_names == []


@every_method
def test_on_the_host_nfev_is_the_calls_made_and_none_is_outside(name):
    seen = []

    def simulator(params):
        seen.append(params)
        return float(true_loss(params))

    result = jspsa.minimize(simulator, START, method=name, budget=BUDGET, bounds=BOUNDS)
    assert len(seen) == result.nfev <= BUDGET
    assert not result.compiled
    assert all(-2 <= float(x["w"][0]) <= 0.7 and x["fixed"] == 0.25 for x in seen)
    chex.assert_trees_all_equal_shapes_and_dtypes(
        result.x, seen[0], jax.tree.map(np.asarray, START)
    )
    assert remaining_share(result.x) < 0.2


@every_method
def test_steps_are_exact_and_a_nan_objective_keeps_the_start(name):
    options = {"method": name, "bounds": BOUNDS}
    result = jspsa.minimize(lambda x: float(true_loss(x)), START, steps=7, **options)
    assert (result.nit, result.status) == (7, jspsa.Status.STEPS)
    failed = jspsa.minimize(lambda x: np.nan, START, budget=BUDGET, jit=False, **options)
    assert failed.status == jspsa.Status.NONFINITE and not failed.success
    chex.assert_trees_all_close(failed.x, START)


@every_method
def test_the_kernel_under_jit_vmap_and_scan_gives_the_answer_of_the_drivers(name, request):
    x0 = jax.tree.map(jnp.asarray, START)
    if name == "auto":  # It goes by ranks, which rounding to half precision would change.
        request.getfixturevalue("x64")
        x0 = jax.tree.map(lambda leaf: leaf.astype(float), x0)
    kernel = run(jspsa.kernel, name, x0)

    def solve(key):
        state = kernel.init(x0, key)
        state, _ = jax.lax.scan(lambda s, _: (kernel.step(s), None), state, length=kernel.steps)
        return kernel.answer(state)

    answers = jax.jit(jax.vmap(solve))(np.arange(5))
    answers = [jax.tree.map(lambda leaf, i=i: np.asarray(leaf)[i], answers) for i in range(5)]
    first, second, *_ = answers
    chex.assert_trees_all_equal_shapes_and_dtypes(first, x0)
    gaps = []
    for key, answer in enumerate(answers):
        expected = run(jspsa.replicate, name, x0, replications=16, key=key)[0].x
        apart = jax.tree.map(lambda a, b: abs(a - np.asarray(b)).max(), answer, expected)
        gaps.append(max(jax.tree.leaves(apart)))
    # The programs round differently, and one parameter may be in half precision.
    assert np.median(gaps) < 5e-3
    assert np.any(first["w"] != second["w"]) or first["b"] != second["b"]
    assert remaining_share(second) < 0.2


class UnderTransformations(chex.TestCase):
    """The kernel's test maps every method. This one is of the driver round them."""

    @chex.variants(with_jit=True)
    @parameterized.parameters("auto", "spsa")
    def test_vmap_over_keys(self, name):
        self.check(name)

    @chex.variants(without_jit=True)
    def test_vmap_over_keys_eagerly(self):
        self.check("spsa")

    def check(self, name):
        keys = jax.random.split(jax.random.key(0), 2)
        results = self.variant(jax.vmap(lambda key: run(jspsa.minimize, name, key=key)))(keys)
        assert results.success.all()
        assert results.fun[0] != results.fun[1]
        assert remaining_share(jax.tree.map(lambda leaf: leaf[0], results.x)) < 0.2


@functools.cache
def check_lowering(loop, structure, shapes):
    """Once for a phase that several methods share, as they do calibration."""
    flat = jax.jit(lambda leaves: jax.tree.leaves(loop([], *structure.unflatten(leaves))))
    text = jax.export.export(flat, platforms=["cuda", "tpu"])(shapes).mlir_module()
    assert not re.search(r"custom_call @\w*callback|[x<]f64>", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)


@every_method
def test_lowers_for_accelerators_without_callbacks_or_float64(name):
    options = Options(method=name, budget=BUDGET, bounds=BOUNDS)
    setup, batch = prepare_batch(loss, jax.tree.map(jnp.asarray, START), options, 16, False)
    cursor = Run(setup, *batch.take(np.arange(8)))
    while cursor.stepping:
        request = cursor.next_request()
        loop = compiled.loop_for(setup.objective.program, compiled.Form.of(cursor, request, "gpu"))
        leaves, structure = jax.tree.flatten(split_lanes(request))
        check_lowering(loop, structure, tuple(map(jax.typeof, leaves)))
        cursor.pass_over()
