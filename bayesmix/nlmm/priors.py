"""The priors of a nonlinear mixed model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesmix.arrays import Floats
from bayesmix.errors import InputError
from bayesmix.nlmm.families.normal import Gaussian
from bayesmix.nlmm.parameters import TRANSFORMS
from bayesmix.nlmm.structure import Population, Structure
from bayesmix.priors.defaults import WISHART, default_prior
from bayesmix.priors.laws import Prior
from bayesmix.priors.stated import Stated

_SPREADS = {"log": 2.5, "logit": 2.0, "probit": 1.2}
_MOST_REDRAWS = 10_000


@dataclass(frozen=True, eq=False)
class Priors:
    """One prior for each free value: the coefficients, the SDs and the partial correlations."""

    laws: Sequence[Prior]
    arguments: Floats
    """Row j times the free values, once back-transformed, is what law j is on."""
    transforms: Sequence[str]
    eta: float
    """Of the LKJ prior."""
    text: dict[str, str]
    centred: Sequence[str]
    """The labels whose prior is at their covariates' means, and not at zero."""

    def bounds(self, j: int) -> tuple[float, float]:
        lower, upper = zip(self.laws[j].support, TRANSFORMS[self.transforms[j]].bounds, strict=True)
        return max(lower), min(upper)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Free values, as (draw, value). Each law is cut to its parameter's range."""
        columns = []
        for j, law in enumerate(self.laws):
            (lower, upper), kept = self.bounds(j), np.empty(0)
            for _ in range(_MOST_REDRAWS):
                values = law.draw(count, rng)
                kept = np.append(kept, values[(lower < values) & (values < upper)])
                if len(kept) >= count:
                    break
            else:
                raise InputError(
                    f"The prior {law} lies almost wholly outside its parameter's range."
                )
            columns.append(TRANSFORMS[self.transforms[j]].forward(kept[:count]))
        return np.asarray(np.linalg.solve(self.arguments, columns).T)

    def log_density(self, structure: Structure, population: Population) -> Floats:
        """Of each draw, on the scales on which the priors are stated, up to a constant."""
        free = np.hstack([population.coefficients, np.log(population.sd[:, structure.distinct])])
        values = self.arguments[: free.shape[1], : free.shape[1]] @ free.T
        parts = zip(self.laws, self.transforms, values, strict=False)
        total = sum(law.log_density(TRANSFORMS[name].inverse(x)) for law, name, x in parts)
        return np.asarray(total + (self.eta - 1) * np.linalg.slogdet(population.correlation)[1])

    def inside(self, free: Floats) -> Floats:
        """Move free values, if need be, to where every prior is positive."""
        values = self.arguments @ free
        for j, name in enumerate(self.transforms):
            with np.errstate(divide="ignore"):
                lower, upper = TRANSFORMS[name].forward(np.array(self.bounds(j)))
            margin = 0.05 * min(upper - lower, 1 + abs(values[j]))
            if not lower < values[j] < upper:
                values[j] = np.clip(values[j], lower + margin, upper - margin)
        return np.asarray(np.linalg.solve(self.arguments, values))


def partial_correlations(structure: Structure) -> list[tuple[int, int]]:
    """Their places below the diagonal, row by row, which is the order of the free values."""
    return sorted(zip(*(part.tolist() for part in structure.pairs), strict=True))


def from_free(structure: Structure, free: Floats) -> Population:
    n, d = len(structure.owner), structure.n_varying
    root, remaining = np.zeros((*free.shape[:-1], d, d)), np.exp(free[..., n + structure.sd_of])
    for at, (j, k) in enumerate(partial_correlations(structure), n + len(structure.distinct)):
        root[..., j, k] = remaining[..., j] * np.tanh(free[..., at] / 2)
        remaining[..., j] /= np.cosh(free[..., at] / 2)
    root[..., range(d), range(d)] = remaining
    return Population(free[..., :n], root)


def to_free(structure: Structure, population: Population) -> Floats:
    root, places = population.root, partial_correlations(structure)
    shares = np.empty((*root.shape[:-2], len(places)))
    for at, (j, k) in enumerate(places):
        shares[..., at] = root[..., j, k] / np.linalg.norm(root[..., j, k:], axis=-1)
    logits = special.logit((1 + np.clip(shares, -1 + 1e-12, 1 - 1e-12)) / 2)
    log_sds = np.log(population.sd[..., structure.distinct])
    return np.concatenate([population.coefficients, log_sds, logits], axis=-1)


def _heavy(scale: float, *location: float) -> Prior:
    rounded = default_prior("Normal", scale, *location).arguments
    return Prior("StudentT" if location else "HalfStudentT", (3.0, *rounded))


def choose_priors(structure: Structure, units: Floats, stated: object) -> Priors:
    """Defaults follow the starting values and `units`; a stated prior is on the natural scale."""
    lookup, covariates = Stated(stated, structure.parameters), structure.covariates
    n_free = len(structure.owner) + structure.n_entries
    laws, transforms, text, arguments = [], [], {}, np.eye(n_free)
    centred = []

    def add(label: str, law: Prior, transform: str, note: str = "") -> None:
        if law.name == WISHART:
            raise InputError(f"NLMM takes no inverse Wishart prior. Give {label} another.")
        laws.append(law)
        transforms.append(transform)
        (lower, upper), (least, most) = law.support, TRANSFORMS[transform].bounds
        if lower >= most or upper <= least:
            raise InputError(f"The prior {law} leaves {label} no value in ({least:g}, {most:g}).")
        cut = f", cut to ({least:g}, {most:g})" * (lower < least or upper > most)
        text[label] = f"{law}{note}{cut}"

    for k, (label, transform) in enumerate(
        zip(covariates.labels, structure.transforms, strict=True)
    ):
        unit, family = units[structure.owner[k]], structure.family
        if not covariates.is_intercept[k]:
            default = _heavy(2.5 * unit / covariates.by_subject[:, k].std(), 0.0)
            add(label, lookup.find(label, "beta") or default, transform)
        elif isinstance(family, Gaussian) and label in family.errors:
            add(label, lookup.find(label) or _heavy(family.error_scales()[label]), transform)
        elif law := lookup.find(label):
            arguments[k, : len(structure.owner)] = covariates.uncentring[k]
            add(label, law, transform)
        else:
            start, note = structure.start[k], ""
            law = _heavy(5 * unit, start)
            if transform != "identity":
                law, note = (
                    default_prior("Normal", _SPREADS[transform], start),
                    f" on its {transform}",
                )
            if covariates.parameter.count(label) > 1:
                note += ", at the covariates' means"
                centred.append(label)
            add(label, law, "identity", note)
    for j, label in zip(
        structure.bases[structure.distinct], structure.parameters["sd"], strict=True
    ):
        wide = structure.declared[structure.names[j]].transform == "identity"
        add(label, lookup.find(label, "sd") or _heavy(2.5 * units[j] if wide else 1.0), "log")
    labels = structure.parameters.get("cor", [])
    lkj = lookup.find(*(labels if len(labels) == 1 else []), "cor", correlation=True)
    eta = 2.0 if lkj is None else lkj.arguments[0]
    for _, k in partial_correlations(structure):
        shape = eta + (structure.blocks[k + 1 :].count(structure.blocks[k]) - 1) / 2
        laws.append(Prior("Beta", (shape, shape)))
        transforms.append("logit")
    text |= dict.fromkeys(labels, f"LKJ({eta:g})")
    lookup.check_all_used(structure.family.name)
    in_order = {label: text[label] for label in structure.labels}
    return Priors(laws, arguments, transforms, eta, in_order, centred)
