import jax.numpy as jnp
import numpy as np
import pytest

from jspsa import transforms

# NNX imports private parts of JAX, so it can be broken for a while after each release of JAX.
nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)

INPUTS = np.random.default_rng(0).normal(size=(16, 2)).astype(np.float32)
TARGETS = INPUTS @ np.float32([[1.0], [-2.0]]) + 0.5


class Regularised(nnx.Module):
    def __init__(self, rngs):
        self.norm, self.dropout = nnx.BatchNorm(2, rngs=rngs), nnx.Dropout(0.1, rngs=rngs)
        self.linear = nnx.Linear(2, 1, rngs=rngs)

    def __call__(self, inputs):
        return self.linear(self.dropout(self.norm(inputs)))


def test_nnx_statistics_advance_once_a_step_and_the_probes_share_their_masks():
    model = Regularised(nnx.Rngs(0))
    statistics = nnx.as_pure(nnx.state(model, nnx.BatchStat))
    tx = transforms.spsa(crn=True, has_aux=True, initial_aux=(statistics, jnp.zeros((16, 2))))
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        graph, params, rest = nnx.split(model, nnx.Param, ...)

        def loss(params, key, batch):
            probe = nnx.merge(graph, params, rest, copy=True)
            nnx.reseed(probe, default=key)
            kept = (nnx.clone(probe).dropout(jnp.ones_like(batch)) > 0).astype(float)
            errors = probe(batch) - TARGETS
            return jnp.mean(errors**2), (nnx.as_pure(nnx.state(probe, nnx.BatchStat)), kept)

        optimizer.update(model, params, value_fn=loss, batch=INPUTS + 5)
        statistics, kept = transforms.last_aux(optimizer.opt_state)
        nnx.update(model, statistics)
        return kept

    masks = np.array([step(model, optimizer) for _ in range(200)])
    # Each is the mean over two probes, so a half would show that they differed.
    assert set(np.unique(masks)) == {0, 1} and masks.std(axis=0).min() > 0
    np.testing.assert_allclose(model.norm.mean[...], (1 - 0.99**200) * (INPUTS + 5).mean(0), 1e-4)
    assert transforms.last_rate(optimizer.opt_state) > 0
    assert transforms.last_value(optimizer.opt_state) < TARGETS.var() / 2
