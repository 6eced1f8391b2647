"""A GLMM's formulas, taken apart, and evaluated in the same rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats
from bayesmix.data.design.building import Design, build_design
from bayesmix.data.design.identification import examine_columns
from bayesmix.data.design.strata import Strata
from bayesmix.data.formula.reading import read_formula, split_formulas
from bayesmix.data.formula.resolving import take_calls
from bayesmix.data.formula.syntax import Call, source
from bayesmix.data.table.frames import listing, suggestion
from bayesmix.errors import InputError, collecting_warnings
from bayesmix.terms.base import TERMS


@dataclass(frozen=True)
class Formulas:
    main: str
    """Without strata() and cs(), and with any rate() as an offset."""
    others: Mapping[str, str]
    """By parameter."""
    strata: Sequence[Call]
    by_threshold: Sequence[Call]
    exposure: str
    """That offset, or nothing."""
    contrasts: Mapping[str, Any]

    @classmethod
    def read(cls, text: str, contrasts: Mapping[str, Any], intercept: bool) -> "Formulas":
        """With `intercept`, the main formula has one whatever it says."""
        main, others = split_formulas(text)
        main, strata = take_calls(main, "strata")
        main, by_threshold = take_calls(main, "cs")
        if any(len(call.arguments) != 1 or call.keywords for call in by_threshold):
            raise InputError("cs() takes one argument, as in cs(x) or cs(x + f).")
        with collecting_warnings():
            parsed = read_formula(main)
        rate = parsed.left.additions.get("rate")
        exposure = f" + offset(log({source(rate)}))" if rate else ""
        main += exposure + " + 1" * (intercept and () not in parsed.fixed)
        return cls(main, others, strata, by_threshold, exposure, contrasts)

    def texts(self) -> list[str]:
        """The other parameters' formulas, and then that of any cs()."""
        terms = "".join(f"{source(call.arguments[0])} + " for call in self.by_threshold)
        return [*self.others.values(), *[f"~ {terms}1"] * bool(terms)]

    def design(self, text: str, data: Any, **options: Any) -> Design:
        return build_design(
            text, data, terms=TERMS, contrasts=self.contrasts, extended=True, **options
        )

    def read_strata(self, rows: pd.DataFrame) -> Strata | None:
        text = "~ " + " + ".join(map(source, self.strata))
        return Strata(build_design(text, rows, terms=["strata"])) if self.strata else None

    @property
    def strata_term(self) -> str:
        """The strata as one factor."""
        names = [source(node) for call in self.strata for node in call.arguments]
        return f"{'interaction' if names[1:] else 'factor'}({', '.join(names)})" if names else ""

    def threshold_design(self, main: Design) -> Design:
        design = self.design(self.texts()[-1], main.kept)
        if design.groups or design.calls or design.rows.offset.any():
            raise InputError("cs() takes columns and their interactions, and no other term.")
        require_distinct(
            design,
            main.rows.fixed[:, 1:],
            "the formula's other terms, so leave it out of those or of cs()",
        )
        return design

    def require_used_contrasts(self, designs: Sequence[Design]) -> None:
        known = [name for design in designs for name in design.factor_names]
        for name in self.contrasts.keys() - set(known):
            raise InputError(
                f"contrasts names {name!r}, which is not a predictor.{suggestion(name, known)}"
            )


def require_distinct(design: Design, others: Floats, what: str) -> None:
    """Refuse a design's columns that only `others` make collinear."""
    fixed = design.rows.fixed
    aliased = examine_columns(np.hstack([fixed, others])).aliased[: fixed.shape[1]]
    if (found := (aliased & ~examine_columns(fixed).aliased)[1:]).any():
        labels = np.array(design.fixed_labels[1:])[found].tolist()
        raise InputError(f"The effect of {listing(labels)} cannot be told from {what}.")
