"""Small training jobs on data that scikit-learn ships, for judging the automatic rate."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets


class Job(NamedTuple):
    init: Callable[[jax.Array], Any]
    predict: Callable[[Any, jax.Array], jax.Array]
    cost: Callable[[jax.Array, jax.Array], jax.Array]
    inputs: np.ndarray
    targets: np.ndarray
    #: The examples in a step, or None for all.
    batch: int | None = 64

    def loss(self, params: Any, rows: Any = slice(None)) -> jax.Array:
        outputs = self.predict(params, jnp.asarray(self.inputs, jnp.float32)[rows])
        return jnp.mean(self.cost(outputs, jnp.asarray(self.targets)[rows]))


def dense(*widths: int, activation: Callable[..., Any] = jax.nn.relu) -> tuple[Any, Any]:
    def init(key: jax.Array) -> Any:
        shapes = zip(jax.random.split(key, len(widths) - 1), pairwise(widths), strict=True)
        return [(jax.random.normal(k, (m, n)) / m**0.5, jnp.zeros(n)) for k, (m, n) in shapes]

    def predict(params: Any, x: jax.Array) -> jax.Array:
        for weights, bias in params[:-1]:
            x = activation(x @ weights + bias)
        return x @ params[-1][0] + params[-1][1]

    return init, predict


def convolutional() -> tuple[Any, Any]:
    init_head, head = dense(72, 10)

    def init(key: jax.Array) -> Any:
        first, second = jax.random.split(key)
        return jax.random.normal(first, (3, 3, 1, 8)) / 3, jnp.zeros(8), init_head(second)

    def predict(params: Any, x: jax.Array) -> jax.Array:
        kernel, bias, rest = params
        layout = ("NHWC", "HWIO", "NHWC")
        maps = jax.lax.conv_general_dilated(
            x.reshape(-1, 8, 8, 1), kernel, (2, 2), "VALID", dimension_numbers=layout
        )
        return head(rest, jax.nn.relu(maps + bias).reshape(len(x), -1))

    return init, predict


def layer_norm(init: Any, _: Any) -> tuple[Any, Any]:
    def predict(params: Any, x: jax.Array) -> jax.Array:
        ((first, shift), (second, bias)), gain = params
        return jax.nn.gelu(gain * jax.nn.standardize(x @ first) + shift) @ second + bias

    return lambda key: (layers := init(key), jnp.ones_like(layers[0][1])), predict


def shrunk(factor: float, init: Any, predict: Any) -> tuple[Any, Any]:
    return lambda key: jax.tree.map(lambda leaf: factor * leaf, init(key)), predict


def adapted(images: np.ndarray, digits: np.ndarray, rank: int) -> tuple[Any, Any]:
    """LoRA on a network that backpropagation has trained on ``images``."""
    init_base, base = dense(64, 96, 96, 10)
    job = Job(init_base, base, optax.softmax_cross_entropy_with_integer_labels, images, digits)

    def descend(_: int, params: Any) -> Any:
        return jax.tree.map(lambda x, g: x - 0.1 * g, params, jax.grad(job.loss)(params))

    frozen = jax.lax.fori_loop(0, 300, descend, init_base(jax.random.key(0)))

    def init(key: jax.Array) -> Any:
        shapes = zip(jax.random.split(key, 3), (w.shape for w, _ in frozen), strict=True)
        return [
            (jax.random.normal(k, (m, rank)) / m**0.5, jnp.zeros((rank, n))) for k, (m, n) in shapes
        ]

    def predict(params: Any, x: jax.Array) -> jax.Array:
        return base(
            [(w + a @ b, bias) for (w, bias), (a, b) in zip(frozen, params, strict=True)], x
        )

    return init, predict


def scaled(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / values.std(axis=0)


def squared(outputs: jax.Array, targets: jax.Array) -> jax.Array:
    return (outputs[:, 0] - targets) ** 2


def absolute(outputs: jax.Array, targets: jax.Array) -> jax.Array:
    return jnp.abs(outputs[:, 0] - targets)


def wrong(outputs: jax.Array, labels: jax.Array) -> jax.Array:
    return outputs.argmax(axis=1) != labels


def jobs() -> dict[str, Job]:
    entropy = optax.softmax_cross_entropy_with_integer_labels
    images, digits = datasets.load_digits(return_X_y=True)
    patients, progress = datasets.load_diabetes(return_X_y=True, scaled=False)
    cells, benign = datasets.load_breast_cancer(return_X_y=True)
    wines, growers = datasets.load_wine(return_X_y=True)
    points, heights = datasets.make_friedman1(1000, noise=0.5, random_state=0)
    line = np.linspace(-3, 3, 64)[:, None]
    network, shifted = dense(64, 32, 10), np.roll(images, 1, axis=1)
    return {
        "digits, scaled": Job(*network, entropy, images / 16, digits),
        "digits, raw": Job(*network, entropy, images, digits),
        "digits, loss x 1000": Job(*network, lambda *a: 1000 * entropy(*a), images / 16, digits),
        "digits, tiny start": Job(*shrunk(0.03, *network), entropy, images / 16, digits),
        "digits, convolutional": Job(*convolutional(), entropy, images / 16, digits),
        "digits, layer norm": Job(*layer_norm(*network), entropy, images / 16, digits),
        "digits, LoRA": Job(*adapted(images / 16, digits, 4), entropy, shifted / 16, digits),
        "diabetes, scaled": Job(*dense(10, 16, 1), squared, scaled(patients), scaled(progress)),
        "diabetes, raw": Job(*dense(10, 16, 1), squared, patients, progress),
        "diabetes, linear from 0": Job(
            *shrunk(0, *dense(10, 1)), squared, scaled(patients), progress
        ),
        "cancer, raw": Job(*dense(30, 16, 2), entropy, cells, benign),
        "cancer, linear from 0": Job(*shrunk(0, *dense(30, 2)), entropy, scaled(cells), benign),
        "wine, raw, tanh": Job(*dense(13, 16, 3, activation=jnp.tanh), entropy, wines, growers),
        "Friedman, absolute error": Job(*dense(10, 16, 16, 1), absolute, points, heights),
        "sine, full batch": Job(
            *dense(1, 16, 16, 1, activation=jnp.tanh), squared, line, np.sin(2 * line[:, 0]), None
        ),
    }


def error_rate_jobs() -> tuple[dict[str, Job], np.ndarray]:
    """Classifiers of digits that are trained on a loss with steps, and the rows held out."""
    images, digits = datasets.load_digits(return_X_y=True)
    held_out = np.arange(len(digits)) % 4 == 0
    images = (images - images[~held_out].mean(axis=0)) / 16
    models = {"from 0": shrunk(0, *dense(64, 10)), "from a random start": dense(64, 10)}
    return {
        name: Job(*model, wrong, images, digits, None) for name, model in models.items()
    }, held_out
