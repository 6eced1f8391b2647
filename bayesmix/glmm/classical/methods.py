"""Each method by name: when it applies, and how it is put together."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayesmix.arguments import generator, positive_number, require_count
from bayesmix.arrays import Floats, Seed
from bayesmix.data.table.frames import listing, suggestion
from bayesmix.errors import InputError, collecting_warnings
from bayesmix.glmm.classical import corrections, quadrature, updates, working
from bayesmix.glmm.classical.equations import Equations
from bayesmix.glmm.classical.estimate import GLMMEstimate
from bayesmix.glmm.classical.iterating import Iteration
from bayesmix.glmm.classical.laplace import Laplace
from bayesmix.glmm.classical.linear import Linear, profiled_fit
from bayesmix.glmm.classical.solution import Solution, to_estimate
from bayesmix.glmm.classical.structured import estimate_structured
from bayesmix.glmm.classical.variances import Variances
from bayesmix.mixed.coefficients import Anchored
from bayesmix.mixed.estimability import empty_cell_columns
from bayesmix.mixed.structure import Parts
from bayesmix.posterior.protocol import Model

_MOST_SCORED_ROWS = 3000
_LINEARISED = ("gaussian", "bernoulli", "binomial", "poisson", "gamma", "exponential")
_WITH_DISPERSION = ("pql", "mql", "trottier", "gar")
_ALIASES = {"schall": "pql", "centred_em": "em", "quadrature": "agh"}


@dataclass(frozen=True, eq=False)
class Request:
    """A model, and the options of `GLMM.estimate`."""

    parts: Parts
    reml: bool = False
    nodes: int | None = None
    replicates: int = 50
    seed: Seed = None
    accelerate: bool = True
    tolerance: float = 1e-7
    dispersion: bool = False

    @property
    def structured(self) -> bool:
        """Whether it has terms that are written as functions."""
        return any(each.design.calls for each in self.parts.predictors)

    @property
    def gaussian(self) -> bool:
        """Whether it is a linear mixed model, with at most a model of sigma= by strata."""
        others = (each.coefficients for each in self.parts.others.values())
        family = self.parts.family
        return (
            family.name == "gaussian"
            and family.textbook
            and all(isinstance(x, Anchored) and not self.structured for x in others)
        )

    @cached_property
    def variances(self) -> Variances:
        """For linear models. A gamma's dispersion then acts as a residual variance."""
        family = self.parts.family
        scale = family.scale * np.sqrt(family.trials.mean()) if self.gaussian else 1.0
        return Variances(self.parts, float(scale) if family.parameters or self.dispersion else None)

    @property
    def response(self) -> Floats:
        family = self.parts.family
        return (
            family.values / np.maximum(family.trials, 1)
            if family.kind == "binomial"
            else family.values
        )

    def exact(self) -> Solution:
        equations, family = Equations(self.parts), self.parts.family
        known = working.Expansion(family, equations, *[family.values] * 4).variance(family.values)
        return profiled_fit(Linear(equations, self.variances, family.values, known, self.reml))

    def iteration(
        self, linearise: working.Linearisation, update: updates.Update | None = None
    ) -> Iteration:
        by_stratum = any(block.strata for block in self.variances.blocks)
        return Iteration(
            self.parts.family,
            Equations(self.parts),
            self.variances,
            self.response,
            linearise,
            update or (updates.scaled_em if by_stratum else updates.henderson),
            self.reml,
            self.tolerance,
            self.accelerate,
        )

    def laplace(self) -> Laplace:
        return Laplace(self.parts)


Condition = tuple[Callable[[Request], bool], str]
"""A test, and what the method needs if it fails."""


def _one_scalar_effect(r: Request) -> bool:
    terms = r.parts.mean.terms
    return len(terms) == 1 and terms[0].independent and len(terms[0].terms) == 1


def _free_strata(r: Request) -> bool:
    variances = r.variances
    by_stratum = any(block.strata for block in variances.blocks)
    return not (
        variances.scaled
        or (r.parts.others and not variances.residual_strata)
        or (by_stratum and any(block.size > 1 for block in variances.blocks))
    )


