"""A repeated call computes what the objective does now, whatever has changed in between."""

import functools
import io
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspsa

SIZES, OFFSET = {"layers": (1, 2)}, 0
STILL = {"method": jspsa.methods.spsa(a=1e-30, c=0.1), "steps": 1, "final_measurements": 1}


def value_at(fun, x, *args, **options):
    result = jspsa.minimize(fun, x, args=args, **STILL | options)
    assert result.compiled
    return result.fun


def scaled(x, factor=1.0, *, power=1):
    return factor * x**power


def test_it_follows_all_that_the_objective_reads(monkeypatch):
    table, nested, frozen, zero = np.ones(2), {"rows": [1, (2,)]}, [jnp.ones(2)], [0.0]
    helper = types.FunctionType(scaled.__code__, globals(), None, (1.0,))
    helper.__kwdefaults__, helper.bias = {"power": 1}, 0
    bound, x = functools.partial(helper, power=1), jnp.array([2.0, 3.0])

    def loss(x):
        known = table[1] + nested["rows"][0] + frozen[0][0] + helper.bias + SIZES["layers"][1]
        return (helper(x) + bound(x)).sum() + known + OFFSET + jnp.copysign(jnp.cos(x[0]), zero[0])

    changes = {
        "an entry of an array": lambda: table.fill(3),
        "an item of a list": lambda: nested["rows"].insert(0, 5),
        "a JAX array": lambda: frozen.insert(0, jnp.zeros(2)),
        "the sign of a zero": lambda: zero.insert(0, -0.0),
        "a default": lambda: setattr(helper, "__defaults__", (2.0,)),
        "a partial's keyword": lambda: bound.keywords.update(power=3),
        "an attribute": lambda: setattr(helper, "bias", 1),
        "a global": lambda: monkeypatch.setitem(globals(), "OFFSET", 7),
        "a global's item": lambda: monkeypatch.setitem(SIZES, "layers", (1, 4)),
        "a function of JAX's": lambda: monkeypatch.setattr(jnp, "cos", jnp.sin),
    }
    before = value_at(loss, x)
    for name, change in changes.items():
        change()
        now = value_at(loss, x)
        assert now == pytest.approx(float(loss(x))) and now != pytest.approx(before), name
        before = now


def test_a_study_follows_a_changed_constant_and_changed_arguments():
    target = types.SimpleNamespace()
    exact = jspsa.methods.spsa(a=0.5, A=0, alpha=0, c=0.1)  # One step finds the bowl's centre.

    def loss(x, shift):
        return jnp.sum((x - target.centre - shift) ** 2)

    for target.centre, shift in [(1, 0), (1, 3), (2, 3), (1, 3), (1, 5)]:
        options = {"method": exact, "steps": 2, "replications": 2, "args": (jnp.float32(shift),)}
        found = jspsa.replicate(loss, jnp.ones(1), **options)
        np.testing.assert_allclose(found.x, target.centre + shift, atol=1e-4)


def test_a_file_and_large_data_are_read_again(tmp_path):
    path, large = str(tmp_path / "data.npy"), np.zeros(2**18)
    losses = [lambda x: jnp.sum(x * jnp.load(path)), lambda x: jnp.sum(x) * large[-1]]
    for number in (1, 2):
        np.save(path, np.full(2, number))
        large[-1] = number
        assert [value_at(loss, jnp.ones(2), jit=True) for loss in losses] == [2 * number] * 2


def test_a_jitted_helper_whose_cache_is_cleared_is_read_again():
    factor, x = [1.0], jnp.ones(2)
    helper = jax.jit(lambda x: factor[0] * jnp.sum(x))
    assert value_at(lambda x: helper(x), x) == 2
    factor[0] = 3.0
    for expected in (2, 6):  # JAX keeps the helper's first trace until it is told otherwise.
        assert value_at(lambda x: helper(x), x) == expected
        helper.clear_cache()


@pytest.mark.parametrize("effect", ["writes", "draws"])
def test_an_effect_that_is_switched_on_later_is_seen(effect):
    lines, generator, is_on = io.StringIO(), np.random.default_rng(0), False

    def loss(x):
        if is_on and effect == "writes":
            lines.write(f"{x}\n")
        return jnp.sum(x**2) + bool(is_on and effect == "draws" and generator.random() < 1e-9)

    assert value_at(loss, jnp.ones(2)) == value_at(loss, jnp.ones(2)) == 2
    is_on = True
    result = jspsa.minimize(loss, jnp.ones(2), **STILL)
    assert not result.compiled and sys.getprofile() is None
    assert len(lines.getvalue().splitlines()) == result.nfev * (effect == "writes")
