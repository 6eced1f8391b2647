"""The priors of the colours' parameters, on standardised covariates and time."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayesmix.coxpotts.cohort import Cohort
from bayesmix.coxpotts.kernels.densities import Densities
from bayesmix.coxpotts.kernels.hierarchy import Hierarchy
from bayesmix.coxpotts.settings import Settings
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
# Of the effects that all colours share: a fixed SD, and the scale of a prior on it if it is learnt.
_SHARED = {
    "curve": (0.3, 0.6),
    "bend": (0.3, 0.6),
    "drift": (0.08, 0.15),
    "stratum": (2.0, None),
    "change": (0.7, None),
}
PINNED = 1e-8
"""The scale of a centre that is held at zero."""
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

    def tau_labels(self, settings: Settings, shared: Sequence[str]) -> list[str]:
        """A flexible regression learns the size of each kind of shared effect instead."""
        if settings.colours != 1:
            return self.taus
        learnt = [kind for kind in dict.fromkeys(shared) if _SHARED[kind][1] and settings.flexible]
        return [f"tau[{kind}]" for kind in learnt]

    def hierarchy(self, settings: Settings, shared: Sequence[str]) -> Hierarchy:
        """`shared` has the kind of each effect that all colours share. Those come last."""
        scale = [
            self._own.get(k, self._priors[block].arguments[-1])
            for k, block in enumerate(self._blocks)
        ]
        taus, blocks = self.tau_labels(settings, shared), [*self._blocks, *shared]
        scale += [PINNED if f"tau[{kind}]" in taus else _SHARED[kind][0] for kind in shared]
        own = [taus.index(f"tau[{b}]") if f"tau[{b}]" in taus else -1 for b in blocks]
        widths = [
            self._priors[tau].arguments[0] if tau in self._priors else _SHARED[tau[4:-1]][1]
            for tau in taus
        ]
        return Hierarchy(
            scale=np.array(scale, float),
            fused=np.array(blocks) == "step",
            block=np.array(own, np.int64),
            tau_scale=np.array(widths, float),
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
