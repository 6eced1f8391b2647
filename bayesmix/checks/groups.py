"""Leave-one-group-out, with the group's own effects integrated out (Merkle and others, 2019)."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse, special, stats

from bayesmix.arrays import Floats, Integers
from bayesmix.checks import importance
from bayesmix.checks.loo import finish_elpd
from bayesmix.checks.refits import Refits
from bayesmix.checks.replicates import spaced_draws
from bayesmix.data.table.frames import listing, suggestion
from bayesmix.errors import InputError, warn
from bayesmix.posterior.draws import blocks, count_draws
from bayesmix.posterior.posterior import Posterior
from bayesmix.posterior.prediction import fitted_rows, summable
from bayesmix.posterior.protocol import Model, Predictive

_DEGREES = 5
_MOST_DRAWS = 2000
# One point in this many comes from the population, which bounds the weights.
_FROM_PRIOR = 4


@dataclass(frozen=True, eq=False)
class _Proposal:
    """Student-t laws with the posterior mean and covariance of each level's effects."""

    sizes: Mapping[str, int]
    mean: Floats
    root: Floats

    @classmethod
    def fitted(cls, draws: xr.Dataset, variables: list[str], levels: Integers) -> "_Proposal":
        parts = [draws[name].to_numpy()[:, :, levels] for name in variables]
        effects = np.concatenate(parts, axis=-1, dtype=float).reshape(
            count_draws(draws), len(levels), -1
        )
        centred = effects - effects.mean(axis=0)
        covariance = np.einsum("dli,dlj->lij", centred, centred) / len(effects)
        covariance *= 1 + 1e-9 * np.eye(effects.shape[2])
        sizes = {name: part.shape[-1] for name, part in zip(variables, parts, strict=True)}
        return cls(sizes, effects.mean(axis=0), np.linalg.cholesky(covariance))


