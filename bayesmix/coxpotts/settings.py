"""What defines the prior over partitions."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from bayesmix.arguments import positive_number, require_count
from bayesmix.errors import InputError

MOST_COLOURS = 100


@dataclass(frozen=True)
class Settings:
    """None leaves a choice to the pilot runs."""

    colours: int | None = None
    temperature: float | None = None
    neighbours: int | None = None
    bandwidth: float | None = None
    metric: Mapping[str, float] | None = None
    """From a term of the graph to its weight in distances."""
    densities: bool | None = None
    """Whether each colour also has a normal density of the continuous covariates."""
    smooth: Sequence[str] | None = None
    """The covariates that also have a curved effect, shared by all colours."""
    flexible: bool | None = None
    """Whether the curves are richer, the baseline can bend, and effects can change with time."""

    def __post_init__(self) -> None:
        for name in ("colours", "neighbours"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), 1)
                object.__setattr__(self, name, int(getattr(self, name)))
        if (self.colours or 1) > MOST_COLOURS:
            raise InputError(f"colours can be at most {MOST_COLOURS}, not {self.colours}.")
        for name in ("temperature", "bandwidth"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, positive_number(name, getattr(self, name)))
        if self.metric is not None:
            if not isinstance(self.metric, Mapping):
                raise InputError('metric must be a dict of weights, such as {"age": 2}.')
            weights = {
                str(term): positive_number(f"The weight of {term}", weight)
                for term, weight in self.metric.items()
            }
            object.__setattr__(self, "metric", weights)
        if self.smooth is not None:
            if not isinstance(self.smooth, list | tuple):
                raise InputError('smooth must be a list of covariates, such as ["age"], or [].')
            object.__setattr__(self, "smooth", list(dict.fromkeys(map(str, self.smooth))))
        for name in ("densities", "flexible"):
            if (value := getattr(self, name)) not in (None, True, False):
                raise InputError(f"{name} must be True, False or None, not {value!r}.")

    @property
    def definite(self) -> bool:
        """Whether nothing is left to choose."""
        return self.colours == 1 or None not in (vars(self) | {"flexible": False}).values()

    @property
    def open_partition(self) -> bool:
        """Whether nothing is stated about the clusters, so that there may be none."""
        return replace(self, smooth=None, flexible=None) == Settings()

    def describe(self) -> dict[str, str]:
        curves = {"Curved effects": ", ".join(self.smooth)} if self.smooth else {}
        curves |= {"Flexible": "the baseline may bend, and effects change"} if self.flexible else {}
        if self.colours == 1:
            return {"Colours": "1, so one regression for all"} | curves

        def shown(value: float | None) -> str:
            return "automatic" if value is None else f"{value:g}"

        facts = {
            "Colours": shown(self.colours),
            "Temperature": shown(self.temperature),
            "Neighbours": f"{shown(self.neighbours)}, bandwidth {shown(self.bandwidth)}",
        }
        if self.metric:
            facts["Weights in distances"] = ", ".join(f"{k} {v:g}" for k, v in self.metric.items())
        return (
            facts | curves | ({"Covariates": "normal within each colour"} if self.densities else {})
        )


def critical_temperature(colours: int) -> float:
    """Where the mean-field Potts model orders, for weights whose rows sum to 1."""
    if colours <= 2:
        return 0.5
    return (colours - 2) / (2 * (colours - 1) * math.log(colours - 1))
