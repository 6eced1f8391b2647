"""The maximum-likelihood fit of a nonlinear mixed model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.data.table.frames import listing
from bayesmix.errors import InputError, warn
from bayesmix.mixed.estimate import GroupedEstimate
from bayesmix.nlmm.individuals import conditional_modes, continuous_family, linearised_information
from bayesmix.nlmm.louis import Local
from bayesmix.nlmm.maximum import LEAST_EFFECTIVE_DRAWS, Maximum
from bayesmix.nlmm.newton import invert, root_change, vanishing, vanishing_errors
from bayesmix.nlmm.parameters import TRANSFORMS
from bayesmix.nlmm.structure import Population, Structure
from bayesmix.posterior.protocol import Description, Effects, Model
from bayesmix.results.estimate import Estimate, Quantity, Scale

INFORMATIONS = ("linearised", "score", "louis")
_SUBJECTS_PER_PARAMETER = 10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NLMMEstimate(GroupedEstimate):
    """The result of `NLMM.estimate`."""

    information: str
    """The matrix behind the summary's standard errors."""
    log_likelihood_se: float
    """The Monte Carlo error of `log_likelihood`."""
    _structure: Structure
    _maximum: Maximum

    @cached_property
    def _modes(self) -> Floats:
        return conditional_modes(self._structure, self._maximum.top.local)

    @cached_property
    def _point(self) -> xr.Dataset:
        population = self._maximum.top.local.population
        one = Population(population.coefficients[None, None], population.root[None, None])
        return self._structure.dataset(one, self._modes[None, None])

    def predict(
        self,
        new: pd.DataFrame | None = None,
        *,
        effects: Effects = "include",
        condition: bool | None = None,
    ) -> pd.DataFrame:
        """Give the expected response at the estimates, in a column `mean`.

        Known subjects take their conditional modes. So do new ones who have samples of their own,
        under `condition` as in `NLMMFit.predict`; other new ones take zero.
        """
        model = cast(Any, self.model)._conditioned(condition, self._point)
        return self._predict(model, new, effects)

    def standard_errors(self) -> pd.DataFrame:
        """Set the estimates beside their `linearised`, `score` and `louis` standard errors.

        A column is NaN where its matrix does not exist or is not positive definite.
        """
        table = self.summary()[["estimate"]].copy()
        for name in INFORMATIONS:
            try:
                table[name], cautions = _errors(self._structure, self._maximum.top.local, name)
            except InputError:
                table[name], cautions = np.nan, []
            for caution in cautions:
                warn(caution)
        return table

    def variances(self) -> pd.DataFrame:
        """Tabulate the subjects' variances and covariances, on the transformed scales.

        `rse`, the relative standard error, is `se` as a percentage of the estimate's size.
        """
        structure, local = self._structure, self._maximum.top.local
        root, sds = local.population.root, structure.parameters["sd"]
        change = root_change(structure, root, np.eye(structure.n_entries)) @ root.T
        every = structure.distinct
        rows, columns = (np.concatenate([every, own]).astype(int) for own in structure.pairs)
        slopes = (change + change.swapaxes(1, 2))[:, rows, columns]
        covariance = invert(_information(structure, local, self.information))
        errors = np.full(len(rows), np.nan)
        if covariance is not None:
            own = covariance[-len(slopes) :, -len(slopes) :]
            errors = np.sqrt(np.einsum("ka,kl,la->a", slopes, own, slopes))
        labels = [*sds, *structure.parameters.get("cor", ())]
        errors[self.summary().loc[labels, "se"].isna()] = np.nan
        names = [x.replace("sd(", "var(", 1) for x in sds]
        names += [x.replace("cor(", "cov(", 1) for x in labels[len(names) :]]
        values = {"estimate": (root @ root.T)[rows, columns], "se": errors}
        return _with_relative_errors(pd.DataFrame(values, pd.Index(names, name="parameter")))

    def relative_errors(self) -> pd.DataFrame:
        """Tabulate each `estimate`, its `se`, and `rse`: that error as a percentage."""
        return _with_relative_errors(self.summary()[["estimate", "se"]])

    def _nests(self, other: Estimate) -> bool:
        if not isinstance(other, NLMMEstimate):
            return False
        large, small = (each.model.specification() for each in (self, other))
        free = {"parameters", "covariance", "priors", "time", "conventions", "occasions"}
        shared = (large.keys() | small.keys()) - free
        transforms = [
            {k: v["transform"] for k, v in x["parameters"].items()} for x in (large, small)
        ]
        return (
            all(large.get(name) == small.get(name) for name in shared)
            and transforms[0] == transforms[1]
            and set(other._structure.labels) <= set(self._structure.labels)
        )

    def individuals(self) -> pd.DataFrame:
        """Tabulate each subject's most probable parameters, on their natural scales."""
        structure, group = self._structure, self._structure.term
        values = structure.means(self._maximum.top.local.population.coefficients)
        values[:, : structure.n_varying] += self._modes
        table = pd.DataFrame(
            structure.natural(list(values.T)), pd.Index(list(group.levels), name=group.group)
        )
        return table[[name for name in structure.declared if name not in structure.family.errors]]

    @property
    def shrinkage(self) -> "pd.Series[float]":
        """For each varying parameter, 1 minus the SD of the subjects' modes over the model's SD."""
        spread, n = np.sqrt(np.square(self._modes).mean(axis=0)), self._structure.n_between
        shrinkage = 1 - spread / self._maximum.top.local.population.sd
        return pd.Series(shrinkage[:n], self._structure.names[:n], name="shrinkage")

    @property
    def traces(self) -> pd.DataFrame:
        """The estimates after each iteration of SAEM, and then after each Newton step."""
        reported, maximum = self._structure.reported, self._maximum
        values = np.vstack([reported(maximum.run.trace), *map(reported, maximum.top.path)])
        table = pd.DataFrame(values, pd.RangeIndex(1, len(values) + 1, name="iteration"))
        table.attrs["newton_steps"] = len(maximum.top.path)
        return table.set_axis(self._structure.labels, axis=1)

    @property
    def maxima(self) -> pd.DataFrame:
        """This maximum, and then any others that were found from scattered starts."""
        found = [self._maximum.top.local, *self._maximum.others]
        values = [
            [each.log_likelihood, *self._structure.reported(each.population)] for each in found
        ]
        return pd.DataFrame(values, columns=["log_likelihood", *self._structure.labels])

    def _description(self) -> Description:
        description = super()._description()
        facts = dict(description.facts)
        facts["Log-likelihood"] += f", with Monte Carlo error {self.log_likelihood_se:.3f}"
        if others := self._maximum.others:
            heights = ", ".join(f"{other.log_likelihood:,.1f}" for other in others)
            facts["Other maxima"] = f"log-likelihood {heights}; see .maxima"
        return replace(description, facts=facts | {"Information": self.information})

    def plot_traces(self) -> Any:
        """Draw `traces`, and return the Matplotlib figure."""
        from bayesmix.figures.canvas import report_style
        from bayesmix.nlmm.figures import convergence

        with report_style():
            return convergence(self.traces)

    def _failure(self) -> str:
        return (
            "The SAEM estimate did not converge, so do not rely on it. Check the starting values, "
            "and whether the data can tell all the parameters apart; or use fit()."
        )