_GAUSSIAN: Condition = (
    lambda r: r.gaussian,
    "a Gaussian response, uncensored, with one formula and the identity link",
)
_NOT_GAUSSIAN: Condition = (lambda r: not r.gaussian, "a response that is not Gaussian")
_ML: Condition = (lambda r: r.gaussian or not r.reml, "reml=False")
_NO_SIGMA_MODEL: Condition = (lambda r: r.gaussian or not r.parts.others, "one predictor")
_ONE_EFFECT: Condition = (_one_scalar_effect, "one scalar effect for each of independent groups")
_FREE: Condition = (_free_strata, "models of SDs that leave each stratum free, and scalar effects")
_ONE_SCALE: Condition = (lambda r: not r.parts.mean.scales, "no scale= model")
_SCALAR: Condition = (
    lambda r: all(b.size == 1 for b in r.variances.blocks),
    "uncorrelated effects",
)
_VARIANCE_FUNCTION: Condition = (
    lambda r: r.gaussian or (r.parts.family.name in _LINEARISED[1:] and r.parts.family.textbook),
    f"one of the families {', '.join(_LINEARISED)}, in its plain form",
)
_WORKING = (_VARIANCE_FUNCTION, _FREE)
_REFINED = (_NOT_GAUSSIAN, _ML, _NO_SIGMA_MODEL, _ONE_EFFECT)


def _links(*names: str) -> Condition:
    return lambda r: r.parts.family.link.name in names, f"one of the links {', '.join(names)}"


def _iterated(
    linearise: working.Linearisation, update: updates.Update | None, r: Request
) -> Solution:
    return r.iteration(linearise, update).fit()


def _sixth_order(r: Request) -> Solution:
    laplace = r.laplace()
    return quadrature.fit_refined(laplace, quadrature.sixth_order, laplace.fit())


_METHODS: dict[str, tuple[Callable[[Request], Solution], tuple[Condition, ...]]] = {
    "ml": (Request.exact, (_GAUSSIAN,)),
    "scoring": (
        partial(_iterated, working.schall, updates.scoring),
        (
            _GAUSSIAN,
            _SCALAR,
            (lambda r: len(r.parts.predictors) == 1, "no models of SDs"),
            (
                lambda r: r.variances.n_rows <= _MOST_SCORED_ROWS,
                f"at most {_MOST_SCORED_ROWS} rows",
            ),
        ),
    ),
    "henderson": (
        partial(_iterated, working.schall, updates.henderson),
        (_GAUSSIAN, _ONE_SCALE, _FREE),
    ),
    "em": (partial(_iterated, working.schall, updates.centred_em), (_GAUSSIAN, _ONE_SCALE, _FREE)),
    "scaled_em": (
        partial(_iterated, working.schall, updates.scaled_em),
        (_GAUSSIAN, _SCALAR, _FREE),
    ),
    "laplace": (lambda r: r.exact() if r.gaussian else r.laplace().fit(), (_ML,)),
    "agh": (lambda r: quadrature.fit_quadrature(r.laplace(), r.nodes), _REFINED),
    "laplace6": (_sixth_order, _REFINED),
    "pql": (partial(_iterated, working.schall, None), _WORKING),
    "mql": (partial(_iterated, working.marginal, None), _WORKING),
    "trottier": (
        partial(_iterated, working.trottier, None),
        (*_WORKING, _links("logit", "log", "identity", "inverse")),
    ),
    "gar": (
        partial(_iterated, working.gilmour_anderson_rae, None),
        (*_WORKING, _links("logit", "probit", "log", "identity", "inverse")),
    ),
    "pql2": (
        partial(_iterated, working.second_order, None),
        (*_WORKING, (lambda r: not r.parts.family.parameters, "a family without a dispersion")),
    ),
    "cpql": (
        lambda r: corrections.corrected_pql(r.iteration(working.schall)),
        (
            _VARIANCE_FUNCTION,
            _links("logit"),
            _ONE_EFFECT,
            _ONE_SCALE,
            (lambda r: r.parts.design.groups[0].terms == ("Intercept",), "a random intercept"),
        ),
    ),
    "bootstrap": (
        lambda r: corrections.iterated_bootstrap(
            r.iteration(working.schall), r.replicates, generator(r.seed)
        ),
        (
            _VARIANCE_FUNCTION,
            (
                lambda r: not r.parts.family.parameters and not r.gaussian,
                "a family without a dispersion",
            ),
            _links("logit", "probit", "cloglog", "log"),
            _SCALAR,
            _ONE_SCALE,
            (lambda r: all(term.independent for term in r.parts.mean.terms), "independent groups"),
        ),
    ),
}


