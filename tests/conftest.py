import contextlib
from pathlib import Path

import hypothesis
import jax
import numpy as np
import pytest

import jspsa

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")

# These compile just as a user's process does. For the others LLVM would take most of the time.
AS_SHIPPED = ("lanes", "studies", "test_real_jobs.py")


@pytest.fixture(scope="module", autouse=True)
def cheap_compiling(request):
    is_cheap = not set(request.path.parts[-2:]) & set(AS_SHIPPED)
    jax.config.update("jax_disable_most_optimizations", is_cheap)
    yield
    # Every trace stays in JAX's caches, and each search for generators would walk them all.
    jax.clear_caches()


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
