"""A run that went wrong is no success, and says what to try."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspsa
from jspsa import Status
from jspsa.methods import Method, spsa
from jspsa.methods.sampling import Sample

START = np.array([1.0, -2.0])
SOUND, WILD = spsa(a=0.2, c=0.1), spsa(a=1.5, alpha=0, c=0.1)
both_loops = pytest.mark.parametrize("jit", [True, False])


def sphere(x):
    return (x**2).sum()


def minimize(fun=sphere, x0=START, **options):
    return jspsa.minimize(fun, x0, **{"method": SOUND, "budget": 200, "jit": False} | options)


@both_loops
def test_a_run_that_diverges_says_so_and_keeps_its_iterates_and_counts(jit):
    result = minimize(x0=np.ones(1), method=WILD, budget=40, jit=jit)
    assert (result.status, result.success) == (Status.DIVERGED, False)
    assert "Lower the step size" in result.message
    # In one dimension the gradient is exact, so each step multiplies x by 1 - 2a.
    assert (result.nit, result.nfev) == (19, 40) and result.x == pytest.approx((-2.0) ** 19)


@pytest.mark.parametrize(
    "options",
    [
        {"final_measurements": 0, "budget": 100},
        {"callback": lambda now: now.nit == 12},
        {"fun": lambda x: sphere(x) - 1e9},
        {
            "fun": lambda x, seed: sphere(x) * np.random.default_rng(seed).lognormal(),
            "crn": True,
            "budget": 40,
        },
        {"bounds": (-30, 30), "method": spsa(a=99, alpha=0, c=0.1), "x0": np.ones(1)},
        {"fun": lambda x: -sphere(x)},
        {"method": spsa(a=2.5, A=0, c=0.1), "x0": np.ones(1), "budget": 14},
    ],
    ids=[
        "no final estimate",
        "stopped",
        "offset",
        "relative noise",
        "at the bounds",
        "no minimum",
        "on its way down",
    ],
)
def test_divergence_shows_in_other_guises(options):
    assert minimize(**{"method": WILD} | options).status == Status.DIVERGED


def test_a_loss_that_never_changes_is_no_success_unless_it_meets_the_target():
    flat = minimize(lambda x: 1e6)
    assert (flat.status, flat.success, flat.nfev) == (Status.UNCHANGED, False, 200)
    assert "widen the probes" in flat.message
    assert minimize(lambda x: np.float32(1e9 + sphere(x)), tol=1e-6).status == Status.UNCHANGED
    assert minimize(lambda x: 0.0, target=0.5).status == Status.TARGET


@pytest.mark.parametrize("method", [SOUND, spsa(a=0.2, c=0.1, gamma=0)])
@pytest.mark.parametrize("loss", [sphere, lambda x: abs(x).sum(), lambda x: sum(np.exp(x) - x)])
def test_a_start_at_the_optimum_is_a_success(loss, method):
    assert minimize(loss, np.zeros(2), method=method).status == Status.BUDGET


def test_each_replication_gets_its_own_verdict(problem, replicate):
    assert replicate(x0=0 * problem.x0).success.all()

    def solve(a, slope):
        method = spsa(a=a, alpha=0, c=0.1)
        return minimize(
            lambda x: slope * sphere(x), jnp.ones(1), method=method, budget=40, jit=None
        )

    results = jax.vmap(solve)(jnp.array([0.2, 1.5, 0.2]), jnp.array([1.0, 1.0, 0.0]))
    assert results.status.tolist() == [Status.BUDGET, Status.DIVERGED, Status.UNCHANGED]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Verdict(Sample):
    """Reports that the start was returned if the loss is above 1."""

    def report(self, state):
        return {"returned_start": state.mean > 1}


class Checked(Method):
    name = "checked"

    def plan(self, task):
        return (*SOUND.plan(task), Verdict(2))


def test_a_method_that_returns_its_start_is_no_success():
    starts = np.array([START, 1e3 * START])
    options = {"method": Checked(), "steps": 50, "jit": False, "stacked_x0": True}
    study = jspsa.replicate(sphere, starts, **options)
    assert study.status.tolist() == [Status.STEPS, Status.RETURNED_START]
    assert study.success.tolist() == [True, False] and "`x` is the start" in study[1].message
