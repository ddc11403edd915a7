"""Variational circuits with shot noise, on a statevector simulator that is checked against Qiskit.

A gate is ``(Pauli string, angle's index)``, the rotation ``exp(-i angle P / 2)``, or a CNOT
``(control, target)``. A Hamiltonian is groups of Pauli terms that one basis can measure together.
The gap is to the ground state for VQE, and to the best angles on a grid of starts for QAOA.
"""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from trial import Trial, seed_of

_PAULIS = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}
_STARTS = {
    "centred": lambda rng, size: rng.uniform(-np.pi, np.pi, size),
    "positive": lambda rng, size: rng.uniform(0, 2 * np.pi, size),
    "small": lambda rng, size: 0.1 * rng.normal(size=size),
    "zero": lambda rng, size: np.zeros(size),
}


def _matrix(string):
    return functools.reduce(np.kron, [_PAULIS[letter] for letter in string])


def _on(qubits, letter, *places):
    return "".join(letter if qubit in places else "I" for qubit in range(qubits))


@dataclasses.dataclass(frozen=True)
class Circuit:
    name: str
    qubits: int
    gates: list
    groups: list
    qaoa: bool = False

    @property
    def size(self):
        return 1 + max(index for gate, index in self.gates if isinstance(gate, str))

    @functools.cached_property
    def _spectra(self):
        sums = [sum(weight * _matrix(term) for term, weight in group) for group in self.groups]
        return [np.array(part) for part in zip(*map(np.linalg.eigh, sums), strict=True)], sum(sums)

    @functools.cached_property
    def _amplitudes(self):
        numbers = np.arange(2**self.qubits)

        def run(angles):
            state = jnp.asarray(np.ones(numbers.size) if self.qaoa else numbers == 0, complex)
            for gate, index in self.gates:
                if isinstance(gate, str):
                    turned = _matrix(gate) @ state
                    half = angles[index] / 2
                    state = jnp.cos(half) * state - 1j * jnp.sin(half) * turned
                else:
                    control = numbers >> (self.qubits - 1 - gate) & 1
                    state = state[numbers ^ control << (self.qubits - 1 - index)]
            return state @ self._spectra[0][1].conj()

        return jax.jit(run)

    def _probabilities(self, angles):
        with jax.enable_x64(True):
            weights = np.abs(np.asarray(self._amplitudes(angles))) ** 2
        return weights / weights.sum(axis=1, keepdims=True)

    def energy(self, angles):
        return np.sum(self._probabilities(angles) * self._spectra[0][0])

    def sampled(self, shots, angles, rng):
        if not np.isfinite(angles).all():
            return np.nan
        counts = rng.multinomial(shots, self._probabilities(angles))
        return np.sum(counts * self._spectra[0][0]) / shots

    @functools.cached_property
    def optimum(self):
        if not self.qaoa:
            return np.linalg.eigvalsh(self._spectra[1])[0]
        starts = np.random.default_rng(0).uniform(-np.pi, np.pi, (40, self.size))
        return min(scipy.optimize.minimize(self.energy, start).fun for start in starts)

    def energy_by_qiskit(self, angles):
        from qiskit import QuantumCircuit
        from qiskit.quantum_info import SparsePauliOp, Statevector

        circuit = QuantumCircuit(self.qubits)
        if self.qaoa:
            circuit.h(range(self.qubits))
        for gate, index in self.gates:
            if isinstance(gate, str):
                places = [place for place, letter in enumerate(gate) if letter != "I"]
                getattr(circuit, "r" + gate.replace("I", "").lower())(angles[index], *places)
            else:
                circuit.cx(gate, index)
        terms = [(term[::-1], weight) for group in self.groups for term, weight in group]
        return Statevector(circuit).expectation_value(SparsePauliOp.from_list(terms)).real


def _layered(name, qubits, layers, letters, groups):
    gates, angles = [], itertools.count()
    for layer in range(layers):
        gates += list(itertools.pairwise(range(qubits))) * (layer > 0)
        gates += [(_on(qubits, axis, q), next(angles)) for axis in letters for q in range(qubits)]
    return Circuit(f"{name}-{next(angles)}", qubits, gates, groups)


def _bonds(qubits, letter, weight):
    return [(_on(qubits, letter, q, q + 1), weight) for q in range(qubits - 1)]


def _ising(qubits):
    return [_bonds(qubits, "Z", -1), [(_on(qubits, "X", q), -1) for q in range(qubits)]]


def _heisenberg(qubits):
    return [_bonds(qubits, letter, 1) for letter in "XYZ"]


def _max_cut(depth):
    edges = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0), (0, 2), (1, 4), (3, 5)]
    gates = []
    for layer in range(depth):
        gates += [(_on(6, "Z", *edge), 2 * layer) for edge in edges]
        gates += [(_on(6, "X", qubit), 2 * layer + 1) for qubit in range(6)]
    cost = [(_on(6, "Z", *edge), 0.5) for edge in edges]
    return Circuit(f"qaoa-{2 * depth}", 6, gates, [cost], qaoa=True)


# Hydrogen at 0.735 angstrom, in the parity mapping.
_H2 = [[("IZ", 0.39794), ("ZI", -0.39794), ("ZZ", -0.01128)], [("XX", 0.18093)]]
CIRCUITS = (
    _max_cut(1),
    _max_cut(3),
    _layered("h2", 2, 2, "Y", _H2),
    _layered("h2", 2, 2, "YZ", _H2),
    _layered("ising", 4, 3, "Y", _ising(4)),
    _layered("ising", 6, 4, "Y", _ising(6)),
    _layered("heisenberg", 4, 4, "YZ", _heisenberg(4)),
    _layered("heisenberg", 4, 8, "YZ", _heisenberg(4)),
)


def trials(draw):
    for number, circuit in enumerate(CIRCUITS):
        angles = np.random.default_rng(0).normal(size=circuit.size)
        np.testing.assert_allclose(circuit.energy(angles), circuit.energy_by_qiskit(angles))
        settings = itertools.product(_STARTS.items(), (300, 1000, 4000))
        for case, ((kind, start), budget) in enumerate(settings):
            shots = (100, 1000)[(number + case + draw) % 2]
            name = f"{circuit.name}-{kind}-{shots}shots-{budget}-{draw}"
            yield Trial(
                "circuits",
                name,
                start(np.random.default_rng(seed_of(name)), circuit.size),
                budget,
                functools.partial(circuit.sampled, shots),
                circuit.energy,
                circuit.optimum,
                ("Qiskit", "NFT", "CMA-ES"),
                cma_step=0.5,
            )
