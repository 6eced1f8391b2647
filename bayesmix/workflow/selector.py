"""The whole selection as one callable, to be repeated inside each fold."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesmix.arguments import require_count
from bayesmix.data.formula.reading import Term, term_label
from bayesmix.data.formula.syntax import Name, column_names
from bayesmix.errors import InputError
from bayesmix.glmm.model import GLMM
from bayesmix.workflow.boundary import factor_tests
from bayesmix.workflow.screening import Rules, screen_columns
from bayesmix.workflow.variants import (
    Names,
    as_names,
    find_factors,
    find_terms,
    formula_of,
    made_random,
    variant,
    without_terms,
)
from bayesmix.workflow.wald import as_logistic, select_terms


@dataclass(frozen=True, kw_only=True)
class Selector:
    """From a logistic model of every candidate to the selected one, for `cross_validate(select=)`.

    Parameters
    ----------
    keep : list of str
        Terms to keep whatever the tests say.
    screen : bool
        Begin with `screen`, of the terms that are a plain column used in no other term.
    random : bool or list of str
        End by making random each kept factor, of all or of those named, that passes `factor_tests`.
    level : float
        Of every test.
    batch, min_v, max_association
        As in `select_terms` and `screen`.
    """

    keep: Names = ()
    screen: bool = True
    random: bool | Names = False
    level: float = 0.05
    batch: int = 6
    min_v: float = 0.1
    max_association: float = 0.5

    def __post_init__(self) -> None:
        self._rules()
        require_count("batch", self.batch, 1)
        object.__setattr__(self, "keep", tuple(as_names(self.keep, "keep")))
        if not isinstance(self.random, bool):
            object.__setattr__(self, "random", tuple(as_names(self.random, "random")))

    def __call__(self, model: Any) -> GLMM:
        """Select on this model's rows, and return the chosen model."""
        model, factors = as_logistic(model), []
        if self.random:
            factors = find_factors(model, None if self.random is True else self.random)
        screened = self._screened(model) if self.screen else model
        chosen = select_terms(screened, keep=self.keep, level=self.level, batch=self.batch).model
        formula = formula_of(chosen)
        if not (names := [term_label(term) for term in factors if term in formula.fixed]):
            return chosen
        tests = factor_tests(chosen, names, level=self.level, n_jobs=1, progress=False)
        passed = find_terms(formula, list(tests.index[tests["kept"]]), "random")
        return variant(chosen, made_random(formula, passed))

    def _rules(self) -> Rules:
        # A model's rows are complete, so missing values do not arise.
        return Rules(self.level, self.min_v, 1.0, self.max_association)

    def _screened(self, model: GLMM) -> GLMM:
        formula, observed = formula_of(model), model.observed()
        if observed.kind != "binary":
            raise InputError("Screening needs one trial a row. Use Selector(screen=False).")
        uses = Counter(name for term in formula.fixed for name in column_names(*term))
        plain: dict[str, Term] = {
            term[0].name: term
            for term in formula.fixed
            if len(term) == 1 and isinstance(term[0], Name) and uses[term[0].name] == 1
        }
        if not plain:
            return model
        forced = find_terms(formula, self.keep, "keep")
        keep = [name for name, term in plain.items() if term in forced]
        frame, outcome = model.fitted_data[list(plain)], observed.values.astype(np.intp)
        table, _ = screen_columns(frame, outcome, keep, self._rules())
        # Strongest first, as in `Screening.formula`, so that both routes select alike.
        ranked = [plain[name] for name in table.index[table["kept"]]]
        rest = without_terms(formula, list(plain.values()))
        return variant(model, replace(rest, fixed=((), *ranked, *filter(None, rest.fixed))))
