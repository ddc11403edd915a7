"""Tells the user when a callback changes what a compiled function reads."""

import time
from typing import Any

import jax

from jspsa._core.notices import notify
from jspsa._tracing.jaxprs import Fingerprint
from jspsa._tracing.programs import FlatObjective
from jspsa.arguments.feasible import traced_projection
from jspsa.methods.user_code import Versioned
from jspsa.run.setup import Setup

# Tracing again after each callback may take this long, and this share of the run on top.
_FREE_SECONDS, _SHARE = 0.5, 0.2
_ADVICE = {
    "the objective": "Pass `jit=False`, which calls it anew for each measurement.",
    "a schedule or the projection": "Stop the run there, and start another from its answer.",
}


class ChangeCheck:
    """Traces the run's compiled functions again, and warns once if one computes something else."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._started, self._spent = setup, time.monotonic(), 0.0
        self._at_start = self._digests()

    def check_if_due(self) -> None:
        started = time.monotonic()
        if self._spent < _FREE_SECONDS + _SHARE * (started - self._started):
            self.check()
            self._spent += time.monotonic() - started

    def check(self) -> None:
        if not self._at_start:
            return
        try:
            now = self._digests()
        except Exception:  # It could be traced before, so it has changed.
            now = {}
        for name in (name for name, digest in self._at_start.items() if now.get(name) != digest):
            self._at_start = {}
            notify(
                f"Something that {name} reads has changed during the run, perhaps in the callback. "
                f"That has no effect, since it was compiled at the start. {_ADVICE[name]}"
            )

    def _digests(self) -> dict[str, Any]:
        setup, found = self._setup, dict[str, Any]()
        if setup.objective is not None:
            assert setup.caller is not None
            with setup.layout.precision():
                found["the objective"] = FlatObjective(
                    setup.caller, setup.layout, setup.options.args
                ).digest()
        has_user_code = _versions(setup.plan.phases)
        fingerprints = _versions(setup.plan_for(setup.method).phases) if has_user_code else []
        if setup.options.projection is not None:
            with setup.scope():
                fingerprints.append(
                    traced_projection(setup.options.projection, setup.layout).fingerprint
                )
        if fingerprints:
            found["a schedule or the projection"] = [each.values for each in fingerprints]
        return found


def _versions(phases: Any) -> list[Fingerprint]:
    nodes = jax.tree.leaves(phases, is_leaf=lambda node: isinstance(node, Versioned))
    return [node.version[1] for node in nodes if isinstance(node, Versioned)]
