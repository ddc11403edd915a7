"""Saves a run part-way, and resumes it."""

import contextlib
import functools
import glob
import hashlib
import os
import time
from typing import Any

import jax
import numpy as np

from jspsa._core.archive import (
    check_writable,
    read_with_version,
    reading,
    remove_leftovers,
    write_archive,
)
from jspsa._core.notices import notify
from jspsa._core.structs import PyTree
from jspsa.checkpoints import migration
from jspsa.checkpoints.extension import Extension, as_first_planned, extension_of, has_iterated
from jspsa.checkpoints.format_1 import Spent, released_plan
from jspsa.checkpoints.lock import locked
from jspsa.checkpoints.matching import check_same_run, stored_arguments
from jspsa.results.status import Status
from jspsa.run.cursor import Position
from jspsa.run.plan import Plan
from jspsa.run.stepping import Answer, Tally, begin
from jspsa.run.stop_rules import RuleState, StoppableRun
from jspsa.run.trend import Trend
from jspsa.run.trials import Trials

_KIND = "checkpoint"
#: 2 added ``args_values`` to the arguments, the trend to the tallies, and ``origin``.
#: 3 added what the functions among the arguments compute; and ``trials``, ``course``,
#: ``last_iteration`` and ``extension``.
_FORMAT_VERSION = 3
#: Saving waits this many times its own duration, so that it takes a twentieth of the run at most.
PAUSE_FACTOR = 20
_RETRY_SECONDS = 1.0
# A run that these ended goes on when it is resumed.
_PAUSES = (Status.TIME, Status.CALLBACK)


