"""Maximum likelihood with smooths, series and maps: exact if Gaussian, and otherwise Laplace's."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from bayesmix.arguments import generator
from bayesmix.arrays import Floats
from bayesmix.data.table.frames import listing
from bayesmix.engine.expansion import Expansion, Mode, Setup
from bayesmix.engine.latent import constrain, unconstrain
from bayesmix.errors import InputError
from bayesmix.glmm.classical.estimate import GLMMEstimate
from bayesmix.glmm.classical.optimising import Objective, curvature, maximise
from bayesmix.mixed.compiled import Compiled
from bayesmix.mixed.correlated import predictions_of
from bayesmix.mixed.structure import Parts
from bayesmix.posterior.prediction import summable
from bayesmix.posterior.protocol import Model
from bayesmix.results.estimate import Quantity, Scale

_NUDGE = 1e-3
_REACH = 12.0
"""How far an unconstrained parameter may fall from its start."""
_FLAT = 15.0
_SCALES: dict[str, Scale] = {
    "sd": "log",
    "range": "log",
    "cor": "correlation",
    "rho": "correlation",
    "share": "logit",
    "mo_share": "logit",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StructuredEstimate(GLMMEstimate):
    """A classical fit of a `GLMM` with terms such as s(x)."""

    @property
    def n_parameters(self) -> int:
        """How many were estimated, with the straight lines that smooths leave unpenalised."""
        return super().n_parameters + sum(len(term.unpenalised) for term in self._parts.terms)

    @cached_property
    def conditional_aic(self) -> None:
        """Not computed for these models."""
        return None


def _with_gradient(value: Callable[[Floats], float]) -> Objective:
    def objective(point: Floats) -> tuple[float, Floats]:
        steps = _NUDGE * np.eye(len(point))
        slopes = [(value(point + step) - value(point - step)) / (2 * _NUDGE) for step in steps]
        return value(point), np.array(slopes)

    return objective


class _Likelihood:
    """Of the unconstrained parameters, and of the unknowns that have flat priors."""

    def __init__(self, parts: Parts, reml: bool) -> None:
        self.compiled, self._reml = Compiled(parts), reml
        self.model = self.compiled.described
        marks = (np.isin(np.arange(len(x.levels)), x.unpenalised) for x in parts.owners if x.dense)
        self.expansion = Expansion(self.model, np.concatenate([np.empty(0, bool), *marks]))
        self.start = unconstrain(self.model.start, self.model.bounds)
        setup = self.setup(self.start)
        self._first = self._latest = self.expansion.start(setup)
        self.flat = self.expansion.n_sparse + np.flatnonzero(self.expansion.flat)
        # The terms give their determinants up to a constant, which is found once.
        nothing = sparse.csr_array((len(setup.offset),) * 2)
        whole = self.expansion.equations(setup, nothing, True).log_determinant(~self.expansion.flat)
        self._constant = whole / 2 - setup.half_log_determinant
        if reml:
            rotation = sum(np.linalg.slogdet(basis)[1] for basis in self.expansion.bases)
            self._constant += rotation + len(self.flat) * math.log(2 * math.pi) / 2

    def setup(self, free: Floats) -> Setup:
        return self.expansion.setup(constrain(free, self.model.bounds))

    def mode(self, free: Floats, held: Floats | None = None) -> tuple[Mode | None, float]:
        """Without `held` values, those unknowns go to their joint mode with the effects."""
        expansion, setup = self.expansion, self.setup(free)
        for start in (self._latest.copy(), self._first.copy()):
            start[self.flat] = start[self.flat] if held is None else held
            with np.errstate(all="ignore"):
                if mode := expansion.mode(setup, start, held is not None):
                    self._latest = mode.unknowns
                    volume = mode.equations.log_determinant(~expansion.flat | self._reml)
                    return (
                        mode,
                        mode.height + setup.half_log_determinant - volume / 2 + self._constant,
                    )
        return None, -math.inf


def _maximise(
    value: Callable[[Floats], float], origin: Floats, whitening: Floats, lowest: Floats
) -> tuple[Floats, Floats, int, bool]:
    """The maximum, its covariance, the iterations and whether they converged."""
    objective = _with_gradient(lambda free: value(origin + whitening @ free))
    lower = (lowest - origin) / np.diag(whitening)
    outcome = maximise(objective, 0 * origin, lower, 1e-4)
    covariance, gain = curvature(objective, outcome.point, lower, 0.01)
    point, converged = origin + whitening @ outcome.point, outcome.converged and gain < 2e-3
    return point, whitening @ covariance @ whitening.T, outcome.iterations, converged


def _fit(likelihood: _Likelihood, exact: bool) -> tuple[Floats, Floats, int, bool]:
    """The point holds the parameters, and then the unknowns that have flat priors."""
    start, k, flat = likelihood.start, len(likelihood.start), likelihood.expansion.flat
    lowest = np.where(np.isfinite(likelihood.model.bounds[:, 0]), start - _REACH, -np.inf)
    if not math.isfinite(likelihood.mode(start)[1]):
        raise InputError("The likelihood has no maximum in the coefficients. Use fit().")
    small = 0.3 * np.eye(k)
    free, covariance, count, converged = _maximise(
        lambda x: likelihood.mode(x)[1], start, small, lowest
    )
    mode = likelihood.mode(free)[0]
    assert mode is not None
    point, of_flat = (
        np.r_[free, mode.unknowns[likelihood.flat]],
        mode.equations.covariance[flat][:, flat],
    )
    if exact:
        return point, linalg.block_diag(covariance, of_flat), count, converged
    whitening = linalg.block_diag(small, np.linalg.cholesky(of_flat))
    lowest = np.r_[lowest, np.full(len(of_flat), -np.inf)]
    found = _maximise(lambda x: likelihood.mode(x[:k], x[k:])[1], point, whitening, lowest)
    return found[0], found[1], count + found[2], found[3]


def estimate_structured(
    model: Model, parts: Parts, method: str, reml: bool, exact: bool, cautions: list[str]
) -> StructuredEstimate:
    """`parts` have default priors, so that no bound or Wishart term enters."""
    likelihood = _Likelihood(parts, reml)
    point, covariance, iterations, converged = _fit(likelihood, exact)
    k, compiled, expansion = len(likelihood.start), likelihood.compiled, likelihood.expansion
    mode, value = likelihood.mode(point[:k], None if exact else point[k:])
    assert mode is not None

    def free_at(at: Floats) -> Any:
        unknowns = mode.unknowns.copy()
        unknowns[likelihood.flat] = at[k:]
        parameters = constrain(at[:k], likelihood.model.bounds)
        return compiled.free_values(expansion.split(unknowns)[1], parameters, likelihood.model)

    def reported(at: Floats) -> Floats:
        return np.concatenate([np.empty(0), *parts.table.report(np, free_at(at)).values()])

    spreads = np.sqrt(np.abs(np.diag(covariance)))
    steps = 1e-5 * np.where(
        np.arange(len(point)) < k, 1.0, np.nan_to_num(spreads) + 1e-6 * np.abs(point) + 1e-100
    )
    slopes = np.array([reported(point + x) - reported(point - x) for x in np.diag(steps)])
    slopes /= 2 * steps[:, None]
    # A parameter that has run to the end of its range leaves the likelihood flat.
    lost = (np.arange(len(point)) < k) & ((spreads > _FLAT) | (spreads == 0))
    covariance = slopes[~lost].T @ covariance[np.ix_(~lost, ~lost)] @ slopes[~lost]
    errors = np.where(slopes[lost].any(axis=0), np.nan, np.sqrt(np.abs(np.diag(covariance))))
    family, table = parts.family, parts.table
    scales = _SCALES | {own.name: own.link for own in (family.level, *family.parameters) if own}
    kinds = [(x, scales.get(name, "identity")) for name, own in table.labels.items() for x in own]
    quantities = [
        Quantity(label, float(x), float(error), scale)
        for (label, scale), x, error in zip(kinds, reported(point), errors, strict=True)
    ]
    if boundary := [x for (x, _), own in zip(kinds, slopes[lost].T, strict=True) if own.any()]:
        cautions.append(
            f"The fit is on the boundary in {listing(boundary)}, which have no standard error. "
            "Other errors may be too small. The posterior of fit() has no such problem."
        )
    effects, free = expansion.split(mode.unknowns)[0], free_at(point)
    shown = [term.report_effects(x) for term, x in zip(parts.terms, effects, strict=True)]
    named = table.report(np, free)
    draws = parts.dataset(
        {x: own[None, None] for x, own in named.items()}, [x[None, None] for x in shown]
    )
    rows = summable(predictions_of(parts, draws, None, "include", generator(0)))
    return StructuredEstimate(
        model=model,
        method=method,
        quantities=quantities,
        log_likelihood=value
        - mode.log_likelihood
        + float(rows(np.arange(len(family.values))).sum()),
        converged=converged,
        iterations=iterations,
        cautions=cautions,
        restricted=reml,
        _parts=parts,
        _named=named,
        _effects=shown,
        _loading=np.empty(0),
        _covariance=np.where(np.isnan(np.outer(errors, errors)), np.nan, covariance),
    )
