"""A run's score is the true gap at the point it returns, as a share of the start's gap."""

import dataclasses
from collections import defaultdict

import numpy as np

from jspsa.analysis import Table

#: No ratio counts for more than this either way, so that no family of problems carries a mean.
CAP = 100
_POOLED = "COCO and Moré-Wild"


@dataclasses.dataclass(frozen=True)
class Score:
    """Shares of the start's gap: ours, and each peer's."""

    group: str
    name: str
    share: float
    peers: dict[str, float]
    success: bool
    #: Above twice the start's gap; or, where the true loss is itself a sample, clearly above it.
    is_worse: bool

    @classmethod
    def of(cls, trial, crn, losses, success, peers):
        first, loss = trial.loss(trial.x0), np.mean(losses)
        optimum = min(loss, *peers.values()) if trial.optimum is None else trial.optimum

        def share(value):
            ratio = (value - optimum) / (np.mean(first) - optimum)
            return max(float(ratio), trial.floor) if np.isfinite(ratio) else 1e300

        is_worse = share(loss) > 2
        if np.ndim(losses):
            rises = losses - first
            is_worse = rises.mean() > 2 * rises.std(ddof=1) / np.sqrt(rises.size)
        shares = {name: share(value) for name, value in peers.items()}
        return cls(trial.group + ", crn" * crn, trial.name, share(loss), shares, success, is_worse)

    @property
    def rival(self):
        """The one peer that a suite is held against."""
        wanted = ("Qiskit",) if self.group == "circuits" else ("CMA-ES", "ASTRODF", "RNDSRCH")
        return next(name for name in wanted if name in self.peers)

    @property
    def over_rival(self):
        return self.share / self.peers[self.rival]

    @property
    def over_best(self):
        return self.share / min(self.peers.values())


def _capped_mean(ratios):
    return float(np.exp(np.mean(np.log(np.clip(ratios, 1 / CAP, CAP)))))


def summary(scores, method):
    groups = defaultdict(list)
    for score in scores:
        if score.group.startswith(("bbob", "Moré")):
            groups[_POOLED].append(score)
        groups[score.group].append(score)
    rows = [
        {
            "suite": name,
            "runs": len(group),
            "rival": ", ".join(sorted({score.rival for score in group})),
            "over rival": _capped_mean([score.over_rival for score in group]),
            "over best": _capped_mean([score.over_best for score in group]),
            "median over best": float(np.median([score.over_best for score in group])),
            "10x behind rival": sum(score.over_rival > 10 for score in group),
            "worse, as success": sum(score.success and score.is_worse for score in group),
            "largest share, as success": max((s.share for s in group if s.success), default=0),
            "gap under 5%": sum(score.share < 0.05 for score in group),
        }
        for name, group in groups.items()
    ]
    notes = [f"Geometric means of ratios capped at {CAP}. The best peer is that of each run."]
    return Table(rows=rows, title=f"{method} beside its peers", notes=notes)


def worst(scores, count=8):
    rows = [
        {
            "suite": score.group,
            "run": score.name,
            "share": score.share,
            "rival's": score.peers[score.rival],
            "success": score.success,
        }
        for score in sorted(scores, key=lambda score: -score.over_rival)[:count]
    ]
    return Table(rows=rows, title="Furthest behind the rival")
