"""Objectives that JAX cannot trace, at the default method."""

import numpy as np
import pennylane

import jspsa


def test_a_variational_circuit_with_shot_noise_nears_the_ground_state():
    x, z = pennylane.X, pennylane.Z
    hamiltonian = z(0) @ z(1) + 0.7 * x(0) + 0.7 * x(1)

    def ansatz(angles):
        pennylane.RY(angles[0], wires=0)
        pennylane.CNOT(wires=[0, 1])
        pennylane.RY(angles[1], wires=0)
        pennylane.RY(angles[2], wires=1)
        return pennylane.expval(hamiltonian)

    exact = pennylane.QNode(ansatz, pennylane.device("default.qubit"))
    sampled = pennylane.set_shots(
        pennylane.QNode(ansatz, pennylane.device("default.qubit", seed=0)), 200
    )
    with pennylane.Tracker(sampled.device) as tracker:
        result = jspsa.minimize(sampled, [0.3, 0.2, 0.1], budget=400)
    ground = np.linalg.eigvalsh(pennylane.matrix(hamiltonian))[0]
    assert not result.compiled and tracker.totals["batches"] == result.nfev
    # Within the standard deviation of one measurement, from 2.9 above at the start.
    assert exact(result.x) - ground < 0.07
    assert abs(result.fun - exact(result.x)) < 5 * result.fun_se


def queue_cost(service_time, seed):
    """An M/M/1 queue with arrival rate 1: the mean time in the system, plus the cost of speed."""
    draws = np.random.default_rng(seed).exponential(size=(2, 500))
    services = service_time * draws[0]
    walk = np.concatenate([[0], np.cumsum(services - draws[1])])
    waits = walk - np.minimum.accumulate(walk)  # Lindley's recursion.
    return np.mean(waits[:-1] + services) + 1 / service_time


def test_common_random_numbers_pay_on_a_queue():
    def squared_errors(crn):
        method = jspsa.methods.spsa(a=0.03, c=0.02)
        options = {"bounds": (0.1, 0.9), "budget": 200, "replications": 20}
        study = jspsa.replicate(queue_cost, 0.3, method=method, crn=crn, **options)
        # The steady-state cost t / (1 - t) + 1 / t is least at t = 1/2.
        return (study.x - 0.5) ** 2

    # The log of a ratio of two means of 20 chi-squares has a standard error of 0.45.
    assert np.log(squared_errors(False).mean() / squared_errors(True).mean()) > 3 * 0.45
