"""The GLMM class."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arrays import Seed
from bayesmix.data.design import identification
from bayesmix.data.design.contrast_matrices import storable
from bayesmix.data.design.neighbours import read_maps
from bayesmix.data.design.responses import choose_event_code
from bayesmix.data.formula.expressions import CONSTANTS
from bayesmix.data.formula.reading import read_formula
from bayesmix.data.formula.resolving import resolve
from bayesmix.data.formula.syntax import column_names
from bayesmix.data.table.factors import plain_value
from bayesmix.data.table.frames import column_labels
from bayesmix.errors import InputError, collecting_warnings
from bayesmix.families.base import Coding
from bayesmix.families.choosing import make_family, read_name
from bayesmix.families.cox import Cox
from bayesmix.glmm import extensions
from bayesmix.glmm.fit import GLMMFit, SurvivalFit
from bayesmix.glmm.formulas import Formulas, require_distinct
from bayesmix.glmm.predictors import make_predictors
from bayesmix.glmm.weak_parts import prior_decides
from bayesmix.mixed.model import MixedModel
from bayesmix.mixed.sections import term_sections
from bayesmix.mixed.structure import Parts
from bayesmix.posterior.protocol import Description, Panel, read_conventions

if TYPE_CHECKING:
    from bayesmix.checks.directed.trials import Search
    from bayesmix.glmm.classical.comparison import EstimatorComparison
    from bayesmix.glmm.classical.estimate import GLMMEstimate


class GLMM(MixedModel[GLMMFit]):
    """A generalised linear mixed model.

    Parameters
    ----------
    formula : str or list of str
        In lme4's notation, such as "y ~ x + (x | subject)". Formulas for other parameters
        follow it, as in "y ~ x; zi ~ x".
    data : pandas or Polars data frame
        One row for each observation.
    family : str
        gaussian, student_t, bernoulli, binomial, beta_binomial, poisson, negative_binomial,
        nbinom1, generalised_poisson, gamma, exponential, lognormal, weibull, loglogistic,
        tweedie, beta, ordered_beta, cumulative, categorical or cox. Most can follow
        zero_inflated_, hurdle_ or truncated_.
    link : str, optional
        By default, the family's usual one.
    priors : dict, optional
        From a label, or a class (beta, sd, cor, sigma), to text such as "Normal(0, 1)".
    missing : {"raise", "drop"}
        What to do with rows that lack a value that the model uses.
    event : label, optional
        The value of a binary response that counts as the event. By default, the later one.
        For Surv(), the status of an event: 1 or 2.
    categories : list, optional
        The values of an ordinal response, from lowest to highest; or of a categorical one, with
        the reference first.
    covariance : dict, optional
        From a grouping factor to a known matrix between its levels: a DataFrame labelled by
        level, or a pair (matrix, labels).
    precision : dict, optional
        The same for that matrix's inverse, such as `pedigree_precision(...)`.
    scale : dict, optional
        From a grouping factor to a log-linear model of its SDs: "~ C(environment)" frees
        them by stratum, and "~ (1 | environment)" pools the strata.
    sigma : str or float, optional
        Such a model for the residual SD, or its known value.
    weights : str, optional
        A column that divides each row's residual variance. A row of weight 0 is only predicted.
        For a binomial share, the trials.
    Z : dict, optional
        From a name to a matrix, or a list of columns, that multiplies further normal effects.
    contrasts : dict, optional
        From a factor to "sum", "helmert", "poly", "diff", "treatment" or a matrix.
    neighbours : dict, optional
        From the column in `icar()` or `bym2()` to the areas that touch: a table of pairs, a
        labelled matrix, a dict of lists, a .gal or .csv file, or a GeoDataFrame.
    conventions : int
        The edition of the default priors. A saved fit records its own, and so keeps them.
    """

    kind: ClassVar[str] = "glmm"
    fit_class: type[GLMMFit] = GLMMFit

    def __init__(
        self,
        formula: str | Sequence[str],
        data: Any,
        family: str = "gaussian",
        link: str | None = None,
        *,
        priors: Mapping[str, str] | None = None,
        missing: str = "raise",
        event: Any = None,
        categories: Sequence[Any] | None = None,
        covariance: Mapping[str, Any] | None = None,
        precision: Mapping[str, Any] | None = None,
        scale: Mapping[str, str] | None = None,
        sigma: str | float | None = None,
        weights: str | None = None,
        Z: Mapping[str, Any] | None = None,  # noqa: N803 (the matrix's usual name)
        conventions: int = 2,
        contrasts: Mapping[str, Any] | None = None,
        neighbours: Mapping[str, Any] | None = None,
    ) -> None:
        conventions, self._maps = read_conventions(conventions), read_maps(neighbours)
        scales = {
            group: extensions.one_sided("scale", text)
            for group, text in extensions.by_group("scale", scale, '"~ C(environment)"').items()
        }
        if not isinstance(weights, str | None):
            raise InputError("weights must be the name of a column.")
        formula, contrasts = resolve(formula, data, [weights]), storable(contrasts)
        formulas = Formulas.read(formula, contrasts, read_name(family, link)[0] is Cox)
        of_sigma = {"sigma": extensions.one_sided("sigma", sigma)} if isinstance(sigma, str) else {}
        if sigma is not None and "sigma" in formulas.others:
            raise InputError("sigma has a formula after the ;, and is also given as sigma=.")
        texts = [*scales.values(), *of_sigma.values()]
        extra = [
            name for text in (*texts, *formulas.texts()) for name in read_formula(text).columns()
        ]
        extra += [*column_names(*formulas.strata), *([weights] if weights else [])]
        data, loadings = extensions.attach_loadings(
            data,
            [*read_formula(formulas.main).columns(), *extra],
            extensions.by_group("Z", Z, "matrix"),
        )
        extra = [name for name in extra if name not in CONSTANTS or name in column_labels(data)]
        extra += [column for columns in loadings.values() for column in columns]
        build = partial(formulas.design, formulas.main, extra_columns=extra)
        design = build(data, missing=missing)
        for text in [*texts, *formulas.texts()] * (missing == "drop"):
            with collecting_warnings():
                unusable = formulas.design(text, design.kept, missing="drop").dropped
            design = extensions.without_rows(design, unusable, build)
        self._rows_text, usable = design.describe_rows(), design.kept
        design = extensions.without_weightless(design, weights, build) if weights else design
        if n_weightless := len(usable) - len(design.kept):
            self.rows_to_predict = usable
            self._rows_text += f", of which {n_weightless:,} have weight 0 and count for nothing"
        for name, own in loadings.items():
            design = design.with_loadings(name, own)
        relationships = extensions.read_relationships(covariance, precision)
        design, precisions = extensions.relate(design, relationships)
        extensions.require_groups("scale", scales, design)
        if design.response is None:
            raise InputError(f'The formula needs a response, as in "y {formula.strip()}".')
        if isinstance(categories, str) or not np.iterable([] if categories is None else categories):
            raise InputError("categories must be a list of labels, from lowest to highest.")
        response = design.response
        if response.function == "Surv" and response.stated.censoring in ("right", "left"):
            event = choose_event_code(response, event)
        coding = Coding(
            plain_value(event),
            None if categories is None else list(map(plain_value, categories)),
            design.kept[weights] if weights else None,
            None if of_sigma else plain_value(sigma),
            [*of_sigma, *formulas.others],
            design.rows.offset,
            formulas.read_strata(design.kept),
            bool(formulas.by_threshold),
        )
        chosen = make_family(family, link, response, coding)
        if chosen.level and coding.strata:
            codes = coding.strata.codes(None)
            require_distinct(
                design, np.eye(codes.max() + 1)[codes, 1:], "the strata's own baselines"
            )
        if chosen.kind == "survival":
            self.fit_class = SurvivalFit
        if not (design.fixed_labels or design.groups or design.calls):
            raise InputError("The formula has no intercept, predictor or group term to fit.")
        if chosen.thresholds and not design.has_intercept:
            raise InputError("An ordinal model's thresholds are its intercept: remove the 0 or -1.")
        stated = {} if priors is None else priors
        of_others = formulas, of_sigma.get("sigma"), scales
        predictors = make_predictors(
            design, chosen, precisions, *of_others, conventions > 1, self._maps
        )
        self._parts = Parts.assemble(chosen, *predictors, stated)
        formulas.require_used_contrasts(self.designs)
        self._require_used_maps()
        aliased, separated = self._parts.undecided_columns()
        identification.require_proper(
            design, self._parts.mean.coefficients.column_priors, aliased | separated
        )
        self._cautions = identification.cautions(design, aliased, separated) + self._parts.cautions
        if chosen.kind == "binary" or ("sigma" in self.parameters and not weights):
            self._cautions += [
                f"Each level of {group} has one row, so its effects cannot be told from "
                "the response's own noise and the prior decides their SD."
                for group, count in {t.group: len(t.levels) for t in design.groups}.items()
                if count == len(chosen.values) and group not in (*precisions, *loadings)
            ]
        self._specification = {
            "formula": formula,
            "family": chosen.name,
            "link": chosen.link.name,
            "priors": {str(key): text for key, text in stated.items()},
            "missing": missing,
            "conventions": conventions,
            "event": coding.event,
            "categories": coding.categories,
            "scale": scales,
            "sigma": plain_value(sigma),
            "weights": weights,
            "Z": loadings,
        } | ({"contrasts": contrasts} if contrasts else {})
        self._relationships = relationships

    def estimate(
        self,
        method: str | None = None,
        reml: bool = False,
        *,
        nodes: int | None = None,
        replicates: int = 50,
        seed: Seed = None,
        accelerate: bool = True,
        tolerance: float = 1e-7,
        dispersion: bool = False,
    ) -> "GLMMEstimate":
        """Fit by a classical method, which ignores the priors.

        Parameters
        ----------
        method : str, optional
            By default exact ML or REML for a Gaussian response, and otherwise "laplace". Also
            "agh", "laplace6", "pql", "mql", "trottier", "gar", "pql2", "cpql", "bootstrap",
            "scoring", "henderson", "em" and "scaled_em".
        reml : bool
            For Gaussian models and the linearised methods.
        nodes : int, optional
            For "agh". By default, enough for three decimals of the log-likelihood.
        replicates, seed
            For "bootstrap".
        accelerate, tolerance
            For the methods that iterate to a fixed point.
        dispersion : bool
            For a binomial or Poisson response under "pql" (the default then), "mql", "trottier"
            or "gar": multiply the variance by a free factor, labelled `dispersion`.
        """
        from bayesmix.glmm.classical.methods import Request, estimate

        options = bool(reml), nodes, replicates, seed, bool(accelerate), tolerance
        return estimate(self, method, Request(self._parts, *options, bool(dispersion)))

    def compare_estimators(
        self,
        methods: Sequence[str] | None = None,
        fit: GLMMFit | None = None,
        *,
        reml: bool = False,
        seed: Seed = None,
    ) -> "EstimatorComparison":
        """Tabulate and plot classical estimates beside the posterior, which is fitted if not given.

        By default, every method that applies but the slow bootstrap is run.
        """
        from bayesmix.glmm.classical.comparison import compare_estimators

        return compare_estimators(self, methods, fit, reml, seed)

    def specification(self) -> dict[str, Any]:
        """The arguments that rebuild this model from its data."""
        related = {group: matrix.to_json() for group, matrix in self._relationships.items()}
        return super().specification() | {"covariance": related}

    def describe(self) -> Description:
        """The model and its priors, in words."""
        design, family = self._parts.design, self._parts.family
        facts = {
            "Family": f"{family.name}, {family.link.name} link",
            **family.facts(),
            "Rows": self._rows_text,
            **design.time_units(),
            **{f"Levels of {term.group}": f"{len(term.levels):,}" for term in design.groups},
            **self._facts_of_terms(),
            **{f"Covariance of {group}": "known up to its SD" for group in self._relationships},
            **{
                f"Model of {each.title}": each.design.formula
                for each in self._parts.predictors[1:]
                if (each.coefficients.labels or each.pieces)
                and each.coefficients.variable != "beta"
            },
        }
        priors = self._parts.table.describe()
        title = "Generalised linear mixed model"
        return Description(title, self._specification["formula"], facts, priors, self._cautions)

    def doubts(self, draws: xr.Dataset) -> Sequence[str]:
        """Where the prior decides a parameter that has a formula, or one beside extra zeros."""
        return [*prior_decides(self._parts, draws), *super().doubts(draws)]

    def directed_checks(
        self, draws: xr.Dataset, further: pd.DataFrame, rng: np.random.Generator
    ) -> "Search":
        """Those of the linear predictor, and of the family."""
        from bayesmix.glmm.checking.search import directed_checks

        return directed_checks(self, draws, further, rng)

    def report_sections(self, draws: xr.Dataset) -> Sequence[Panel]:
        """Checks of survival curves, and the SDs by stratum where they are modelled."""
        from bayesmix.glmm.sections import scale_sections, survival_sections

        own = [*survival_sections(self, draws), *scale_sections(self._parts, draws)]
        return [*term_sections(self, draws), *own]
