"""`Estimate`: a classical fit, with Wald intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from bayesmix.arguments import check_probability
from bayesmix.errors import ConvergenceWarning, warn
from bayesmix.posterior.display import NO_MATHS, describe_html, describe_text
from bayesmix.posterior.protocol import Description, Model
from bayesmix.transforms import LINKS

Scale = Literal["identity", "log", "logit", "probit", "correlation", "power"]


@dataclass(frozen=True)
class Quantity:
    """An estimate and its standard error, both on the natural scale. NaN if there is no error."""

    label: str
    value: float
    se: float
    scale: Scale = "identity"
    """Where the interval is symmetric."""

    def interval(self, prob: float) -> tuple[float, float]:
        link = LINKS[self.scale]
        with np.errstate(all="ignore"):
            centre = link.forward(self.value)
            reach = np.divide(special.ndtri((1 + prob) / 2) * self.se, link.slope(centre))
            return float(link.inverse(centre - reach)), float(link.inverse(centre + reach))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate:
    """A classical fit. Made by `model.estimate()`; each model adds `predict` and more."""

    model: Model
    method: str
    quantities: Sequence[Quantity]
    log_likelihood: float | None
    """With all constants. None for a method that has no likelihood."""
    converged: bool
    iterations: int
    cautions: Sequence[str] = ()
    """Doubts about the result, such as a boundary fit. They were given as warnings."""
    restricted: bool = False
    """Whether the likelihood is the restricted one of REML."""

    @property
    def n_parameters(self) -> int:
        """How many were estimated. The group effects do not count."""
        return sum(not np.isnan(each.value) for each in self.quantities)

    @property
    def aic(self) -> float | None:
        """Akaike's criterion: lower is better. None unless a likelihood was maximised."""
        return self._penalised(2.0)

    @property
    def bic(self) -> float | None:
        """Schwarz's criterion, which counts the rows as the sample's size, as lme4 and nlme do."""
        return self._penalised(float(np.log(len(self.model.observed().values))))

    def _penalised(self, price: float) -> float | None:
        if self.log_likelihood is None:
            return None
        return -2 * self.log_likelihood + price * self.n_parameters

    def _nests(self, other: "Estimate") -> bool:
        """Whether the other's model is certainly a special case of this one."""
        return False

    def tests(self) -> pd.DataFrame:
        """Tabulate each coefficient's Wald `z`, and the two-sided `p` for a value of zero.

        With few groups, p is too small for a coefficient that varies only between them.
        """
        parameters = self.model.parameters.items()
        labels = {
            x for name, own in parameters if name.endswith(("beta", "threshold")) for x in own
        }
        tested = [each.label in labels and each.scale == "identity" for each in self.quantities]
        table = self.summary().loc[tested, ["estimate", "se"]]
        z = table["estimate"] / table["se"]
        table.attrs = {}
        return table.assign(z=z, p=2 * special.ndtr(-z.abs()))

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate estimates, standard errors and intervals of level `prob`."""
        check_probability(prob)
        table = pd.DataFrame(
            [(each.value, each.se, *each.interval(prob)) for each in self.quantities],
            pd.Index([each.label for each in self.quantities], name="parameter"),
            ["estimate", "se", "lower", "upper"],
            dtype=float,
        )
        table.attrs["prob"] = prob
        return table

    def ratios(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate odds, rate or hazard ratios, with Wald intervals. See `Fit.ratios`."""
        from bayesmix.checks.effects import ratio_table

        return ratio_table(self.model, self.summary(prob)[["estimate", "lower", "upper"]], prob)

    def announce(self) -> None:
        """Warn of a failure to converge, and of each caution."""
        if not self.converged:
            warn(self._failure(), ConvergenceWarning)
        for caution in self.cautions:
            warn(caution)

    def _failure(self) -> str:
        return (
            f"The {self.method} estimate did not converge in {self.iterations:,} iterations, so "
            "do not rely on it. Try another method, a simpler model, or fit()."
        )

    def _description(self) -> Description:
        model = self.model.describe()
        facts = {**model.facts, "Method": self.method}
        if self.log_likelihood is not None:
            facts["Log-likelihood"] = f"{self.log_likelihood:,.3f}"
        failure = [] if self.converged else [self._failure()]
        return replace(model, facts=facts, priors={}, cautions=[*failure, *self.cautions])

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, index_names=False)
        return f"{describe_text(self._description())}\n\n{table}"

    def _repr_html_(self) -> str:
        table = self.summary().to_html(
            float_format="{:.4g}".format,
            index_names=False,
            border=0,
            classes=NO_MATHS,
        )
        return describe_html(self._description()) + table
