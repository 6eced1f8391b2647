"""Which of a model's fixed terms have no finite estimate."""

from bayesmix.data.identification import separated_columns
from bayesmix.glmm.model import GLMM


def separated_terms(model: GLMM) -> list[str]:
    """Their labels, the intercept's included. It is found from the data, and not from a fit."""
    design, family = model._parts.design, model._parts.family
    marked = separated_columns(family.sides(design.rows.fixed), len(design.fixed_labels))
    return [name for name, columns in design.fixed_terms.items() if marked[list(columns)].any()]
