"""A model's priors, and what their defaults are made from."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.data.priors import Prior
from bayesmix.data.terms import GroupRows
from bayesmix.errors import InputError
from bayesmix.mixed.centring import Bases, moves
from bayesmix.mixed.naming import Names, TermNames
from bayesmix.mixed.stated import Stated

WISHART = "InverseWishart"
_AT_CENTRE = ", at the predictors' means"


@dataclass(frozen=True, eq=False)
class Priors:
    """One prior for each parameter."""

    beta: Sequence[Prior]
    threshold: Prior | None
    """Shared by all thresholds, which are also constrained to be in order."""
    bases: Bases
    """From the reported values to those that the priors are on."""
    sd: Sequence[Prior]
    concentration: Sequence[float]
    """The LKJ parameter of each group term."""
    own: Mapping[str, Prior]
    of_submodels: Mapping[str, Sequence[Prior]]
    """From a submodel's variable to the priors of its elements."""

    @property
    def on_columns(self) -> list[Prior]:
        """The prior that belongs to each fixed column, the intercept's included."""
        return [*([] if self.threshold is None else [self.threshold]), *self.beta]

    def of_terms(self, terms: Sequence[TermNames]) -> list[Sequence[Prior]]:
        """The priors of each term's SDs."""
        ends = np.cumsum([len(term.sds) for term in terms])
        return [self.sd[end - len(term.sds) : end] for term, end in zip(terms, ends, strict=True)]

    def joint(self, terms: Sequence[TermNames]) -> list[bool]:
        """Whether one inverse Wishart prior covers each term's SDs and correlations."""
        found = []
        for term, priors in zip(terms, self.of_terms(terms), strict=True):
            found.append(bool(term.pairs) and any(prior.name == WISHART for prior in priors))
            degrees = {prior.arguments[0] if prior.name == WISHART else 0 for prior in priors}
            if found[-1] and (len(degrees) > 1 or degrees.pop() <= len(priors) - 1):
                raise InputError(
                    f"An inverse Wishart prior must be on all of {', '.join(term.sds)}, with "
                    f"one nu above {len(priors) - 1}."
                )
        return found

    def partial_correlation_shapes(self, terms: Sequence[TermNames]) -> Floats:
        """LKJ makes partial correlations independent, each Beta(a, a) stretched to (-1, 1).

        Lewandowski, Kurowicka and Joe (2009). The order is below the diagonal, row by row.
        An inverse Wishart prior counts as LKJ(1), and adds terms of its own elsewhere.
        """
        shapes = [
            (1.0 if joint else eta) + (len(names.term.terms) - 2 - column) / 2
            for names, eta, joint in zip(terms, self.concentration, self.joint(terms), strict=True)
            for _, column in sorted(pair[::-1] for pair in names.pairs)
        ]
        return np.array(shapes, float)

    def describe(self, names: Names) -> dict[str, str]:
        """From label to prior."""

        def shown(labels: Sequence[str], priors: Sequence[object], basis: Floats) -> dict[str, str]:
            moved = np.count_nonzero(basis[len(basis) - len(labels) :], axis=1) > 1
            rows = zip(labels, priors, moved.tolist(), strict=True)
            return {label: f"{prior}{_AT_CENTRE * centred}" for label, prior, centred in rows}

        text = shown(names.parameters.get("beta", ()), self.beta, self.bases.fixed)
        if self.threshold is not None:
            centred = self.bases.changes("threshold")
            text["threshold"] = f"{self.threshold}, in order{_AT_CENTRE * centred}"
        terms, bases = names.terms, self.bases.terms
        for term, priors, basis in zip(terms, self.of_terms(terms), bases, strict=True):
            text |= shown(term.sds, priors, basis)
        for term, eta, joint, basis in zip(
            terms, self.concentration, self.joint(terms), bases, strict=True
        ):
            law = "within the inverse Wishart" if joint else f"LKJ({eta:g})"
            text |= dict.fromkeys(term.correlations, law + _AT_CENTRE * moves(basis))
        text |= {name: str(prior) for name, prior in self.own.items()}
        for name, priors in self.of_submodels.items():
            basis = self.bases.submodels.get(name, np.eye(len(priors)))
            text |= shown(names.parameters.get(name, ()), priors, basis)
        return text


def _rounded(value: float, scale: float) -> float:
    """To three digits of `scale`, so that a printed default is the default itself."""
    return round(value, 2 - math.floor(math.log10(scale)))


def default_prior(name: str, scale: float, *location: float) -> Prior:
    return Prior(name, tuple(_rounded(value, scale) + 0.0 for value in (*location, scale)))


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


def concentration_of(lookup: Stated, term: TermNames) -> float:
    # One LKJ prior covers a whole matrix, so a label can name it only if it has one entry.
    keys = term.correlations if len(term.correlations) == 1 else []
    prior = lookup.find(*keys, "cor", correlation=True)
    return 2.0 if prior is None else prior.arguments[0]
