"""Policy search with 64 directions: the untuned transform beside evosax, at equal rollouts."""

import argparse
import functools
import itertools

import gymnax
import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax.algorithms import ARS, Open_ES

import jspsa
from jspsa.analysis import Table

TASKS, HIDDEN, HORIZON = ("Pendulum-v1", "Acrobot-v1"), (28, 28), 200
DIRECTIONS, ROLLOUTS, SCORING_EPISODES = 64, 25_600, 100
# The transform makes three more measurements in each step.
STEPS, GENERATIONS = ROLLOUTS // (2 * DIRECTIONS + 3), ROLLOUTS // (2 * DIRECTIONS)
#: The peers' defaults do not learn these tasks, so each gets the best of these rates and spreads.
SETTINGS = ((0.01, 0.05), (0.03, 0.1), (0.1, 0.2))


def policy_search(task):
    """The negated return of an episode, and a function that draws first weights."""
    environment, settings = gymnax.make(task)
    actions = getattr(environment.action_space(settings), "n", 1)
    sizes = (environment.observation_space(settings).shape[0], *HIDDEN, actions)

    def init(key):
        shapes = zip(jax.random.split(key, len(sizes) - 1), itertools.pairwise(sizes), strict=True)
        return [(jax.random.normal(k, (m, n)) / m**0.5, jnp.zeros(n)) for k, (m, n) in shapes]

    def act(layers, x):
        for weights, bias in layers[:-1]:
            x = jnp.tanh(x @ weights + bias)
        output = x @ layers[-1][0] + layers[-1][1]
        return jnp.argmax(output) if actions > 1 else 2 * jnp.tanh(output)

    def loss(layers, key):
        def step(carry, _):
            observation, state, alive = carry
            observation, state, reward, done, _ = environment.step_env(
                key, state, act(layers, observation), settings
            )
            return (observation, state, alive & ~done), alive * reward

        first = (*environment.reset_env(key, settings), jnp.asarray(True))
        return -jax.lax.scan(step, first, length=HORIZON)[1].sum()

    return loss, init


def by_transform(loss, params, key):
    tx = jspsa.transforms.spsa(directions=DIRECTIONS, crn=True, value_fn=loss, key=key)

    def step(carry, _):
        updates, state = tx.update(None, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (params, tx.init(params)), length=STEPS)[0][0]


def by_evosax(kind, loss, params, key, rate, spread):
    strategy = kind(
        2 * DIRECTIONS, params, optimizer=optax.adam(rate), std_schedule=lambda _: spread
    )
    settings = strategy.default_params

    def generation(state, key):
        ask_key, episode_key, tell_key = jax.random.split(key, 3)
        population, state = strategy.ask(ask_key, state, settings)
        fitness = jax.vmap(loss, (0, None))(population, episode_key)
        return strategy.tell(tell_key, population, fitness, state, settings)[0], None

    state = strategy.init(key, params, settings)
    return strategy.get_mean(jax.lax.scan(generation, state, jax.random.split(key, GENERATIONS))[0])


def returns(task, train, seeds, *settings):
    """For each seed, the mean return of the trained policy on other episodes."""
    loss, init = policy_search(task)

    @jax.jit
    def run(seed, *settings):
        start, own, scoring = jax.random.split(jax.random.key(seed), 3)
        trained = train(loss, init(start), own, *settings)
        episodes = jax.random.split(scoring, SCORING_EPISODES)
        return -jax.vmap(loss, (None, 0))(trained, episodes).mean()

    return np.array([run(seed, *settings) for seed in seeds])


def rows(task, seeds):
    found = {"jspsa.transforms.spsa, untuned": returns(task, by_transform, seeds)}
    for kind in (ARS, Open_ES):
        train = functools.partial(by_evosax, kind)
        tried = {each: returns(task, train, (1000, 1001), *each).mean() for each in SETTINGS}
        best = max(tried, key=tried.get)
        name = f"{kind.__name__}, Adam at {best[0]}, spread {best[1]}"
        found[name] = returns(task, train, seeds, *best)
    for name, each in found.items():
        summary = {"mean": each.mean(), "s.e.": each.std(ddof=1) / len(each) ** 0.5}
        yield {"task": task, "method": name} | summary | {"worst": each.min()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", default=TASKS)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(8))
    options = parser.parse_args()
    found = [row for task in options.tasks for row in rows(task, options.seeds)]
    print(Table(found, title=f"The return after {ROLLOUTS:,} rollouts"))