def _with_relative_errors(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(rse=100 * table["se"] / table["estimate"].abs())


def check_information(structure: Structure, name: object) -> str:
    name = {"linearized": "linearised"}.get(str(name).lower(), str(name).lower())
    if name not in INFORMATIONS:
        raise InputError(f"information must be one of {listing(INFORMATIONS)}, not {name!r}.")
    if name == "linearised":
        continuous_family(structure)
    return name


def make_estimate(
    model: Model, structure: Structure, maximum: Maximum, information: str
) -> NLMMEstimate:
    local = maximum.top.local
    errors, cautions = _errors(structure, local, information)
    boundary = _on_boundary(structure, local)
    if boundary.any():
        labels = ", ".join(np.array(structure.labels)[boundary])
        cautions.append(
            f"The maximum is on a boundary, with an SD of 0 or a perfect correlation, so there is "
            f"no standard error for {labels}. Simplify the model, or use fit()."
        )
    if (least := local.effective_draws.min()) < LEAST_EFFECTIVE_DRAWS:
        subject = structure.term.level_labels[int(local.effective_draws.argmin())]
        cautions.append(
            f"Importance sampling has only {least:.0f} effective draws for subject {subject}, so "
            "the log-likelihood and standard errors are imprecise. Compare another seed."
        )
    n_correlations = len(structure.pairs[0])
    scales = structure.in_label_order(
        np.array(structure.transforms),
        np.array(["log"] * structure.n_varying),
        np.full(n_correlations, "correlation"),
    )
    columns = structure.labels, structure.reported(local.population), errors, scales
    return NLMMEstimate(
        model=model,
        method="saem",
        quantities=[
            Quantity(label, float(value), float(error), cast(Scale, str(scale)))
            for label, value, error, scale in zip(*columns, strict=True)
        ],
        log_likelihood=local.log_likelihood,
        converged=maximum.top.converged,
        iterations=len(maximum.run.trace.root) + len(maximum.top.path),
        cautions=[*maximum.cautions, *cautions],
        information=information,
        log_likelihood_se=local.error,
        _structure=structure,
        _maximum=maximum,
    )


def _on_boundary(structure: Structure, local: Local) -> np.ndarray:
    """Mark the labels of SDs of zero, and of correlations in a singular matrix."""
    population, (rows, columns) = local.population, structure.pairs
    if invert(local.information) is None:
        return np.zeros(len(structure.labels), bool)
    singular = vanishing(structure, local)
    zero = singular & (np.diag(population.root) > 0.5 * population.sd)
    correlations = singular[rows] | zero[columns]
    return structure.in_label_order(vanishing_errors(structure, local), zero, correlations) > 0


def _information(structure: Structure, local: Local, name: str) -> Floats:
    if name == "linearised":
        continuous_family(structure)
        modes = conditional_modes(structure, local)
        return linearised_information(structure, local.population, modes)
    return local.scores.T @ local.scores if name == "score" else local.information


def _errors(structure: Structure, local: Local, name: str) -> tuple[Floats, list[str]]:
    """Standard errors on the reported scales, and doubts about them."""
    matrix, cautions = _information(structure, local, name), []
    if name == "score":
        n_subjects, n_parameters = local.scores.shape
        if n_subjects < _SUBJECTS_PER_PARAMETER * n_parameters:
            cautions.append(
                f"The score-based information needs many more subjects than parameters, and here "
                f"there are {n_subjects} for {n_parameters}. Its standard errors can be several "
                'times too large; prefer information="louis".'
            )
    if (covariance := invert(matrix)) is None:
        caution = (
            f"The {name} information is not positive definite, so it gives no standard errors."
        )
        return np.full(len(matrix), np.nan), [*cautions, caution]
    jacobian = _jacobian(structure, local.population)
    errors = np.sqrt(np.einsum("ka,kl,la->a", jacobian, covariance, jacobian))
    return np.where(_on_boundary(structure, local), np.nan, errors), cautions


def _jacobian(structure: Structure, population: Population) -> Floats:
    """As (coordinate, label), for the delta method."""
    uncentring, root, sd = structure.covariates.uncentring, population.root, population.sd
    pairs = zip(structure.transforms, uncentring @ population.coefficients, strict=True)
    slopes = np.array([TRANSFORMS[name].slope(value) for name, value in pairs])
    rows, columns = structure.pairs
    n, n_entries = len(slopes), structure.n_entries
    change = root_change(structure, root, np.eye(n_entries)) @ root.T
    change = (change + change.swapaxes(1, 2)) / np.outer(sd, sd)
    log_sd = np.einsum("ajj->aj", change) / 2
    correlation = population.correlation[rows, columns]
    cor = change[:, rows, columns] - correlation * (log_sd[:, rows] + log_sd[:, columns])
    return structure.in_label_order(
        np.vstack([uncentring.T * slopes, np.zeros((n_entries, n))]),
        *(np.pad(part, [(n, 0), (0, 0)]) for part in (log_sd * sd, cor)),
    )
