"""What importing does, in one fresh process."""

import subprocess
import sys

SCRIPT = """
import gc, sys, jax
before = dict(jax.config.values)
import jspsa
assert dict(jax.config.values) == before and gc.isenabled()
jax.config.update("jax_num_cpu_devices", 2)  # Refused once a backend runs.
extras = {"matplotlib", "pandas", "sklearn", "wfdb", "sleepecg"}
assert not extras & set(sys.modules)
assert not {"optax", "chex", "rich", "scipy.linalg", "jspsa.drivers.replicate"} & set(sys.modules)

import jspsa.analysis, jspsa.cli
assert not (extras | {"scipy.stats"}) & set(sys.modules)

for name in [name for name in sys.modules if name.startswith("jspsa.applications")]:
    del sys.modules[name]
sys.modules.update(dict.fromkeys(extras))
import jspsa.applications as applications
for use in (lambda: applications.SparseSVC, applications.read_beats):
    try:
        use()
    except ImportError as error:
        print(error)
"""


def test_it_changes_no_setting_starts_no_backend_and_names_an_extra_only_when_that_is_used():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert ".[svm]" in done.stdout and ".[ecg]" in done.stdout
