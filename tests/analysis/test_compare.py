from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspsa
from jspsa.analysis import Summary, compare

SPSA = jspsa.methods.spsa(a=0.3, c=0.5)
SLOW = jspsa.methods.spsa(a=0.01, c=0.5)
SMALL = {"budget": 200, "replications": 8, "history": 10}


def test_a_row_is_the_study_that_replicate_gives(comparison, bowl):
    study = jspsa.replicate(bowl, bowl.x0, method=SPSA, final_measurements=0, **SMALL)
    entry = comparison["good"]
    np.testing.assert_array_equal(entry.study.x, study.x)
    assert entry.score.values == pytest.approx(np.sum(np.asarray(study.x, float) ** 2, axis=1) / 2)
    assert (entry.study.nfev == 200).all()
    assert entry.curve.measurements.tolist() == list(range(0, 201, 20))
    assert entry.curve.values[:, 0] == pytest.approx(1)
    assert entry.curve.values[:, -1] == pytest.approx(entry.score.values)


def test_failures_stay_in_every_summary(comparison):
    assert [row["failures"] for row in comparison.table().rows] == [0, 0, 8]
    assert [row["failures"] for row in comparison.differences().rows] == [0, 8]
    assert comparison["wild"].score.values.shape == (8,)
    assert comparison["wild"].score.mean > 1e10


def test_differences_are_paired(comparison):
    paired = comparison.difference("good", "slow")
    expected = comparison["good"].score.values - comparison["slow"].score.values
    np.testing.assert_array_equal(paired.values, expected)
    assert paired.interval[0] < paired.mean < paired.interval[1] < 0
    row = comparison.differences("slow").rows[0]
    assert (row["method"], row["baseline"], row["wins"]) == ("good", "slow", 1)
    assert "minus that of good" in str(comparison)
    assert comparison._repr_html_().count("<table>") == 2


def test_intervals_of_real_runs_cover_the_exact_expected_loss():
    # On a sphere with constant gains, E|x|^2 obeys a linear recursion.
    def expected(a, c=0.5, noise=1.0, p=2, steps=30):
        square = float(p)
        for _ in range(steps):
            square = (1 - 4 * a + 4 * a**2 * p) * square + p * a**2 * noise**2 / (2 * c**2)
        return square

    gains = {"large": 0.1, "small": 0.05}
    methods = {n: jspsa.methods.spsa(a=a, c=0.5, alpha=0, gamma=0) for n, a in gains.items()}
    trials, count = 600, 50
    comparison = compare(
        jspsa.problems.sphere(2, noise=1.0),
        methods=methods,
        steps=30,
        replications=trials * count,
        metric="loss",
        history=None,
    )
    cases = [
        (comparison["large"].score, expected(0.1)),
        (comparison.difference("large", "small"), expected(0.1) - expected(0.05)),
    ]
    for summary, truth in cases:
        intervals = [Summary(v, 0).interval for v in summary.values.reshape(trials, count)]
        covered = np.mean([low <= truth <= high for low, high in intervals])
        assert abs(covered - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / trials)


def test_several_problems_with_settings_of_their_own(bowl, comparison):
    problems = {"plain": bowl, "short": {"fun": bowl, "steps": 5, "metric": "loss"}}
    both = compare(problems, methods=[SPSA, SLOW], **SMALL)
    assert (both.problems, both.methods) == (("plain", "short"), ("spsa #1", "spsa #2"))
    assert both["plain", "spsa #1"].score.mean == comparison["good"].score.mean
    assert [row["measurements"] for row in both.table().rows] == [200, 200, 10, 10]
    assert "plain: normalized loss; short: loss" in both.table().title
    assert len(both.select("spsa #2")) == 2
    with pytest.raises(ValueError, match="Name the `problem`"):
        both["spsa #1"]


def noisy_tree(x, key, target):
    return jnp.sum((x["w"] - target) ** 2) + x["b"] ** 2 + jax.random.normal(key)


def exact_tree(x, target):
    return jnp.sum((x["w"] - target) ** 2) + x["b"] ** 2


def test_fresh_measurements_are_unbiased_and_their_noise_is_paired():
    x0 = {"w": jnp.zeros(2), "b": jnp.ones(())}
    shared = {"methods": [SPSA, SLOW], "args": (np.float32(2),), "budget": 100, "replications": 60}
    fresh = compare(noisy_tree, x0, scoring_measurements=25, **shared)
    exact = compare(noisy_tree, x0, loss=exact_tree, **shared)
    errors = [a.score.values - b.score.values for a, b in zip(fresh, exact, strict=True)]
    assert abs(errors[0].mean()) < 4 * 0.2 / np.sqrt(60)
    assert errors[0].std() == pytest.approx(0.2, abs=4 * 0.2 / np.sqrt(120))
    assert errors[0] == pytest.approx(errors[1], abs=1e-4)
    assert "25 fresh measurements" in fresh.table().title
    assert exact["spsa #1"].curve.values[:, 0] == pytest.approx(9)


def test_scoring_on_the_host_meets_the_keys_of_compiled_scoring(bowl):
    def noisy(x, key):
        return bowl(x, key)

    shared = {"methods": SPSA, "budget": 10, "replications": 2, "history": 1}
    compiled, host = (compare(noisy, bowl.x0, jit=jit, **shared)["spsa"] for jit in (True, False))
    assert compiled.study.compiled and not host.study.compiled
    assert host.curve.values == pytest.approx(compiled.curve.values, abs=1e-5)


