import functools
import shutil
import socket
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jspsa
from jspsa import Status
from jspsa.drivers.parallel import chunk_size, dispatch
from jspsa.drivers.setup.arguments import Options, prepare

PROBLEM = jspsa.problems.fourth_order(3, noise=0.1)
METHOD = jspsa.methods.spsa(a=0.5, A=10, c=0.5)
OPTIONS = {"method": METHOD, "budget": 400, "history": 2}


def replicate(replications=37, x0=None, **options):
    x0 = PROBLEM.x0 if x0 is None else x0
    return jspsa.replicate(PROBLEM, x0, replications=replications, **OPTIONS | options)


@functools.cache
def reference():
    return replicate()


def assert_close(found, expected):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), found, expected)


def test_a_replication_depends_on_the_key_and_its_number_alone():
    assert_close(replicate(3), reference().select(slice(3)))
    assert_close(replicate(memory_limit=5000), reference())
    assert_close(jspsa.minimize(PROBLEM, PROBLEM.x0, **OPTIONS), reference()[0])
    assert_close(jax.jit(lambda key: replicate(key=key).x)(jax.random.key(0)), reference().x)
    assert np.all(replicate(key=1).x != reference().x)


def test_the_spread_of_the_answers_matches_the_closed_form():
    """With constant gains on x^2 / 2, x <- (1 - a) x + noise of variance a^2 / (2 c^2)."""
    a, c, count = 0.2, 0.5, 4096
    study = jspsa.replicate(
        lambda x, key: x**2 / 2 + jax.random.normal(key),
        jnp.zeros(()),
        method=jspsa.methods.spsa(a=a, alpha=0, c=c, gamma=0),
        steps=100,
        replications=count,
    )
    deviation = (a**2 / (2 * c**2) / (1 - (1 - a) ** 2)) ** 0.5
    assert stats.kstest(study.x / deviation, "norm").pvalue > 1e-3
    assert abs(np.corrcoef(study.x[1:], study.x[:-1])[0, 1]) < 4 / count**0.5


def test_a_replication_that_overflows_leaves_the_others_alone():
    starts = np.ones((37, 3), np.float32)
    starts[5] = 1e4
    study = replicate(None, starts, stacked_x0=True)
    assert study.status[5] == Status.NONFINITE and np.isfinite(study.x[5]).all()
    assert study.nfev[5] < 400 and "1 of 37: Stopped on NaN" in study.message
    others = np.arange(37) != 5
    np.testing.assert_array_equal(study.x[others], reference().x[others])


def test_starts_can_be_drawn_for_each_replication():
    def draw(key):
        return jax.random.normal(key, (3,))

    study = replicate(x0=draw)
    assert len(np.unique(study.x0[:, 0])) == 37
    np.testing.assert_array_equal(study.history.x[:, 0], study.x0)
    np.testing.assert_array_equal(replicate(35, draw).x, study.x[:35])


