"""The GPU path: counts from XLA's compiler for an H100, and times where there is a GPU.

It runs from a checkout, and ends with status 1 if a count or an answer is not what it should be.
"""

import argparse
import importlib.util
import os
import sys
from pathlib import Path

sys.path[1:1] = map(str, Path(__file__).resolve().parents[1:3])
# The plugin would otherwise refuse to load without CUDA's libraries, which compiling does not need.
os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")
if not Path("/dev/nvidiactl").exists() and not Path("/dev/dxg").exists():
    os.environ.setdefault("JAX_PLATFORMS", "cpu")

import h100
import jax
import loops
import on_device

from jspsa.analysis import Table


def shown(title, rows):
    """Prints a table, and says whether all its rows hold."""
    rows = [row | {"holds": "yes" if row["holds"] else "NO"} for row in rows]
    print(Table(rows, title=title), end="\n\n", flush=True)
    return all(row["holds"] == "yes" for row in rows)


def counts():
    with jax.default_device(jax.devices("cpu")[0]):
        yield shown("An iteration on an H100, as the compiler counts it", loops.rows())
        yield shown("A full chunk on an H100", loops.chunk_rows())
        if importlib.util.find_spec("optax") is None:
            print("The transforms are left out, since optax is not installed.\n")
            return
        import large_model
        import steps

        yield shown("A step of a transform on an H100", steps.rows())
        yield shown("The memory of a language model's step on an H100", large_model.rows())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=("counts", "times"))
    parser.add_argument("--device", help="the platform to time; by default a GPU, if there is one")
    options, verdicts = parser.parse_args(), []
    print(f"JAX {jax.__version__}, with {jax.devices()[0].device_kind}\n")
    if options.only != "counts" and (options.device or jax.default_backend() != "cpu"):
        device = jax.devices(options.device)[0]
        title = f"Times on {device.device_kind}, with answers checked against the CPU's"
        verdicts.append(shown(title, on_device.rows(device)))
    elif options.only != "counts":
        print("There is no GPU here, so nothing is timed.\n")
    if options.only != "times" and h100.is_available():
        verdicts += counts()
    elif options.only != "times":
        print("The counts need JAX's CUDA plugin, which `make gpu` installs.")
    sys.exit(not (verdicts and all(verdicts)))


if __name__ == "__main__":
    main()
