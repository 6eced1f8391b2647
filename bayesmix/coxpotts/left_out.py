"""The evidence for bond clusters, by importance sampling."""

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.checks import importance
from bayesmix.checks.replicates import spaced_draws
from bayesmix.coxpotts.engine import SurvivalModel
from bayesmix.coxpotts.evidence import ClusterEvidence
from bayesmix.posterior.draws import blocks, count_draws
from bayesmix.posterior.prediction import fitted_rows
from bayesmix.running.options import SamplingOptions

_MOST_ROWS = 5000


def cluster_evidence(model: SurvivalModel, draws: xr.Dataset) -> ClusterEvidence:
    """The engine's own, from pilot runs, if it has any."""
    if model._engine.evidence is not None:
        return model._engine.evidence
    rows, plain = np.sort(model._study.order[:_MOST_ROWS]), model.one_cluster(flexible=True)
    # A fixed seed, so that a fit always gives the same verdict.
    options = SamplingOptions(500, 50, chains=2, progress=False)
    plain_draws = plain._engine.sample(options, np.random.default_rng(0)).posterior
    (ours, our_doubts), (theirs, their_doubts) = (
        _left_out(each, spaced_draws(its, 1), rows)
        for each, its in ((model, draws), (plain, plain_draws))
    )
    gain, error = importance.total_with_error(ours - theirs)
    return ClusterEvidence(
        gain,
        error,
        len(rows),
        int(np.sum(our_doubts | their_doubts)),
        int(model._study.cohort.event.sum()),
    )


def _left_out(model: SurvivalModel, draws: xr.Dataset, rows: Integers) -> tuple[Floats, np.ndarray]:
    predictive, n_draws = fitted_rows(model, draws), count_draws(draws)
    efficiency = importance.relative_efficiency(draws[["deviance"]])
    parts = [
        importance.leave_out(predictive.log_likelihood(rows[block]), efficiency, importance.smooth)
        for block in blocks(len(rows), 4 * n_draws)
    ]
    shapes = np.concatenate([part.pareto_k for part in parts])
    return np.concatenate([part.elpd for part in parts]), shapes > importance.pareto_limit(n_draws)
