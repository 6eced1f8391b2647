"""The priors of the colours' parameters, on standardised covariates and time."""

from collections.abc import Mapping

import numpy as np

from bayesmix.coxpotts.cohort import Cohort
from bayesmix.coxpotts.kernels.densities import Densities
from bayesmix.coxpotts.kernels.hierarchy import Hierarchy
from bayesmix.coxpotts.study import Study
from bayesmix.data.table.frames import listing, suggestion
from bayesmix.errors import InputError
from bayesmix.priors.laws import Prior, parse_prior

_DEFAULTS = {
    "level": Prior("Normal", (0.0, 2.0)),
    "shape": Prior("Normal", (0.0, 2.0)),
    "step": Prior("Laplace", (0.0, 0.5)),
    "beta": Prior("Normal", (0.0, 2.0)),
    "tau[level]": Prior("HalfNormal", (1.0,)),
    "tau[shape]": Prior("HalfNormal", (0.3,)),
    "tau[step]": Prior("HalfNormal", (0.3,)),
    "tau[beta]": Prior("HalfNormal", (0.5,)),
}
_CURVE_SD = 0.3
_MEANINGS = {
    "level": "log rate over the crude one, at mean covariates and time",
    "shape": "log shape",
    "step": "change in either between intervals",
    "beta": "log hazard ratio for one SD",
}


def _blocks(cohort: Cohort) -> list[str]:
    """The kind of each of a colour's parameters."""
    steps = ["step"] * (cohort.n_intervals - 1)
    return ["level", *steps, *["shape", *steps] * cohort.weibull, *["beta"] * len(cohort.labels)]


class ColourPriors:
    """Defaults, overridden by stated priors."""

    def __init__(self, cohort: Cohort, stated: Mapping[str, str]) -> None:
        self._blocks = _blocks(cohort)
        self._kinds = list(dict.fromkeys(self._blocks))
        self.taus = [f"tau[{kind}]" for kind in self._kinds]
        self._priors = {key: _DEFAULTS[key] for key in (*self._kinds, *self.taus)}
        self._own: dict[int, float] = {}
        self._stated: set[str] = set()
        # A stated prior on coefficients is on the data's own scale.
        for key, text in sorted(stated.items(), key=lambda item: item[0] != "beta"):
            prior = parse_prior(text, key)
            if key in cohort.labels and key not in self._priors:
                positions = [cohort.labels.index(key)]
            elif key in self._priors:
                positions = list(range(len(cohort.labels))) if key == "beta" else []
            else:
                keys = [*self._priors, *cohort.labels]
                hint = suggestion(key, keys) or f" This model takes {listing(keys, 30)}."
                raise InputError(f"There is a prior for {key!r}, but no such parameter.{hint}")
            form = _DEFAULTS.get(key, _DEFAULTS["beta"])
            if prior.name != form.name or prior.arguments[:-1] != form.arguments[:-1]:
                raise InputError(
                    f"In CoxPotts only the scale of a prior can change: for {key}, write one "
                    f"like {form}, not {prior}."
                )
            self._priors[key] = prior
            self._stated.add(key)
            for j in positions:
                self._own[cohort.n_baseline + j] = prior.arguments[-1] * cohort.spread[j]

    def hierarchy(self, colours: int, n_shared: int = 0) -> Hierarchy:
        """The coefficients of curves come last. They, and a lone colour, have no spread."""
        scale = [
            self._own.get(k, self._priors[block].arguments[-1])
            for k, block in enumerate(self._blocks)
        ]
        taus = [self._priors[tau].arguments[0] for tau in self.taus if colours > 1]
        blocks = [*self._blocks, *["curve"] * n_shared]
        own = [self._kinds.index(b) if taus and b != "curve" else -1 for b in blocks]
        return Hierarchy(
            scale=np.array([*scale, *[_CURVE_SD] * n_shared], float),
            fused=np.array(blocks) == "step",
            block=np.array(own, np.int64),
            tau_scale=np.array(taus, float),
        )

    def describe(self, colours: int | None) -> dict[str, str]:
        described: dict[str, str] = {}
        for key, prior in self._priors.items():
            if key in self.taus:
                described |= {} if colours == 1 else {key: f"{prior}: SD between clusters"}
            elif key in _MEANINGS and not (key == "beta" and key in self._stated):
                described[key] = f"{prior}: {_MEANINGS[key]}"
            else:
                described[key] = f"{prior}: log hazard ratio for one unit"
        return described


def density_prior(study: Study, used: bool) -> Densities:
    """A colour's covariates are expected to have about half of the overall SD."""
    points = study.space.points[:, study.space.continuous & used]
    return Densities(
        np.array(points.T, order="C"),
        degrees=points.shape[1] + 2.0,
        scale=0.25,
        prior_rows=0.1,
        concentration=0.1,
    )
