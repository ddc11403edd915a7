"""Policy search in gymnax, on 2000 episodes. The true loss is a mean over 100 other episodes."""

import functools

import gymnax
import jax
import jax.numpy as jnp
import numpy as np
from trial import Trial, seed_of

# The best return, of which CartPole's "solved" is 95%. Pendulum's is not known.
_TASKS = {"CartPole-v1": -500.0, "Pendulum-v1": None}
_HIDDEN = 8
RUNS_PER_DRAW = 4


@functools.cache
def _episode(task, hidden):
    """The negated return of a policy, as a function of its weights and a seed; and their number."""
    environment, settings = gymnax.make(task)
    inputs = environment.observation_space(settings).shape[0]

    def act(weights, observation):
        if hidden:
            layer = weights[hidden + 1 :].reshape(hidden, inputs + 1)
            observation = jnp.tanh(layer[:, 1:] @ observation + layer[:, 0])
        output = weights[1 : observation.size + 1] @ observation + weights[0]
        return (output > 0).astype(int) if task.startswith("CartPole") else 2 * jnp.tanh(output)

    def episode(weights, seed):
        key = jax.random.key(seed)

        def step(carried):
            observation, state, total, _ = carried
            action = act(weights, observation)
            observation, state, reward, *ended, _ = environment.step_env(
                key, state, action, settings
            )
            over = jnp.any(jnp.array(ended)) | (state.time >= settings.max_steps_in_episode)
            return observation, state, total - reward.reshape(()), over

        first = (*environment.reset_env(key, settings), 0.0, False)
        return jax.lax.while_loop(lambda carried: ~carried[3], step, first)[2]

    return jax.jit(episode), hidden * (inputs + 2) + 1 if hidden else inputs + 1


def _measure(episode, x, rng):
    return float(episode(np.float32(x), np.int32(rng.integers(100, 2**31))))


def _loss(episode, x):
    return np.array([episode(np.float32(x), np.int32(seed)) for seed in range(100)], float)


def trials(draw):
    for task, optimum in _TASKS.items():
        for policy, hidden in {"linear": 0, "network": _HIDDEN}.items():
            episode, size = _episode(task, hidden)
            for run in range(RUNS_PER_DRAW * draw, RUNS_PER_DRAW * (draw + 1)):
                name = f"{policy}-{run}"
                yield Trial(
                    task.removesuffix("-v1"),
                    name,
                    0.1 * bool(hidden) * np.random.default_rng(seed_of(name)).normal(size=size),
                    2000,
                    functools.partial(_measure, episode),
                    functools.partial(_loss, episode),
                    optimum,
                    ("CMA-ES",),
                    cma_step=0.5,
                    seeded=True,
                    floor=0.01,
                )
