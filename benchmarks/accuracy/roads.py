"""A congested grid of roads whose demand is fitted to counts, and three methods for that job."""

import numpy as np

_SIDE, _ROUTES = 6, 2


class Network:
    """Each trip goes along one axis and then the other, and drivers prefer the quicker order."""

    def __init__(self, size, seed):
        rng = np.random.default_rng(seed)
        trips = rng.choice(np.flatnonzero(~np.eye(_SIDE**2, dtype=bool)), size, replace=False)
        # For each trip and route: whether it leaves a crossing along an axis, forwards or back.
        passes = np.zeros((size, _ROUTES, _SIDE, _SIDE, 2, 2))
        for trip, ends in enumerate(np.transpose(np.unravel_index(trips, (_SIDE,) * 4))):
            for route in range(_ROUTES):
                here, goal = ends[:2].copy(), ends[2:]
                for axis in (route, 1 - route):
                    while way := np.sign(goal[axis] - here[axis]):
                        passes[trip, route, *here, axis, int(way > 0)] = 1
                        here[axis] += way
        passes = passes.reshape(size, _ROUTES, -1)
        self.passes = passes[..., passes.any(axis=(0, 1))]
        self.pattern = self.passes.any(axis=1).T
        self.truth = rng.lognormal(4.4, 0.8, size)
        self.guess = self.truth * np.maximum(rng.normal(0.7, 0.25, size), 0.1)
        even = self.truth @ self.passes.mean(axis=1)
        self.capacities = (even + even.mean()) * rng.uniform(0.4, 0.7, even.size)
        self.observed = self.truth @ self.assignment(self.truth)

    def _choices(self, demand):
        choices = np.full((len(demand), _ROUTES), 1 / _ROUTES)
        for number in range(1, 5):
            flows = np.tensordot(demand[:, None] * choices, self.passes)
            times = self.passes @ (1 + 0.15 * (flows / self.capacities) ** 4)
            liking = np.exp(2 * (times.min(axis=1, keepdims=True) - times))
            choices += (liking / liking.sum(axis=1, keepdims=True) - choices) / number
        return choices

    def assignment(self, demand):
        return np.einsum("tr,trl->tl", self._choices(demand), self.passes)

    def misfit(self, demand, seed):
        rng, demand = np.random.default_rng(seed), np.maximum(demand, 0)
        cars = rng.multinomial(
            (demand + rng.random(demand.size)).astype(int), self._choices(demand)
        )
        return np.tensordot(cars, self.passes) - self.observed

    def count_error(self, demand):
        return _relative_error(demand @ self.assignment(demand), self.observed)

    def demand_error(self, demand):
        return _relative_error(demand, self.truth)


def _relative_error(found, wanted):
    return np.sqrt(np.mean((found - wanted) ** 2)) / wanted.mean()


def _pair(network, shares, move, rng):
    return [network.misfit(network.guess * (shares + side * move), rng) for side in (1, -1)]


def weighted_spsa(network, budget, rng):
    """W-SPSA: a trip's slope counts only the roads that it uses."""
    shares, weights = np.ones_like(network.guess), network.assignment(network.guess)
    steps, first = (budget - 1) // 2, None
    for k in range(steps):
        move = 0.15 / (k + 1) ** 0.101 * rng.choice([-1, 1], shares.size)
        up, down = _pair(network, shares, move, rng)
        slopes = weights @ (up**2 - down**2) / (2 * move)
        first = first or np.abs(slopes).mean()
        rate = 0.05 / first * ((1 + steps / 10) / (k + 1 + steps / 10)) ** 0.602
        shares = np.maximum(shares - np.clip(rate * slopes, -0.2, 0.2), 0)
    return network.guess * shares


def ensemble_kalman(network, budget, rng):
    """Ensemble Kalman inversion of the logarithms, with new members in each round."""
    logs, members = np.log(network.guess), max(budget // 10, 20)
    for k in range(budget // members):
        offsets = 0.3 / (k + 1) ** 0.5 * rng.normal(size=(members, logs.size))
        offsets -= offsets.mean(axis=0)
        misfits = np.array([network.misfit(np.exp(logs + each), rng) for each in offsets])
        mean = misfits.mean(axis=0)
        step = offsets.T @ _ridged(misfits - mean, (misfits - mean) @ mean, 0.1)
        logs = logs - step / max(step.std() / 0.15, 1)
    return np.exp(logs)


def secant_steps(network, budget, rng):
    """Half of a damped Gauss-Newton step, on a Jacobian regressed on all the pairs so far."""
    shares, moves, changes = np.ones_like(network.guess), [], []
    for _ in range(budget // 20):
        block = 0.2 * rng.choice([-1, 1], (10, shares.size))
        pairs = np.array([_pair(network, shares, move, rng) for move in block])
        moves += list(np.maximum(shares + block, 0) - np.maximum(shares - block, 0))
        changes += list(pairs[:, 0] - pairs[:, 1])
        jacobian = np.transpose(changes) @ _ridged(np.array(moves), moves, 0.02)
        step = jacobian.T @ _ridged(jacobian, pairs.mean(axis=(0, 1)), 0.05)
        shares = np.maximum(shares - step / 2, 0)
    return network.guess * shares


def _ridged(rows, sides, share):
    gram = rows @ rows.T
    return np.linalg.solve(gram + share * np.trace(gram) / len(gram) * np.eye(len(gram)), sides)
