"""The published tables of the stochastic Newton methods."""

from typing import Annotated, Any

import numpy as np

from jspsa import methods, perturbations, problems
from jspsa._core.structs import static, struct
from jspsa.analysis import Comparison, Entry, hessian_error
from jspsa.methods import Method, Phase, Task, newton
from jspsa.methods.newton.method import plan_share
from jspsa.studies.experiment import Experiment

_DIMENSION = 10
_BUDGET = 10_000
_WARM_SHARE = 0.2
# The gains that the tables leave out, from the authors' draft.
_WARM_GAINS: dict[str, Any] = {"a": 1.0, "A": 50, "alpha": 1.0, "c": 1.9}
_GAINS: dict[str, Any] = {"a": 1.0, "alpha": 0.6, "c": 3.8, "warm_start": _WARM_SHARE}
_TINY_EPSILON = 1e-4

_WARM_ROW = "warm start alone"
_TINY_ROW = "2RDSA Bernoulli improved, e=1e-4"
#: Regular, then improved, at noise 0.1.
_PUBLISHED = {
    "quadratic": {
        "2SPSA": (0.9491, 0.5495),
        "2SPSA-3": (0.8378, 0.1045),
        "2RDSA uniform": (1.0073, 0.1953),
        "2RDSA Bernoulli": (0.1667, 0.0324),
    },
    "fourth-order": {
        "2SPSA": (0.132, 0.104),
        "2SPSA-3": (0.0951, 0.0594),
        "2RDSA uniform": (0.115, 0.0271),
        "2RDSA Bernoulli": (0.0471, 0.0099),
    },
}


def second_order(
    *, noise: Annotated[float, "the noise's scale; the published figures are for 0.1"] = 0.1
) -> Experiment:
    """2SPSA, 2SPSA-3 and 2RDSA, each with the regular, improved and stable Hessian recursion."""
    rows = _rows()

    def block(factory: Any, metric: str) -> dict[str, Any]:
        problem = factory(_DIMENSION, noise=noise, noise_model="state")
        return {
            "fun": problem,
            "x0": problem.start,
            "methods": rows,
            "metric": metric,
            "budget": _BUDGET,
            "bounds": (-2.048, 2.047),
            "probe_outside": True,
        }

    published = {}
    for problem, figures in _PUBLISHED.items():
        for name, (regular, improved) in figures.items():
            published[problem, f"{name} regular"] = regular
            published[problem, f"{name} improved"] = improved
        published[problem, _TINY_ROW] = figures["2RDSA Bernoulli"][1]
    return Experiment(
        title=f"Stochastic Newton methods: p = {_DIMENSION}, noise {noise:g}",
        source='Reddy, "Stochastic Newton methods with enhanced Hessian estimation"',
        problems={
            "quadratic": block(problems.quadratic, "nmse"),
            "fourth-order": block(problems.fourth_order, "normalized_loss"),
        },
        replications=500,
        published=published if noise == 0.1 else {},
        columns={"Hessian error": _median_hessian_error},
        notes=(
            "Regular and improved use the authors' settings. Stable is jspsa's default, untuned.",
            "Hessian error: the median of |estimate - true| / |true|, in the Frobenius norm.",
            "The published figures do not reproduce: see docs/published-second-order.md.",
        ),
    )


def _rows() -> dict[str, Method]:
    triangle = np.triu(np.ones((_DIMENSION, _DIMENSION))) / _DIMENSION
    regular = _GAINS | {"recursion": "regular", "initial_hessian": 500.0}
    improved = _GAINS | {"recursion": "improved", "initial_hessian": 2.1 * triangle.T @ triangle}
    tiny = perturbations.asymmetric_bernoulli(_TINY_EPSILON)
    warm_spsa = methods.spsa(**_WARM_GAINS)
    warm_tiny = methods.rdsa(perturbation=tiny, **_WARM_GAINS)
    families: dict[str, tuple[Any, dict[str, Any], Method]] = {
        "2SPSA": (methods.newton_spsa, {}, warm_spsa),
        "2SPSA-3": (methods.newton_spsa3, {}, warm_spsa),
        "2RDSA uniform": (methods.newton_rdsa, {}, methods.rdsa(**_WARM_GAINS)),
        "2RDSA Bernoulli": (
            methods.newton_rdsa,
            {"perturbation": "asymmetric_bernoulli"},
            warm_tiny,
        ),
    }
    rows: dict[str, Method] = {_WARM_ROW: _WarmStartAlone(warm_spsa)}
    for name, (factory, law, warm) in families.items():
        rows[f"{name} regular"] = factory(**law, **regular, warm_start_method=warm)
        rows[f"{name} improved"] = factory(**law, **improved, warm_start_method=warm)
        rows[f"{name} stable"] = factory(**law)
    raw_feedback: dict[str, Any] = improved | {
        "recursion": newton.improved(definite_feedback=False)
    }
    rows[_TINY_ROW] = methods.newton_rdsa(
        perturbation=tiny, **raw_feedback, warm_start_method=warm_tiny
    )
    return rows


@struct
class _WarmStartAlone(Method):
    """A method that stops where the Newton methods take over from it."""

    method: Method
    name: str = static(default="warm start")

    def plan(self, task: Task) -> tuple[Phase, ...]:
        return plan_share(self.method, task, _WARM_SHARE)


def _median_hessian_error(entry: Entry, comparison: Comparison) -> float | None:
    return None if entry.study.hessian is None else float(np.median(hessian_error(entry)))
