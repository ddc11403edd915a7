import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import jax
import numpy as np
import pytest

import jspsa
from jspsa.checkpoints import journal
from jspsa.parallel import host_study

USUAL = {"method": jspsa.methods.spsa(a=0.2, c=0.2), "steps": 10, "final_measurements": 2}
COUNT, EACH = 6, 22


def simulate(x, seed):
    return np.sum((x - 1) ** 2) + 0.1 * np.random.default_rng(seed).normal()


def replicate(fun=simulate, replications=COUNT, **options):
    return jspsa.replicate(fun, np.zeros(3), replications=replications, **USUAL | options)


def assert_same(found, expected):
    np.testing.assert_allclose(found.x, expected.x, rtol=1e-9)
    np.testing.assert_allclose(found.fun, expected.fun, rtol=1e-9)
    np.testing.assert_array_equal(found.nfev, expected.nfev)


class Batches:
    """``simulate`` for a batch, which notes the size of each."""

    def __init__(self):
        self.sizes = []

    def __call__(self, points, seed):
        self.sizes.append(len(points))
        return list(map(simulate, points, seed))


class Interrupted:
    """``simulate``, which notes its seeds and raises after some calls."""

    def __init__(self, after=None, error=KeyboardInterrupt):
        self.seeds, self.after, self.error = [], after, error

    def __call__(self, x, seed):
        if len(self.seeds) == self.after:
            raise self.error
        self.seeds.append(seed)
        return simulate(x, seed)


@pytest.fixture(scope="module")
def expected():
    return replicate()


def test_a_replication_depends_on_the_key_and_its_number_alone(expected, monkeypatch):
    assert_same(jspsa.minimize(simulate, np.zeros(3), **USUAL), expected[0])
    assert len(np.unique(expected.x[:, 0])) == COUNT
    monkeypatch.setattr(host_study, "_WIDEST_CHUNK", COUNT)
    counted = Interrupted()
    more = replicate(counted, replications=2 * COUNT - 1)  # The second chunk is filled up.
    assert_same(more.select(slice(COUNT)), expected)
    assert len(set(counted.seeds)) == len(counted.seeds) == more.nfev.sum()


def test_a_batch_holds_the_points_of_all_replications_after_one_test(expected):
    batches = Batches()
    assert_same(replicate(batches, batched=True), expected)
    assert batches.sizes == [2] * COUNT + [2 * COUNT] * 11


@pytest.mark.parametrize(
    ("options", "largest"),
    [({"batch_size": 5}, 5), ({"batch_size": 1}, 1), ({"batched": "iteration"}, 2)],
)
def test_the_size_of_a_batch_can_be_limited(options, largest, expected):
    batches = Batches()
    assert_same(replicate(batches, **{"batched": True} | options), expected)
    assert max(batches.sizes) == largest


@pytest.mark.parametrize("options", [{}, {"batch_size": 8}])
@pytest.mark.parametrize("pick", [lambda seed: seed, lambda seed: seed[0]])
def test_one_generator_for_a_whole_call_does_not_tie_replications(pick, options):
    def batch(points, seed):
        noise = np.random.default_rng(pick(seed)).normal(size=len(points))
        return np.sum((points - 1) ** 2, axis=1) + noise

    assert_same(replicate(batch, batched=True, **options), replicate(batch, batched="iteration"))


def test_a_batch_of_keys_gives_the_noise_of_single_keys():
    def measure(x, key):
        return np.sum((x - 1) ** 2) + float(jax.random.normal(key))

    def batch(points, key):
        return list(map(measure, points, key))

    assert_same(replicate(batch, batched=True), replicate(measure, jit=False))


def test_an_objective_written_for_one_iteration_still_works():
    def pair(points):
        up, down = points
        return [up @ up - up[0], down @ down - down[0]]

    with pytest.warns(RuntimeWarning, match="now gets one iteration's"):
        assert_same(replicate(pair, batched=True), replicate(lambda x: float(x @ x - x[0])))


def test_an_executor_has_the_points_of_all_replications_at_once(expected):
    everyone = threading.Barrier(2 * COUNT, timeout=60)

    def together(x, seed):
        everyone.wait()
        return simulate(x, seed)

    with ThreadPoolExecutor(2 * COUNT) as pool:
        assert_same(replicate(together, executor=pool), expected)


def test_a_failed_replication_is_no_longer_measured_and_leaves_the_others_alone():
    def fails_far_out(x, seed):
        calls.append(x[0] > 50)
        return np.nan if x[0] > 50 else simulate(x, seed)

    calls, starts, options = [], np.zeros((COUNT, 3)), USUAL | {"steps": 40}
    starts[0] = 100
    study = jspsa.replicate(fails_far_out, starts, stacked_x0=True, **options)
    assert study.success.tolist() == [False] + [True] * (COUNT - 1)
    assert sum(calls) == study.nfev[0] < study.nfev[1]
    assert_same(study.select(slice(1, None)), replicate(steps=40).select(slice(1, None)))


