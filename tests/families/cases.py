"""Synthetic data for each family and wrapper, and each one's law written again with SciPy."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import special, stats

import bayesmix as bmx

TRIALS = 9


class Discrete:
    """From a function that gives the probabilities of 0, 1, 2 and so on."""

    def __init__(self, chance, count=400):
        self.chances = np.array([chance(y) for y in range(count)])

    def logpmf(self, y):
        return np.log(self.chances[int(y)])

    def cdf(self, y):
        return self.chances[np.arange(len(self.chances)) <= y].sum()

    def rvs(self, random_state):
        return random_state.choice(len(self.chances), p=self.chances / self.chances.sum())


class Mixed:
    """Some values with probabilities of their own, and laws with weights."""

    def __init__(self, atoms, *parts):
        self.atoms, self.parts = atoms, parts

    def logpdf(self, y):
        if y in self.atoms:
            inner = sum(w * np.exp(x.logpmf(y)) for w, x in self.parts if hasattr(x, "logpmf"))
            return np.log(self.atoms[y] + inner)
        return np.log(sum(w * np.exp(log_density(law, y)) for w, law in self.parts))

    def cdf(self, y):
        below = sum(w for at, w in self.atoms.items() if at <= y)
        return below + sum(w * law.cdf(y) for w, law in self.parts)

    def rvs(self, random_state):
        weights = np.array([*self.atoms.values(), *(w for w, _ in self.parts)])
        k = random_state.choice(len(weights), p=weights / weights.sum()) - len(self.atoms)
        return list(self.atoms)[k] if k < 0 else self.parts[k][1].rvs(random_state=random_state)


class Between:
    """A law, given a value in (low, high]."""

    def __init__(self, law, low, high=np.inf):
        self.law, self.low, self.high = law, low, high
        self.mass = law.cdf(high) - law.cdf(low)

    def logpdf(self, y):
        return log_density(self.law, y) - np.log(self.mass)

    def cdf(self, y):
        return (self.law.cdf(np.clip(y, self.low, self.high)) - self.law.cdf(self.low)) / self.mass

    def rvs(self, random_state):
        while not self.low < (y := self.law.rvs(random_state=random_state)) <= self.high:
            pass
        return y


def log_density(law, y):
    continuous = isinstance(getattr(law, "dist", None), stats.rv_continuous)
    return law.logpdf(y) if continuous or not hasattr(law, "logpmf") else law.logpmf(y)


def zeros(chance, law):
    return Mixed({0: chance}, (1 - chance, law))


def poisson(eta, p):
    return stats.poisson(np.exp(eta))


def nbinom(eta, p):
    return stats.nbinom(p["shape"], p["shape"] / (p["shape"] + np.exp(eta)))


def gamma(eta, p):
    return stats.gamma(p["shape"], scale=np.exp(eta) / p["shape"])


def weibull(eta, p):
    return stats.weibull_min(p["shape"], scale=np.exp(eta))


def lognormal(eta, p):
    return stats.lognorm(p["sigma"], scale=np.exp(eta))


def normal(eta, p):
    return stats.norm(eta, p["sigma"])


def beta(eta, p):
    return stats.beta(special.expit(eta) * p["phi"], special.expit(-eta) * p["phi"])


def generalised_poisson(eta, p):
    first, step = np.exp(eta) / np.sqrt(p["phi"]), 1 - 1 / np.sqrt(p["phi"])
    return Discrete(
        lambda y: (
            first
            * np.exp((y - 1) * np.log(first + step * y) - first - step * y - math.lgamma(y + 1))
        )
    )


def tweedie(eta, p):
    mean, power = np.exp(eta), p["power"]
    rate, scale = (
        mean ** (2 - power) / (p["phi"] * (2 - power)),
        p["phi"] * (power - 1) * mean ** (power - 1),
    )
    parts = [
        (stats.poisson.pmf(j, rate), stats.gamma(j * (2 - power) / (power - 1), scale=scale))
        for j in range(1, 30)
    ]
    return Mixed({0: np.exp(-rate)}, *parts)


def ordered_beta(eta, p):
    zero, one = (
        special.expit(p["cut_zero"] - eta),
        special.expit(eta - p["cut_zero"] - p["cut_gap"]),
    )
    return Mixed({0: zero, 1: one}, (1 - zero - one, beta(eta, p)))


TRUE = {"shape": 1.8, "sigma": 0.7, "phi": 2.5, "nu": 5.0, "zi": 0.3, "hu": 0.3, "power": 1.4}
TRUE |= {"cut_zero": -1.0, "cut_gap": 3.0}


@dataclass(frozen=True)
class Case:
    family: str
    law: Callable
    """From the predictor and the parameters."""
    left: str = "y"
    others: str = ""
    link: str | None = None
    level: float = 0.6
    slope: float = 0.3

    def data(self, n_rows, n_groups):
        """With columns for each way of censoring: `low` and `high` hold what is known of y."""
        rng = np.random.default_rng(8)
        g, x = np.arange(n_rows) % n_groups, rng.uniform(-1.5, 1.5, n_rows)
        eta = self.level + self.slope * (x + rng.normal(size=n_groups).clip(-1.5, 1.5)[g])
        y = np.array([self.law(each, TRUE).rvs(random_state=rng) for each in eta], float)
        data = pd.DataFrame({"g": g, "x": x, "y": y, "n": TRIALS, "w": rng.integers(1, 4, n_rows)})
        first, second = np.quantile(y, [0.3, 0.6], method="lower")
        coarse = (np.arange(n_rows) % 3 == 0) & any(
            key in self.left for key in ("cens", "interval")
        )
        code = np.where(coarse, np.select([y <= first, y > second], [-1, 1], 2), 0)
        low = np.select([code == -1, code == 2, code == 1], [-np.inf, first, second], y)
        high = np.select([code == -1, code == 2, code == 1], [first, second, np.inf], y)
        return data.assign(
            code=code,
            low=low,
            high=high,
            seen=np.where(code == -1, high, low),
            lower=np.where(code == -1, np.nan, low),
        )


CENSORED = "seen | cens(code, high)"
CASES = {
    "gaussian log": Case("gaussian", lambda eta, p: normal(np.exp(eta), p), link="log"),
    "gaussian sqrt": Case("gaussian", lambda eta, p: normal(eta**2, p), link="sqrt", level=2.5),
    "gaussian censored": Case("gaussian", normal, CENSORED, "; sigma ~ x"),
    "gaussian truncated": Case(
        "gaussian", lambda eta, p: Between(normal(eta, p), -0.5, 2), "y | trunc(lb = -0.5, ub = 2)"
    ),
    "gaussian weighted": Case("gaussian", normal, "y | weights(w)"),
    "gaussian se": Case(
        "gaussian",
        lambda eta, p: stats.norm(eta, np.hypot(p["sigma"], 0.3)),
        "y | se(n / 30, sigma = TRUE)",
    ),
    "student censored": Case(
        "student_t", lambda eta, p: stats.t(p["nu"], eta, p["sigma"]), CENSORED, "; nu ~ x"
    ),
    "binomial log": Case(
        "binomial",
        lambda eta, p: stats.binom(TRIALS, np.exp(eta)),
        "y | trials(n)",
        link="log",
        level=-1.5,
        slope=0.2,
    ),
    "binomial identity": Case(
        "binomial",
        lambda eta, p: stats.binom(TRIALS, eta),
        "y | trials(n)",
        link="identity",
        level=0.45,
        slope=0.06,
    ),
    "binomial inflated": Case(
        "zero_inflated_binomial",
        lambda eta, p: zeros(p["zi"], stats.binom(TRIALS, special.ndtr(eta))),
        "y | trials(n)",
        link="probit",
    ),
    "bernoulli weighted": Case(
        "bernoulli",
        lambda eta, p: stats.bernoulli(1 - np.exp(-np.exp(eta))),
        "y | weights(w)",
        link="cloglog",
        level=-0.3,
    ),
    "beta binomial": Case(
        "beta_binomial",
        lambda eta, p: stats.betabinom(TRIALS, *beta(eta, p).args),
        "y | trials(n)",
        "; phi ~ x",
    ),
    "poisson sqrt": Case("poisson", lambda eta, p: stats.poisson(eta**2), link="sqrt", level=2.5),
    "poisson censored": Case("poisson", poisson, CENSORED, level=1.5),
    "poisson inflated": Case(
        "zero_inflated_poisson",
        lambda eta, p: zeros(p["zi"], poisson(eta, p)),
        others="; zi ~ x",
        level=1.2,
    ),
    "poisson positive": Case("truncated_poisson", lambda eta, p: Between(poisson(eta, p), 0)),
    "poisson bounded": Case(
        "poisson", lambda eta, p: Between(poisson(eta, p), 1, 7), "y | trunc(2, 7)", level=1.3
    ),
    "poisson inflated bounded": Case(
        "zero_inflated_poisson",
        lambda eta, p: Between(zeros(p["zi"], poisson(eta, p)), -1, 6),
        "y | trunc(ub = 6)",
        level=1.2,
    ),
    "nbinom shape": Case("negative_binomial", nbinom, others="; shape ~ x", level=1.5),
    "nbinom hurdle": Case(
        "hurdle_negbinomial", lambda eta, p: zeros(p["hu"], Between(nbinom(eta, p), 0)), level=1.2
    ),
    "nbinom inflated censored": Case(
        "zero_inflated_nbinom2", lambda eta, p: zeros(p["zi"], nbinom(eta, p)), CENSORED, level=1.8
    ),
    "nbinom1": Case(
        "nbinom1", lambda eta, p: stats.nbinom(np.exp(eta) / p["phi"], 1 / (1 + p["phi"]))
    ),
    "generalised poisson": Case("generalised_poisson", generalised_poisson),
    "tweedie": Case("tweedie", tweedie),
    "gamma censored": Case("gamma", gamma, CENSORED, "; shape ~ x"),
    "gamma hurdle": Case("hurdle_gamma", lambda eta, p: zeros(p["hu"], gamma(eta, p))),
    "exponential censored": Case(
        "exponential", lambda eta, p: stats.expon(scale=np.exp(eta)), CENSORED
    ),
    "lognormal": Case("lognormal", lognormal),
    "lognormal hurdle": Case(
        "hurdle_lognormal", lambda eta, p: zeros(p["hu"], lognormal(eta, p)), others="; hu ~ x"
    ),
    "lognormal truncated": Case(
        "lognormal", lambda eta, p: Between(lognormal(eta, p), 0.8), "y | trunc(lb = 0.8)"
    ),
    "weibull": Case("weibull", weibull, others="; shape ~ x"),
    "weibull intervals": Case("weibull", weibull, 'Surv(lower, high, type = "interval2")'),
    "loglogistic censored": Case(
        "loglogistic", lambda eta, p: stats.fisk(p["shape"], scale=np.exp(eta)), CENSORED
    ),
    "beta": Case("beta", beta, others="; phi ~ x"),
    "beta censored": Case("beta", beta, CENSORED),
    "beta inflated": Case("zero_inflated_beta", lambda eta, p: zeros(p["zi"], beta(eta, p))),
    "ordered beta": Case("ordered_beta", ordered_beta),
}


def other_data(n_rows, n_groups):
    """Categories, and survival times with delayed entry."""
    rng = np.random.default_rng(9)
    g, x = np.arange(n_rows) % n_groups, rng.uniform(-1.5, 1.5, n_rows)
    eta = 0.6 * x + 0.5 * rng.normal(size=n_groups)[g]
    data = pd.DataFrame(
        {"g": g, "x": x, "z": rng.uniform(-1, 1, n_rows), "w": rng.integers(1, 4, n_rows)}
    )
    data["grade"] = np.digitize(eta + rng.logistic(size=n_rows), [-1.2, 0.1, 1.4])
    data["kind"] = np.array(["ant", "bee", "cat"])[
        (np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(n_rows, 3))).argmax(1)
    ]
    entry = rng.uniform(0, 1, n_rows) * (np.arange(n_rows) % 3 == 0)
    time = (entry**1.5 + rng.exponential(4 * np.exp(-eta))) ** (1 / 1.5)
    end = entry + rng.uniform(1, 6, n_rows)
    data = data.assign(
        entry=entry,
        time=np.minimum(time, end),
        status=time < end,
        site=np.where(rng.random(n_rows) < 0.5, "north", "south"),
    )
    return data.assign(
        year=np.ceil(data.time),
        y=eta + rng.normal(size=n_rows) * np.exp(0.4 * rng.normal(size=n_groups)[g]),
        count=rng.poisson(data.w * rng.gamma(2, np.exp(eta))),
    )


OTHERS = {
    "categorical": ("kind ~ x + (1 | g)", "categorical"),
    "categorical weighted": ("kind | weights(w) ~ x + (1 | p | g)", "categorical"),
    "ordinal by threshold": ("grade ~ x + cs(z) + (1 | g)", "cumulative"),
    "ordinal weighted": ("grade | weights(w) ~ x + (1 | g)", 'cumulative("probit")'),
    "cox": ("Surv(entry, time, status) ~ x + strata(site) + (1 | g)", "cox"),
    "cox tied": ("Surv(year, status) ~ x + (1 | g)", "cox"),
    "weibull delayed": ("Surv(entry, time, status) ~ x + strata(site) + (1 | g)", "weibull"),
    "joint effects": ("y ~ x + (x | p | g); sigma ~ z + (1 | p | g)", "gaussian"),
    "rate": ("count | rate(w) ~ x + (1 | g)", "negative_binomial"),
}
NAMES = [*CASES, *OTHERS]


@cache
def model_of(name, n_rows=90, n_groups=5):
    if name in OTHERS:
        return bmx.GLMM(OTHERS[name][0], other_data(n_rows, n_groups), OTHERS[name][1])
    case = CASES[name]
    return bmx.GLMM(
        f"{case.left} ~ x + (1 | g){case.others}",
        case.data(n_rows, n_groups),
        case.family,
        case.link,
    )


@cache
def fit_of(name):
    return model_of(name, 240, 8).fit(seed=1, progress=False)
