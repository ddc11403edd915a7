import jax
import numpy as np
import pytest

from jspsa._core.keys import key_words
from jspsa.run.stepping import PerLane, streams_of


@pytest.mark.parametrize("partitionable", [True, False])
def test_streams_are_those_that_jax_would_fold_in_and_split(partitionable):
    words, numbers = key_words(2**63 + 12345), np.int32([0, 7, 2**31 - 1])
    with jax.threefry_partitionable(partitionable):
        keys = [jax.random.fold_in(jax.random.wrap_key_data(words), n) for n in numbers]
        expected = np.stack([jax.random.key_data(jax.random.split(key, 5)) for key in keys], 1)
        np.testing.assert_array_equal(streams_of(words, PerLane(numbers)).value, expected)
        np.testing.assert_array_equal(streams_of(words, 7), expected[:, 1])
        np.testing.assert_array_equal(jax.jit(streams_of)(words, 7), expected[:, 1])
