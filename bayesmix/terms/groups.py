"""Group effects: (x | g), whose levels are independent and whose effects may be correlated."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import sparse

from bayesmix.arrays import Floats
from bayesmix.data.design.arrays import GroupRows, Rows
from bayesmix.data.design.centring import Centring, centre_columns, invert, moves, origin_caution
from bayesmix.engine.latent import Precision
from bayesmix.errors import InputError
from bayesmix.priors.blocks import Block, Library
from bayesmix.priors.defaults import AT_CENTRE, WISHART
from bayesmix.priors.laws import Prior
from bayesmix.priors.stated import Stated
from bayesmix.terms import covariance
from bayesmix.terms.base import Setting, Term
from bayesmix.terms.levels import Contribution


def effect_units(rows: GroupRows) -> Floats:
    """For each effect of a term, the size that moves the predictor by about 1.

    An intercept beside an uncentred slope must also undo that slope's reach to zero.
    """
    if rows.codes.ndim > 1:
        return np.array([1 / math.sqrt(np.square(rows.values).sum(axis=1).mean())])
    mean, sd = rows.values.mean(axis=0), rows.values.std(axis=0)
    size = np.hypot(mean, sd)
    varies = sd > 1e-8 * size
    if varies.all():
        return 1 / size
    lever = math.sqrt(1 + np.sum((mean[varies] / sd[varies]) ** 2))
    return np.where(varies, 1.0, lever) / np.where(varies, sd, np.where(size > 0, size, 1.0))


class GroupEffects(Term):
    """The design's group term with this number: a bar, or a user's own Z matrix.

    Its free values are the SDs and shares of the effects at the covariates' means, unless a
    prior was stated for those at zero.
    """

    def __init__(self, number: int, setting: Setting) -> None:
        design = setting.design
        super().__init__(design.groups[number], setting)
        self.number, self.fitted = number, design.rows.groups[number]
        self.key, self._partial = design.groups[number].key, design.groups[number].partial
        self.independent = self.fitted.codes.ndim == 1
        self._begin(
            centre_columns(design, self.fitted.values, number) if self.independent else None
        )

    def _begin(self, centring: Centring | None) -> None:
        self._basis = self.inverse = np.eye(len(self.terms))
        """From the effects that load on `fitted` to the reported ones."""
        self._centring, self._uncentred = centring or Centring(self._basis, (), ()), self.fitted
        self.blocks = [self.sd_block(self.sds, []), Block("cor", self.correlations)]
        self._concentration, self.joint = 2.0, False
        """Whether one inverse Wishart prior covers the SDs and the correlations."""

    def centred(self) -> Self:
        """This term in centred columns, whatever its priors are on."""
        term = copy(self)
        if self.pairs:
            term._basis, term.inverse = self._centring.basis, invert(self._centring.basis)
            term.fitted = replace(self._uncentred, values=self._uncentred.values @ term.inverse)
        term.cautions = term._origin_cautions()
        return term

    def units(self, rows: GroupRows | None = None) -> Floats:
        """`effect_units` in the rows that the term covers; by default, of its own columns."""
        rows = rows or self.fitted
        covered = rows.values.any(axis=1) if self._partial else slice(None)
        return effect_units(replace(rows, values=rows.values[covered]))

    def _origin_cautions(self) -> list[str]:
        own = self._centring
        what = "the prior" if self.pairs and not own.tied else "the model"
        tied = own.tied if moves(self._basis) else own.far
        return origin_caution(tied, f"{what} of the effects of {self.group}")

    def choose_priors(self, stated: Stated) -> None:
        defaults, size = self.setting.defaults, len(self.terms)
        moved = np.count_nonzero(self._centring.basis, axis=1) > 1
        # A slope's SD is the same from any origin, but its prior may be part of a joint one.
        at_zero = [
            label
            for label, at_means in zip(self.sds, moved, strict=True)
            if at_means or getattr(stated.peek(label), "name", "") == WISHART
        ]
        keys = *at_zero, defaults.classes[1], *self.correlations, "cor"
        if defaults.centre_others and not stated.has(*keys):
            vars(self).update(vars(self.centred()))
        self.cautions, centred = self._origin_cautions(), moves(self._basis)
        units = self.units().tolist()
        sd = self.sd_block(self.sds, units, size if self.pairs else 1).with_stated(stated)
        shown = [
            f"{p}{AT_CENTRE * (centred and bool(m))}" for p, m in zip(sd.priors, moved, strict=True)
        ]
        sd = replace(sd, shown=shown, transformed="centred" * centred)
        self.blocks = [sd, self._shares(stated, sd.priors)]

    def _shares(self, stated: Stated, of_sds: Sequence[Prior]) -> Block:
        """LKJ makes the shares independent, each Beta(a, a) (Lewandowski, Kurowicka and Joe, 2009).

        An inverse Wishart prior counts as LKJ(1), and adds terms of its own elsewhere.
        """
        size, count = len(self.terms), len(self.pairs)
        # One LKJ prior covers a whole matrix, so a label can name it only if it has one entry.
        prior = stated.find(*self.correlations * (count == 1), "cor", correlation=True)
        self._concentration = 2.0 if prior is None else prior.arguments[0]
        shown = f"LKJ({self._concentration:g})"
        self.joint = bool(count) and any(prior.name == WISHART for prior in of_sds)
        if self.joint:
            degrees = {prior.arguments[0] if prior.name == WISHART else 0 for prior in of_sds}
            if len(degrees) > 1 or degrees.pop() <= size - 1:
                raise InputError(
                    f"An inverse Wishart prior must be on all of {', '.join(self.sds)}, with "
                    f"one nu above {size - 1}."
                )
            self._concentration, shown = 1.0, "within the inverse Wishart"
        shapes = self._concentration + (size - 2 - np.tril_indices(size, -1)[1][:count]) / 2
        priors = [Prior("Beta", (a, a)) for a in shapes.tolist()]
        words = [shown + AT_CENTRE * moves(self._basis)] * count
        return Block(
            "cor", self.correlations, priors, [0.5] * count, transformed="share", shown=words
        )

    @property
    def _wishart(self) -> Floats:
        """The degrees of freedom and the scale of each SD's inverse Wishart prior, or zeros."""
        priors = self.blocks[0].priors
        return np.array([p.arguments if p.name == WISHART else (0.0, 0.0) for p in priors]).T

    def _root(self, library: Library, free: Sequence[Any]) -> Any:
        """The Cholesky factor of the covariance."""
        (sd, shares), size = free, len(self.terms)
        if not self.pairs:
            return sd[..., None] * np.eye(size)
        one = library.ones_like(sd[..., 0])
        return sd[..., None] * covariance.correlation_root(library, size, shares, one)

    def report(self, library: Library, free: Sequence[Any]) -> Sequence[Any]:
        if not self.pairs:
            return free
        root = self._root(library, free)
        root = library.matmul(self.inverse, root) if moves(self.inverse) else root
        return covariance.sds_and_correlations(library, root, self.pairs)

    def unreport(self, reported: Sequence[Floats]) -> Sequence[Floats]:
        if not self.pairs:
            return reported
        root = covariance.covariance_root(reported[0], reported[1], self.pairs)
        return covariance.sds_and_shares(self._basis @ root)

    def report_effects(self, effects: Any) -> Any:
        # The product is in double precision, since an intercept far from the data nearly cancels.
        return effects @ self.inverse.T if moves(self.inverse) else effects

    def unreport_effects(self, effects: Floats) -> Floats:
        return effects @ self._basis.T

    def effects(self, library: Library, free: Sequence[Any], standard: Any) -> Any:
        if not self.pairs:
            return standard * free[0][..., None, :]
        return standard @ library.swapaxes(self._root(library, free), -1, -2)

    def standardise(self, free: Sequence[Floats], effects: Floats) -> Floats:
        return np.asarray(effects @ np.linalg.inv(self._root(np, free)).swapaxes(-1, -2))

    def draw(self, count: int, rng: np.random.Generator) -> list[Floats]:
        if not self.joint:
            return super().draw(count, rng)
        from scipy import stats

        degrees, scale = self._wishart
        matrices = stats.invwishart(degrees[0], np.diag(scale)).rvs(count, random_state=rng)
        shape = count, len(scale), len(scale)
        return covariance.sds_and_shares(np.linalg.cholesky(np.reshape(matrices, shape)))

    def log_prior(self, free: Sequence[Floats]) -> Floats | float:
        root, sd = self._root(np, free), free[0]
        log_determinant = 2 * np.linalg.slogdet(root)[1]
        if self.joint:
            (degrees, scale), precisions = (
                self._wishart,
                np.square(np.linalg.inv(root)).sum(axis=-2),
            )
            return np.asarray(
                -((degrees[0] + len(scale) + 1) * log_determinant + precisions @ scale) / 2
            )
        total = (self._concentration - 1) * (log_determinant - 2 * np.log(sd).sum(axis=-1))
        pairs = enumerate(self.blocks[0].priors)
        return np.asarray(total + sum(prior.log_density(sd[..., j]) for j, prior in pairs))

    def kernel_priors(self, block: Block) -> Sequence[Prior]:
        """An inverse Wishart is a power of each SD, a power of |R|, and the precision's trace."""
        power = -(self._wishart[0, 0] + len(self.terms) + 1) / 2 * self.joint
        if block.variable == "cor":
            return [Prior("Beta", (p.arguments[0] + power,) * 2) for p in block.priors]
        return [
            Prior("Gamma", (-p.arguments[0], 0.0)) if p.name == WISHART else p for p in block.priors
        ]

    def add_potentials(self, free: Sequence[Any]) -> None:
        """Turn flat priors on SDs, and LKJ(1) on any correlations, into an inverse Wishart."""
        import pymc as pm
        import pytensor.tensor as pt

        (degrees, scale), sd = self._wishart, free[0]
        if not degrees.any():
            return
        precisions, total = sd**-2, -((degrees + 1) * (degrees > 0) * pt.log(sd)).sum()
        if self.joint:
            root = self._root(pt, free)
            precisions = pt.square(pt.linalg.inv(root)).sum(axis=0)
            total -= (degrees[0] + len(scale) + 1) * pt.log(pt.diagonal(root) / sd).sum()
        pm.Potential(f"wishart_{self.stem}", total - 0.5 * (scale * precisions).sum())

    @property
    def between_levels(self) -> sparse.csr_array:
        """The precision between the levels."""
        return sparse.csr_array(sparse.eye_array(len(self.levels)))

    def precision(self) -> Precision:
        size, between, matrices = len(self.terms), self.between_levels, []
        for i, j in np.ndindex(size, size):
            within = np.zeros((size, size))
            within[i, j] = within[j, i] = i == j or (i > j and bool(self.pairs))
            matrices.append(sparse.kron(between, sparse.coo_array(within), "coo"))
        table = [size, len(self.levels), len(self.pairs), *self._wishart[1]]
        return Precision(matrices, covariance.precision_matrix, table)

    def encode(self, new: Any, rows: Rows) -> GroupRows:
        return rows.groups[self.number]

    def covariance_root(self, draws: xr.Dataset) -> Floats:
        sd, cor = self.reported_values(draws)
        return covariance.covariance_root(sd, cor, self.pairs)

    def contribution(self, draws: xr.Dataset, rows: GroupRows, stream: list[int]) -> Contribution:
        return Contribution(self, draws, rows, lambda: self.covariance_root(draws), stream)
