"""A model's equations, as lines of plain text."""

from collections.abc import Iterator, Mapping
from typing import Any

from bayesmix.data.design.building import Design
from bayesmix.data.formula.parser import parse, statements
from bayesmix.data.formula.syntax import source
from bayesmix.posterior.protocol import Model

_MOST_COLUMNS = 10
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def _numbered(symbol: str, number: int) -> str:
    return symbol + str(number).translate(_SUBSCRIPTS)


def _fixed(design: Design, symbol: str = "β", intercept: bool = True) -> list[str]:
    labels, first = design.fixed_labels, int(not design.has_intercept)
    terms = [
        _numbered(symbol, k) + ("" if k == 0 else f"·{label}")
        for k, label in enumerate(labels, first)
    ][int(not intercept and design.has_intercept) :]
    return terms if len(terms) <= _MOST_COLUMNS else [*terms[:3], "…", terms[-1]]


def _predictor(
    left: str, design: Design, symbol: str, intercept: bool, known: Any
) -> Iterator[str]:
    terms, laws, count = _fixed(design, symbol, intercept), [], 0
    for term in design.groups:
        names = [
            _numbered("b" if symbol == "β" else "c", count + k) for k in range(len(term.terms))
        ]
        count += len(names)
        pairs = zip(names, term.terms, strict=True)
        terms += [f"{x}[{term.group}]" + f"·{own}" * (own != "Intercept") for x, own in pairs]
        spread = "Σ" if term.correlated else "sd²"
        between = (
            "correlated between levels by a known matrix"
            if term.group in known
            else "independent between levels"
        )
        laws.append(f"{', '.join(names)} ~ Normal(0, {spread}), {between} of {term.group}")
    terms += [*map(source, design.parsed.calls), *map(source, design.parsed.offsets)]
    yield f"{left} = {' + '.join(terms) or 0}"
    yield from laws


def _of_glmm(model: Model, stated: Mapping[str, Any]) -> Iterator[str]:
    name, family, link = model.observed().name, stated["family"], stated["link"]
    own = [x for x in model.parameters if x in ("sigma", "shape", "phi", "nu", "zi", "hu", "power")]
    own += ["trials"] * (model.observed().trials is not None)
    modelled = [text.partition("~")[0].strip() for text in statements(stated["formula"])[1:]]
    left = "μ" if link == "identity" else f"{link}(μ)"
    if family == "cox":
        yield "hazard(t) = baseline(t)·exp(η)"
    elif family == "cumulative":
        yield f"{link} P({name} ≤ k) = threshold[k] − η"
    elif family == "categorical":
        yield f"log(P({name} = k) / P({name} = reference)) = η, with coefficients for each k"
    else:
        yield f"{name} ~ {family}({', '.join(['μ', *dict.fromkeys([*own, *modelled])])})"
    left = "η" if family in ("cox", "cumulative", "categorical") else left
    intercept = family not in ("cox", "cumulative")
    yield from _predictor(left, model.designs[0], "β", intercept, stated["covariance"])
    for parameter, text in zip(modelled, statements(stated["formula"])[1:], strict=True):
        scale = "logit" if parameter in ("zi", "hu") else "log"
        yield f"{scale}({parameter}) is linear in {source(parse(text)[1])}"
    if isinstance(stated["sigma"], str):
        yield f"log(sigma) is linear in {stated['sigma'].lstrip('~ ')}"
    for group, text in stated["scale"].items():
        yield f"log(sd) of {group} is linear in {text.lstrip('~ ')}"


def _of_primm(model: Model, stated: Mapping[str, Any]) -> Iterator[str]:
    yield f"{model.observed().name} ~ Poisson(λ), where λ ~ Gamma with mean μ and shape exp(tau)"
    yield from _predictor("log(μ)", model.designs[0], "β", True, ())


def _of_coxpotts(model: Model, stated: Mapping[str, Any]) -> Iterator[str]:
    yield "hazard(t) = baseline(t)·exp(η)"
    yield from _predictor("η", model.designs[0], "β", False, ())
    if stated.get("colours") != 1:
        yield "The baseline and β are those of a patient's cluster, under a Potts prior on clusters"


def _of_nlmm(model: Model, stated: Mapping[str, Any]) -> Iterator[str]:
    yield stated["formula"]
    yield from (line.strip() for line in (stated.get("system") or "").splitlines() if line.strip())
    for name, own in stated["parameters"].items():
        given = own["covariates"] or ()
        terms = [
            "μ",
            *(f"β·{x}" for x in ([f"({given})"] if given and isinstance(given, str) else given)),
        ]
        left = name if own["transform"] == "identity" else f"{own['transform']}({name})"
        terms += [f"b[{stated['group']}]"] * own["varies"]
        yield f"{left} = {' + '.join(terms)}"
    yield f"b ~ Normal(0, Ω), independent between levels of {stated['group']}"


def equations(model: Model) -> list[str]:
    writers = {"glmm": _of_glmm, "primm": _of_primm, "coxpotts": _of_coxpotts, "nlmm": _of_nlmm}
    return list(writers[model.kind](model, model.specification())) if model.kind in writers else []
