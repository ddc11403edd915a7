"""``sinusoid``, on losses whose minimum is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspsa

PHASES = np.linspace(-2, 3, 6)


def energy(x, xp=np):
    """At least 0, and a sinusoid along each angle."""
    waves = xp.cos(x - PHASES)
    return 6 - xp.sum(waves) + xp.sum(1 - waves[::2] * waves[1::2]) / 4


def run(loss, **options):
    return jspsa.minimize(loss, np.zeros(6), **{"method": "sinusoid", "budget": 400} | options)


def test_it_solves_an_exact_loss_with_any_period_and_within_bounds():
    def loss(x):
        assert (np.abs(x) <= 0.5).all()
        return energy(2 * np.pi * x)

    for result in run(energy), run(loss, period=1.0, bounds=(-0.5, 0.5)):
        assert result.success and result.fun < 1e-6


@pytest.mark.parametrize("shared", [False, True])
def test_it_tells_under_noise_whether_an_angle_drives_two_rotations(shared):
    def loss(x, key):
        return energy(x, jnp) + shared * jnp.cos(2 * x[4]) + 0.05 * jax.random.normal(key)

    study = jspsa.replicate(loss, jnp.zeros(6), method="sinusoid", budget=1000, replications=200)
    if shared:
        assert (study.status == jspsa.Status.NOT_SINUSOIDAL).all()
        assert (study.settings["not_sinusoidal"] == 4).all()
    else:  # One false alarm in a thousand runs is expected.
        assert study.success.sum() >= 197 and np.mean(list(map(energy, study.x))) < 0.002


@pytest.mark.parametrize(
    "option", [{"scales": 2.0}, {"integer": True}, {"bounds": (-1, 1)}], ids=str
)
def test_what_would_spoil_its_fits_is_refused(option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}`"):
        run(energy, **option)