def _integrate(
    predictive: Predictive,
    density: Callable[[], Floats],
    codes: Integers,
    roots: Mapping[str, Floats],
    proposal: _Proposal,
    rng: np.random.Generator,
) -> Floats:
    """Average `density()`, as (draw, level), over the levels' effects, by importance sampling."""
    (n_levels, d), n_draws = proposal.mean.shape, len(next(iter(roots.values())))
    ends, prior = np.cumsum(list(proposal.sizes.values())), np.zeros((n_draws, d, d))
    for (name, size), end in zip(proposal.sizes.items(), ends, strict=True):
        prior[:, end - size : end, end - size : end] = roots[name]
    prior_inverse, own_inverse = np.linalg.pinv(prior), np.linalg.inv(proposal.root)
    log_volumes = np.linalg.slogdet(prior)[1][:, None] - np.linalg.slogdet(proposal.root)[1]
    log_volumes += (
        math.lgamma((_DEGREES + d) / 2) - math.lgamma(_DEGREES / 2) - d / 2 * math.log(_DEGREES / 2)
    )
    n_points = 32 if d == 1 else 128
    sobol = stats.qmc.Sobol(d + 1, seed=rng).random(n_points)
    points = np.vstack([sobol, sobol[: n_points // _FROM_PRIOR]])
    shifts, share = rng.random((n_draws, 1, d + 1)), n_points / len(points)
    total = np.full((n_draws, n_levels), -np.inf)
    for number, point in enumerate(points):
        uniform = np.clip((point + shifts) % 1, 1e-12, 1 - 1e-12)
        normal = special.ndtri(uniform[..., 1:])
        if number < n_points:
            heavy = normal * np.sqrt(_DEGREES / special.chdtri(_DEGREES, uniform[..., :1]))
            effects = proposal.mean + np.einsum("lij,dj->dli", proposal.root, heavy[:, 0])
        else:
            effects = np.repeat(normal @ prior.swapaxes(1, 2), n_levels, axis=1)
        for name, part in zip(proposal.sizes, np.split(effects, ends[:-1], axis=2), strict=True):
            predictive.replace_effects(name, part, codes)
        distance = np.square(np.einsum("lij,dlj->dli", own_inverse, effects - proposal.mean)).sum(
            axis=2
        )
        ratio = log_volumes + np.square(effects @ prior_inverse.swapaxes(1, 2)).sum(axis=2) / 2
        ratio -= (_DEGREES + d) / 2 * np.log1p(distance / _DEGREES)
        mixture = np.logaddexp(math.log(share) + ratio, math.log(1 - share))
        total = np.logaddexp(total, density() - mixture)
    return np.asarray(total - math.log(len(points)))


def _by_level(
    of_rows: Callable[[Integers], Floats], rows: Integers, codes: Integers, shape: tuple[int, int]
) -> Floats:
    total = np.zeros(shape)
    for at in blocks(len(rows), shape[0]):
        members = sparse.csr_array(
            (np.ones(len(at)), (codes[rows[at]], np.arange(len(at)))), (shape[1], len(at))
        )
        with np.errstate(all="ignore"):
            total += (members @ np.nan_to_num(of_rows(rows[at]).T, nan=-1e300, neginf=-1e300)).T
    return total


def _choose_group(model: Model, group: str | None) -> tuple[str, "pd.Categorical[Any]"]:
    groups = model.observed().groups
    if not groups:
        raise InputError("This model has no grouping factor. Use loo().")
    if group is None and len(groups) == 1:
        (group,) = groups
    if group not in groups or groups[str(group)].codes.ndim > 1:
        hint = suggestion(str(group), groups) if group else ""
        raise InputError(f"Name the factor to leave out, one of {listing(list(groups))}.{hint}")
    return str(group), groups[str(group)].remove_unused_categories()


def leave_group_out(
    fit: Posterior, group: str | None, progress: bool, refits: Refits | None
) -> Any:
    """Effects of related levels, and of other factors, are reweighted and not integrated."""
    model, rng = fit.model, np.random.default_rng(fit.seed)
    group, factor = _choose_group(model, group)
    draws, codes = (
        spaced_draws(fit.prediction_draws, 1, _MOST_DRAWS),
        np.asarray(factor.codes, np.intp),
    )
    if (series := getattr(model, "series", None)) is not None:
        if len(np.unique(series * len(codes) + codes)) > len(np.unique(series)):
            raise InputError(f"Residuals are correlated across the levels of {group}. Use loo().")
        if refits:
            raise InputError("With correlated residuals, groups cannot be left out by refit=True.")
    predictive, roots, n_draws = (
        fitted_rows(model, draws),
        model.effect_roots(draws),
        count_draws(draws),
    )
    own = [e.variable for e in model.effect_variables if e.group == group and e.variable in roots]
    if not own:
        warn(f"Levels of {group} are related, so their effects are reweighted, not integrated.")
    efficiency, n_levels = importance.relative_efficiency(draws, 500), len(factor.categories)
    elpd, pareto_k, parameters = np.empty((3, n_levels))
    for levels in blocks(n_levels, 4 * n_draws, "Leave-group-out", progress):
        rows, local = (
            np.flatnonzero((levels[0] <= codes) & (codes <= levels[-1])),
            codes - levels[0],
        )
        density = partial(_by_level, summable(predictive), rows, local, (n_draws, len(levels)))
        marginal = (
            _integrate(predictive, density, local, roots, _Proposal.fitted(draws, own, levels), rng)
            if own
            else density()
        )
        block = importance.leave_out(marginal, efficiency, importance.smooth)
        elpd[levels], pareto_k[levels], parameters[levels] = (
            block.elpd,
            block.pareto_k,
            block.effective_parameters,
        )

    def exact(levels: Integers) -> dict[int, float]:
        assert refits is not None
        proposals = {
            int(level): _Proposal.fitted(draws, own, np.array([level])) if own else None
            for level in levels
        }
        left_out = {level: np.flatnonzero(codes == level) for level in proposals}
        return refits.run(model, left_out, partial(_score_group, model, codes, proposals), progress)

    return finish_elpd(
        elpd, pareto_k, parameters, n_draws, factor.categories, "groups", exact if refits else None
    )


def _score_group(
    whole: Model,
    codes: Integers,
    proposals: Mapping[int, _Proposal | None],
    fit: Posterior,
    rows: Integers,
    rng: np.random.Generator,
) -> float:
    draws, together = (
        spaced_draws(fit.prediction_draws, 1, _MOST_DRAWS),
        np.zeros(len(rows), np.intp),
    )
    predictive = fit.model.predictive(draws, whole.fitted_data.iloc[rows], "include", rng)

    def density() -> Floats:
        shape = count_draws(draws), 1
        return _by_level(
            lambda at: predictive.score(at, whole, rows[at]), np.arange(len(rows)), together, shape
        )

    proposal = proposals[int(codes[rows[0]])]
    values = (
        density()
        if proposal is None
        else _integrate(predictive, density, together, fit.model.effect_roots(draws), proposal, rng)
    )
    return float(special.logsumexp(values) - math.log(len(values)))
