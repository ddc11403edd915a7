"""jspsa against the plain JAX baseline on policy search, quantum circuits and queues.

Each objective is written as its users write it, with no thought of jspsa. Arguments pick the
workloads whose names contain them.
"""

import functools
import itertools
import statistics
import sys

import gymnax
import jax
import jax.numpy as jnp
import numpy as np
from workload import GAINS, beside_plain_jax

from jspsa.analysis import Table

LAYERS, SHOTS, HORIZON, CUSTOMERS = 2, 1000, 100, 200


def rollout(task, hidden):
    """The negated return of an episode under a network with these ``hidden`` layers."""
    environment, settings = gymnax.make(task)
    actions = environment.action_space(settings)
    is_discrete = hasattr(actions, "n")
    inputs = environment.observation_space(settings).shape[0]
    sizes = [inputs, *hidden, actions.n if is_discrete else 1]
    noise = np.random.default_rng(0)
    start = [
        (jnp.asarray(noise.normal(size=shape) / 4, jnp.float32), jnp.zeros(shape[1]))
        for shape in itertools.pairwise(sizes)
    ]

    def act(layers, observation):
        for weights, bias in layers[:-1]:
            observation = jnp.tanh(observation @ weights + bias)
        output = observation @ layers[-1][0] + layers[-1][1]
        return jnp.argmax(output) if is_discrete else 2 * jnp.tanh(output)

    def loss(layers, key):
        def step(carry, key):
            observation, state, alive = carry
            action = act(layers, observation)
            observation, state, reward, *ended, _ = environment.step(key, state, action, settings)
            still = alive * (1 - functools.reduce(jnp.logical_or, ended))
            return (observation, state, still), alive * reward

        first, rest = jax.random.split(key)
        carry = (*environment.reset(first, settings), jnp.float32(1))
        return -jax.lax.scan(step, carry, jax.random.split(rest, HORIZON))[1].mean()

    return loss, start


def rotation(angles):
    """RZ after RY."""
    cos, sin, phase = jnp.cos(angles[0] / 2), jnp.sin(angles[0] / 2), jnp.exp(0.5j * angles[1])
    return jnp.array([[cos / phase, -sin / phase], [sin * phase, cos * phase]], jnp.complex64)


CNOT = np.eye(4, dtype=np.complex64)[[0, 1, 3, 2]].reshape(2, 2, 2, 2)


def by_tensordot(state, gates, qubits):
    state = state.reshape((2,) * qubits)
    for q in range(qubits):
        state = jnp.moveaxis(jnp.tensordot(gates[q], state, (1, q)), 0, q)
    for q in range(qubits - 1):
        state = jnp.moveaxis(jnp.tensordot(CNOT, state, ((2, 3), (q, q + 1))), (0, 1), (q, q + 1))
    return state.ravel()


def by_einsum(state, gates, qubits):
    for q in range(qubits):
        state = jnp.einsum("ab,ibj->iaj", gates[q], state.reshape(2**q, 2, -1))
    for q in range(qubits - 1):
        state = state.reshape(2**q, 2, 2, -1)
        state = state.at[:, 1].set(state[:, 1, ::-1])
    return state.ravel()


def by_index(state, gates, qubits):
    index = np.arange(2**qubits)
    for q in range(qubits):
        bit = index >> q & 1
        state = gates[q][bit, bit] * state + gates[q][bit, 1 - bit] * state[index ^ 1 << q]
    for q in range(qubits - 1):
        state = state[index ^ (index >> q & 1) << q + 1]
    return state


def circuit(qubits, apply_layer):
    """The energy of a ring of ZZ terms after layers of rotations and CNOTs, with shot noise."""
    spins = 1 - 2 * (np.arange(2**qubits)[:, None] >> np.arange(qubits) & 1)
    energies = (spins * np.roll(spins, 1, axis=1)).mean(axis=1).astype(np.float32)

    def loss(angles, key):
        state = jnp.zeros(2**qubits, jnp.complex64).at[0].set(1)
        for layer in angles:
            state = apply_layer(state, [rotation(pair) for pair in layer], qubits)
        return jnp.abs(state) ** 2 @ energies + jax.random.normal(key) / SHOTS**0.5

    start = np.random.default_rng(0).uniform(-1, 1, (LAYERS, qubits, 2))
    return loss, jnp.asarray(start, jnp.float32)


def single_server(x, key):
    """Lindley's recursion, with the random numbers drawn first."""
    gaps, services = jax.random.exponential(key, (2, CUSTOMERS))

    def serve(wait, customer):
        gap, service = customer
        return jnp.maximum(wait + service - gap, 0), wait + service

    times = jax.lax.scan(serve, jnp.float32(0), (gaps, services * jax.nn.sigmoid(x[0])))[1]
    return times.mean() + 0.5 / jax.nn.sigmoid(x[0])


def four_servers(x, key):
    """Each customer takes the server that is free first. The key is carried along."""

    def serve(carry, _):
        free, clock, key = carry
        key, arrival_key, service_key = jax.random.split(key, 3)
        clock += jax.random.exponential(arrival_key) / 3
        server = jnp.argmin(free)
        service = jax.random.exponential(service_key) * jnp.exp(-x[server])
        done = jnp.maximum(free[server], clock) + service
        return (free.at[server].set(done), clock, key), done - clock

    times = jax.lax.scan(serve, (jnp.zeros(4), jnp.float32(0), key), length=CUSTOMERS)[1]
    return times.mean() + jnp.exp(x).mean()


#: The objective and its start, the replications, and the iterations.
WORKLOADS = {
    "CartPole, 16 hidden units": (lambda: rollout("CartPole-v1", [16]), 128, 100),
    "Pendulum, 16 and 16 hidden units": (lambda: rollout("Pendulum-v1", [16, 16]), 128, 50),
    "Acrobot, 32 hidden units": (lambda: rollout("Acrobot-v1", [32]), 128, 30),
    "4 qubits, tensordot": (lambda: circuit(4, by_tensordot), 256, 500),
    "6 qubits, index flips": (lambda: circuit(6, by_index), 128, 300),
    "8 qubits, einsum": (lambda: circuit(8, by_einsum), 128, 100),
    "8 qubits, tensordot": (lambda: circuit(8, by_tensordot), 128, 100),
    "10 qubits, tensordot": (lambda: circuit(10, by_tensordot), 64, 50),
    "queue, one server": (lambda: (single_server, jnp.zeros(1)), 256, 300),
    "queue, four servers": (lambda: (four_servers, jnp.zeros(4)), 128, 100),
}


def mean_loss(loss, answers) -> float:
    keys = jax.random.split(jax.random.key(1), len(jax.tree.leaves(answers)[0]))
    return float(jax.jit(jax.vmap(loss))(answers, keys).mean())


def table(length: int, wanted=()) -> Table:
    """With ``length`` times the iterations. A call's fixed cost weighs most on a short study."""
    rows = []
    for name, (make, replications, steps) in WORKLOADS.items():
        if not wanted or any(part in name for part in wanted):
            workload = (*make(), replications, length * steps, GAINS | {"c": 0.1})
            row = {"workload": name, "replications": replications, "iterations": length * steps}
            rows.append(row | beside_plain_jax(workload, mean_loss, rounds=3))
    mean = statistics.geometric_mean(row["speed-up"] for row in rows)
    return Table(rows, title=f"Real objectives: {mean:.1f} times as fast in the geometric mean")


if __name__ == "__main__":
    for length in (1, 5):
        print(table(length, sys.argv[1:]), end="\n\n", flush=True)
