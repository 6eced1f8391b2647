"""Synthetic data for the directed checks: one misfit planted in each set, or none at all."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import bayesmix as bmx
from bayesmix.arrays import Floats

PLANTED = [
    *(
        ("gaussian", kind)
        for kind in ("curve", "slope", "interaction", "between", "outlier", "serial", "spread")
    ),
    *(("bernoulli", kind) for kind in ("curve", "slope", "interaction")),
    *(("poisson", kind) for kind in ("zeros", "dispersion")),
]
_MEAN = "x + w + arm + t"
_STRENGTH = {"gaussian": 1.0, "bernoulli": 2.6, "poisson": 0.6}


def planted(family: str, kind: str, seed: int, groups: int = 40, size: int = 10) -> "bmx.GLMM":
    """The model lacks the piece that `kind` names. With "none" it is right."""
    rng, count = np.random.default_rng(seed), groups * size
    g, t = np.divmod(np.arange(count), size)
    centres = rng.normal(size=groups)
    x, w = centres[g] + rng.normal(size=count), rng.normal(size=count)
    treated, effects = rng.integers(0, 2, count), rng.normal(0, 0.7, groups)
    slopes = 0.4 * rng.normal(size=groups)
    if kind == "between":
        effects = 0.5 * effects + 0.8 * centres
    elif kind == "outlier":
        effects[0] = 4.5
    pieces = {
        "curve": 0.2 * (w**2 - 1),
        "slope": slopes[g] * w,
        "interaction": 0.55 * w * (treated - 0.5),
    }
    eta = 0.3 * x + 0.3 * w + 0.4 * treated + 0.03 * t + effects[g]
    eta += _STRENGTH[family] * pieces.get(kind, 0)
    if family == "bernoulli":
        y = 1.0 * (rng.logistic(size=count) < eta - 0.3)
    elif family == "poisson":
        frailty = rng.gamma(6, 1 / 6, count) if kind == "dispersion" else 1
        y = 1.0 * rng.poisson(np.exp(eta + 0.7) * frailty)
        y *= rng.random(count) > (0.12 if kind == "zeros" else -1)
    else:
        noise = _series(rng.normal(size=(groups, size)), 0.5 * (kind == "serial"))
        y = eta + noise * (np.where(treated, 1.25, 0.8) if kind == "spread" else 1)
    arm = np.where(treated, "drug", "placebo")
    data = pd.DataFrame({"y": y, "x": x, "w": w, "arm": arm, "t": t, "g": g})
    return bmx.GLMM(f"y ~ {_MEAN} + (1 | g)", data, family)


def _series(noise: Floats, rho: float) -> Floats:
    for step in range(1, noise.shape[1]):
        noise[:, step] = rho * noise[:, step - 1] + np.sqrt(1 - rho**2) * noise[:, step]
    return noise.ravel()


class _Study:
    """Covariates and a linear predictor for groups of these sizes."""

    def __init__(self, rng: np.random.Generator, sizes: Any = (10,) * 30) -> None:
        self.rng, self.g = rng, np.repeat(np.arange(len(sizes)), sizes)
        self.n, self.t = len(self.g), np.concatenate([np.arange(size) for size in sizes])
        self.x, self.w = self.by_group(1) + rng.normal(size=self.n), rng.gamma(4, 0.5, self.n) - 2
        self.arm, self.h = rng.integers(3, size=self.n), rng.integers(15, size=self.n)
        self.eta = 0.3 * self.x - 0.3 * self.w + 0.2 * self.arm + self.by_group(0.6)
        self.noise, self.mean = rng.normal(size=self.n), np.exp(self.eta + 0.5)

    def by_group(self, sd: float) -> Floats:
        return np.asarray(self.rng.normal(0, sd, self.g[-1] + 1)[self.g])

    def event(self, eta: Floats) -> Any:
        return self.rng.random(self.n) < special.expit(eta)

    def table(self, y: Any, **more: Any) -> pd.DataFrame:
        columns = {name: getattr(self, name) for name in "xwtgh"}
        return pd.DataFrame({"y": y, "arm": np.array(list("abc"))[self.arm], **columns, **more})

    def glmm(self, y: Any, family: str, rest: str = "(1 | g)", left: str = "y", **more: Any) -> Any:
        return bmx.GLMM(f"{left} ~ {_MEAN} + {rest}", self.table(y, **more), family)

    def survival(self, family: str) -> Any:
        death, lost = self.rng.weibull(1.4, self.n) / self.mean, self.rng.exponential(2, self.n)
        return self.glmm(np.minimum(death, lost), family, left="Surv(y, died)", died=death < lost)


def _rates(s: _Study) -> Any:
    exposure = s.rng.uniform(1, 5, s.n)
    y = s.rng.poisson(exposure * s.mean * s.rng.gamma(5, 0.2, s.n))
    return bmx.PRIMM(f"y ~ {_MEAN} + (1 | g)", s.table(y, exposure=exposure), "exposure")


def _decay(s: _Study) -> Any:
    y = 10 * np.exp(s.by_group(0.3) - 0.3 * np.exp(s.by_group(0.2)) * s.t) + 0.3 * s.noise
    starts = {"top": bmx.Parameter(8.0, "log"), "rate": bmx.Parameter(0.2, "log")}
    return bmx.NLMM("y ~ top * exp(-rate * t)", s.table(y), "g", starts)


def _one_cluster(s: _Study) -> Any:
    death, lost = s.rng.weibull(1.4, s.n) * np.exp(0.4 * s.w), s.rng.exponential(2, s.n)
    data = s.table(np.minimum(death, lost), died=death < lost)
    return bmx.CoxPotts("Surv(y, died) ~ x + w + arm", data, colours=1)


_EVEN, _FEW, _PAIRS = (10,) * 30, (40,) * 5, (2,) * 150
_UNEQUAL = (1, 1, 1, 2, 2, 3, 4, 6, 9, 14, 25, 60) * 3
_RIGHT: dict[str, tuple[Any, Callable[[_Study], Any]]] = {
    "gaussian": (_EVEN, lambda s: s.glmm(s.eta + s.noise, "gaussian")),
    "few groups": (_FEW, lambda s: s.glmm(s.eta + s.noise, "gaussian")),
    "unequal groups": (_UNEQUAL, lambda s: s.glmm(s.rng.poisson(s.mean), "poisson")),
    "pairs": (_PAIRS, lambda s: s.glmm(s.event(s.eta), "bernoulli")),
    "rare events": ((25,) * 30, lambda s: s.glmm(s.event(s.eta - 3.8), "bernoulli")),
    "rare counts": (_UNEQUAL, lambda s: s.glmm(s.rng.poisson(s.mean / 20), "poisson")),
    "few groups, binomial": (
        _FEW,
        lambda s: s.glmm(s.rng.binomial(8, special.expit(s.eta)), "binomial", left="y | trials(8)"),
    ),
    "crossed": (
        _EVEN,
        lambda s: s.glmm(
            s.event(s.eta + s.rng.normal(0, 0.6, 15)[s.h]), "bernoulli", "(1 | g) + (1 | h)"
        ),
    ),
    "slopes": (
        _EVEN,
        lambda s: s.glmm(s.eta + s.by_group(0.4) * s.w + s.noise, "gaussian", "(w | g)"),
    ),
    "series": (
        _EVEN,
        lambda s: s.glmm(
            s.eta + _series(s.noise.reshape(30, -1), 0.5), "gaussian", "(1 | g) + ar(t, g)"
        ),
    ),
    "smooth": (
        _EVEN,
        lambda s: bmx.GLMM("y ~ s(x) + w + arm + (1 | g)", s.table(s.eta + np.sin(s.x) + s.noise)),
    ),
    "student_t": (_EVEN, lambda s: s.glmm(s.eta + s.rng.standard_t(4, s.n), "student_t")),
    "negative_binomial": (
        _EVEN,
        lambda s: s.glmm(s.rng.poisson(s.mean * s.rng.gamma(2, 0.5, s.n)), "negative_binomial"),
    ),
    "zero_inflated_poisson": (
        _EVEN,
        lambda s: s.glmm(s.rng.poisson(2 * s.mean) * (s.noise > -0.8), "zero_inflated_poisson"),
    ),
    "hurdle_gamma": (
        _EVEN,
        lambda s: s.glmm(s.rng.gamma(3, s.mean / 3) * (s.noise > -0.8), "hurdle_gamma"),
    ),
    "beta": (
        _EVEN,
        lambda s: s.glmm(s.rng.beta(15 * special.expit(s.eta), 15 * special.expit(-s.eta)), "beta"),
    ),
    "cumulative": (
        _EVEN,
        lambda s: s.glmm(np.digitize(s.eta + s.rng.logistic(size=s.n), [-1, 0, 1.5]), "cumulative"),
    ),
    "weibull": (_EVEN, lambda s: s.survival("weibull")),
    "cox": (_EVEN, lambda s: s.survival("cox")),
    "PRIMM": ((10,) * 15, _rates),
    "NLMM": (_EVEN, _decay),
    "CoxPotts": (_EVEN, _one_cluster),
}
RIGHT = list(_RIGHT)


def right(design: str, seed: int) -> Any:
    sizes, build = _RIGHT[design]
    return build(_Study(np.random.default_rng([seed, RIGHT.index(design)]), sizes))
