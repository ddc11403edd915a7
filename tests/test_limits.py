"""What is too large is refused at once and by name, under caps on memory and CPU time."""

import subprocess
import sys

import pytest

SCRIPT = """
import io, json, resource, signal, zipfile
import numpy as np
import jspsa
from jspsa.methods import fdsa, random_search, spsa

def minimize(driver=jspsa.minimize, x0=np.ones(2), **options):
    options = {"method": spsa(a=0.1, c=0.1), "budget": 10**9} | options
    return driver(lambda x, seed: 0.0, x0, **options)

def load(members, content=None):
    with zipfile.ZipFile("study", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        header = {"kind": "study", "format_version": 1, "content": content}
        archive.writestr("header.json", json.dumps(header))
        for name, pieces in members.items():
            with archive.open(name, "w") as member:
                member.writelines(pieces)
    return lambda: jspsa.load_study("study")

def array(length):
    header = io.BytesIO()
    form = {"descr": "<f8", "fortran_order": False, "shape": (length,)}
    np.lib.format.write_array_header_1_0(header, form)
    return header.getvalue()

def refused(words, call):
    signal.setitimer(signal.ITIMER_PROF, 1)  # CPU time, whatever else the machine does.
    with np.testing.assert_raises_regex(ValueError, words):
        call()
    signal.setitimer(signal.ITIMER_PROF, 0)

assert minimize(budget=20, history=10**9).history.nit.tolist() == list(range(10))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, resource.getrlimit(resource.RLIMIT_AS)[1]))

refused("`history`", lambda: minimize(history=10**9))
refused("`history`", lambda: minimize(history=range(10**9)))
refused("`final_measurements`", lambda: minimize(final_measurements=10**8))
refused("`directions`", lambda: spsa(directions=10**9))
refused("`repeats`", lambda: fdsa(repeats=10**9))
refused("`samples`", lambda: random_search(samples=10**9))
refused("`replications`", lambda: minimize(jspsa.replicate, replications=10**9))
both = {"replications": 10**6, "history": 10**5}
refused("`replications`.*`history`", lambda: minimize(jspsa.replicate, **both))
grid = dict.fromkeys("ac", np.ones(10**4))
refused("`grid`", lambda: minimize(jspsa.sweep, method="spsa", grid=grid, replications=1))
entry = {"array": 0, "dtype": "float64"}
refused("would unpack", load({"0.npy": [array(2**26), *[bytes(2**20)] * 300]}, entry))
refused("would unpack", load({}, " " * 2**25))
refused("shorter than its shape", load({"0.npy": [array(10**12)]}, entry))
refused("used twice", load({"0.npy": [array(2**17), bytes(2**20)]}, {"list": [entry] * 10**4}))
refused("damaged", load({}, {"list": []}))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_past_each_limit_the_call_is_refused_by_name(tmp_path):
    subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, check=True, timeout=300)
