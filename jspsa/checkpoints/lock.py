"""Lets one live run at a time use a checkpoint. The system frees the lock of a run that dies."""

import contextlib
import errno
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

# The system's lock belongs to a whole process, so its threads are kept apart here.
_held: set[Path] = set()
_held_guard = threading.Lock()


@contextlib.contextmanager
def locked(lock: Path, checkpoint: Path) -> Iterator[None]:
    """Hold the file ``lock``, in place of ``checkpoint``, which each save replaces."""
    refusal = ValueError(
        f"The checkpoint {checkpoint} is in use by another run. Wait for that run to end, or "
        "give each run a path of its own."
    )
    lock = lock.resolve()
    with _held_guard:
        if lock in _held:
            raise refusal
        _held.add(lock)
    try:
        descriptor = _acquire(lock, refusal)
        try:
            yield
        finally:
            if descriptor is not None:
                with contextlib.suppress(OSError):
                    lock.unlink()
                os.close(descriptor)
    finally:
        _held.discard(lock)


def _acquire(lock: Path, refusal: Exception) -> int | None:
    while True:
        try:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError:  # Where this cannot be written, neither can the checkpoint.
            return None
        try:
            _lock(descriptor)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                os.close(descriptor)
                raise refusal from None
            return descriptor  # This file system has no locks.
        # The last holder may have removed the file since it was opened.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                return descriptor
        os.close(descriptor)


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        # Unlike flock's, this lock does not live on in forked workers.
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
