"""A repeated study starts on its last program, and must never keep what a stale one found."""

import io
import types

import jax.numpy as jnp
import numpy as np
import pytest

import jspsa
from jspsa.parallel import dispatch


@pytest.fixture
def guesses(monkeypatch):
    """For each run of a batch, whether its program was a guess."""
    seen, store = [], dispatch.ChunkStore

    def spy(folder, arguments, setup):
        seen.append(setup.corrected is not None)
        return store(folder, arguments, setup)

    monkeypatch.setattr(dispatch, "ChunkStore", spy)
    return seen


def study(loss, **options):
    method = jspsa.methods.spsa(a=0.5, A=0, alpha=0, c=0.1)  # One step finds the bowl's centre.
    return jspsa.replicate(loss, jnp.ones(1), method=method, steps=2, replications=2, **options)


def test_a_study_follows_a_changed_constant_and_changed_arguments(guesses):
    target = types.SimpleNamespace()  # It hides what the objective reads, so a trace is needed.

    def loss(x, shift):
        return jnp.sum((x - target.centre - shift) ** 2)

    for target.centre, shift in [(1, 0), (1, 3), (2, 3), (1, 3), (1, 5), (1, 6)]:
        found = study(loss, args=(jnp.float32(shift),))
        np.testing.assert_allclose(found.x, target.centre + shift, atol=1e-4)
    # The third call runs twice, and guessing resumes once the program has held still.
    assert guesses == [False, True, True, False, False, False, True]


def test_a_self_contained_objective_needs_no_guess(guesses):
    def loss(x):
        return jnp.sum((x - centre) ** 2)

    for centre in (1, 1, 2):
        np.testing.assert_allclose(study(loss).x, centre, atol=1e-4)
    assert not any(guesses)


def test_a_study_follows_changed_data(guesses):
    data = np.zeros(5000, np.float32)

    def loss(x):
        return jnp.mean((x - data) ** 2)

    for centre in (1, 2):
        data[:] = centre
        np.testing.assert_allclose(study(loss).x, centre, atol=1e-3)
    assert not any(guesses)


def test_an_objective_that_starts_to_write_or_to_fail_is_not_run_as_it_was(guesses):
    lines, mode = io.StringIO(), None

    def loss(x):
        if mode == "write":
            lines.write(f"{x}\n")
        if mode == "fail":
            raise KeyError(mode)
        return jnp.sum(x**2)

    study(loss)
    mode = "write"
    assert study(loss).nfev.sum() == len(lines.getvalue().splitlines())
    mode = None
    study(loss)
    mode = "fail"
    with pytest.raises(KeyError):
        study(loss)
    assert guesses == [False, True, False, False, True, False]
