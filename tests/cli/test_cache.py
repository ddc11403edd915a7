import os
import subprocess
import sys

import jax
import pytest

from jspsa.cli.cache import use_compilation_cache

MODEL = """
import jax

def loss(x, key):
    return x @ x + jax.random.normal(key)
"""


def test_a_second_command_compiles_nothing_and_prints_the_same(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    arguments = "compare model.py:loss --x0 1 2 -m spsa:a=0.1,c=0.5 --steps 9 --replications 2"
    command = [sys.executable, "-m", "jspsa", *arguments.split()]
    environment = {name: value for name, value in os.environ.items() if name[:4] != "JAX_"}
    environment["XDG_CACHE_HOME"] = str(tmp_path)

    def run():
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)
        assert (done.returncode, done.stderr) == (0, b"")
        return done.stdout, sorted(os.listdir(tmp_path / "jspsa"))

    printed, programs = run()
    assert any(name.startswith("jit__loop") for name in programs)
    assert run() == (printed, programs)


@pytest.mark.parametrize(
    ("settings", "home", "expected"),
    [
        ({"jax_compilation_cache_dir": "mine"}, ".", "mine"),
        ({"jax_enable_compilation_cache": False}, ".", None),
        ({}, "a file", None),
    ],
)
def test_jaxs_own_settings_come_first_and_no_folder_is_no_error(
    tmp_path, monkeypatch, settings, home, expected
):
    (tmp_path / "a file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / home))
    names = ("jax_persistent_cache_min_compile_time_secs", "jax_compilation_cache_dir", *settings)
    before = {name: getattr(jax.config, name) for name in names}
    try:
        for name, value in ({"jax_compilation_cache_dir": None} | settings).items():
            jax.config.update(name, value)
        use_compilation_cache()
        assert jax.config.jax_compilation_cache_dir == expected
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
    assert not (tmp_path / "jspsa").exists()
