"""Small models with exact posteriors, which reach the package through the protocol alone."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from bayesmix import ConvergenceWarning, InputError
from bayesmix.data.design.building import build_design
from bayesmix.posterior.protocol import Description, EffectVariable, Observed
from bayesmix.results.fit import Fit
from bayesmix.results.fitting import finish_fit
from bayesmix.running.sampled import Sampled


class GroupMeans:
    """`y` has a free mean in each level of `g`, under a conjugate prior."""

    kind = "group_means"
    fit_class = Fit

    def __init__(self, data, family="gaussian", name="y", conventions=2):
        self.data, self.family, self.name, self.conventions = data, family, name, conventions
        self.factor = pd.Categorical(data["g"])
        self.y = data["y"].to_numpy(float)
        self.parameters = {"centre": ["centre"]}
        if family == "gaussian":
            self.parameters["sigma"] = ["sigma"]
        self.effect_variables = [
            EffectVariable("g", "means", list(self.factor.categories), ["Intercept"])
        ]

    @property
    def designs(self):
        return [build_design("y ~ 1", self.data, extra_columns=["g"])]

    def specification(self):
        return {"family": self.family, "name": self.name, "conventions": self.conventions}

    def describe(self):
        facts = {"Family": self.family, "Levels of g": str(len(self.factor.categories))}
        return Description("Group means", f"{self.name} ~ g", facts, {"means": "conjugate"})

    def observed(self):
        kind = {"gaussian": "continuous", "poisson": "count", "bernoulli": "binary"}[self.family]
        categories = ("no", "yes") if kind == "binary" else ()
        return Observed(self.name, kind, self.y, categories=categories, groups={"g": self.factor})

    def predictive(self, draws, new, effects, rng):
        if "means" not in draws:
            raise InputError("The group effects were not stored.")
        rows = self.data if new is None else new
        codes = self.factor.categories.get_indexer(rows["g"])
        means = draws["means"].values.reshape(-1, len(self.factor.categories))
        sigma = draws["sigma"].values.reshape(-1, 1) if "sigma" in draws else None
        return Rows(self.family, rows.index, codes, self.y, means, sigma)

    def log_prior(self, draws):
        if self.family == "gaussian":
            return -np.log(draws["sigma"].values.ravel())
        means = draws["means"].values.reshape(-1, len(self.factor.categories))
        return (stats.gamma(2, scale=2).logpdf(means) * (self.family == "poisson")).sum(axis=1)

    def free_variables(self, draws):
        return xr.Dataset()

    def doubts(self, draws):
        return ()

    def report_sections(self, draws):
        return []

    def exact_draws(self, rng, chains=4, draws=250):
        codes = self.factor.codes
        sizes, totals = np.bincount(codes), np.bincount(codes, self.y)
        shape = (chains, draws, len(sizes))
        variables = {}
        if self.family == "gaussian":
            squares = np.sum((self.y - (totals / sizes)[codes]) ** 2)
            sigma = np.sqrt(squares / rng.chisquare(len(codes) - len(sizes), shape[:2]))
            means = totals / sizes + sigma[..., None] * rng.normal(size=shape) / np.sqrt(sizes)
            variables["sigma"] = (("chain", "draw"), sigma)
        elif self.family == "poisson":
            means = rng.gamma(2 + totals, 1 / (0.5 + sizes), shape)
        else:
            means = rng.beta(1 + totals, 1 + sizes - totals, shape)
        variables["centre"] = (("chain", "draw"), means.mean(axis=2))
        variables["means"] = (("chain", "draw", "level", "term"), means[..., None])
        return xr.Dataset(variables)

    def finish(self, posterior, sample_stats=None, seed=1, thinned=None, sampler="exact", notes=()):
        statistics = xr.Dataset() if sample_stats is None else sample_stats
        return finish_fit(
            self, Sampled(posterior, thinned, statistics, sampler, 0, 0.0, notes), seed
        )

    def fit(self, seed=1, chains=4, draws=250):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return self.finish(self.exact_draws(np.random.default_rng(seed), chains, draws))


@dataclass
class Rows:
    family: str
    index: pd.Index
    codes: np.ndarray
    y: np.ndarray
    means: np.ndarray
    sigma: np.ndarray | None

    def mean(self, rows):
        return self.means[:, self.codes[rows]].astype(float)

    expected = mean

    def variance(self, rows):
        mean = self.mean(rows)
        if self.family == "gaussian":
            return np.broadcast_to(self.sigma**2, mean.shape)
        return mean if self.family == "poisson" else mean * (1 - mean)

    def simulate(self, rows, rng):
        mean = self.mean(rows)
        if self.family == "gaussian":
            return rng.normal(mean, self.sigma)
        return (rng.poisson(mean) if self.family == "poisson" else rng.binomial(1, mean)) * 1.0

    def log_likelihood(self, rows):
        y, mean = self.y[rows], self.mean(rows)
        if self.family == "gaussian":
            return stats.norm.logpdf(y, mean, self.sigma)
        return getattr(stats, self.family).logpmf(y, mean)

    def cdf(self, rows):
        y, mean = self.y[rows], self.mean(rows)
        if self.family == "gaussian":
            below = special.ndtr((y - mean) / self.sigma)
            return below, below
        if self.family == "bernoulli":
            return y * (1 - mean), np.where(y == 1, 1.0, 1 - mean)
        up_to = special.pdtr(y, mean)
        return np.where(y == 0, 0.0, special.pdtr(np.maximum(y - 1, 0), mean)), up_to


def simulate(family, rng, groups=8, size=12, noise=None):
    """Draw group means from the model's prior, then responses; `noise` replaces the family's."""
    g = np.repeat(np.arange(groups), size)
    if family == "gaussian":
        means = rng.normal(0, 2, groups)[g]
        y = noise(means) if noise else rng.normal(means)
    elif family == "poisson":
        means = rng.gamma(2, 2, groups)[g]
        y = noise(means) if noise else rng.poisson(means)
    else:
        y = rng.binomial(1, rng.random(groups)[g])
    return GroupMeans(pd.DataFrame({"y": y, "g": g}), family)
