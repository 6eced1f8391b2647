"""`PRIMM.estimate`: the fast approximation."""

import math
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesmix.arrays import Floats, Integers
from bayesmix.data.table.frames import describe_rows, listing
from bayesmix.errors import InputError
from bayesmix.families.count_laws import negative_binomial
from bayesmix.mixed.estimability import empty_cell_columns
from bayesmix.mixed.structure import Parts
from bayesmix.posterior.protocol import Model
from bayesmix.primm import adjusted
from bayesmix.primm.adm import UnitNormals, rate_moments
from bayesmix.primm.family import TAU
from bayesmix.primm.gammas import PRIMMEstimate as PRIMMEstimate
from bayesmix.primm.priors import undecided_labels
from bayesmix.primm.units import UnitModel
from bayesmix.priors.defaults import WISHART
from bayesmix.results.estimate import Quantity
from bayesmix.terms.base import Term
from bayesmix.terms.covariance import sds_and_shares

_MOST_EFFECTS = 1000
_MOST_STRATA = 200
_TINY_STRATUM = 4


def _joint_design(
    parts: Parts, fixed: Floats
) -> tuple[sparse.csr_array, list[Integers], list[adjusted.Block]]:
    """[X Z], the positions of each term's effects in it, and the blocks that share a prior."""
    design = parts.design
    positions: list[Integers] = []
    columns, blocks = [sparse.csr_array(fixed)], []
    done, every = fixed.shape[1], np.arange(len(design.kept))[:, None]
    for term in parts.mean.terms:
        rows, priors = term.fitted, term.blocks[0].priors
        size, n_levels = len(term.sds), len(term.levels)
        places = np.broadcast_arrays(every, rows.codes[:, None] * size + np.arange(size))
        entries = rows.values.ravel(), (places[0].ravel(), places[1].ravel())
        columns.append(sparse.csr_array(entries, shape=(len(every), n_levels * size)))
        positions.append(done + np.arange(n_levels * size).reshape(n_levels, size))
        degrees, scale = np.array([prior.arguments for prior in priors]).T
        together = [list(range(size))] if term.pairs else [[j] for j in range(size)]
        blocks += [
            adjusted.Block(positions[-1][:, at], degrees[at[0]], scale[at]) for at in together
        ]
        done += n_levels * size
    return sparse.csr_array(sparse.hstack(columns)), positions, blocks


def _strata(parts: Parts) -> Term | None:
    return next(iter(parts.others[TAU].terms), None)


def _require_applicable(parts: Parts, kept: np.ndarray) -> None:
    pooled, of_tau = _strata(parts), parts.table.priors(TAU)[0]
    spreads = [prior for term in parts.terms for prior in term.blocks[0].priors]
    if any(p.name != WISHART for p in spreads) or (of_tau.name, of_tau.arguments[1:]) != (
        "Logistic",
        (1,),
    ):
        raise InputError(
            "The fast approximation needs InverseWishart priors on SDs and Logistic(log z0, 1) on "
            "tau, as in the default and published priors. Use those, or fit()."
        )
    if labels := undecided_labels(parts, kept):
        raise InputError(
            f"The units with events do not determine {listing(labels)}, and the fast approximation "
            "has a flat prior on coefficients. Use fit(), or merge levels with only zero counts."
        )
    n_effects = sum(len(term.levels) * len(term.terms) for term in parts.design.groups)
    if n_effects > _MOST_EFFECTS or (pooled and len(pooled.levels) > _MOST_STRATA):
        raise InputError(
            f"The fast approximation takes at most {_MOST_EFFECTS:,} group effects and "
            f"{_MOST_STRATA} strata. Use fit(), which has no such limit."
        )


def _cautions(model: Model, parts: Parts, strata: Integers, failed: np.ndarray) -> list[str]:
    found, pooled, stated = [], _strata(parts), model.specification()["priors"]
    events = np.bincount(strata, parts.family.values > 0)
    if (tiny := (np.bincount(strata) < _TINY_STRATUM) | (events < 2)).any():
        where = "The data have"
        if pooled:
            levels = np.array(pooled.level_labels)[tiny].tolist()
            where = f"The strata {listing(levels)} have"
        found.append(
            f"{where} under {_TINY_STRATUM} units, or under 2 with events. There the approximation "
            "can misplace a rate and halve its SD: use fit()."
        )
    if failed.any():
        found.append(
            f"The beta approximation fails in {describe_rows(parts.design.rows.index, failed)}. "
            "Those rates come from the normal approximation, by quadrature."
        )
    if {"beta", *parts.design.fixed_labels} & stated.keys():
        found.append("The fast approximation ignores the priors stated for coefficients.")
    return found