def test_chunks_that_factorize_matrices_do_not_deadlock():
    script = """
import jax.numpy as jnp, numpy as np, jspsa
def loss(x):
    matrix = jnp.diag(x) + 0.1
    return jnp.linalg.eigvalsh(matrix)[-1] + jnp.linalg.solve(matrix, x).sum()
method = jspsa.methods.spsa(a=1e-3, c=0.01)
study = jspsa.replicate(loss, jnp.ones(24), method=method, steps=20, replications=64)
np.testing.assert_allclose(study.fun[-1], loss(study.x[-1]), rtol=1e-4)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)


def test_a_failed_cpu_rewrite_falls_back_with_a_warning(monkeypatch):
    expected = reference()[0].x
    monkeypatch.setattr("jspsa.drivers.loop.compiled.map_last_axis", None)
    with pytest.warns(RuntimeWarning, match="CPU tuning failed"):
        result = jspsa.minimize(lambda x, key: PROBLEM(x, key), PROBLEM.x0, **OPTIONS)
    assert_close(result.x, expected)


def test_chunks_keep_to_the_memory_limit():
    def loss(x):
        return jnp.sum(jnp.sort(jnp.outer(x, x), axis=1) * x)

    limit = 2e6
    setup = prepare(loss, jnp.ones(100), Options(method=METHOD, steps=10**6))
    plan = chunk_size.plan_chunks(setup, 10_000, jax.devices(), limit)
    at_once = plan.width * len(plan.workers)
    one = jax.jit(loss).lower(jnp.ones(100)).compile().memory_analysis().temp_size_in_bytes
    assert at_once * 2 * one <= limit


def test_an_interrupted_study_resumes_from_its_finished_chunks(tmp_path, monkeypatch):
    expected = reference()  # Before the patch, which would count its chunks too.
    run_chunk, started, one_saved = dispatch._run_chunk, [], threading.Event()
    add = dispatch.ChunkStore.add
    monkeypatch.setattr(dispatch.ChunkStore, "add", lambda *args: (add(*args), one_saved.set()))

    def counted(setup, batch, lanes, *rest):
        started.extend(lanes)
        if interrupt and lanes[0] >= 16:
            assert one_saved.wait(300)  # Else another thread's first chunk may still be running.
            raise KeyboardInterrupt
        return run_chunk(setup, batch, lanes, *rest)

    monkeypatch.setattr(dispatch, "_run_chunk", counted)
    interrupt = True
    with pytest.raises(KeyboardInterrupt):
        replicate(checkpoint=tmp_path / "study", memory_limit=5000)
    interrupt, started[:] = False, []
    assert_close(replicate(checkpoint=tmp_path / "study", memory_limit=5000), expected)
    assert 0 < len(set(started)) < 37
    with pytest.raises(ValueError, match="differs in key"):
        replicate(checkpoint=tmp_path / "study", key=1)


def test_chunks_of_format_1_resume(tmp_path, stored_files):
    """The folder was written by ``replicate(2, checkpoint=...)``."""
    folder = shutil.copytree(stored_files / "chunks-1", tmp_path / "chunks")
    assert_close(replicate(3, checkpoint=folder), reference().select(slice(3)))
    assert len(list(folder.iterdir())) == len(list((stored_files / "chunks-1").iterdir())) + 1


def test_a_sweep_equals_its_cells_run_apart_and_is_one_program(compilations):
    factory = functools.partial(jspsa.methods.spsa, A=10)
    options = {"method": factory, "budget": 400, "history": 2, "replications": 37}
    cells = jspsa.sweep(PROBLEM, PROBLEM.x0, grid={"a": [0.1, 0.5], "c": [0.5, 1, 2]}, **options)
    assert_close(cells[1, 0], reference())
    assert_close(cells[0, 2], replicate(method=factory(a=0.1, c=2)))
    assert cells.map(lambda study: study.fun).shape == (2, 3, 37)
    with compilations() as compiled:
        jspsa.sweep(PROBLEM, PROBLEM.x0, grid={"a": [0.2, 0.3], "c": [3, 4, 5]}, **options)
    assert compiled == []


SCRIPT = """
import sys, jax, numpy as np
path, *cluster = sys.argv[1:]
if cluster:
    address = f"127.0.0.1:{cluster[0]}"
    jax.distributed.initialize(
        address, 2, int(cluster[1]), coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
else:
    jax.config.update("jax_num_cpu_devices", 4)
import jspsa
from jspsa.drivers.loop.run import Run
record, used = Run.record, set()
def spy(self, carry, steps):
    used.update(device.id for device in carry.value.tally.taken.devices())
    record(self, carry, steps)
Run.record = spy
problem = jspsa.problems.fourth_order(3, noise=0.1)
method = jspsa.methods.spsa(a=0.5, A=10, c=0.5)
study = jspsa.replicate(problem, problem.x0, method=method, budget=400, history=2, replications=37)
assert used == {device.id for device in jax.local_devices()}, used
study.save(path)
"""


def test_four_devices_give_the_same_replications(tmp_path):
    subprocess.run([sys.executable, "-c", SCRIPT, tmp_path / "study"], check=True, timeout=300)
    assert_close(jspsa.load_study(tmp_path / "study"), reference())


def test_two_processes_over_loopback_give_the_same_replications(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    processes = [
        subprocess.Popen([sys.executable, "-c", SCRIPT, tmp_path / rank, port, rank])
        for rank in "01"
    ]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    for rank in "01":
        assert_close(jspsa.load_study(tmp_path / rank), reference())


def sweep(**options):
    return jspsa.sweep(
        PROBLEM, PROBLEM.x0, **{"method": "spsa", "steps": 9, "replications": 2} | options
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: replicate(None), "Pass `replications`"),
        (lambda: replicate(0), "at least 1"),
        (lambda: replicate(3, np.ones((2, 3)), stacked_x0=True), "holds 2 starts"),
        (lambda: replicate(3, 1.0, stacked_x0=True), "first axis"),
        (lambda: replicate(3, lambda key: np.random.randn(3)), "same start"),
        (lambda: replicate(memory_limit=2), "limit is in bytes"),
        (lambda: replicate(devices="gpu"), r"jax\.devices\(\)"),
        (lambda: replicate(jit=False, memory_limit=1e9), "does not apply"),
        (lambda: sweep(grid={"a": []}), "`grid` must be"),
        (lambda: sweep(grid={"directions": [1, 2]}), "different programs"),
        (lambda: sweep(grid={"a": [1]}, method=METHOD), "without calling it"),
        (lambda: sweep(grid={"a": [1]}, tol=1), "unexpected keyword argument 'tol'"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
