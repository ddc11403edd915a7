import jax

from jspsa._structs import static, struct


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