def _unmet(name: str, request: Request) -> str | None:
    if request.structured and name not in ("ml", "laplace"):
        return "a formula of fixed and group terms alone"
    if request.dispersion and name not in _WITH_DISPERSION:
        return "dispersion=False"
    return next((need for holds, need in _METHODS[name][1] if not holds(request)), None)


def applicable(request: Request) -> list[str]:
    return [name for name in _METHODS if _unmet(name, request) is None]


def _separation(parts: Parts, kept: np.ndarray) -> list[str]:
    """The labels of the columns with separation."""
    fixed, labels = parts.design.rows.fixed[:, kept], np.array(parts.design.fixed_labels)[kept]
    if len(fixed) <= len(labels):
        raise InputError(f"{len(fixed)} rows are too few to estimate {len(labels)} coefficients.")
    separated = parts.family.separated(fixed)
    return list(map(str, labels[separated]))


def _structured(
    model: Any, title: str, request: Request, cautions: list[str], undecided: bool
) -> GLMMEstimate:
    if undecided:
        raise InputError(f"{cautions[0].split('. ')[0]}. With terms such as s(x), use fit().")
    plain, stated = model, model.specification()
    if stated["priors"] or stated["conventions"] == 1:
        with collecting_warnings():
            plain = type(model)(data=model.data, **stated | {"priors": {}, "conventions": 2})
    return estimate_structured(model, plain._parts, title, request.reml, request.gaussian, cautions)


def estimate(model: Model, method: str | None, request: Request) -> GLMMEstimate:
    parts = request.parts
    anchored = (each for each in parts.predictors[1:] if isinstance(each.coefficients, Anchored))
    if any(each.design.groups for each in anchored):
        raise InputError(
            'Strata pooled by (1 | ...) need fit(). To estimate them, free them: "~ C(...)".'
        )
    for each in (each for each in parts.others.values() if each.aliased.any()):
        labels = np.array(each.design.fixed_labels)[each.aliased].tolist()
        raise InputError(
            f"In {each.design.formula}, the columns for {listing(labels)} are collinear or "
            "empty. Remove one, or use fit()."
        )
    # Centred whatever the priors, since a far origin makes every correlation all but -1.
    request = replace(request, parts=(parts := parts.centred()))
    require_count("nodes", 1 if request.nodes is None else request.nodes, 1)
    require_count("replicates", request.replicates, 5)
    positive_number("tolerance", request.tolerance)
    if request.dispersion and parts.family.name not in ("bernoulli", "binomial", "poisson"):
        raise InputError(
            f"dispersion=True is for binomial and Poisson responses, not {parts.family.name}."
        )
    usual = "ml" if request.gaussian else "pql" if request.dispersion else "laplace"
    name = usual if method is None else str(method).lower()
    if name == "reml":
        name, request = "ml", replace(request, reml=True)
    name = _ALIASES.get(name, name)
    if name not in _METHODS or (need := _unmet(name, request)):
        problem = (
            f"{name!r} needs {need}." if name in _METHODS else f"There is no method {method!r}."
        )
        hint = "" if name in _METHODS else suggestion(name, _METHODS)
        choices = ", ".join(applicable(request)) or "none; use fit()"
        raise InputError(f"{problem}{hint} The methods that apply to this model are: {choices}.")
    redundant, cautions = empty_cell_columns(parts.design)
    separated = _separation(parts, ~redundant)
    caution = (
        f"There is separation in {listing(separated)}: some outcomes are predicted perfectly, "
        "so no finite estimate exists. Merge levels, or use fit()."
    )
    cautions = [*[caution] * bool(separated), *cautions, *parts.cautions]
    title = ("reml" if name == "ml" else f"{name}, REML") if request.reml else name
    if request.structured:
        result = _structured(model, title, request, cautions, bool(redundant.any() or separated))
    else:
        solution = _METHODS[name][0](request)
        converged, cautions = solution.converged and not separated, [*cautions, *solution.cautions]
        solution = replace(solution, converged=converged, cautions=cautions)
        result = to_estimate(model, title, solution, request.reml)
    result.announce()
    return result
