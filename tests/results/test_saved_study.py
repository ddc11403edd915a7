from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspsa

METHOD = jspsa.methods.spsa(a=0.2, c=0.1)


class Pair(NamedTuple):
    second: jax.Array
    first: jax.Array


def small_study(x0):
    def loss(params):
        return sum(jnp.sum(leaf.astype(jnp.float32) ** 2) for leaf in jax.tree.leaves(params))

    return jspsa.replicate(loss, x0, method=METHOD, budget=40, replications=2, history=2)


def test_a_study_comes_back_whole(tmp_path):
    x0 = {
        "w": [jnp.ones(2), (jnp.ones((), jnp.bfloat16), None)],
        "z": Pair(jnp.ones(1), jnp.ones(3)),
    }
    study = small_study(x0)
    study.save(tmp_path / "study.npz")
    loaded = jspsa.load_study(tmp_path / "study.npz", like=x0)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), loaded, study)
    assert loaded.info["versions"]["jax"] == jax.__version__
    assert loaded.info["method"]["a"] == 0.2
    plain = jspsa.load_study(tmp_path / "study.npz")
    np.testing.assert_array_equal(plain.x["z"]["first"], study.x["z"].first)
    with pytest.raises(ValueError, match="`like` does not match"):
        jspsa.load_study(tmp_path / "study.npz", like={"w": 0})


@pytest.mark.parametrize("version", [1, 2])
def test_each_format_opens(stored_files, version):
    """The file holds ``small_study({"w": jnp.ones(2)})``."""
    study = jspsa.load_study(stored_files / f"study-{version}.npz")
    assert study.nfev.tolist() == [40, 40] and study.success.all()
    assert study.history.nfev.tolist() == [0, 18, 38] and study.info["budget"] == 40
    np.testing.assert_allclose(study.fun, np.sum(study.x["w"] ** 2, axis=1), rtol=1e-6)


def test_the_reason_for_the_host_is_kept(tmp_path):
    study = jspsa.replicate(lambda x: float(x[0]), [1.0], method=METHOD, steps=1, replications=1)
    study.save(tmp_path / "study")
    assert jspsa.load_study(tmp_path / "study")[0].host_reason == "it returns no JAX array"


def test_other_files_are_refused_by_name(stored_files, tmp_path):
    with pytest.raises(ValueError, match="is a jspsa checkpoint, not a study"):
        jspsa.load_study(stored_files / "checkpoint-1-spsa.npz")
    with pytest.raises(FileNotFoundError, match="missing"):
        jspsa.load_study(tmp_path / "missing")
