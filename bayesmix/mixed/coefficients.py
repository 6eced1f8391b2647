"""The coefficients of a linear predictor's fixed columns.

Their free values are those of the model with every covariate centred, so that no origin matters
to a default prior. A coefficient with a stated prior stays as the user reads it.
"""

import math
from collections.abc import Collection, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.data.design.centring import centre_columns, invert, moves, origin_caution
from bayesmix.data.design.identification import examine_columns
from bayesmix.errors import InputError
from bayesmix.families.base import Auxiliary, Family
from bayesmix.families.links import symbolic_link
from bayesmix.posterior.draws import flat_draws, labelled_draws
from bayesmix.priors.blocks import Block, Component, Library
from bayesmix.priors.defaults import AT_CENTRE, default_prior
from bayesmix.priors.laws import Prior
from bayesmix.priors.stated import CLASSES, Stated
from bayesmix.terms.base import Setting
from bayesmix.transforms import LINKS


class Coefficients(Component):
    """One coefficient for each column. They are the last of `blocks`."""

    first = 0
    """The first column whose coefficient is among `labels`."""

    def __init__(self, setting: Setting, taken: Collection[str] = ()) -> None:
        """A label that is `taken` by another parameter gets backticks."""
        self.design, self._defaults = setting.design, setting.defaults
        labels = map(setting.label, self.design.fixed_labels[self.first :])
        self.labels = [f"`{label}`" if label in taken else label for label in labels]
        stem = setting.stem or setting.parameter
        self.variable = setting.variable or (f"{stem}_beta" if stem else "beta")
        self._one_of_several = bool(setting.variable)
        self._centring = centre_columns(self.design, self.design.rows.fixed)
        what = (
            f"the model of {setting.parameter}" if stem else "the model, which lacks a lower term,"
        )
        self.cautions = origin_caution(self._centring.tied, what)
        self._set_basis(self._centring.basis)
        super().__init__(Block(self.variable, self.labels))

    def _set_basis(self, basis: Floats) -> None:
        self._basis, self.inverse = basis, invert(basis)
        """From the free coefficients of all columns to the reported ones."""

    def centred(self) -> Self:
        """These coefficients in centred columns, whatever their priors are on."""
        own = copy(self)
        own._set_basis(self._centring.basis)
        return own

    @property
    def columns(self) -> Floats:
        """Those that the free values multiply, in the fitted rows."""
        fixed = self.design.rows.fixed
        return fixed @ self.inverse if moves(self.inverse) else fixed

    @property
    def sampled_columns(self) -> Floats:
        """Those of them that have a coefficient in the compiled sampler."""
        return self.columns

    def _spreads(self) -> Floats:
        if self._defaults.centre_others:
            return examine_columns(self.centred().columns).spread
        return examine_columns(self.design.rows.fixed, any_origin=False).spread

    def _stated_intercept(self, stated: Stated) -> Prior | None:
        return stated.find(self.labels[0], *["Intercept"] * self._one_of_several)

    def choose_priors(self, stated: Stated) -> None:
        self.blocks = [self._choose(stated)[1]]

    def _choose(self, stated: Stated) -> tuple[list[Prior], Block]:
        """Every column's prior, and the block of `labels`."""
        defaults, intercept = self._defaults, self.design.has_intercept
        slopes = self.labels[intercept - self.first :]
        found = [stated.find(f"`{x}`" if x in CLASSES else x, defaults.classes[0]) for x in slopes]
        centred = [prior is None and defaults.centre_others for prior in found]
        if intercept:
            found.insert(0, self._stated_intercept(stated))
            centred.insert(0, found[0] is None and defaults.centre_intercept)
        moved = np.array(centred, bool) & (np.count_nonzero(self._centring.basis, axis=1) > 1)
        self._set_basis(np.where(moved[:, None], self._centring.basis, np.eye(len(moved))))
        usual = [
            Prior("Flat") if math.isinf(defaults.slope) else default_prior("Normal", width, 0.0)
            for width in (defaults.slope / self._spreads()[intercept:]).tolist()
        ]
        usual = [defaults.intercept] * intercept + usual
        priors = [prior or default for prior, default in zip(found, usual, strict=True)]
        shown = [f"{prior}{AT_CENTRE * m}" for prior, m in zip(priors, moved.tolist(), strict=True)]
        own, name = slice(self.first, None), "centred" * bool(moved[self.first :].any())
        return priors, Block(
            self.variable, self.labels, priors[own], transformed=name, shown=shown[own]
        )

    @property
    def column_priors(self) -> list[Prior]:
        priors = [prior for block in self.blocks for prior in block.priors]
        return priors[: self.first] + list(self.blocks[-1].priors)

    def _product(self, matrix: Floats, values: Any) -> Any:
        own = matrix[self.first :, self.first :]
        return values @ own.T if moves(own) else values

    def report(self, library: Library, free: Sequence[Any]) -> Sequence[Any]:
        return [*free[:-1], self._product(self.inverse, free[-1])]

    def unreport(self, reported: Sequence[Floats]) -> Sequence[Floats]:
        return [*reported[:-1], self._product(self._basis, reported[-1])]

    def kernel_map(self) -> tuple[Floats, Floats]:
        """The matrix from the compiled sampler's values to the free ones, on their link's scale.

        The sampler has a coefficient for each column, and then the positive parameters whose
        rough values come second.
        """
        return np.eye(len(self.inverse)), np.empty(0)

    def ranges(self) -> list[tuple[float, float]]:
        """Of each free value, which the sampler's is mapped to."""
        return [LINKS["identity"].bounds for block in self.blocks for _ in block.labels]

    def symbolic(self, free: Sequence[Any]) -> Any:
        """The fixed part of the fitted rows' predictor, in PyTensor."""
        return free[-1] @ self.columns[:, self.first :].T if self.labels else 0.0

    def value(self, draws: xr.Dataset, fixed: Floats) -> Floats:
        """The same in any rows, as (draws, rows)."""
        values = labelled_draws(draws, self.variable, self.labels)
        return np.asarray(values @ fixed[:, self.first :].T)


