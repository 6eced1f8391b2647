"""A section from outside the package: how many counts are larger than the model expects."""

from bayesmix.posterior.prediction import fitted_rows
from bayesmix.report.elements import text
from bayesmix.report.section import Section


class LargestRows(Section):
    anchor, title, position = "largest", "Largest counts", 55
    place = "folded"

    def applies(self, report):
        return "excess_zeros" in report.description.facts.get("Family", "")

    def content(self, report):
        below, _ = fitted_rows(report.model, report.draws).cdf(report.rows)
        high = (below.mean(axis=0) > 0.99).sum()
        yield text(f"Of {report.scope}, {high} lie in the top 1% of <their> predictions.")
