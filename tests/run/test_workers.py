"""Trials one at a time: on many workers, paired, logged, and resumed with a larger budget."""

import csv
import heapq
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jspsa

BEST, START = np.array([1.0, -0.5, 0.3, 0.8]), np.zeros(4)
GIVEN = jspsa.methods.spsa(a=0.2, c=0.2)


def gap(x):
    return float(np.sum((x - BEST) ** 2))


def noisy(x, seed):
    return gap(x) + 0.05 * np.random.default_rng(seed).normal()


def match(x, rival, seed):
    return gap(x) - gap(rival) + 0.05 * np.random.default_rng(seed).normal()


def simulate(run, slots, *, lost=0.0, seed=0, limit=np.inf):
    """Results take 1 to 10 units of time, and some come twice. Returns the ids and busy share."""
    rng, now, busy, running, ids = np.random.default_rng(seed), 0.0, 0.0, [], []
    while not run.done and len(ids) < limit:
        while len(running) < slots and (trial := run.ask_one()):
            took = 10 ** rng.random()
            heapq.heappush(running, (now + took, trial.id, took, trial))
            ids.append(trial.id)
        if not running:
            run.tell_one(run.open_trials[0].id, np.nan)
            continue
        now, id, took, trial = heapq.heappop(running)
        busy += took
        if rng.random() >= lost:
            run.tell_one(id, noisy(trial.x, trial.seed))
            run.tell_one(id, 1e9) if rng.random() < 0.1 else None
    return ids, busy / slots / now


@pytest.mark.parametrize("method", ["auto", "spsa", "rdsa"])
def test_many_workers_stay_busy_and_reach_the_minimum(method):
    run = jspsa.AskTell(START, method=method, budget=1000, workers=24)
    ids, busy = simulate(run, 24)
    result = run.result()
    assert busy > 0.85 and result.success and gap(result.x) < 0.02
    assert ids == list(range(result.nfev)) and 950 < result.nfev <= 1000


@settings(max_examples=8, deadline=None)
@given(st.integers(1, 40), st.integers(40, 200), st.sampled_from([0, 0.1]), st.integers(0, 99))
def test_the_budget_holds_whatever_is_lost(workers, budget, lost, seed):
    run = jspsa.AskTell(START, method="spsa", budget=budget, workers=workers, history=4)
    ids, _ = simulate(run, workers, lost=lost, seed=seed)
    assert len(ids) == run.result().nfev <= budget and len(run.result().history.nfev) == 5


def test_no_more_than_the_workers_are_under_way_and_a_wrong_id_is_refused():
    run = jspsa.AskTell(START, method=GIVEN, budget=100, workers=5)
    assert len(list(iter(run.ask_one, None))) == 5
    with pytest.raises(ValueError, match="No trial has the id 5"):
        run.tell_one(5, 1.0)
    with pytest.raises(ValueError, match="use `ask_one`"):
        run.ask()


@pytest.mark.parametrize("method", ["auto", GIVEN], ids=["auto", "given"])
def test_without_workers_any_order_gives_the_usual_run(method, tmp_path):
    run = jspsa.AskTell(START, method=method, budget=150)
    ids, _ = simulate(run, 100)
    usual = jspsa.minimize(noisy, START, method=method, budget=150)
    logged = jspsa.minimize(noisy, START, method=method, budget=150, log=tmp_path / "log.csv")
    for result in run.result(), logged:
        np.testing.assert_array_equal(result.x, usual.x)
        assert (result.fun, result.nfev) == (usual.fun, usual.nfev)
    assert sorted(ids) == list(range(usual.nfev))


def test_late_values_leave_the_answer_among_the_centres_taken():
    run, queue, centres = jspsa.AskTell(START, budget=400, workers=16), [], [START]
    while not run.done:
        queue += iter(run.ask_one, None)
        trial = queue.pop(0)
        run.tell_one(trial.id, noisy(trial.x, trial.seed))
        state = run._run.position.carry.state
        if hasattr(state, "attempt"):
            centres += [state.attempt.center, state.attempt.base.x]
            assert np.all(state.average <= np.max(centres, axis=0) + 1e-9)
            assert np.all(state.average >= np.min(centres, axis=0) - 1e-9)
    assert len(centres) > 100


def test_a_checkpoint_holds_the_open_trials(tmp_path):
    options = {"method": "spsa", "budget": 120, "workers": 4, "checkpoint": tmp_path / "run.npz"}
    first = jspsa.AskTell(START, **options)
    simulate(first, 4, limit=60)
    told, *others = first.open_trials
    with pytest.raises(ValueError, match="workers"):
        jspsa.AskTell(START, **options | {"workers": 64})
    second = jspsa.AskTell(START, **options)
    second.tell_one(told.id, noisy(told.x, told.seed))
    for trial in others:
        again = second.ask_one()
        assert (again.id, again.seed, *again.x) == (trial.id, trial.seed, *trial.x)
        second.tell_one(again.id, noisy(again.x, again.seed))
    simulate(second, 4)
    assert second.result().nfev <= 120 and gap(second.result().x) < 0.2