class Thresholds(Coefficients):
    """Ordered thresholds take the intercept's place, as the first block."""

    first = 1

    def __init__(self, setting: Setting, taken: Collection[str], family: Family) -> None:
        super().__init__(setting, [*taken, "threshold"])
        self._rough, self._gap_sums = family.rough_thresholds(), family.gap_sums()
        self.blocks = [Block("threshold", family.thresholds), *self.blocks]

    def _stated_intercept(self, stated: Stated) -> Prior | None:
        return stated.find("threshold", "Intercept")

    def choose_priors(self, stated: Stated) -> None:
        (prior, *_), slopes = self._choose(stated)
        if prior.support != LINKS["identity"].bounds:
            raise InputError(f"Thresholds need a prior on the whole real line, not {prior}.")
        centred, count = bool(self.inverse[0, 1:].any()), len(self._rough)
        own = replace(
            self.blocks[0],
            priors=[prior] * count,
            start=self._rough.tolist(),
            transformed="centred" * centred,
            ordered=True,
            shown=[f"{prior}, in order{AT_CENTRE * centred}"] * count,
        )
        self.blocks = [own, slopes]

    def report(self, library: Library, free: Sequence[Any]) -> Sequence[Any]:
        shift = (free[1] * self.inverse[0, 1:]).sum(axis=-1)[..., None]
        return super().report(library, [free[0] - shift, free[1]])

    def unreport(self, reported: Sequence[Floats]) -> Sequence[Floats]:
        return super().unreport([reported[0] - reported[1] @ self._basis[:1, 1:].T, reported[1]])

    def kernel_map(self) -> tuple[Floats, Floats]:
        """The sampler keeps the intercept, as minus the anchor, and the gaps between thresholds."""
        count, size = len(self._rough), len(self.inverse)
        matrix = np.zeros((count + size - 1,) * 2)
        matrix[:count, 0], matrix[:count, size:] = -1.0, self._gap_sums
        matrix[count:, 1:size] = np.eye(size - 1)
        return matrix, np.diff(self._rough)


class Anchored(Coefficients):
    """In place of an intercept, a parameter's own value at the covariates' means.

    A model of a term's SDs has no such `base`, since those SDs stand for it.
    """

    first = 1

    def __init__(
        self, setting: Setting, base: Auxiliary | None, taken: Collection[str] = ()
    ) -> None:
        super().__init__(setting, taken)
        self._base, self._means = base, self._centring.basis[0, 1:]
        self.blocks = [*([base.block()] if base else []), *self.blocks]

    @property
    def sampled_columns(self) -> Floats:
        return self.columns[:, int(self._base is None) :]

    def _spreads(self) -> Floats:
        return (
            super()._spreads() if self.variable == "beta" else np.asarray(self.columns.std(axis=0))
        )

    def _stated_intercept(self, stated: Stated) -> None:
        return None

    def choose_priors(self, stated: Stated) -> None:
        bases = [block.with_stated(stated) for block in self.blocks[:-1]]
        self.blocks = [*bases, self._choose(stated)[1]]

    def ranges(self) -> list[tuple[float, float]]:
        return (
            [LINKS[self._base.link].bounds, *super().ranges()[1:]]
            if self._base
            else super().ranges()
        )

    def symbolic(self, free: Sequence[Any]) -> Any:
        base = symbolic_link(self._base.link, free[0][0]) if self._base else 0.0
        return base + super().symbolic(free)

    def value(self, draws: xr.Dataset, fixed: Floats) -> Floats:
        total = super().value(draws, fixed - np.concatenate([[0.0], self._means]))
        if self._base is None:
            return total
        return total + LINKS[self._base.link].forward(flat_draws(draws, self._base.name))
