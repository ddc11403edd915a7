import atexit
import contextlib
import gc
import os
import subprocess
import sys
from pathlib import Path

import hypothesis
import jax
import numpy as np
import pytest
from _pytest import runner

import jspsa
from jspsa._core.compiling import available
from jspsa.run.loops import Tuning

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")

# Tracing makes many objects and little garbage, so that is collected only between tests.
gc.disable()
# Each operation would carry pytest's deep stack through lowering and compiling.
jax.config.update("jax_traceback_in_locations_limit", 0)

# Compiling takes most of the suite's time. Each option has a cheap value, and XLA's own.
EFFORT = {
    "xla_cpu_use_fusion_emitters": (False, True),
    "xla_backend_optimization_level": (1, 3),
    "xla_llvm_disable_expensive_passes": (True, False),
    "xla_disable_hlo_passes": ("simplify-while-loops,while-loop-invariant-code-motion", ""),
    "xla_cpu_parallel_codegen_split_count": (1, 32),
}
# These compile jspsa's loops exactly as a user's process does.
AS_SHIPPED = ("drivers/", "studies/")
# These have programs that take far longer to optimise than to run.
UNOPTIMISED = (
    *("estimators/", "kernels/", "methods/newton/", "problems/", "transforms/", "cli/"),
    *("methods/test_noise", "methods/test_averaging", "methods/test_contract"),
    *("applications/test_svm", "test_examples", "test_perturbations", "test_smoothing"),
)
# Among those, these tests run for long enough to repay it.
LONG = ("[choosing.md]", "[ecg.md]", "[ecg_classes.ipynb]", "test_trains_a_digit_classifier")


def pytest_configure(config):
    """XLA ends a process whose flags it does not know, so another process tries them first."""
    if hasattr(config, "workerinput"):  # It has inherited them.
        return
    cheap = " ".join(f"--{option}={value}".lower() for option, (value, _) in EFFORT.items())
    flags = {"XLA_FLAGS": f"{cheap} {os.environ.get('XLA_FLAGS', '')}".strip()}
    trial = "from jaxlib import xla_client\n"
    trial += "xla_client.CompileOptions().executable_build_options.debug_options"
    if subprocess.run([sys.executable, "-c", trial], env=os.environ | flags).returncode == 0:
        os.environ.update(flags)


def pytest_collection_finish():
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_protocol(item, nextitem):
    return with_room_for_frames(runner.pytest_runtest_protocol, item, nextitem)


def with_room_for_frames(function, *arguments):
    """CPython keeps frames in blocks of 16 kB, which tracing maps and unmaps all the time.

    This frame claims just over half of a large block, and leaves the rest to those it calls.
    """
    return function(*arguments)


with_room_for_frames.__code__ = with_room_for_frames.__code__.replace(co_stacksize=2**17)


def pytest_unconfigure(config):
    """A worker has sent all its reports by then, and JAX takes seconds to free its programs."""
    if hasattr(config, "workerinput"):
        atexit.register(os._exit, 0)


@pytest.fixture(autouse=True)
def small_heap():
    """Traces pile up, and every full collection or search for generators would walk them all."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def long_runs_are_optimised(request, effort):
    if not any(part in request.node.name for part in LONG):
        return
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    request.addfinalizer(lambda: jax.config.update("jax_disable_most_optimizations", before))


@pytest.fixture(scope="module", autouse=True)
def effort(request):
    name = request.path.relative_to(Path(__file__).parent).as_posix()
    jax.config.update("jax_disable_most_optimizations", name.startswith(UNOPTIMISED))
    with pytest.MonkeyPatch.context() as patch:
        if name.startswith(AS_SHIPPED):
            own = available({option: own for option, (_, own) in EFFORT.items()})
            chosen = Tuning.compiler_options
            patch.setattr(Tuning, "compiler_options", lambda t: chosen(t) and own | chosen(t))
        yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def optimised():
    """Short runs too are compiled as long ones are, and round as they do."""
    before = jax.config.jax_optimization_level
    jax.config.update("jax_optimization_level", "O2")
    yield
    jax.config.update("jax_optimization_level", before)


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the recordings are not in ../shared/data")
    return folder


@pytest.fixture
def compilations():
    """A context that lists each program lowered for compilation inside it, on any thread."""

    @contextlib.contextmanager
    def watch():
        names = []

        def listen(event, duration, **details):
            if event.endswith("jaxpr_to_mlir_module_duration"):
                names.append(details.get("fun_name"))

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield names
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return watch


@pytest.fixture(scope="session")
def stored_files():
    """Files written by released versions, which every later one must open."""
    return Path(__file__).parent / "files"


@pytest.fixture(scope="session")
def problem():
    return jspsa.problems.fourth_order(3, noise=0.1)


@pytest.fixture(scope="session")
def usual():
    return {"method": jspsa.methods.spsa(a=0.5, A=10, c=0.5), "budget": 400, "history": 2}


@pytest.fixture(scope="session")
def replicate(problem, usual):
    def run(replications=37, x0=problem.x0, **options):
        return jspsa.replicate(problem, x0, replications=replications, **usual | options)

    return run


@pytest.fixture(scope="session")
def reference(replicate):
    return replicate()


@pytest.fixture(scope="session")
def assert_close():
    def compare(found, expected):
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), found, expected)

    return compare
