"""The colour model written in PyMC. It has the posterior that the kernels sample."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmix.coxpotts.cohort import Cohort
from bayesmix.coxpotts.colours.coding import CENTRE, DEVIATION, STEPS, TAU, coordinates, free_centre
from bayesmix.coxpotts.colours.pymc_response import FollowUp
from bayesmix.coxpotts.colours.transition import ChainSource, ColourTransition
from bayesmix.coxpotts.kernels.densities import Densities
from bayesmix.coxpotts.kernels.hierarchy import Hierarchy
from bayesmix.coxpotts.laws import LABELS, THETA
from bayesmix.coxpotts.study import patients
from bayesmix.posterior.prediction import RESPONSE
from bayesmix.steps.potts import Potts
from bayesmix.steps.protocol import Structure


def build_pymc_model(engine: ChainSource) -> pm.Model:
    """Build the model under the engine's settings, which pilot runs choose if need be."""
    target = engine.target
    cohort, problem, q = target.study.cohort, target.problem, target.q
    n_rows = len(cohort.time)
    coords = coordinates(target) | {
        "row": np.arange(n_rows),
        "interval": np.arange(1, cohort.n_intervals + 1),
    }
    for dim, name in (("coefficient", "beta"), ("block", TAU)):
        if name in engine.parameters:
            coords[dim] = np.array(engine.parameters[name], object)
    with pm.Model(coords=coords, model=None) as model:
        theta = pm.Deterministic(THETA, _theta(problem.prior), dims=("colour", "parameter"))
        labels = pt.zeros(n_rows, "int64")
        if q > 1:
            labels = Potts(LABELS, graph=target.couplings, colours=q, dims="patient")
        member = pt.eq(labels, np.arange(q)[:, None]).astype("float64")
        if q > 1 and len(problem.densities.points):
            pm.Potential("covariates", _covariate_evidence(problem.densities, member))
        baseline = _baseline(cohort, theta)
        rows = target.extend(patients(target.study, None))
        last, predictor = cohort.n_baseline + rows.covariates.shape[1], rows.offset[:, None]
        if cohort.labels:
            beta = theta[:, cohort.n_baseline : last][labels]
            predictor = predictor + (beta * rows.covariates).sum(axis=1, keepdims=True)
        starts = np.union1d([0.0, *cohort.cuts], rows.timed.pieces if rows.timed else [])
        if timed := rows.timed:
            profiles = timed.profiles[np.searchsorted(timed.pieces, starts, "right")]
            predictor = predictor + (theta[0, last:] * timed.columns) @ profiles.T
        interval = np.searchsorted(cohort.cuts, starts, "right")
        log_rate, log_shape = (each[:, interval][labels] for each in baseline)
        laws, law = (log_rate + predictor, log_shape), FollowUp(cohort, starts)
        pm.CustomDist(
            RESPONSE,
            *laws,
            dist=law.event_times,
            logp=law.log_likelihood,
            signature="(j),(j)->()",
            observed=cohort.time,
            dims="row",
        )
        _add_averages(cohort, theta, baseline, member.mean(axis=1))
        pm.Deterministic("deviance", -2 * law.log_likelihood(cohort.time, *laws).sum())
    names = {rv.name: model.rvs_to_values[rv].name for rv in model.free_RVs}
    model.bayesmix_structure = Structure(
        frozenset(variable.name for variable in (*model.basic_RVs, *model.potentials)),
        partial(ColourTransition, engine, names),
    )
    return model


def _theta(prior: Hierarchy) -> Any:
    """Each colour's standardised parameters."""
    centre = pt.zeros(len(prior.scale))
    for name, law, chosen in (
        (CENTRE, pm.Normal, free_centre(prior)),
        (STEPS, pm.Laplace, prior.fused),
    ):
        if chosen.any():
            places, dim = np.flatnonzero(chosen), f"{name}_parameter"
            centre = pt.set_subtensor(centre[places], law(name, 0.0, prior.scale[places], dims=dim))
    if not len(prior.tau_scale):
        return centre[None]
    tau = pm.HalfNormal(TAU, prior.tau_scale, dims="block")
    own = prior.block[prior.block >= 0]
    deviation = pm.Normal(DEVIATION, dims=("colour", f"{DEVIATION}_parameter"))
    return centre + (tau[own] * deviation) @ np.eye(len(prior.scale))[prior.block >= 0]


def _baseline(cohort: Cohort, theta: Any) -> tuple[Any, Any]:
    """Log rates and log shapes, as (colour, interval). They are linear in the parameters."""
    to_rate, to_shape = cohort.baseline(np.eye(cohort.n_baseline))
    return theta[:, : cohort.n_baseline] @ to_rate, theta[:, : cohort.n_baseline] @ to_shape


def _covariate_evidence(prior: Densities, member: Any) -> Any:
    """The covariates' log density given the labels, up to a constant.

    Shares, means and covariances are integrated out. `member` is (colour, row), of 0 and 1.
    """
    points, size = prior.points, len(prior.points)
    count, sums = member.sum(axis=1), member @ points.T
    weight, degrees = count + prior.prior_rows, count + prior.degrees
    products = member @ (points[:, None] * points).reshape(size * size, -1).T
    scatter = prior.scale * np.eye(size) + products.reshape((-1, size, size))
    scatter -= sums[:, :, None] * sums[:, None, :] / weight[:, None, None]
    pivots = pt.diagonal(pt.linalg.cholesky(scatter), axis1=1, axis2=2)
    return (
        pt.gammaln(count + prior.concentration)
        + pt.gammaln((degrees[:, None] - np.arange(size)) / 2).sum(axis=1)
        - 0.5 * size * pt.log(weight)
        - degrees * pt.log(pivots).sum(axis=1)
    )


def _add_averages(cohort: Cohort, theta: Any, baseline: tuple[Any, Any], shares: Any) -> None:
    """The symbolic form of `summaries.averaged`."""
    shape = pt.exp(baseline[1])
    intercept = baseline[0] + cohort.log_crude_rate - shape * np.log(cohort.unit)
    if cohort.labels:
        beta = theta[:, cohort.n_baseline : cohort.n_parameters] @ cohort.to_units
        intercept -= (beta @ cohort.centre)[:, None]
        pm.Deterministic("beta", shares @ beta, dims="coefficient")
    pm.Deterministic("intercept", shares @ intercept, dims="interval")
    if cohort.weibull:
        pm.Deterministic("shape", shares @ shape, dims="interval")