class Checkpoint:
    """The file of one run. Read it with ``load`` and write it only while ``locked``."""

    run: StoppableRun

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = check_writable(path)
        self._saved: dict[str, Any] | None = None
        self._version = _FORMAT_VERSION
        #: For a run that began in format 1 on another plan: where it left that plan, if it did.
        self._origin: dict[str, Any] | None = None
        self._extension: Extension | None = None
        self._next_save, self._has_warned = 0.0, False

    def locked(self) -> contextlib.AbstractContextManager[None]:
        real = self.path.resolve()
        return locked(real.with_name(f".{real.name}.lock"), self.path)

    def load(self) -> bool | None:
        """Read the file, if there is one, and say whether its run was compiled."""
        if not self.path.exists():
            return None
        with reading(self.path, _KIND):
            saved, self._version = read_with_version(self.path, _KIND, _FORMAT_VERSION)
            self._saved = saved
            return bool(saved["arguments"]["compiled"])

    def attach(self, run: StoppableRun, trials: Trials | None = None) -> None:
        """Resume ``run`` from what was loaded, or begin its file."""
        self.run, self._trials = run, trials
        first = run.setup
        if self._saved is not None and self._version > 1:
            with reading(self.path, _KIND):
                first = as_first_planned(run.setup, self._saved)
        self._first, self._arguments = first, stored_arguments(first)
        remove_leftovers(self.path.parent, glob.escape(self.path.name))
        if self._saved is None:
            self.save()  # A path that cannot be written should fail before the run is under way.
        else:
            with reading(self.path, _KIND):
                self._resume(self._saved)
        self._saved = None

    def stamp(self) -> str | None:
        """Differs once anyone has saved other progress."""
        if not self.path.exists():
            return None
        with open(self.path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    def save_if_due(self) -> None:
        if time.monotonic() >= self._next_save and (problem := self.try_to_save()):
            self._next_save = time.monotonic() + _RETRY_SECONDS
            if not self._has_warned:
                self._has_warned = True
                notify(f"{problem} The run goes on, and will try again.")

    def try_to_save(self) -> str | None:
        """Save; or say what went wrong, since the run in memory is worth more than its file."""
        try:
            self.save()
        except OSError as error:
            return (
                f"jspsa could not save the checkpoint {self.path} ({error}), so it is out of date."
            )
        return None

    def save(self) -> None:
        started = time.monotonic()
        position, rules, pending = self.run.position, self.run.rules, self.run.pending
        last = self.run.last_iteration
        if rules.ending in _PAUSES:
            position, pending = position._replace(estimate=None), {}
            rules = rules._replace(ending=Status.RUNNING)
        content = {
            "arguments": self._arguments,
            **_stored_position(position),
            "estimate": None if position.estimate is None else _by_name(position.estimate),
            "history": list(position.history),
            "rules": rules._replace(ending=int(rules.ending)),  # type: ignore[arg-type]
            "pending": pending,
            "origin": self._origin,
            "trials": self._stored_trials(),
            "course": self.run.course.stored(),
            "discarded": self.run.discarded,
            "extension": self._extension,
            "last_iteration": last and _stored_position(last),
        }
        write_archive(self.path, _KIND, _FORMAT_VERSION, content)
        self._next_save = started + PAUSE_FACTOR * (time.monotonic() - started)

    def _stored_trials(self) -> Any:
        return self._trials and self._trials.stored(_by_name)

    def _resume(self, saved: dict[str, Any]) -> None:
        run, setup = self.run, self.run.setup
        released = released_plan(run.setup) if self._version == 1 else None
        changed = {} if released is None else migration.released_arguments(run.setup, released)
        check_same_run(self.path, saved["arguments"], self._arguments | changed)
        if self._version == 1:
            saved = _from_format_1(saved, run)
        if released is not None:
            saved = self._migrated(saved, released)
        self._origin = saved.get("origin")
        if self._origin is not None:
            migration.follow(run, self._origin)
        elif self._first is not setup:
            self._extension = extension_of(saved, self._first)
            self._extension.apply(run, self._first)
        run.restore(self._position(saved))
        if saved["estimate"] is not None:
            blank = run.sample(run.final_measurements, 0).carry
            run.position = run.position._replace(estimate=self._refill(blank, saved["estimate"]))
        run.rules = RuleState(**saved["rules"] | {"ending": Status(saved["rules"]["ending"])})
        run.pending, run.discarded = saved["pending"], saved.get("discarded", 0)
        run.course.restore(saved.get("course"))
        if last := saved.get("last_iteration"):
            run.last_iteration = self._position(last | {"history": []})
        if self._trials is not None and saved.get("trials"):
            self._trials.restore(
                saved["trials"], functools.partial(self._refill, run.position.carry)
            )
        budget = setup.options.budget
        if self._extension is not None and budget is not None and self._extension.budget < budget:
            if self._trials is not None and has_iterated(run):
                self._trials.forget()
            self._extension = self._extension.raised(run, self._first, budget)

    def _migrated(self, saved: dict[str, Any], released: Plan) -> dict[str, Any]:
        run, index = self.run, saved["phase_index"]
        if not migration.needs_new_plan(released, index):
            return saved | {"origin": {}}
        if isinstance(released.phases[index], Spent):
            with run.setup.scope():
                x, settings = migration.answer_so_far(released, saved, run.setup)
            answer = _as_answer(saved["entry"])._replace(x=x, settings=settings)
        else:
            migration.follow(run, {})
            answer = run.answer(self._position(saved))
        return migration.hand_over(released, saved, answer, run)

    def _position(self, saved: dict[str, Any]) -> Position:
        """A checkpoint with no carry is at the beginning of its phase."""
        run, index, entry = self.run, saved["phase_index"], _as_answer(saved["entry"])
        with run.setup.scope():
            trend = Trend.blank(run.setup.layout.dtype, may_have_changed=True)
            entry = entry._replace(tally=entry.tally._replace(trend=trend))
            carry = begin(run.phases[index], entry)
        if saved["carry"] is not None:
            carry = self._refill(carry, saved["carry"])
        history = tuple(map(_as_answer, saved["history"]))
        return Position(saved["t"], index, entry._replace(tally=carry.tally), carry, history)

    def _refill(self, like: PyTree, saved: dict[str, np.ndarray]) -> PyTree:
        wanted = _by_name(like)
        if {n: np.shape(v) for n, v in wanted.items()} != {n: v.shape for n, v in saved.items()}:
            raise ValueError(
                f"The checkpoint {self.path} holds the state of another method. It was left as it "
                "is. Pass the same method to resume, or another path to start afresh."
            )
        return jax.tree.unflatten(jax.tree.structure(like), [saved[name] for name in wanted])


def _from_format_1(saved: dict[str, Any], run: StoppableRun) -> dict[str, Any]:
    """The trend begins where the run resumes, and the loss may well have changed before that."""
    with run.setup.scope():
        blank = Trend.blank(run.setup.layout.dtype, may_have_changed=True)
    trend = _by_name({"tally": {"trend": blank}})
    carries = {name: saved[name] and saved[name] | trend for name in ("carry", "estimate")}
    return saved | carries | {"rules": saved["watch"]}


def _stored_position(position: Position) -> dict[str, Any]:
    entry, carry = position.entry.without_trend(), _by_name(position.carry)
    return {"t": position.t, "phase_index": position.phase_index, "entry": entry, "carry": carry}


def _by_name(tree: PyTree) -> dict[str, Any]:
    leaves, _ = jax.tree.flatten_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}


def _as_answer(saved: dict[str, Any]) -> Answer:
    return Answer(saved["x"], saved["settings"], Tally(**saved["tally"] | {"trend": None}))
