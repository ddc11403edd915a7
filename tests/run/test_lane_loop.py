import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspsa
from jspsa.drivers.replicate import replication_keys
from jspsa.run.lane_loop import KEPT
from jspsa.run.stepping import _nth_key

LANES = 8


@pytest.mark.parametrize(
    ("method", "crn"),
    [(jspsa.methods.spsa(a=0.3, c=0.1), True), (jspsa.methods.fdsa(a=0.3, c=0.1), False)],
    ids=["spsa with crn", "fdsa"],
)
def test_the_main_loop_makes_the_final_estimate(method, crn, compilations, monkeypatch):
    def loss(x, key):
        return jnp.sum((x + 1) ** 2) + jax.random.uniform(key)

    monkeypatch.setattr("jspsa.parallel.chunk_size.usable_cores", lambda: 1)
    options = {"method": method, "crn": crn, "steps": 9, "bounds": (0, 2), "jit": True}
    counts = (7, KEPT)
    with compilations() as names:
        studies = [
            jspsa.replicate(loss, jnp.ones(3), replications=LANES, final_measurements=n, **options)
            for n in counts
        ]
    assert names.count("jit(_loop)") == 1

    @jax.jit
    @jax.vmap
    def measured(x, key):
        words = jax.random.key_data(key)
        return jax.vmap(lambda n: loss(x, _nth_key(words, n)))(jnp.arange(KEPT))

    values = np.asarray(measured(studies[0].x, replication_keys(0, LANES, "estimates")))
    for count, study in zip(counts, studies, strict=True):
        own = values[:, :count]
        np.testing.assert_allclose(study.fun, own.mean(1), rtol=1e-5)
        np.testing.assert_allclose(study.fun_se, own.std(1, ddof=1) / count**0.5, rtol=1e-4)


def test_a_loop_of_one_lane_takes_the_steps_of_a_single_run(optimised, monkeypatch):
    def loss(x, key):
        def serve(wait, draws):
            return jnp.maximum(wait + draws[0] * jax.nn.sigmoid(x[0]) - draws[1], 0), wait

        waits = jax.lax.scan(serve, 0.0, jax.random.exponential(key, (20, 2)))[1]
        return waits.mean() + jnp.sum((x - 1) ** 2)

    monkeypatch.setattr("jspsa.parallel.chunk_size.usable_cores", lambda: 2)
    options = {"method": jspsa.methods.spsa(a=0.1, c=0.1), "steps": 20}
    study = jspsa.replicate(loss, jnp.zeros(2), replications=2, **options)
    single = jspsa.minimize(loss, jnp.zeros(2), **options)
    np.testing.assert_allclose([*study.x[0], study.fun[0]], [*single.x, single.fun], rtol=1e-4)
    assert study.fun[0] != study.fun[1]