def test_a_simulator_is_scored_on_seeds_that_no_run_used():
    seeds = []

    def simulate(x, seed):
        seeds.append(seed)
        return np.sum(x**2) + np.random.default_rng(seed).normal()

    small = {"budget": 20, "replications": 2, "scoring_measurements": 5, "history": 2}
    comparison = compare(simulate, [1.0, 1.0], methods=[SPSA, SLOW], **small)
    scoring = seeds[40:50]
    assert seeds[:80] == seeds[80:] and set(seeds[50:80]) == set(scoring)  # Then the curve.
    assert len(set(seeds)) == 50
    entry = comparison["spsa #1"]
    assert not entry.study.compiled
    noise = np.reshape([np.random.default_rng(seed).normal() for seed in scoring], (2, 5))
    assert entry.score.values == pytest.approx(np.sum(entry.study.x**2, 1) + noise.mean(1))

    def batched(points, seed):
        return [simulate(*pair) for pair in zip(points, seed, strict=True)]

    with ThreadPoolExecutor(2) as pool:
        pooled = compare(simulate, [1.0, 1.0], methods=SPSA, executor=pool, **small)
    for other in (pooled, compare(batched, [1.0, 1.0], methods=SPSA, batched=True, **small)):
        assert other["spsa"].score.values == pytest.approx(entry.score.values)
        assert other["spsa"].curve.values == pytest.approx(entry.curve.values)


@pytest.mark.parametrize("jit", [False, True])
def test_a_comparison_does_not_follow_what_the_user_changes_afterwards(jit):
    target, calls = np.ones(5000, np.float32), []

    def loss(x, target):
        calls.extend([] if jit else [x])
        return ((x - target[:2]) ** 2).sum()

    options = {"budget": 200, "replications": 2, "args": (target,), "jit": jit}
    (entry,) = compare(loss, np.zeros(2, np.float32), methods=SPSA, **options)
    target[:], made = 10, len(calls)
    assert entry.curve.values[:, 0] == pytest.approx(2)
    assert entry.curve.values[:, -1] == pytest.approx(entry.score.values)
    assert len(calls) == made <= 2 * (200 + 20 + 200)


def test_an_answer_with_no_finite_score_is_a_failure():
    comparison = compare(
        lambda x: float(np.sum(x**2)),
        [1.0, 1.0],
        methods=SPSA,
        loss=lambda x: 1.0 if float(x[0]) == 1 else np.nan,
        budget=20,
        replications=2,
    )
    assert comparison["spsa"].score.values.tolist() == [np.inf, np.inf]
    assert comparison["spsa"].score.failures == 2
    assert "n/a" in str(comparison)


def test_the_progress_bar_says_how_far_the_comparison_is(bowl, capsys):
    compare(bowl, methods={"one": SPSA, "[red]": SLOW}, progress=True, **SMALL)
    assert "2/2 sphere: [red]" in capsys.readouterr().err


def test_each_study_resumes_from_its_own_checkpoint(bowl, comparison, tmp_path):
    methods = {"../good": SPSA, "slow": SLOW}
    for _ in range(2):
        again = compare(bowl, methods=methods, checkpoint=tmp_path / "runs", **SMALL)
        assert again["slow"].score.mean == comparison["slow"].score.mean
    assert [path.name for path in tmp_path.iterdir()] == ["runs"]
    assert len(list((tmp_path / "runs").iterdir())) == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"methods": None}, "Pass `methods`"),
        ({"methods": []}, "`methods` is empty"),
        ({"methods": [SPSA, "spas"]}, "Did you mean 'spsa'"),
        ({"methods": {1: SPSA}}, "must be strings"),
        ({"methods": [SPSA, jspsa.methods.fdsa(a=1, c=1)], "budget": 3}, "too small"),
        ({"method": "spsa"}, "Pass a list as `methods`"),
        ({"x0": None}, "Pass `x0`"),
        ({"metric": "nmse"}, "needs a known optimum"),
        ({"metric": "los"}, "Did you mean 'loss'"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"loss": lambda x, key: 0.0}, "free of noise"),
        ({"loss": lambda x: x}, "must return a scalar"),
        ({"loss": jnp.sum, "scoring_measurements": 5}, "leave `scoring_measurements` out"),
        ({"loss": jspsa.problems.sphere(3)}, "has 3 parameters"),
        ({"fun": "sphere"}, "must be a function"),
    ],
)
def test_mistakes_are_named_before_any_measurement(change, message):
    def never(x, seed):
        raise AssertionError("measured")

    arguments = {"fun": never, "x0": [1.0, 1.0], "methods": [SPSA], "budget": 20} | change
    with pytest.raises((ValueError, TypeError), match=message):
        compare(**arguments)


def test_a_marked_label_reaches_the_tables(bowl):
    label = jspsa.analysis.Math("$a_0$")
    methods = {"$a_1$": jspsa.methods.spsa(a=0.1, c=0.1), label: jspsa.methods.spsa(a=0.2, c=0.1)}
    found = jspsa.compare(bowl, methods=methods, budget=200, replications=8)
    assert "\n$a_0$ &" in found.differences().to_latex()
    assert "\n\\$a\\_1\\$ &" in found.table().to_latex()
