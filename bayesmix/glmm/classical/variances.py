"""One vector for all variance parameters, and what follows from it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from bayesmix.arrays import Floats, Integers
from bayesmix.glmm.variances import strata_of
from bayesmix.mixed.predictors import Predictor
from bayesmix.mixed.structure import Parts
from bayesmix.results.estimate import Scale
from bayesmix.terms.covariance import sds_and_correlations
from bayesmix.terms.groups import GroupEffects

Reported = dict[str, tuple[float, Scale]]


@dataclass(frozen=True, eq=False)
class Strata:
    """The distinct rows of a submodel that gives each a free value."""

    codes: Integers
    design: Floats
    """Square: from the base value and the coefficients to the strata's logarithms."""
    labels: list[str]


def free_strata(model: Predictor | None) -> Strata | None:
    if model is None:
        return None
    design = model.coefficients.columns
    rows, labels = strata_of([model.design])
    distinct, codes = np.unique(design, axis=0, return_inverse=True)
    if not len(rows) == len(distinct) == design.shape[1]:
        return None
    return Strata(np.argsort(codes[rows])[codes], design[rows], labels)


@dataclass(frozen=True, eq=False)
class Block:
    """Effects of one term that share a covariance matrix, in units that suit them."""

    term: GroupEffects
    effects: list[int]
    columns: list[int]
    values: Floats
    """The design's columns, as (column, row), times their units."""
    units: Floats
    at: slice
    """Its parameters: a lower triangular factor by rows, or an SD for each stratum."""
    strata: Strata | None

    @property
    def size(self) -> int:
        return len(self.effects)

    def factor(self, theta: Floats) -> Floats:
        factor = np.zeros((self.size, self.size))
        factor[np.tri(self.size, dtype=bool)] = theta[self.at]
        return factor

    def loading(self, theta: Floats) -> Floats:
        if self.strata:
            return self.values * theta[self.at][self.strata.codes]
        return (
            self.values * theta[self.at] if self.size == 1 else self.factor(theta).T @ self.values
        )


