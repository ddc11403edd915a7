import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jspsa._tracing.jaxprs import all_equations
from jspsa.lanes.written_out import with_small_loops_written_out

MATRIX = np.arange(6, dtype=np.float32).reshape(2, 3) / 7
#: Each maps a 2 x 3 array and a key to another such array.
CHANGES = {
    "product": lambda x, key: (x @ x.T) @ MATRIX / 9,
    "paired product": lambda x, key: jnp.einsum("ij,ij->i", x, MATRIX)[:, None] + x,
    "sums": lambda x, key: x - x.mean(0) + x.max() * x.prod(1, keepdims=True) / 9,
    "moves": lambda x, key: jnp.concatenate([x[:, 1:], x[:, :1]], 1).T.reshape(2, 3),
    "choice": lambda x, key: jnp.where((x > 0).any(0), jnp.sin(x), jnp.arange(3.0)),
    "signs": lambda x, key: x * jax.random.rademacher(key, x.shape, x.dtype),
    "split": lambda x, key: x + jax.vmap(jax.random.uniform)(jax.random.split(key, 3)),
    "fold": lambda x, key: x + jax.random.normal(jax.random.fold_in(key, 5), (2, 1)),
    "loop": lambda x, key: jax.lax.fori_loop(0, 2, lambda i, y: jnp.cos(y) + i, x),
    "scan": lambda x, key: jax.lax.scan(lambda s, row: (s + row,) * 2, x[0], x, reverse=True)[1],
    "while": lambda x, key: jax.lax.while_loop(lambda y: (y**2).sum() > 1, lambda y: y / 2, x),
}


def looped(*changes):
    def step(carry, _):
        x, key = carry
        key, used = jax.random.split(key)
        for change in changes:
            x = jnp.tanh(change(x, used))
        return (x, key), x.sum()

    return lambda key: jax.lax.scan(step, (jax.random.normal(key, (2, 3)), key), length=3)


def both_ways(function):
    keys = jax.random.split(jax.random.key(0), 4)
    jaxpr = jax.make_jaxpr(function)(keys[0])

    def written(key):
        return with_small_loops_written_out(jaxpr, key)

    expected = jax.tree.leaves(jax.jit(jax.vmap(function))(keys))
    for found, wanted in zip(jax.jit(jax.vmap(written))(keys), expected, strict=True):
        if jnp.issubdtype(wanted.dtype, jax.dtypes.prng_key):
            assert (found == wanted).all()
        else:
            np.testing.assert_allclose(found, wanted, atol=1e-5)
    return {each.primitive.name for each in all_equations(jax.make_jaxpr(written)(keys[0]))}


@pytest.mark.parametrize("name", CHANGES)
def test_a_small_loop_becomes_scalars_with_the_same_results(name):
    assert not both_ways(looped(CHANGES[name])) & {"dot_general", "random_split", "reduce_max"}


@settings(max_examples=6)
@given(st.lists(st.sampled_from(list(CHANGES.values())), min_size=2, max_size=3))
def test_so_does_any_chain_of_such_operations(changes):
    assert "random_split" not in both_ways(looped(*changes))


@pytest.mark.parametrize(
    "change",
    [
        lambda x, key: jnp.sort(x),
        lambda x, key: x[jax.random.randint(key, (2,), 0, 2)],
        lambda x, key: x + jnp.outer(jnp.tile(x[0], 20), jnp.tile(x[1], 20)).mean(),
        lambda x, key: x.astype(jnp.bfloat16).sum(0).astype(x.dtype) + x,
    ],
)
def test_any_other_loop_stays_whole(change):
    assert "random_split" in both_ways(looped(change))
