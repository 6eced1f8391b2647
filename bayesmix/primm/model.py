"""The PRIMM class."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.data.design import identification
from bayesmix.data.design.building import Design, build_design
from bayesmix.data.design.neighbours import read_maps
from bayesmix.data.formula.reading import read_formula
from bayesmix.data.formula.resolving import resolve
from bayesmix.data.formula.syntax import column_names
from bayesmix.data.table.columns import as_numbers
from bayesmix.data.table.frames import describe_rows, listing, select_columns
from bayesmix.errors import InputError
from bayesmix.mixed.sections import term_sections
from bayesmix.mixed.structure import Parts
from bayesmix.posterior.protocol import Description, Panel, read_conventions
from bayesmix.primm.fit import PRIMMFit
from bayesmix.primm.priors import make_parts, read_priors, undecided_labels
from bayesmix.primm.units import UnitModel
from bayesmix.terms.base import TERMS

if TYPE_CHECKING:
    from bayesmix.checks.directed.trials import Search
    from bayesmix.primm.estimate import PRIMMEstimate


class PRIMM(UnitModel[PRIMMFit]):
    """Rates of many small units, each shrunk towards what its covariates predict.

    Parameters
    ----------
    formula : str
        Such as "count ~ arm + (1 | body_system)". The response is a count.
    data : pandas or Polars data frame
        One row for each unit.
    exposure : str, optional
        The column of time or people at risk. Without it, every unit has exposure 1.
    stratum : str or False, optional
        The grouping factor whose levels each have a dispersion. By default the formula's
        first; False gives all units one dispersion.
    unit : str or list of str, optional
        Columns that name the units in results, and pair them across arms.
    arm : str, optional
        A column with two levels. Signals then compare its second level with its first.
    priors : str or dict, optional
        "default", "published" or "pooled"; or priors by label or class, with that name
        under "preset".
    missing : {"raise", "drop"}
        As in `GLMM`.
    neighbours : dict, optional
        For `icar()` and `bym2()`, as in `GLMM`.
    conventions : int
        The edition of the default priors. A saved fit records its own, and so keeps them.
    """

    kind: ClassVar[str] = "primm"
    fit_class = PRIMMFit

    def __init__(
        self,
        formula: str,
        data: Any,
        exposure: str | None = None,
        *,
        stratum: str | bool | None = None,
        unit: str | Sequence[str] | None = None,
        arm: str | None = None,
        priors: str | Mapping[str, str] | None = None,
        missing: str = "raise",
        conventions: int = 2,
        neighbours: Mapping[str, Any] | None = None,
    ) -> None:
        self._maps = read_maps(neighbours)
        self.unit = [] if unit is None else [unit] if isinstance(unit, str) else list(unit)
        self.arm, conventions = arm, read_conventions(conventions)
        extra = [*self.unit, *([] if arm is None else [arm])]
        formula = resolve(formula, data, [*extra, exposure if isinstance(exposure, str) else None])
        design = _design(formula, data, exposure, extra, missing)
        if design.response is None or not design.fixed_labels:
            raise InputError('The formula needs a count and an intercept, as in "count ~ 1".')
        if arm is not None and (count := design.kept[arm].nunique()) != 2:
            raise InputError(f"arm needs a column with two levels, but {arm!r} has {count:,}.")
        self.stratum = _stratum(design, stratum)
        strata = design.intercepts_of(self.stratum)
        self.pairing = list(dict.fromkeys([*strata.grouping_columns, *self.unit]))
        preset, stated = read_priors(priors)
        self._parts = make_parts(design, strata, preset, stated, conventions > 1, self._maps)
        self._require_used_maps()
        _require_proper(self._parts)
        undecided = self._parts.undecided_columns()
        self._cautions = identification.cautions(design, *undecided) + self._parts.cautions
        self._specification = {
            "formula": formula,
            "exposure": exposure,
            "stratum": self.stratum or False,
            "unit": self.unit,
            "arm": arm,
            "priors": {"preset": preset, **stated},
            "missing": missing,
            "conventions": conventions,
        }

    def estimate(self, method: str | None = None, *, shifted: bool = False) -> "PRIMMEstimate":
        """Fit by the fast approximation of Christiansen and Morris: "adm", the only method.

        `shifted` centres each unit's shrinkage on the mean of its expected rate, rather
        than on the median.
        """
        from bayesmix.primm.estimate import estimate_rates

        if method not in (None, "adm"):
            raise InputError(f"PRIMM has one classical method, 'adm', and not {method!r}.")
        if written := self._parts.written:
            raise InputError(f"The adm approximation does not take {written[0].name}. Use fit().")
        return estimate_rates(self, self._parts, shifted)

    def describe(self) -> Description:
        """The model and its priors, in words."""
        design, counts = self._parts.design, self._parts.family.values
        exposure = self._specification["exposure"] or "1 for each unit"
        facts = {
            "Units": design.describe_rows(),
            **design.time_units(),
            "Events": f"{counts.sum():,.0f}",
            "Exposure": f"{exposure}, {self.exposure.sum():,.6g} in all",
            **{f"Levels of {term.group}": f"{len(term.levels):,}" for term in design.groups},
            **self._facts_of_terms(),
            "Dispersion": f"one for each {self.stratum}" if self.stratum else "one for all units",
        }
        priors = self._parts.table.describe()
        title, formula = "Gamma–Poisson model of rates", self._specification["formula"]
        return Description(title, formula, facts, priors, self._cautions)

    def directed_checks(
        self, draws: xr.Dataset, further: pd.DataFrame, rng: np.random.Generator
    ) -> "Search":
        """Those of the linear predictor."""
        from bayesmix.primm.checking import directed_checks

        return directed_checks(self, draws, further, rng)

    def report_sections(self, draws: xr.Dataset) -> Sequence[Panel]:
        """Shrinkage, a funnel plot, ranks and signals."""
        from bayesmix.primm.sections import rate_sections

        return [*term_sections(self, draws), *rate_sections(self, draws)]


def _design(formula: str, data: Any, exposure: Any, extra: list[str], missing: str) -> Design:
    """The exposure enters as an offset, and so is checked in new rows as well."""
    if exposure is None:
        return build_design(formula, data, missing=missing, extra_columns=extra, terms=TERMS)
    if not isinstance(exposure, str) or not isinstance(formula, str):
        raise InputError("formula must be text, and exposure the name of a column.")
    column = select_columns(data, [exposure])[exposure]
    if column.dtype.kind == "M":
        raise InputError(f"The exposure {exposure} holds dates. Give the time between two dates.")
    if column.dtype.kind in "iufm" and (bad := as_numbers(column) <= 0).any():
        rows = describe_rows(column.index, bad)
        if bad.sum() > 1:
            rows += f" (rows {listing([str(label) for label in column.index[bad]])})"
        raise InputError(
            f"The exposure {exposure} must be above zero, but is not in {rows}. A unit with no "
            "exposure has no rate: correct or remove it."
        )
    if exposure in column_names(*read_formula(formula).offsets):
        raise InputError(f"{exposure} is both the exposure and in an offset. Remove the offset.")
    whole = f"{formula} + offset(log(`{exposure}`))"
    return replace(
        build_design(whole, data, missing=missing, extra_columns=extra, terms=TERMS),
        formula=formula,
    )


def _stratum(design: Design, stated: str | bool | None) -> str | None:
    if stated is None or stated is True:
        return design.groups[0].group if design.groups else None
    groups = [term.group for term in design.groups]
    if stated and stated not in groups:
        choices = f"Choose from {listing(groups)}." if groups else f"Add (1 | {stated}) to it."
        raise InputError(
            f"The stratum {stated!r} is not a grouping factor of the formula. {choices}"
        )
    return stated or None


def _require_proper(parts: Parts) -> None:
    if labels := undecided_labels(
        parts, np.array([not p.proper for p in parts.table.priors("beta")])
    ):
        raise InputError(
            f"The units with events do not determine {listing(labels)}, as when a level has only "
            "zero counts. Under a flat prior there may be no posterior: use the default priors, "
            "or state a proper one."
        )
