import socket
import subprocess
import sys

import jspsa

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
from jspsa.run.cursor import Run
record, used = Run.record, set()
def note(*arrays):
    used.update(d.id for array in arrays if isinstance(array, jax.Array) for d in array.devices())
Run.record = lambda run, carry, steps: note(carry.value.tally.taken) or record(run, carry, steps)
problem = jspsa.problems.fourth_order(3, noise=0.1)
method = jspsa.methods.spsa(a=0.5, A=10, c=0.5)
study = jspsa.replicate(problem, problem.x0, method=method, budget=400, history=2, replications=37)
assert used == {device.id for device in jax.local_devices()}, used
study.save(path)
if cluster:
    rank = int(cluster[1])
    for name, change in {
        "x0": {"x0": problem.x0 + rank},
        "replications": {"replications": 2 + rank},
        "args_values": {"fun": lambda x, label: (x**2).sum(), "args": (str(rank),)},
        "fun": {"fun": lambda x: ((x - rank) ** 2).sum()},
    }.items():
        given = dict(fun=problem, x0=problem.x0, method=method, steps=1, replications=2, jit=True)
        with np.testing.assert_raises_regex(ValueError, f"differ in {name}"):
            jspsa.replicate(**given | change)
else:
    mesh, data = jax.make_mesh((4,), ("rows",)), np.arange(8, dtype=np.float32)
    sharded = jax.device_put(data, jax.NamedSharding(mesh, jax.P("rows")))
    def solve(loss, *args):
        exact = jspsa.methods.spsa(a=0.5, alpha=0, c=1)
        options = dict(args=args, method=exact, steps=2, replications=2, final_measurements=0)
        study = jspsa.replicate(loss, jax.numpy.zeros(1), **options)
        assert study.compiled, study.host_reason
        np.testing.assert_allclose(study.x, data.mean(), rtol=1e-5)
    solve(lambda x, rows: ((x[0] - rows) ** 2).mean(), sharded)
    with jax.set_mesh(mesh):
        solve(lambda x: ((x[0] - sharded) ** 2).mean())
"""


def test_four_devices_give_the_same_replications_and_take_sharded_data(
    tmp_path, reference, assert_close
):
    subprocess.run([sys.executable, "-c", SCRIPT, tmp_path / "study"], check=True, timeout=300)
    assert_close(jspsa.load_study(tmp_path / "study"), reference)


def test_two_processes_give_the_same_replications_and_must_make_the_same_call(
    tmp_path, reference, assert_close
):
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
        assert_close(jspsa.load_study(tmp_path / rank), reference)
