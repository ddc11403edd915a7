import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pennylane import numpy as pnp
from scipy.optimize import rosen

import jspsa

OPTIONS = {"method": jspsa.methods.spsa(a=0.3, c=0.1), "budget": 100}
START = pd.Series([1.0, -2.0], ["rate", "size"], name="settings")


def by_position(x):
    return (x[0] - 2) ** 2 + x[1] ** 2


@pytest.mark.parametrize(
    ("loss", "options"),
    [
        (lambda p: (p.rate - 2) ** 2 + p["size"] ** 2, {}),
        (lambda p: by_position(p[["rate", "size"]]), {}),
        (lambda p: (lambda size, rate: by_position([rate, size]))(**p), {}),
        (lambda p: by_position([pickle.loads(pickle.dumps(p))["rate"], p.loc["size"]]), {}),
        (lambda p: (p["rate"] - 2) ** 2 + p["size"] ** 2, {"batched": True}),
    ],
)
def test_a_series_keeps_its_labels(loss, options):
    wanted = jspsa.minimize(by_position, START.to_numpy(), **OPTIONS).x
    found = jspsa.minimize(loss, START, **OPTIONS, **options).x
    pd.testing.assert_series_equal(found, pd.Series(wanted, START.index, name="settings"))


def test_code_that_expects_an_array_gives_what_it_gives_for_one():
    def loss(x):
        return np.sum((x[1:] - x[:-1]) ** 2) + np.tanh(rosen(x)) + float(jnp.sum(x**2)) + x @ x

    study = jspsa.replicate(loss, START, replications=1, **OPTIONS)
    assert np.array_equal(study.x[0], jspsa.minimize(loss, START.to_numpy(), **OPTIONS).x)


def test_options_are_matched_by_label():
    upper = pd.Series({"size": -1.5, "rate": 9.0})
    found = jspsa.minimize(by_position, START, bounds=(None, upper), **OPTIONS).x
    assert found["rate"] > 1 and found["size"] <= -1.5
    run = jspsa.AskTell(START, scales=pd.Series({"size": 10.0, "rate": 1.0}), **OPTIONS)
    np.testing.assert_allclose(abs(run.ask()[0] - START.to_numpy()), [0.1, 1])


def test_tensors_keep_their_class_and_frozen_ones_their_value():
    start, seen = (pnp.array(1.0), pnp.array(0.3, requires_grad=False)), []
    result = jspsa.minimize(lambda x: seen.append(x) or by_position(x), start, **OPTIONS)
    for free, fixed in (*seen, result.x):
        assert free.requires_grad and not fixed.requires_grad and fixed == 0.3
    assert abs(result.x[0] - 2) < 0.1
    with pytest.raises(ValueError, match="through `args`"):
        jspsa.kernel(by_position, start, **OPTIONS)
    with pytest.raises(ValueError, match="Every leaf"):
        jspsa.minimize(np.sum, start[1], **OPTIONS)
