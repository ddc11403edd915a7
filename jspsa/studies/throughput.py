"""How fast ``replicate`` runs on a device. Each case gets a process of its own."""

import multiprocessing
import os
import platform
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jspsa import problems
from jspsa._core.futures import awaited
from jspsa.drivers.replicate import library_versions, replicate

_NOISE = 0.1
# Short runs are repeated for this long, and the fastest counts.
_REPEAT_SECONDS = 0.5


class Case(NamedTuple):
    method: str
    replications: int
    dimension: int
    problem: str
    budget: int
    device: str | None


def measure_apart(case: Case) -> tuple[dict[str, Any], dict[str, Any]]:
    """:func:`measure` in a fresh process, so that no case inherits a cache or a memory peak."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as process:
        return awaited(process.submit(measure, case))


def measure(case: Case) -> tuple[dict[str, Any], dict[str, Any]]:
    """A row of figures, and a description of the machine."""
    devices = find_devices(case.device)
    problem = problems.FACTORIES[case.problem](case.dimension, noise=_NOISE)

    def timed() -> tuple[float, Any]:
        started = time.perf_counter()
        study = replicate(
            problem,
            problem.x0,
            method=case.method,
            budget=case.budget,
            replications=case.replications,
            devices=devices,
            progress=False,
        )
        jax.block_until_ready(study)
        return time.perf_counter() - started, study

    first, study = timed()
    warm: list[float] = []
    while sum(warm) < _REPEAT_SECONDS:
        warm.append(timed()[0])
    row = {
        "method": case.method,
        "replications": case.replications,
        "dimension": case.dimension,
        "measurements/s": float(study.nfev.sum() / min(warm)),
        "run, s": min(warm),
        "compile, s": max(first - min(warm), 0),
        "peak MB": peak_megabytes(devices),
        "median normalized loss": problem.score(study).median,
        "failed": int(np.sum(~study.success)),
    }
    return row, describe_machine(devices)


def find_devices(name: str | None) -> list[Any]:
    """All devices of a platform (``"gpu"``), or one of them (``"gpu:1"``)."""
    kind, _, number = (name or "").partition(":")
    try:
        devices = jax.devices(kind or None)
        return [devices[int(number)]] if number else devices
    except (RuntimeError, IndexError, ValueError):
        raise ValueError(
            f"JAX finds no device {name!r} here, only {jax.devices()}. "
            "A GPU or TPU needs JAX's plugin for it: see JAX's installation guide."
        ) from None


def peak_megabytes(devices: list[Any]) -> float | None:
    """The most that the accelerators have held; on a CPU, the process, Python and JAX included."""
    on_devices = sum(
        (device.memory_stats() or {}).get("peak_bytes_in_use", 0) for device in devices
    )
    if on_devices:
        return on_devices / 1e6
    if sys.platform == "win32":
        return None
    import resource  # Unix only.

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def describe_machine(devices: list[Any]) -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    if (details := Path("/proc/cpuinfo")).exists():
        names = [line for line in details.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(":")[2].strip() if names else processor
    return {
        "devices": f"{len(devices)} x {devices[0].device_kind}",
        "processor": f"{os.cpu_count()} cores of {processor}",
        "system": platform.system(),
        **library_versions(),
    }
