"""A model's priors: defaults scaled to the data, overridden by stated ones."""

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.data.design import Design
from bayesmix.data.priors import Prior, parse_prior
from bayesmix.data.terms import GroupRows
from bayesmix.errors import InputError, warn
from bayesmix.glmm.families.base import Family
from bayesmix.glmm.identification import Columns
from bayesmix.glmm.naming import Names, TermNames

_WIDTH = 2.5
_INTERCEPT_WIDTH = 5.0
_CLASSES = ("beta", "sd", "cor")


@dataclass(frozen=True, eq=False)
class Priors:
    """One prior for each parameter."""

    beta: Sequence[Prior]
    threshold: Prior | None
    """Shared by all thresholds, which are also constrained to be in order."""
    centre: Floats
    """The prior of the intercept or thresholds is on their value at these predictors."""
    sd: Sequence[Prior]
    concentration: Sequence[float]
    """The LKJ parameter of each group term."""
    own: Mapping[str, Prior]

    @property
    def on_columns(self) -> list[Prior]:
        """The prior that belongs to each fixed column, the intercept's included."""
        return [*([] if self.threshold is None else [self.threshold]), *self.beta]

    def partial_correlation_shapes(self, terms: Sequence[TermNames]) -> Floats:
        """LKJ makes partial correlations independent, each Beta(a, a) stretched to (-1, 1).

        Lewandowski, Kurowicka and Joe (2009). The order is below the diagonal, row by row.
        """
        shapes = [
            eta + (len(names.term.terms) - 2 - column) / 2
            for names, eta in zip(terms, self.concentration, strict=True)
            for _, column in sorted(pair[::-1] for pair in names.pairs)
        ]
        return np.array(shapes, float)

    def describe(self, names: Names) -> dict[str, str]:
        """From label to prior."""
        at_centre = ", at the predictors' means" if self.centre.any() else ""
        text = dict(zip(names.parameters.get("beta", ()), map(str, self.beta), strict=True))
        if self.threshold is not None:
            text["threshold"] = f"{self.threshold}, in order{at_centre}"
        elif at_centre:
            text["Intercept"] += at_centre
        text |= zip(names.parameters.get("sd", ()), map(str, self.sd), strict=True)
        for term, eta in zip(names.terms, self.concentration, strict=True):
            text |= dict.fromkeys(term.correlations, f"LKJ({eta:g})")
        return text | {name: str(prior) for name, prior in self.own.items()}


class _Stated:
    """The user's priors, by label or class. Spaces matter only where they tell labels apart."""

    def __init__(self, priors: object, names: Names) -> None:
        if not isinstance(priors, Mapping):
            raise InputError('priors must be a dict, such as {"sd": "HalfNormal(2.5)"}.')
        self._priors = {str(key): parse_prior(text, str(key)) for key, text in priors.items()}
        self._offered = list(_CLASSES)
        self._labels = {label for labels in names.parameters.values() for label in labels}
        # A spare class is harmless, unless it may have been meant for a column of that name.
        self._unused = set(self._priors) - (set(_CLASSES) - self._labels)

    def _spellings(self, key: str) -> list[str]:
        found = [
            stated
            for stated in self._priors
            if stated == key or (stated not in self._labels and _squeezed(stated) == _squeezed(key))
        ]
        if len(found) > 1:
            raise InputError(f"There are two priors for {key}: {found[0]!r} and {found[1]!r}.")
        return found

    def find(self, *keys: str, correlation: bool = False) -> Prior | None:
        """The prior under the first of these keys that has one."""
        self._offered += keys
        found = [stated for key in keys for stated in self._spellings(key)]
        if not found:
            return None
        self._unused -= set(found)
        prior = self._priors[found[0]]
        if correlation != (prior.name == "LKJ"):
            raise InputError(
                f"The prior for {found[0]} is {prior}, but correlations, and nothing else, "
                "take LKJ(eta)."
            )
        return prior

    def check_all_used(self, family: Family) -> None:
        for key in sorted(self._unused):
            if key == "sigma":
                warn(f"The {family.name} family has no sigma, so that prior is not used.")
                continue
            if key in _CLASSES:
                warn(f"The prior for the class {key} is not used. For the column, write `{key}`.")
                continue
            keys = list(dict.fromkeys(self._offered))
            close = difflib.get_close_matches(key, keys, n=1)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            raise InputError(
                f"There is a prior for {key!r}, but no such parameter. {hint}"
                f"This model takes priors for {', '.join(keys[:30])}."
            )