def test_a_stored_checkpoint_with_open_trials_goes_on(stored_files, tmp_path):
    path = shutil.copy(stored_files / "format-3" / "open-trials.npz", tmp_path)
    run = jspsa.AskTell(START, method="spsa", budget=120, workers=4, checkpoint=path)
    assert len(run.open_trials) == 3 and run.result().nit > 0
    simulate(run, 4)
    assert run.result().nfev <= 120 and gap(run.result().x) < 0.2


@pytest.mark.parametrize("method", ["auto", "spsa", GIVEN], ids=["auto", "spsa", "given"])
def test_a_finished_run_goes_on_with_a_larger_budget(method, tmp_path):
    calls = []

    def run(budget):
        def counted(x, seed):
            calls.append(seed)
            return noisy(x, seed)

        options = {"method": method, "history": 4, "checkpoint": tmp_path / "run.npz"}
        return jspsa.minimize(counted, START, budget=budget, **options)

    short, long, again = run(100), run(600), run(600)
    assert 580 < len(calls) == long.nfev == again.nfev <= 600
    assert long.success and gap(long.x) < min(gap(short.x), 0.01)
    np.testing.assert_array_equal(long.history.x[-1], again.x)
    with pytest.raises(ValueError, match="gone on to `budget=600`"):
        run(100)


def test_an_executor_waits_for_no_slow_measurement_and_logs_each(tmp_path):
    release, log = threading.Event(), tmp_path / "log.csv"
    seen, losses = [], []

    def objective(p, seed):
        seen.append(seed)
        if len(seen) == 3:
            release.wait(60)
        return np.nan if len(seen) == 50 else noisy(p["=x"], seed)

    options = {"method": "spsa", "budget": 300, "workers": 4, "log": log}
    with ThreadPoolExecutor(4) as pool:
        result = jspsa.minimize(
            objective,
            {"=x": START},
            executor=pool,
            callback=lambda r: losses.append(r.fun),
            **options,
        )
        release.set()
    rows = list(csv.DictReader(log.read_text().splitlines()))
    assert len(rows) == result.nfev and gap(result.x["=x"]) < 0.05 and np.isfinite(losses).all()
    assert {"", "its result was not needed"} <= {row["failure"] for row in rows}
    x = np.array([float(rows[0][f"'=x[{i}]"]) for i in range(4)])
    assert float(rows[0]["value"]) == noisy(x, int(rows[0]["seed"]))
    figure = jspsa.analysis.plot_run(result, figure=matplotlib.figure.Figure())
    assert [ax.get_title() for ax in figure.axes] == ["loss", *(f"=x[{i}]" for i in range(4))]
    assert figure.axes[1].lines[0].get_ydata()[-1] == pytest.approx(BEST[0], abs=0.3)


def test_hung_workers_do_not_outlast_the_time_limit():
    release, started = threading.Event(), time.monotonic()
    with ThreadPoolExecutor(2) as pool:
        options = {"executor": pool, "workers": 2, "max_time": 0.1}
        result = jspsa.minimize(
            lambda x: release.wait(60), START, method=GIVEN, budget=99, **options
        )
        assert not result.success and time.monotonic() - started < 50
        release.set()


@pytest.mark.parametrize("units", [{"bounds": (-2, 2)}, {"scales": 1.0}], ids=str)
def test_a_paired_run_needs_only_differences(units):
    result = jspsa.minimize(match, START, paired=True, budget=400, **units)
    assert result.success and result.nfev == 400 and gap(result.x) < 0.01
    assert result.fun == pytest.approx(gap(result.x) - gap(START), abs=5 * result.fun_se)


def test_paired_matches_tune_whole_numbers_on_workers():
    def score(x, rival):
        assert (np.round([x, rival]) == [x, rival]).all()
        return np.sign(gap(rival / 100) - gap(x / 100))

    options = {"bounds": (-200, 200), "integer": True, "maximize": True, "workers": 8}
    with ThreadPoolExecutor(8) as pool:
        result = jspsa.minimize(score, START, paired=True, budget=600, executor=pool, **options)
    assert gap(result.x / 100) < 0.1 and result.fun == 1


def test_a_paired_study_is_the_plain_one_at_half_the_measurements():
    def loss(x):
        return jnp.sum((x - BEST) ** 2)

    options = {"method": GIVEN, "steps": 30, "replications": 3, "final_measurements": 0}
    plain = jspsa.replicate(loss, jnp.zeros(4), **options)
    paired = jspsa.replicate(lambda x, y: loss(x) - loss(y), jnp.zeros(4), paired=True, **options)
    np.testing.assert_allclose(paired.x, plain.x, atol=1e-5)
    assert paired.compiled and (2 * paired.nfev == plain.nfev).all()
    assert jax.tree.structure(paired.x) == jax.tree.structure(plain.x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 2, "method": "fdsa"}, "'fdsa' cannot take `workers`"),
        ({"paired": True, "method": "newton_spsa"}, "'newton_spsa' cannot take `paired`"),
        ({"paired": True}, "parameter 0 needs finite `bounds` or `scales`"),
        ({"workers": 0}, "`workers`"),
        ({"workers": 2, "noisy_constraints": 1}, "cannot be combined"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jspsa.AskTell(START, budget=100, **options)
