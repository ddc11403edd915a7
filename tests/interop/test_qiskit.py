import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes, z_feature_map
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_algorithms import QAOA, VQE, SamplingVQE
from qiskit_machine_learning.algorithms import VQC

import jspsa
from jspsa.interop import QiskitOptimizer

SPSA = jspsa.methods.spsa(a=1.0, c=0.3)
ANSATZ = real_amplitudes(2, reps=1)


def test_vqe_sends_each_iteration_as_one_job_and_nears_the_ground_state():
    jobs = []

    class Counting(StatevectorEstimator):
        def run(self, pubs):
            jobs.append(len(pubs[0][2]))
            return super().run(pubs)

    hamiltonian = SparsePauliOp(["ZZ", "XI", "IX"], [-1, -1, -1])
    noisy = Counting(default_precision=0.03, seed=np.random.default_rng(0))
    optimizer = QiskitOptimizer(budget=200, method=SPSA)
    vqe = VQE(noisy, ANSATZ, optimizer, initial_point=[0.1] * 4)
    found = vqe.compute_minimum_eigenvalue(hamiltonian)
    state = Statevector(ANSATZ.assign_parameters(found.optimal_point))
    assert state.expectation_value(hamiltonian).real < np.linalg.eigvalsh(hamiltonian)[0] + 0.1
    assert jobs == [2] * 98 + [4] and found.cost_function_evals == 200


# QAOA builds its ansatz from classes that Qiskit has deprecated, and from sparse matrices.
@pytest.mark.filterwarnings(
    "ignore:The class ``qiskit", "ignore::scipy.sparse.SparseEfficiencyWarning"
)
@pytest.mark.parametrize("algorithm", [QAOA, SamplingVQE])
def test_sampling_algorithms_find_a_cut(algorithm):
    sampler = StatevectorSampler(default_shots=64, seed=np.random.default_rng(0))
    optimizer = QiskitOptimizer(budget=60, method=jspsa.methods.spsa(a=0.4, c=0.2))
    if algorithm is QAOA:
        solver = QAOA(sampler, optimizer, reps=2, initial_point=[0.1, 0.2, 0.3, 0.4])
    else:
        solver = SamplingVQE(sampler, ANSATZ, optimizer, initial_point=[1.0] * 4)
    assert solver.compute_minimum_eigenvalue(SparsePauliOp("ZZ")).eigenvalue < -0.7


def test_only_bounds_narrower_than_a_period_hold():
    bounds = [(-np.pi, np.pi), (0, 1), (None, None), (None, 3)]
    optimizer = QiskitOptimizer(steps=300, method=SPSA, batched=False)
    found = optimizer(lambda x: -np.cos(x - 3.5).sum(), [3, 2, 3, 3], bounds=bounds)
    np.testing.assert_allclose(found.x, [3.5, 1, 3.5, 3], atol=0.3)
    assert found.x[0] > np.pi and found.x[1] <= 1 and found.x[3] <= 3


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="exactly one"):
        QiskitOptimizer()
    with pytest.raises(ValueError, match="maxiter"):
        QiskitOptimizer(maxiter=10)
    with pytest.warns(Warning, match="never changed"):
        QiskitOptimizer(budget=20, method=SPSA)(lambda x: np.zeros(len(x)), np.ones(4))


def test_a_variational_classifier_is_trained_although_it_passes_a_gradient():
    features = np.array([[0.1, 0.2], [0.3, 0.1], [1.4, 1.5], [1.6, 1.3]])
    labels = np.array([0, 0, 1, 1])
    optimizer = QiskitOptimizer(steps=25, method=SPSA, batched=False)
    classifier = VQC(
        feature_map=z_feature_map(2, reps=1),
        ansatz=ANSATZ,
        optimizer=optimizer,
        initial_point=np.full(4, 0.5),
        sampler=StatevectorSampler(default_shots=256, seed=np.random.default_rng(0)),
    )
    assert classifier.fit(features, labels).score(features, labels) == 1
    assert classifier.fit_result.nit == 25 and optimizer.result.success