def _squeezed(key: str) -> str:
    return "".join(key.split())


def _rounded(value: float, scale: float) -> float:
    """To three digits of `scale`, so that a printed default is the default itself."""
    return round(value, 2 - math.floor(math.log10(scale)))


def _default(name: str, scale: float, *location: float) -> Prior:
    return Prior(name, tuple(_rounded(value, scale) + 0.0 for value in (*location, scale)))


def choose_priors(
    stated: object, design: Design, family: Family, names: Names, columns: Columns
) -> Priors:
    """Give every parameter the prior stated for its label, or its class, or a default."""
    lookup = _Stated(stated, names)
    typical = family.typical_predictor(design.rows.offset)
    scale = _predictor_scale(family, design.rows.offset)
    labels = names.parameters.get("beta", [])
    slopes = labels[1:] if design.has_intercept and not family.thresholds else labels
    # Without an intercept, the coefficients must also reach the response's level.
    reach = scale if design.has_intercept else math.hypot(scale, typical)
    beta = [
        lookup.find(f"`{label}`" if label in _CLASSES else label, "beta")
        or _default("Normal", _WIDTH * reach / spread, 0.0)
        for label, spread in zip(slopes, columns.spread[design.has_intercept :], strict=True)
    ]
    centre, threshold = np.zeros(len(labels)), None
    if design.has_intercept:
        level = lookup.find(*(["threshold"] if family.thresholds else []), "Intercept")
        if level is None:
            centre[len(labels) - len(slopes) :] = design.rows.fixed[:, 1:].mean(axis=0)
            location = design.rows.offset.mean() if family.thresholds else typical
            level = _default("Normal", _INTERCEPT_WIDTH * scale, float(location))
        if family.thresholds:
            threshold = level
        else:
            beta.insert(0, level)
    if threshold is not None and threshold.support != (-math.inf, math.inf):
        raise InputError(f"Thresholds need a prior on the whole real line, not {threshold}.")

    sd_reach = scale if design.has_intercept or _spans_constant(design.rows.fixed) else reach
    sd = [
        (lookup.find(label, "sd") or _default("HalfNormal", _WIDTH * sd_reach * unit)).positive(
            label
        )
        for term, rows in zip(names.terms, design.rows.groups, strict=True)
        for label, unit in zip(term.sds, effect_units(rows), strict=True)
    ]
    own = {dispersion.name: dispersion.prior for dispersion in family.dispersions}
    if "sigma" in own:
        own["sigma"] = Prior("HalfNormal", (_WIDTH * scale,))
    own = {name: (lookup.find(name) or prior).positive(name) for name, prior in own.items()}
    concentration = [_concentration(lookup, term) for term in names.terms]
    lookup.check_all_used(family)
    return Priors(beta, threshold, centre, sd, concentration, own)


def _predictor_scale(family: Family, offset: Floats) -> float:
    """The size of a large change in the predictor, once the offset has done its part."""
    if family.link.name != "identity" or not offset.any():
        return family.scale
    spread = float(np.std(family.values - offset, ddof=1))
    return spread if spread > 1e-10 * family.scale else family.scale


def _spans_constant(fixed: Floats) -> bool:
    """Whether these columns can stand in for an intercept, as a factor's levels do."""
    ones = np.ones(len(fixed))
    return bool(np.allclose(fixed @ np.linalg.lstsq(fixed, ones, rcond=None)[0], ones))


def effect_units(rows: GroupRows) -> Floats:
    """For each effect of a term, the size that moves the predictor by about 1.

    An intercept beside an uncentred slope must also undo that slope's reach to zero.
    """
    mean, sd = rows.values.mean(axis=0), rows.values.std(axis=0)
    size = np.hypot(mean, sd)
    varies = sd > 1e-8 * size
    if varies.all():
        return 1 / size
    lever = math.sqrt(1 + np.sum((mean[varies] / sd[varies]) ** 2))
    return np.where(varies, 1.0, lever) / np.where(varies, sd, np.where(size > 0, size, 1.0))


def _concentration(lookup: _Stated, term: TermNames) -> float:
    # One LKJ prior covers a whole matrix, so a label can name it only if it has one entry.
    keys = term.correlations if len(term.correlations) == 1 else []
    prior = lookup.find(*keys, "cor", correlation=True)
    return 2.0 if prior is None else prior.arguments[0]
