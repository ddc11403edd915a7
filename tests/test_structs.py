import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.structs import choose, static, struct


def test_classes_with_like_fields_never_share_a_compiled_program():
    def multiplier(factor):
        @struct
        class Times:
            value: float
            label: str = static(default="same")

            def apply(self):
                return factor * self.value

        return Times(1.0)

    nodes = [multiplier(factor) for factor in range(30)]
    assert jax.tree.structure(nodes[0]) != jax.tree.structure(nodes[1])
    apply = jax.jit(lambda node: node.apply())
    assert [apply(node) for node in nodes] == list(range(30))


def test_choose_takes_one_whole_tree_and_keeps_the_dtypes_of_the_other():
    chosen = {"x": jnp.array([1.5, 2.5]), "count": 7, "key": jax.random.key(1)}
    other = {
        "x": jnp.full(2, jnp.nan, jnp.bfloat16),
        "count": jnp.int8(3),
        "key": jax.random.key(2),
    }
    taken, kept = (jax.jit(choose)(condition, chosen, other) for condition in (True, False))
    assert taken["x"].tolist() == [1.5, 2.5] and taken["count"] == 7
    assert jnp.isnan(kept["x"]).all() and kept["count"] == 3
    assert taken["key"] == chosen["key"] and kept["key"] == other["key"]
    assert taken["x"].dtype == jnp.bfloat16 and taken["count"].dtype == jnp.int8


def test_choose_spends_one_operation_on_a_changed_leaf_and_none_on_another():
    jaxpr = jax.make_jaxpr(lambda flag, x, y: choose(flag, (y, y), (x, y)))(
        np.True_, *np.ones((2, 3))
    )
    assert [equation.primitive.name for equation in jaxpr.eqns] == ["select_n"]
