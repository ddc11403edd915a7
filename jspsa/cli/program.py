"""Runs the user's program for one measurement, with no shell."""

import contextlib
import dataclasses
import math
import os
import re
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from typing import IO

from jspsa.run.log import Failure

_SHOWN_BYTES = 2000
#: The programs that this process has started, and that have not ended.
_running: set[subprocess.Popen[bytes]] = set()


@dataclasses.dataclass(frozen=True)
class Program:
    """A command whose words hold ``{name}``, ``{rival.name}``, ``{seed}`` and the like."""

    words: Sequence[str]
    #: Whether each parameter is whole, in the order of the file.
    is_whole: Mapping[str, bool]
    timeout: float | None

    def check(self, *, paired: bool) -> None:
        """Every parameter must reach the program, or it would be tuned for nothing."""
        text = "\0".join(self.words)
        for prefix, together in (("", "{params}"), ("rival.", "{rival}"))[: 1 + paired]:
            for name in self.is_whole if together not in self.words else ():
                if f"{{{prefix}{name}}}" not in text:
                    raise ValueError(
                        f"The command does not use {{{prefix}{name}}}. Add it, or the word "
                        f"{together}, which stands for name=value of every parameter."
                    )
        if not paired and ("{rival}" in self.words or "{rival." in text):
            raise ValueError("The command names a rival, so pass --paired.")
        known = {"seed", *self.is_whole}
        for word in self.words:
            alone = re.fullmatch(r"(?:[-\w]+=)?\{(?:rival\.)?(\w+)\}", word)
            if alone and alone[1] not in known and word not in ("{params}", "{rival}"):
                raise ValueError(f"The command uses {word}, but the file has no such parameter.")

    def alone(self, x: Mapping[str, float], seed: int) -> float:
        return self.against(x, {}, seed)

    def against(self, x: Mapping[str, float], rival: Mapping[str, float], seed: int) -> float:
        with tempfile.TemporaryFile() as printed, tempfile.TemporaryFile() as errors:
            problem = self._run(self.filled(x, rival, seed), printed, errors)
            output, complaint = _tail(printed), _tail(errors)
        last = output.split()[-1].rpartition("=")[2].rpartition(":")[2] if output else ""
        with contextlib.suppress(ValueError):
            if problem is None and math.isfinite(value := float(last)):
                return value
        shown = [
            f"{kind}: {text}" for kind, text in (("output", output), ("errors", complaint)) if text
        ]
        return Failure("; ".join([problem or "it printed no number last", *shown]))

    def filled(self, x: Mapping[str, float], rival: Mapping[str, float], seed: int) -> list[str]:
        ours, theirs = (
            {name: self.text_of(name, point[name]) for name in self.is_whole if name in point}
            for point in (x, rival)
        )
        texts = {f"{{{name}}}": text for name, text in ours.items()} | {"{seed}": str(seed)}
        texts |= {f"{{rival.{name}}}": text for name, text in theirs.items()}
        places = re.compile("|".join(map(re.escape, texts)))
        words = []
        for word in self.words:
            if (point := {"{params}": ours, "{rival}": theirs}.get(word)) is not None:
                words += [f"{name}={text}" for name, text in point.items()]
            else:
                words.append(places.sub(lambda found: texts[found[0]], word))
        return words

    def text_of(self, name: str, value: float) -> str:
        return str(round(float(value))) if self.is_whole[name] else repr(float(value))

    def _run(self, words: list[str], printed: IO[bytes], errors: IO[bytes]) -> str | None:
        """What went wrong, if anything. Files and not pipes, which a child could hold open."""
        try:
            process = subprocess.Popen(
                words,
                stdin=subprocess.DEVNULL,
                stdout=printed,
                stderr=errors,
                start_new_session=True,
            )
        except OSError as error:
            return f"it could not be started: {error}"
        _running.add(process)
        try:
            status = process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            _end(process)
            return f"it timed out after {self.timeout:g} s"
        finally:
            _running.discard(process)
        if status < 0:
            return f"it was ended by signal {-status}"
        return f"it exited with status {status}" if status else None


def end_running_programs() -> None:
    """They have sessions of their own, so Ctrl-C does not reach them."""
    for process in list(_running):
        _end(process)


def _end(process: subprocess.Popen[bytes]) -> None:
    """With its children."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
    else:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def _tail(file: IO[bytes]) -> str:
    file.seek(max(file.seek(0, os.SEEK_END) - _SHOWN_BYTES, 0))
    return file.read().decode(errors="replace").strip()
