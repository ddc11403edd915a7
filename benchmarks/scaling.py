"""How time and memory grow with replications, iterations and dimension."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
from shapes import sphere
from workload import GAINS, race, with_jspsa

from jspsa.analysis import Table
from jspsa.studies.throughput import peak_megabytes

COLUMNS = ("replications", "iterations", "dimension")
LADDERS = {
    "replications": [(100, 1000, 10), (1000, 1000, 10), (10_000, 1000, 10), (100_000, 1000, 10)],
    "iterations": [(512, 1000, 10), (512, 10_000, 10), (512, 100_000, 10)],
    "dimension": [(512, 300, 10), (512, 300, 100), (512, 300, 1000), (512, 300, 10_000)],
}


def runner(replications: int, iterations: int, dimension: int):
    return with_jspsa(sphere, jnp.ones(dimension), replications, iterations, GAINS)


def table() -> Table:
    rows = []
    for ladder in LADDERS.values():
        timings = race({size: runner(*size) for size in ladder}, rounds=3)
        for smaller, size in zip([None, *ladder], ladder, strict=False):
            seconds = timings[size].seconds
            growth = smaller and seconds / timings[smaller].seconds
            rows.append(dict(zip(COLUMNS, size, strict=True)) | {"s": seconds, "growth": growth})
    return Table(rows, title="Time at ten times the size")


def peak(size: tuple[int, int, int]) -> dict[str, float | None]:
    started = time.perf_counter()
    runner(*size)()
    return {
        "s, with compile": time.perf_counter() - started,
        "peak MB": peak_megabytes(jax.devices()),
    }


def memory_table() -> Table:
    sizes = [(512, 1000, 10), (512, 100_000, 10), (100_000, 1000, 10)]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, mp_context=context, max_tasks_per_child=1) as processes:
        peaks = list(processes.map(peak, sizes))
    rows = [
        dict(zip(COLUMNS, size, strict=True)) | row for size, row in zip(sizes, peaks, strict=True)
    ]
    return Table(rows, title="Peak memory of a fresh process")


if __name__ == "__main__":
    print(memory_table(), table(), sep="\n\n")