def _quantities(
    parts: Parts, kept: np.ndarray, normal: adjusted.Normal, named: dict[str, Floats]
) -> list[Quantity]:
    pooled, errors = _strata(parts), np.sqrt(np.diag(normal.covariance))
    labels = parts.table.labels
    basis = parts.mean.coefficients.inverse[:, kept]
    variances = np.diag(basis @ normal.covariance[: kept.sum(), : kept.sum()] @ basis.T)
    beta = np.where(kept, [named["beta"], np.sqrt(variances)], np.nan)
    found = [Quantity(*row) for row in zip(labels["beta"], *beta, strict=True)]
    found += [
        Quantity(x, sd, math.nan, "log")
        for x, sd in zip(labels.get("sd", ()), named.get("sd", ()), strict=True)
    ]
    found += [
        Quantity(x, r, math.nan)
        for x, r in zip(labels.get("cor", ()), named.get("cor", ()), strict=True)
    ]
    suffixes = [f"[{level}]" for level in pooled.level_labels] if pooled else [""]
    taus = list(zip(suffixes, normal.mean[-len(suffixes) :], errors[-len(suffixes) :], strict=True))
    found += [Quantity(f"{TAU}{suffix}", tau, se) for suffix, tau, se in taus]
    return found + [
        Quantity(f"xi{at}", math.exp(tau), math.exp(tau) * se, "log") for at, tau, se in taus
    ]


def _point(
    parts: Parts,
    kept: np.ndarray,
    mean: Floats,
    positions: list[Integers],
    blocks: list[adjusted.Block],
) -> tuple[dict[str, Floats], list[Floats]]:
    """A covariance is estimated by the inverse of its inverse's conditional mean."""
    beta, matrices = (
        np.zeros(len(kept)),
        (block.scatter(mean) / (block.degrees + len(block.positions)) for block in blocks),
    )
    beta[kept] = mean[: kept.sum()]
    tau = mean[kept.sum() + sum(at.size for at in positions) :]
    free = [beta]
    for term in parts.mean.terms:
        if term.pairs:
            free += sds_and_shares(np.linalg.cholesky(next(matrices)))
        else:
            free += [np.sqrt([next(matrices)[0, 0] for _ in term.sds]), np.empty(0)]
    free += [tau.mean(keepdims=True), np.empty(0), tau.std(keepdims=True), np.empty(0)]
    effects = [
        t.report_effects(mean[at]) for t, at in zip(parts.mean.terms, positions, strict=True)
    ]
    named = parts.table.report(np, dict(zip(parts.table.blocks, free, strict=False)))
    return named, [*effects, (tau - tau.mean())[:, None]]


def estimate_rates(model: UnitModel[Any], parts: Parts, shifted: bool) -> PRIMMEstimate:
    redundant, cautions = empty_cell_columns(parts.design)
    _require_applicable(parts, kept := ~redundant)
    # The flat prior on coefficients has no origin, so they are centred whatever was stated.
    parts = replace(parts, mean=parts.mean.centred({term: copy(term) for term in parts.mean.terms}))
    fixed, pooled = parts.mean.coefficients.columns[:, kept], _strata(parts)
    rows, counts = parts.design.rows, parts.family.values
    problem = adjusted.Problem(counts, rows.offset, fixed, parts.table.priors(TAU)[0].arguments[0])
    strata = pooled.fitted.codes if pooled else np.zeros(len(counts), int)
    n_taus, log_likelihood = int(strata.max()) + 1, None
    design: Floats | sparse.csr_array = fixed
    if parts.design.groups:
        design, positions, blocks = _joint_design(parts, fixed)
        pooling = [
            (p.arguments[0], p.arguments[1]) for p in (pooled.blocks[0].priors if pooled else ())
        ]
        normal = adjusted.Extension(
            problem, design, blocks, strata, next(iter(pooling), None)
        ).fit()
    else:
        positions, blocks, normal = [], [], adjusted.fit_plain(problem)
        predictor = rows.offset + design @ normal.mean[:-1]
        log_likelihood = float(negative_binomial(counts, predictor, np.exp(normal.mean[-1:])).sum())

    covariance, exposure = normal.covariance, np.exp(rows.offset)
    normals = UnitNormals(
        eta=design @ normal.mean[:-n_taus],
        tau=normal.mean[-n_taus:][strata],
        eta_variance=adjusted.row_variances(design, covariance[:-n_taus, :-n_taus]),
        tau_variance=np.diag(covariance)[-n_taus:][strata],
        covariance=(design @ covariance[:-n_taus, -n_taus:])[np.arange(len(strata)), strata],
    )
    mean, variance, shrinkage, failed = rate_moments(counts, exposure, normals, shifted)
    moments = {"observed": counts / exposure, "mean": mean, "sd": np.sqrt(variance)}
    named, effects = _point(parts, kept, normal.mean, positions, blocks)
    estimate = PRIMMEstimate(
        model=model,
        method="shifted adm" if shifted else "adm",
        quantities=_quantities(parts, kept, normal, named),
        log_likelihood=log_likelihood,
        converged=normal.converged,
        iterations=normal.iterations,
        cautions=[*cautions, *parts.cautions, *_cautions(model, parts, strata, failed)],
        _parts=parts,
        _named=named,
        _effects=effects,
        _moments=pd.DataFrame(moments | {"shrinkage": shrinkage}, rows.index),
    )
    estimate.announce()
    return estimate
