"""Untuned runs on many workers, and on paired games, beside hand-tuned SPSA, in simulated time."""

import argparse
import heapq

import numpy as np
from scipy.stats import gmean

import jspsa
from jspsa.analysis import Table

FAILURES = 0.05


def simulated(run, measure, slots, rng):
    """Finish ``run``, whose measurements take 1 to 10 units of time. Returns the busy share."""
    now, busy, running = 0.0, 0.0, []
    while not run.done:
        while len(running) < slots and (trial := run.ask_one()):
            took = 10 ** rng.random()
            heapq.heappush(running, (now + took, trial.id, took, measure(trial)))
        now, id, took, value = heapq.heappop(running)
        busy += took
        run.tell_one(id, np.nan if rng.random() < FAILURES else value)
    busy += sum(took - (end - now) for end, _, took, _ in running)
    return busy / slots / now


def on_arrival(x, count, slots, rng, begin, runs=1):
    """The iterates of a loop that adds each step when it arrives. ``begin`` makes such a step."""
    now, running, path = 0.0, [], []
    for number in range(count + slots):
        if number >= slots:
            now, _, finish = heapq.heappop(running)
            x = finish(x, len(path)) if (rng.random(runs) >= FAILURES).all() else x
            path.append(x)
        if number < count:
            took = np.sum(10 ** rng.random(runs))
            heapq.heappush(running, (now + took, number, begin(x, len(path))))
    return np.array(path)


def program(kind, size, rng):
    """A loss that is 1 at zero and 0 at its minimum. Half of its parameters hardly matter."""
    best, weights = rng.uniform(-1, 1, size), np.repeat([1, 0.02], size // 2)
    turn = np.linalg.qr(rng.normal(size=(size, size)))[0] if kind == "rotated" else np.eye(size)
    shape = (lambda z: 2 * (np.expm1(z) - z)) if kind == "lopsided" else np.square
    return lambda x: weights @ shape(turn @ (x - best)) / (weights @ shape(turn @ -best))


def by_hand(loss, size, budget, slots, rng, a=0.3, c=0.5):
    """Gains that suit the plain bowl, a step capped by the pairs under way, and an average."""
    pairs = budget // 2

    def begin(x, _):
        move = c * rng.choice([-1, 1], size)
        slope = (loss(x + move) - loss(x - move) + 0.05 * 2**0.5 * rng.normal()) / (2 * move)
        return lambda x, k: x - min(a / (k + 1 + pairs / 10) ** 0.602, 0.5 / slots) * slope

    return on_arrival(np.zeros(size), pairs, slots, rng, begin, runs=2)[pairs // 2 :].mean(axis=0)


def worker_rows(kind, size, slots, seeds, methods, budget=2000):
    losses, busy = {name: [] for name in ("by hand", *methods)}, {}
    for seed in seeds:
        rng = np.random.default_rng(seed)
        loss = program(kind, size, rng)
        losses["by hand"].append(loss(by_hand(loss, size, budget, slots, rng)))

        def measure(trial, loss=loss, rng=rng):
            return loss(trial.x) + 0.05 * rng.normal()

        for method in methods:
            run = jspsa.AskTell(
                np.zeros(size), method=method, budget=budget, workers=slots, key=seed
            )
            busy.setdefault(method, []).append(simulated(run, measure, slots, rng))
            losses[method].append(loss(run.result().x))
    for name, each in losses.items():
        yield {
            "program": f"{kind}, {size} parameters, {slots} slots",
            "method": name,
            "busy": np.mean(busy[name]) if name in busy else None,
            "loss": gmean(each),
            "worst": max(each),
        }


def engine(kind, rng, size=20):
    """The Elo short of the best, which is 30 at the middle of the ranges; and those ranges."""
    upper = np.round(20 * 100 ** rng.random(size))
    best, weights = np.round(upper * rng.uniform(0.3, 0.7, size)), 30 ** rng.random(size)
    sides = rng.choice([-4, 4], size)
    # The lopsided loss is three times as steep a quarter of the range one way as the other.
    shape = (lambda z: np.expm1(sides * z) - sides * z) if kind == "lopsided" else np.square
    first = weights @ shape((np.round(upper / 2) - best) / upper)
    return lambda x: 30 * weights @ shape((x - best) / upper) / first, upper


def match(shortfall, x, rival, rng, games=32):
    """The losses less the wins of ``x``. Between equal engines, 60% of the games are drawn."""
    lead = 1.56 * (shortfall(rival) - shortfall(x))
    win, loss = 1 / (1 + 10 ** ((240 - np.array([lead, -lead])) / 400))
    wins, losses, _ = rng.multinomial(games, [win, loss, 1 - win - loss])
    return int(losses - wins)


def fishtest(shortfall, upper, matches, slots, rng):
    """Its usual gains: a last probe of a twentieth of the range, and a last rate of 0.002."""
    pairs = 16 * matches

    def begin(x, done):
        k = 16 * done + 1
        c, signs = upper / 20 * (pairs / k) ** 0.101, rng.choice([-1, 1], len(x))
        a = 0.002 * (upper / 20) ** 2 * (1.1 * pairs / (pairs / 10 + k)) ** 0.602
        points = np.clip([x + c * signs, x - c * signs], 0, upper)
        result = match(shortfall, *np.floor(points + rng.random(len(x))), rng)
        return lambda x, _: np.clip(x - a / c * result * signs, 0, upper)

    return np.round(on_arrival(np.round(upper / 2), matches, slots, rng, begin)[-1])


def game_rows(kind, seeds, matches=2000, slots=32):
    found = {"fishtest's gains": [], "auto": []}
    for seed in seeds:
        rng = np.random.default_rng(seed)
        shortfall, upper = engine(kind, rng)
        found["fishtest's gains"].append(shortfall(fishtest(shortfall, upper, matches, slots, rng)))
        options = {"bounds": (0, upper), "integer": True, "workers": slots, "key": seed}
        run = jspsa.AskTell(np.round(upper / 2), paired=True, budget=matches, **options)
        simulated(run, lambda t, f=shortfall, r=rng: match(f, t.x, t.rival, r), slots, rng)
        found["auto"].append(shortfall(run.result().x))
    for name, each in found.items():
        yield {"engine": kind, "method": name, "Elo short": np.mean(each), "worst": max(each)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(100, 106))
    seeds = parser.parse_args().seeds
    programs = [("bowl", 10, 64), ("rotated", 10, 64), ("lopsided", 10, 64), ("bowl", 50, 64)]
    rows = [row for each in programs for row in worker_rows(*each, seeds, ("auto", "spsa"))]
    print(Table(rows, title="2000 measurements, of which 5% crash", group="program"))
    rows = [row for kind in ("quadratic", "lopsided") for row in game_rows(kind, seeds)]
    print(Table(rows, title="2000 matches of 32 games, of which 5% are lost", group="engine"))
