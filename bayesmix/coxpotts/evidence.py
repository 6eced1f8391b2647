"""Whether clusters predict better than one regression."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.checks import importance
from bayesmix.checks.replicates import spaced_draws
from bayesmix.coxpotts.engine import SurvivalModel
from bayesmix.posterior.draws import blocks, count_draws
from bayesmix.posterior.prediction import fitted_rows
from bayesmix.running.options import SamplingOptions

NO_CLUSTERS = "There is no evidence of clusters"
_MOST_ROWS = 5000
# Smaller gains are within the error of the standard error (Sivula and others, 2020).
_LEAST_GAIN = 4.0


@dataclass(frozen=True)
class ClusterEvidence:
    """The gain in leave-one-out log score over the same regression without clusters."""

    gain: float
    se: float
    n_rows: int
    """How many rows were scored: all, or a random 5,000."""
    n_unreliable: int
    """Rows whose Pareto k is too high, in either model."""

    @property
    def supported(self) -> bool:
        """Whether the gain exceeds both 4 and twice its standard error."""
        return self.gain > max(_LEAST_GAIN, 2 * self.se)

    def __str__(self) -> str:
        score = (
            f"the leave-one-out log score changes by {self.gain:+.1f} (standard error "
            f"{self.se:.1f}, {self.n_rows:,} rows)"
        )
        if self.n_unreliable:
            score += f", though Pareto k marks {self.n_unreliable:,} of the rows as unreliable"
        if not self.supported:
            return f"{NO_CLUSTERS}: with them, {score}. One regression will do."
        return (
            f"Clusters predict better than one regression: {score}. An interaction or a poor "
            "baseline hazard can also cause this."
        )


def cluster_evidence(model: SurvivalModel, draws: xr.Dataset) -> ClusterEvidence:
    rows, plain = np.sort(model._study.order[:_MOST_ROWS]), model.one_cluster()
    # A fixed seed, so that a fit always gives the same verdict.
    options = SamplingOptions(500, 50, chains=2, progress=False)
    plain_draws = plain._engine.sample(options, np.random.default_rng(0)).posterior
    (ours, our_doubts), (theirs, their_doubts) = (
        _left_out(each, spaced_draws(its, 1), rows)
        for each, its in ((model, draws), (plain, plain_draws))
    )
    gain, error = importance.total_with_error(ours - theirs)
    return ClusterEvidence(gain, error, len(rows), int(np.sum(our_doubts | their_doubts)))


def _left_out(model: SurvivalModel, draws: xr.Dataset, rows: Integers) -> tuple[Floats, np.ndarray]:
    predictive, n_draws = fitted_rows(model, draws), count_draws(draws)
    efficiency = importance.relative_efficiency(draws[["deviance"]])
    parts = [
        importance.leave_out(predictive.log_likelihood(rows[block]), efficiency, importance.smooth)
        for block in blocks(len(rows), 4 * n_draws)
    ]
    shapes = np.concatenate([part.pareto_k for part in parts])
    return np.concatenate([part.elpd for part in parts]), shapes > importance.pareto_limit(n_draws)
