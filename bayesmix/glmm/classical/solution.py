"""What every estimator returns, and how that becomes an `Estimate`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.data.table.frames import listing
from bayesmix.glmm.classical.equations import Equations
from bayesmix.glmm.classical.estimate import GLMMEstimate
from bayesmix.glmm.classical.variances import Reported, Variances
from bayesmix.posterior.protocol import Model
from bayesmix.results.estimate import Quantity

_BOUNDARY = 2e-3
_FLAT = 15.0


@dataclass(frozen=True, eq=False)
class Solution:
    """`point` holds the rotated coefficients, the variances' theta, and the family's own."""

    equations: Equations
    variances: Variances
    point: Floats
    covariance: Floats
    effects: Floats
    log_likelihood: float | None
    iterations: int
    converged: bool
    cautions: Sequence[str] = ()
    family_values: Callable[[Floats, Floats], dict[str, Floats]] | None = None
    """From the coefficients and the family's part of the point to a draw's variables."""

    def split(self, point: Floats) -> list[Floats]:
        n_fixed = self.equations.n_fixed
        return np.split(point, [n_fixed, n_fixed + self.variances.residual.stop])

    def _named(self, point: Floats) -> dict[str, Floats]:
        rotated, _, own = self.split(point)
        beta = self.equations.basis @ rotated
        if self.family_values:
            return self.family_values(beta, own)
        return {"beta": self.variances.parts.mean.coefficients.report(np, [beta])[0]}

    def reported(self, point: Floats, centred: bool = False) -> Reported:
        labels, named = self.variances.parts.table.labels, self._named(point)
        found: Reported = {}
        for name in ("beta", "threshold"):
            pairs = zip(labels.get(name, ()), named.pop(name, ()), strict=True)
            found |= {label: (value, "identity") for label, value in pairs}
        found |= self.variances.reported(self.split(point)[1], centred)
        family = self.variances.parts.family
        scales = {own.name: own.link for own in (family.level, *family.parameters) if own}
        for name in (name for name in labels if name in named):
            pairs = zip(labels[name], named[name], strict=True)
            found |= {label: (value, scales.get(name, "identity")) for label, value in pairs}
        if "sigma" in found and "shape" in labels:
            found["shape"] = found.pop("sigma")[0] ** -2, "log"
        elif "sigma" in found and not self.variances.parts.family.parameters:
            found["dispersion"] = found.pop("sigma")[0] ** 2, "log"
        return found


def _boundary_labels(solution: Solution, reported: Reported) -> list[str]:
    """SDs that are nil beside their natural unit, and correlations of plus or minus one."""
    variances, found = solution.variances, []
    for block in variances.blocks:
        names = block.term
        for effect, unit in zip(block.effects, block.units, strict=True):
            own = [label for label in reported if label.startswith(names.sds[effect])]
            residual = min(
                (
                    x
                    for k, (x, on) in reported.items()
                    if k.startswith("sigma") and x > 0 and on == "log"
                ),
                default=np.inf,
            )
            least = _BOUNDARY * unit * min(1.0, residual / variances.parts.family.scale)
            found += [label for label in own if abs(reported[label][0]) < least]
        nil = set(found) & set(names.sds)
        found += [x for x in names.correlations if nil or abs(reported[x][0]) > 1 - 1e-4]
    return list(dict.fromkeys(found))


def _unbounded_labels(solution: Solution, labels: list[str], slopes: Floats) -> list[str]:
    """Those that follow a parameter of the family whose error spans its link's whole range."""
    first = solution.equations.n_fixed + solution.variances.residual.stop
    flat = first + np.flatnonzero(np.diag(solution.covariance)[first:] > _FLAT**2)
    return [label for label, own in zip(labels, slopes[flat].T, strict=True) if own.any()]


def to_estimate(model: Model, method: str, solution: Solution, restricted: bool) -> GLMMEstimate:
    """Standard errors follow by the delta method."""
    point, parts, equations = solution.point, solution.variances.parts, solution.equations
    reported = solution.reported(point)

    def values(at: Floats) -> Floats:
        return np.array([value for value, _ in solution.reported(at).values()])

    with np.errstate(all="ignore"):
        # What is reported is linear in the coefficients, whose size follows the response's unit.
        sizes = np.full(len(point), 1e-6)
        if not parts.family.level:
            sizes[: equations.n_fixed] = parts.family.scale + np.abs(point[: equations.n_fixed])
        slopes = np.array([values(point + x) - values(point - x) for x in np.diag(sizes)])
        slopes /= 2 * sizes[:, None]
        known = np.isfinite(np.diag(solution.covariance))
        covariance = np.where(np.outer(known, known), solution.covariance, 0.0)
        covariance = slopes.T @ covariance @ slopes
        errors = np.sqrt(np.diag(covariance))
    errors[(slopes[~known] != 0).any(axis=0)] = np.nan
    boundary = _boundary_labels(solution, solution.reported(point, centred=True))
    labels, basis = parts.mean.coefficients.labels, equations.basis[parts.mean.coefficients.first :]
    left_out = {x for x, row in zip(labels, basis, strict=True) if not row.any()}
    reported |= dict.fromkeys([x for x in labels if x in left_out], (np.nan, "identity"))
    cautions = [*solution.cautions]
    if boundary:
        cautions.append(
            f"The fit is on the boundary in {listing(boundary)}, which have no standard error. "
            "Other errors may be too small. The posterior of fit() has no such problem."
        )
    if unbounded := _unbounded_labels(solution, list(reported), slopes):
        cautions.append(
            f"The likelihood is all but flat in {listing(unbounded)}, or rises towards the end of "
            "its range, so that estimate and its error mean little. Simplify that part, or "
            "use fit()."
        )
    reversed_ = [
        x for x, (v, scale) in reported.items() if scale == "log" and v < 0 and x not in boundary
    ]
    if reversed_:
        cautions.append(
            f"{listing(reversed_)} came out negative: group effects there run opposite to those in "
            "the other strata. predict() and group_effects() ignore that sign."
        )
    quantities = [
        Quantity(
            label, float(value), np.nan if label in {*boundary, *left_out} else float(error), scale
        )
        for (label, (value, scale)), error in zip(reported.items(), errors, strict=True)
    ]
    theta = solution.split(point)[1]
    named, effects = solution.variances.named(
        theta, [solution.effects[at] for at in equations.positions]
    )
    named |= solution._named(point) | {"shape": np.array(reported.get("shape", (1.0,))[0])}
    return GLMMEstimate(
        model=model,
        method=method,
        quantities=quantities,
        log_likelihood=solution.log_likelihood,
        converged=solution.converged,
        iterations=solution.iterations,
        cautions=cautions,
        _parts=parts,
        _named=named,
        _effects=effects,
        _loading=solution.variances.loading(theta),
        _covariance=np.where(np.isnan(np.outer(errors, errors)), np.nan, covariance),
        restricted=restricted,
    )
