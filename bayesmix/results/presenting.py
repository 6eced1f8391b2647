"""The methods of `Fit` that present it to a reader."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from bayesmix.arguments import check_probability
from bayesmix.arrays import Seed
from bayesmix.errors import warn
from bayesmix.files import replacing, writable_path
from bayesmix.posterior.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = {".md": "markdown", ".tex": "latex", ".csv": "csv"}


class Presenting(Posterior):
    def findings(self, prob: float = 0.95) -> list[str]:
        """Tell each column's effect, each interaction and each grouping factor in a sentence.

        Each compares averages over the fitted rows, with the other columns as they are, over
        the population of groups. The estimates are posterior medians, on the response's scale.
        """
        from bayesmix.checks.findings.sentences import find

        check_probability(prob)
        if self.diagnostics.problems():
            warn("Sampling has not converged, so these findings are provisional.")
        return [finding.text for finding in find(self.model, self.prediction_draws, prob)]

    def methods(self) -> str:
        """Write a paragraph on the model, its priors and its sampler; equations; and references."""
        from bayesmix.report.publishing import methods_text

        return methods_text(self)

    def table(
        self,
        format: str | None = None,  # noqa: A002 (the usual name)
        path: str | PathLike[str] | None = None,
        *,
        prob: float = 0.95,
    ) -> str:
        """Give the estimates as "markdown", "latex" or "csv" text, and write it to any `path`.

        The format defaults to that of the path's suffix, or else to Markdown.
        """
        from bayesmix.report.publishing import estimates_table

        implied = _FORMATS.get(Path(path).suffix.lower(), "markdown") if path else "markdown"
        style = implied if format is None else str(format).lower()
        text = estimates_table(self.summary(prob), _FORMATS.get(f".{style}", style))
        if path is not None:
            with replacing(writable_path(path)) as temporary:
                temporary.write_text(text, encoding="utf-8", errors="replace")
        return text

    def report(
        self, path: str | PathLike[str], seed: Seed = None, *, progress: bool = True
    ) -> Path:
        """Write one HTML page that works offline. `seed` defaults to the fit's own."""
        from bayesmix.report.page import write_report

        return write_report(self, path, self.seed if seed is None else seed, progress)

    def plot(self, name: str, seed: Seed = None) -> "Figure":
        """Draw one figure of the report, by its title. `plots()` lists them."""
        from bayesmix.report.page import one_figure

        return one_figure(self, name, self.seed if seed is None else seed)

    def plots(self, seed: Seed = None) -> "dict[str, Figure]":
        """Draw every figure of the report, by title."""
        from bayesmix.report.page import figures

        return dict(figures(self, self.seed if seed is None else seed))