class Variances:
    """The blocks' parameters, those of log-linear scales, and then any of the residual SD."""

    def __init__(self, parts: Parts, residual_scale: float | None) -> None:
        """`residual_scale` is a rough residual SD, if there is one to estimate."""
        self.parts, self.blocks = parts, list(_blocks(parts))
        self.n_rows = len(parts.design.kept)
        done = self.n_linear = self.blocks[-1].at.stop if self.blocks else 0
        self.scaled: dict[str, slice] = {}
        for block in self.blocks:
            group = block.term.group
            if (
                group in parts.mean.scales
                and block.term in parts.mean.terms
                and not block.strata
                and group not in self.scaled
            ):
                count = len(parts.mean.scales[group].coefficients.labels)
                self.scaled[group], done = slice(done, done + count), done + count
        self._residual_scale = residual_scale
        model = None if residual_scale is None else parts.others.get("sigma")
        self.residual_strata = free_strata(model)
        columns = [np.ones((self.n_rows, int(residual_scale is not None)))]
        self.residual_design = np.hstack(columns + ([_standard(model)] if model else []))
        self.residual = slice(done, done + self.residual_design.shape[1])

    def start(self) -> Floats:
        theta = np.zeros(self.residual.stop)
        for block in self.blocks:
            identity = np.eye(block.size)[np.tri(block.size, dtype=bool)]
            theta[block.at] = 0.6 if block.strata else 0.6 * identity
        return theta

    def loading(self, theta: Floats) -> Floats:
        """What multiplies the scaled effects, as (group column, row)."""
        loading = np.empty((sum(len(block.columns) for block in self.blocks), self.n_rows))
        for block in self.blocks:
            loading[block.columns] = block.loading(theta)
            if (group := block.term.group) in self.scaled and block.term in self.parts.mean.terms:
                columns = _standard(self.parts.mean.scales[group])
                loading[block.columns] *= np.exp(columns @ theta[self.scaled[group]])
        return loading

    def residual_variance(self, theta: Floats) -> Floats:
        """The factor on each row's known variance."""
        scale = self._residual_scale or 1.0
        return np.asarray(scale**2 * np.exp(2 * self.residual_design @ theta[self.residual]))

    def gradient(self, theta: Floats, by_loading: Floats, by_log_variance: Floats | None) -> Floats:
        """Carry derivatives in the loadings, and in the rows' log variances, back to theta."""
        gradient = np.zeros(len(theta))
        for j, step in enumerate(1e-5 * np.eye(len(theta))[: self.residual.start]):
            change = self.loading(theta + step) - self.loading(theta - step)
            gradient[j] = np.vdot(by_loading, change) / 2e-5
        if by_log_variance is not None:
            gradient[self.residual] = 2 * by_log_variance @ self.residual_design
        return gradient

    def lower_bounds(self) -> Floats:
        """An SD by stratum is positive. Elsewhere a sign changes nothing."""
        bounds = np.full(self.residual.stop, -np.inf)
        for block in self.blocks:
            bounds[block.at] = 0.0 if block.strata else -np.inf
        return bounds

    def reported(self, theta: Floats, centred: bool = False) -> Reported:
        """SDs, then correlations, and then what models of SDs add."""
        sds: Reported = {}
        others: Reported = {}
        for block in self.blocks:
            term = block.term
            labels = [term.sds[j] for j in block.effects]
            if block.strata:
                values = block.units * theta[block.at] * np.copysign(1, theta[block.at].sum())
                sds |= _by_stratum(labels[0], block.strata, values)
                continue
            root = block.units[:, None] * block.factor(theta)
            sd, cor = np.abs(root[0]), []
            if term.pairs:
                sd, cor = sds_and_correlations(
                    np, root if centred else term.inverse @ root, term.pairs
                )
            sds |= {label: (value, "log") for label, value in zip(labels, sd, strict=True)}
            others |= {x: (r, "correlation") for x, r in zip(term.correlations, cor, strict=True)}
        for group, at in self.scaled.items():
            others |= _coefficients(self.parts.mean.scales[group], theta[at])
        return sds | others | self._reported_residual(theta)

    def _reported_residual(self, theta: Floats) -> Reported:
        if self._residual_scale is None:
            return {}
        model, own = self.parts.others.get("sigma"), theta[self.residual]
        if strata := self.residual_strata:
            first = np.unique(strata.codes, return_index=True)[1]
            return _by_stratum("sigma", strata, np.sqrt(self.residual_variance(theta)[first]))
        base: Reported = {"sigma": (self._residual_scale * np.exp(own[0]), "log")}
        return base | (_coefficients(model, own[1:]) if model else {})

    def named(self, theta: Floats, scaled: list[Floats]) -> tuple[dict[str, Floats], list[Floats]]:
        """The variables of a posterior draw, and the effects on their own scale."""
        parts, reported = self.parts, self.reported(theta)
        effects, named, sds = [values.copy() for values in scaled], {}, [np.empty(0)]
        for block in self.blocks:
            term, own = block.term, effects[list(parts.owners).index(block.term)]
            if block.strata:
                values = np.log(np.maximum(np.abs(theta[block.at]), 1e-10))
                base, *rest = np.linalg.solve(block.strata.design, values)
                fixed = parts.mean.scales[term.group].coefficients
                named[fixed.variable] = fixed.report(np, [np.array(rest)])[0]
                root = block.units[:, None] * np.copysign(np.exp(base), theta[block.at].sum())
            else:
                root = block.units[:, None] * block.factor(theta)
            root = term.inverse @ root if term.pairs else root
            own[:, block.effects] = own[:, block.effects] @ root.T
            sds.append(np.linalg.norm(root, axis=1))
        if self._residual_scale is not None:
            named["sigma"] = self._residual_scale * np.exp(theta[self.residual][0])
        models = [(parts.mean.scales[group], theta[at]) for group, at in self.scaled.items()]
        models += [
            (model, theta[self.residual][1:])
            for model in parts.others.values()
            if self._residual_scale
        ]
        named |= {model.coefficients.variable: _slopes(model, own) for model, own in models}
        correlations = np.array([reported[x][0] for x in parts.table.labels.get("cor", ())])
        return named | {"sd": np.concatenate(sds), "cor": correlations}, effects


def _standard(model: Predictor) -> Floats:
    columns = model.coefficients.columns[:, 1:]
    return np.asarray(columns / columns.std(axis=0))


def _slopes(model: Predictor, standardised: Floats) -> Floats:
    fixed = model.coefficients
    return np.asarray(fixed.report(np, [standardised / fixed.columns[:, 1:].std(axis=0)])[0])


def _coefficients(model: Predictor, standardised: Floats) -> Reported:
    pairs = zip(model.coefficients.labels, _slopes(model, standardised), strict=True)
    return {label: (value, "identity") for label, value in pairs}


def _by_stratum(label: str, strata: Strata, values: Floats) -> Reported:
    return {f"{label}[{at}]": (x, "log") for at, x in zip(strata.labels, values, strict=True)}


def _blocks(parts: Parts) -> Iterator[Block]:
    terms, first_column, done = cast(list[GroupEffects], list(parts.owners)), 0, 0
    for term in terms:
        rows = term.fitted
        in_mean = np.equal(parts.owners[term][: len(term.terms)], 0)
        units, every = (
            np.where(in_mean, parts.family.scale, 1.0) * term.units(),
            list(range(len(term.terms))),
        )
        alone = (
            sum(len(other.terms) for other in parts.mean.terms if other.group == term.group) == 1
            and in_mean.all()
        )
        strata = free_strata(parts.mean.scales.get(term.group)) if alone else None
        for effects in [every] if term.pairs else [[j] for j in every]:
            own = effects if rows.codes.ndim == 1 else list(range(rows.values.shape[1]))
            count = len(strata.labels) if strata else len(effects) * (len(effects) + 1) // 2
            values = rows.values[:, own].T * units[effects, None]
            columns, at = [first_column + j for j in own], slice(done, done + count)
            yield Block(
                term, effects, columns, np.ascontiguousarray(values), units[effects], at, strata
            )
            done += count
        first_column += rows.values.shape[1]
