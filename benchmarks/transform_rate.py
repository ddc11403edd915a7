"""The transform's automatic learning rate beside the best fixed rate of a grid."""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.stats import gmean
from transform_models import Job, error_rate_jobs, jobs

from jspsa import transforms
from jspsa.analysis import Table

STEPS, ERROR_RATE_STEPS = 3000, 8000
RATES = 10 ** np.arange(-8, 0.1, 0.5)
FINALISTS = 3


def train(job: Job, tx: Any, key: jax.Array, steps: int, rows: np.ndarray) -> Any:
    start_key, batch_key, direction_key = jax.random.split(key, 3)
    params = job.init(start_key)

    def step(carry: Any, batch: jax.Array | None) -> tuple[Any, None]:
        params, state = carry
        chosen = rows if batch is None else batch
        updates, state = tx.update(None, state, params, value_fn=job.loss, rows=chosen)
        return (optax.apply_updates(params, updates), state), None

    batches = job.batch and jax.random.choice(batch_key, rows, (steps, job.batch))
    state = transforms.reseed(tx.init(params), direction_key)
    return jax.lax.scan(step, (params, state), batches, length=steps)[0][0]


def final_loss(job: Job, make: Callable[..., Any]) -> Callable[..., jax.Array]:
    """A function of a key and of ``make``'s arguments. The loss is over all the examples."""
    rows = np.arange(len(job.inputs))
    return jax.jit(lambda key, *rate: job.loss(train(job, make(*rate), key, STEPS, rows)))


def compare(name: str, job: Job, make: Callable[..., Any], keys: jax.Array) -> dict[str, Any]:
    run = final_loss(job, make)
    # One run of each rate finds the best few, and only those are run with every key.
    rates = RATES[np.argsort([run(keys[0], rate) for rate in RATES])[:FINALISTS]]
    fixed = np.array([[run(key, rate) for key in keys] for rate in rates])
    fixed = gmean(np.where(np.isfinite(fixed), fixed, np.inf), axis=1)
    automatic = np.array([run(key) for key in keys])
    starts = np.array([job.loss(job.init(jax.random.split(key, 3)[0])) for key in keys])
    return {
        "job": name,
        "best rate": rates[fixed.argmin()],
        "its loss": fixed.min(),
        "automatic": gmean(automatic),
        "ratio": gmean(automatic) / fixed.min(),
        "worst run's ratio": automatic.max() / fixed.min(),
        "runs above their start": int(np.sum(~(automatic < starts))),
    }


def error_rates(make: Callable[..., Any], keys: jax.Array) -> Table:
    chosen, held_out = error_rate_jobs()
    rows = []
    for name, job in chosen.items():

        def accuracy(key: jax.Array, job: Job = job) -> jax.Array:
            params = train(job, make(), key, ERROR_RATE_STEPS, np.flatnonzero(~held_out))
            return 1 - job.loss(params, np.flatnonzero(held_out))

        found = jax.lax.map(accuracy, keys)
        rows.append({"start": name, "mean": float(jnp.mean(found)), "worst": float(found.min())})
    return Table(rows, title=f"Held-out accuracy after {ERROR_RATE_STEPS} steps on the error rate")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=("spsa", "rdsa"), default="spsa")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    make = getattr(transforms, arguments.method)
    keys = jax.random.split(jax.random.key(arguments.seed), arguments.runs)
    rows = [compare(name, job, make, keys) for name, job in jobs().items()]
    print(Table(rows, title=f"The loss after {STEPS} steps: geometric means of {len(keys)} runs"))
    print(f"Geometric mean of the ratios: {gmean([row['ratio'] for row in rows]):.2f}\n")
    print(error_rates(make, keys))
