"""A progress bar that appears only once a run has proved long."""

import contextlib
import contextvars
import importlib.util
import os
import random
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, Self

from jspsa._core.notices import notify

#: Drivers come back to Python about this often, for Ctrl-C, clocks, checkpoints and the bar.
SLICE_SECONDS = 0.2
_QUIET_SECONDS = 1.5
_label: contextvars.ContextVar[str | None] = contextvars.ContextVar("label", default=None)


@contextlib.contextmanager
def labelled(label: str) -> Iterator[None]:
    """Name the bars of the runs inside, in place of their method."""
    token = _label.set(label)
    try:
        yield
    finally:
        _label.reset(token)


class ProgressBar:
    """Counts measurements. With ``show=None`` it shows on long runs, in a terminal or notebook."""

    def __init__(self, label: str, total: int, show: bool | None) -> None:
        if show not in (True, False, None):
            raise ValueError(f"`progress` must be True, False or None, but got {show!r}.")
        self._label, self._total, self._show = _label.get() or label, total, show
        self._done = 0
        self._started = time.monotonic()
        self._lock = threading.Lock()
        self._bar: Any = None

    def __enter__(self) -> Self:
        self.advance(0)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def advance(self, measurements: int) -> None:
        with self._lock:
            self._done += measurements
            is_long = time.monotonic() - self._started > _QUIET_SECONDS
            if self._bar is None and (self._show or (self._show is None and is_long)):
                self._open()
            if self._bar is not None:
                self._bar.update(self._bar.task_ids[0], completed=self._done)

    def _open(self) -> None:
        if self._show is None and not _may_be_watched():
            self._show = False
            return
        state = random.getstate()
        from rich import console, progress  # Slow to import, and most runs are short.

        random.setstate(state)  # The import draws a number, and the objective's may be seeded.
        screen = console.Console(stderr=True)
        if self._show is None and not (screen.is_terminal or screen.is_jupyter):
            self._show = False
            return
        if screen.is_jupyter and importlib.util.find_spec("ipywidgets") is None:
            if self._show:
                notify("A progress bar in a notebook needs `pip install ipywidgets`.")
            self._show = False  # rich would warn at every redrawing.
            return
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(),
            console=screen,
            transient=self._show is None,
            redirect_stdout=False,
            refresh_per_second=4,
        )
        self._bar.add_task(self._label, total=self._total, completed=self._done)
        self._bar.start()


def _may_be_watched() -> bool:
    """False for a plain script that writes to a file or a pipe, which so never imports rich."""
    is_forced = any(name in os.environ for name in ("FORCE_COLOR", "TTY_COMPATIBLE"))
    return is_forced or "IPython" in sys.modules or getattr(sys.stderr, "isatty", bool)()
