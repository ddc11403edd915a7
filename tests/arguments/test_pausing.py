"""A repeated trace pauses its watch inside JAX, and must still see all that the objective does."""

import contextlib
import io
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jspsa._core.layout import read_start
from jspsa._core.objective import Caller
from jspsa._tracing.pausing import Pause, Pauses
from jspsa._tracing.programs import NeedsHostError, trace_objective

LAYOUT, _ = read_start(jnp.ones(3))
PLACES = ["first", "after a call", "in a loop", "in a map", "in a row", "after an error", "last"]


def acting_at(chosen, act):
    def at(place):
        if place in chosen:
            act()

    def guarded(x):
        with contextlib.suppress(TypeError):
            reshaped(x)
        at("after an error")

    def reshaped(x):
        return x.reshape(2 if "after an error" in chosen else 3)

    def loss(x):
        at("first")
        y = jnp.sin(x)[::-1]
        at("after a call")
        y = jax.lax.scan(lambda c, entry: (at("in a loop"), c, entry * 2)[1:], 0, y)[1]
        y = jax.vmap(lambda entry: (at("in a map"), entry + 1)[1])(y)
        for entry in y:
            x = x + entry
            at("in a row")
        guarded(x)
        return (x.sum(), at("last"))[0]

    return Caller(loss)


@pytest.mark.parametrize("place", PLACES)
def test_an_effect_that_is_switched_on_later_is_seen(place):
    chosen, lines, generator = [], io.StringIO(), np.random.default_rng(0)
    for act in (lambda: lines.write("line"), lambda: generator.random()):
        caller = acting_at(chosen, act)
        chosen.clear()
        assert len({trace_objective(caller, (), LAYOUT).program for _ in range(3)}) == 1
        chosen.append(place)
        with pytest.raises(NeedsHostError):
            trace_objective(caller, (), LAYOUT)
    assert sys.getprofile() is None
    assert not lines.getvalue()


def test_an_objective_inside_a_wrapper_of_jaxs_is_still_watched():
    chosen = []
    caller = Caller(jax.named_call(acting_at(chosen, time.time).fun))
    trace_objective(caller, (), LAYOUT)
    chosen.append("first")
    with pytest.raises(NeedsHostError, match="clock"):
        trace_objective(caller, (), LAYOUT)


def test_only_a_repeated_trace_pauses(monkeypatch):
    if not Pauses.are_possible():
        pytest.skip("a debugger is on, or this Python changes its hook slowly")
    paused = []

    def pause(frame, caller, resume):
        paused.append(caller.f_code.co_name)
        return Pause(frame, caller, resume)

    monkeypatch.setattr("jspsa._tracing.effects.Pause", pause)
    caller = acting_at([], None)
    trace_objective(caller, (), LAYOUT)
    assert not paused
    trace_objective(caller, (), LAYOUT)
    assert {"loss", "<lambda>"} <= set(paused)


def test_a_pause_that_never_ends_is_made_up_for():
    chosen = []

    def halves(x):
        return x.reshape(2 if chosen else 3)

    def loss(x):
        if chosen:
            with_fallback(x)
        else:
            halves(x)
        return x.sum()

    def with_fallback(x):
        try:
            halves(x)
        except TypeError:
            time.time()

    trace_objective(Caller(loss), (), LAYOUT)
    chosen.append(True)
    with pytest.raises(NeedsHostError, match="clock"):
        trace_objective(Caller(loss), (), LAYOUT)