def test_a_sweep_advances_all_its_cells_in_step(expected):
    batches, options = Batches(), USUAL | {"method": "spsa", "replications": COUNT // 2}
    grid = {"a": [0.1, 0.2], "c": [0.2]}
    cells = jspsa.sweep(batches, np.zeros(3), grid=grid, batched=True, **options)
    assert_same(cells[1, 0], expected.select(slice(COUNT // 2)))
    assert batches.sizes[-1] == 2 * COUNT


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("after", [1, 53, COUNT * EACH - 1])
def test_a_resumed_study_repeats_no_measurement(after, error, tmp_path, expected):
    first, second = Interrupted(after, error), Interrupted()
    with pytest.raises(error):
        replicate(first, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="differs in key"):
        replicate(checkpoint=tmp_path, key=1)
    assert_same(replicate(second, checkpoint=tmp_path), expected)
    assert len({*first.seeds, *second.seeds}) == after + len(second.seeds) == COUNT * EACH
    assert not (tmp_path / "unfinished.npz").exists()


def test_a_study_that_was_killed_resumes_from_within_an_iteration(tmp_path, monkeypatch, expected):
    def copying(x, seed):
        if len(first.seeds) == 16:
            (tmp_path / "copy" / saved.name).write_bytes(saved.read_bytes())
        return first(x, seed)

    first, second, saved = Interrupted(), Interrupted(), tmp_path / "unfinished.npz"
    (tmp_path / "copy").mkdir()
    monkeypatch.setattr(journal, "PAUSE_FACTOR", 0)  # As for a slow simulator.
    replicate(copying, steps=2, checkpoint=tmp_path)
    replicate(second, steps=2, checkpoint=tmp_path / "copy")
    assert second.seeds == first.seeds[16:]


def test_a_study_may_resume_with_fewer_replications_and_keep_the_rest(tmp_path, expected):
    with pytest.raises(KeyboardInterrupt):
        replicate(Interrupted(60), checkpoint=tmp_path)
    rest = Interrupted()
    assert_same(replicate(rest, 1, checkpoint=tmp_path), expected.select(slice(1)))
    assert_same(replicate(rest, checkpoint=tmp_path), expected)
    assert len(rest.seeds) == COUNT * EACH - 60


def test_a_damaged_journal_is_refused_and_a_full_disk_is_outlived(tmp_path, monkeypatch, expected):
    (tmp_path / "unfinished.npz").write_bytes(b"damaged")
    with pytest.raises(ValueError, match=r"unfinished\.npz"):
        replicate(checkpoint=tmp_path)
    monkeypatch.setattr("os.fsync", mock.Mock(side_effect=OSError("disk full")))
    with pytest.warns(RuntimeWarning, match="could not save.*disk full"):
        assert_same(replicate(checkpoint=tmp_path / "other"), expected)


DASK_SCRIPT = """
import os, pathlib, sys

def keep_to_loopback(event, args):
    if event in ("socket.bind", "socket.connect", "socket.sendto") and isinstance(args[1], tuple):
        assert args[1][0] == "127.0.0.1", (event, args[1])

sys.addaudithook(keep_to_loopback)  # The workers run these lines too.

import dask, numpy as np
from distributed import Client, LocalCluster

def simulate(x, seed, marker):
    if x[0] > 0.8 and not os.path.exists(marker):
        pathlib.Path(marker).touch()
        os._exit(1)
    return np.sum((x - 1) ** 2) + 0.1 * np.random.default_rng(seed).normal()

if __name__ == "__main__":
    import jspsa

    folder = pathlib.Path(sys.argv[1])
    dask.config.set({"distributed.comm.timeouts.connect": "5s"})  # It waits for the dead one.
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", local_directory=folder,
        dashboard_address=None, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster, Client(cluster) as client:
        jspsa.replicate(
            simulate, np.zeros(3), args=(str(folder / "killed"),), executor=client.get_executor(),
            method=jspsa.methods.spsa(a=0.2, c=0.2), steps=10, final_measurements=2, replications=6,
        ).save(folder / "study")
"""


def test_a_study_on_a_dask_cluster_outlives_a_killed_worker(tmp_path, expected):
    pytest.importorskip("distributed")
    (script := tmp_path / "study.py").write_text(DASK_SCRIPT)
    subprocess.run([sys.executable, script, tmp_path], check=True, timeout=300)
    assert (tmp_path / "killed").exists()
    assert_same(jspsa.load_study(tmp_path / "study"), expected)


# A second CPU device, made the default, stands in for an accelerator.
DEVICE_SCRIPT = """
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
cpu, accelerator = jax.devices()
jax.config.update("jax_default_device", accelerator)
import jspsa
from jspsa.run import exchange as host
compile_step, used = host._compiled, []

def spying(*args):
    step, one_point = compile_step(*args)
    def spy(*message):
        reply = step(*message)
        used.extend(reply.devices())
        return reply
    spy.program_of = lambda *message: spy
    return spy, one_point

def measure(x, key):
    used.extend(device for array in jax.live_arrays() for device in array.devices())
    assert jnp.zeros(1).devices() == {accelerator}
    return float(x @ x)

host._compiled = spying
options = dict(method=jspsa.methods.spsa(a=0.2, c=0.2), steps=3, jit=False, history=2)
jspsa.minimize(measure, np.ones(2), **options)
jspsa.replicate(measure, np.ones(2), replications=2, **options)
assert set(used) == {cpu}, set(used)
"""


def test_a_host_objective_keeps_the_default_device_and_the_method_stays_on_the_cpu():
    subprocess.run([sys.executable, "-c", DEVICE_SCRIPT], check=True, timeout=300)
