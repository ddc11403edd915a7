"""The memory of one training step of a language model, compiled for an H100 from shapes alone."""

import h100
import jax
import jax.numpy as jnp
import optax

import jspsa

DEPTH, WIDTH, HEADS, WORDS = 12, 2048, 16, 8192
TOKENS = jax.ShapeDtypeStruct((4, 256), jnp.int32)
MOST_OVER_FORWARD = 1.25
LAYER = {
    "gain": (2, WIDTH),
    "attention": (WIDTH, 3 * WIDTH),
    "mix": (WIDTH, WIDTH),
    "widen": (WIDTH, 4 * WIDTH),
    "narrow": (4 * WIDTH, WIDTH),
}


def weights(stacked):
    def layer(*stack):
        return {name: jax.ShapeDtypeStruct(stack + LAYER[name], jnp.bfloat16) for name in LAYER}

    words = jax.ShapeDtypeStruct((WORDS, WIDTH), jnp.bfloat16)
    return words, layer(DEPTH) if stacked else [layer() for _ in range(DEPTH)]


def through(x, layer):
    inputs = (jax.nn.standardize(x) * layer["gain"][0]) @ layer["attention"]
    heads = jnp.split(inputs.reshape(*x.shape[:2], 3 * HEADS, -1), 3, axis=2)
    x += jax.nn.dot_product_attention(*heads, is_causal=True).reshape(x.shape) @ layer["mix"]
    hidden = jax.nn.silu((jax.nn.standardize(x) * layer["gain"][1]) @ layer["widen"])
    return x + hidden @ layer["narrow"], None


def loss(params, tokens):
    words, layers = params
    x = words[tokens]
    if isinstance(layers, dict):
        x, _ = jax.lax.scan(through, x, layers)
    else:
        for layer in layers:
            x, _ = through(x, layer)
    scores = jnp.einsum("btw,vw->btv", x[:, :-1], words).astype(jnp.float32)
    return optax.softmax_cross_entropy_with_integer_labels(scores, tokens[:, 1:]).mean()


def step_bytes(tx, params, by_gradient=False):
    def step(params, state, tokens):
        gradient = jax.grad(loss)(params, tokens) if by_gradient else None
        updates, state = tx.update(gradient, state, params, value_fn=loss, tokens=tokens)
        return optax.apply_updates(params, updates), state

    state = jax.eval_shape(tx.init, params)
    return h100.peak_bytes(h100.compile_for(step, params, state, TOKENS, donate_argnums=(0, 1)))


def rows():
    steps = {
        "spsa, rate given": jspsa.transforms.spsa(1e-6, compensate=False),
        "spsa": jspsa.transforms.spsa(compensate=False),
        "rdsa, Gaussian": jspsa.transforms.rdsa(1e-6, perturbation="gaussian", compensate=False),
        "jax.grad with SGD": optax.sgd(1e-3),
    }
    for layers in ("separate", "stacked"):
        params = weights(stacked=layers == "stacked")
        forward = h100.peak_bytes(h100.compile_for(loss, params, TOKENS))
        found = {"a forward pass": forward}
        found |= {name: step_bytes(tx, params, "grad" in name) for name, tx in steps.items()}
        for name, used in found.items():
            holds = "grad" in name or used <= MOST_OVER_FORWARD * forward
            sizes = {"GB": used / 1e9, "over forward": used / forward, "holds": holds}
            yield {"layers": layers, "step": name} | sizes
