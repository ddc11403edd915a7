"""The platform, the cores and BLAS's threads."""

import contextlib
import functools
import itertools
import math
import os
import sys
import threading
from pathlib import Path
from typing import Any

import jax
import threadpoolctl

_QUOTA_FILES = {
    "sys/fs/cgroup": ("cpu.max",),
    "sys/fs/cgroup/cpu": ("cpu.cfs_quota_us", "cpu.cfs_period_us"),
}


def default_platform() -> str:
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device)


def usable_cores() -> int:
    """Those that the process may run on, or fewer if a container allows it less time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, cpu_quota()))


@functools.cache
def cpu_quota(root: Path = Path("/")) -> float:
    """In cores: the least that Linux allows the process's control group, or one above it."""
    groups, quota = ["/"], math.inf
    with contextlib.suppress(OSError):
        groups += [line.split(":")[-1] for line in (root / "proc/self/cgroup").read_text().split()]
    places = {place for name in groups for place in (Path(name), *Path(name).parents)}
    for place, (folder, files) in itertools.product(places, _QUOTA_FILES.items()):
        # No limit reads "max" in version 2, and -1 in version 1.
        with contextlib.suppress(OSError, ValueError):
            own = root / folder / place.relative_to("/")
            allowed, period = map(int, " ".join((own / f).read_text() for f in files).split())
            quota = min(quota, allowed / period) if min(allowed, period) > 0 else quota
    return quota


class _OneBlasThread:
    """A context for work on small matrices, where BLAS's threads only get in each other's way.

    The limit belongs to the whole process, so it holds until the last thread has left.
    """

    def __init__(self) -> None:
        self._lock, self._entries = threading.Lock(), 0
        self._earlier_limits: dict[Any, int] = {}

    def __enter__(self) -> None:
        with self._lock:
            if not self._entries:
                libraries = _blas_libraries("scipy.linalg" in sys.modules)
                self._earlier_limits = {library: library.num_threads for library in libraries}
                for library in libraries:
                    library.set_num_threads(1)
            self._entries += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._entries -= 1
            if not self._entries:
                for library, limit in self._earlier_limits.items():
                    library.set_num_threads(limit)


one_blas_thread = _OneBlasThread()


@functools.cache
def _blas_libraries(has_scipy: bool) -> list[Any]:
    """Finding them is slow. JAX loads SciPy's, beside NumPy's, at its first factorization."""
    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
