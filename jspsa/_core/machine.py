"""The platform, the cores and BLAS's threads."""

import functools
import os
import sys
import threading
from typing import Any

import jax
import threadpoolctl


def default_platform() -> str:
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
