"""A small synthetic data set for every family and link."""

import numpy as np
import pandas as pd
from scipy import special

import bayesmix as bmx

CDF_LINKS = ("logit", "probit", "cloglog")
CASES = [
    ("gaussian", "identity"),
    ("student_t", "identity"),
    *((family, link) for family in ("bernoulli", "binomial", "cumulative") for link in CDF_LINKS),
    *((family, "log") for family in ("poisson", "negative_binomial", "gamma", "exponential")),
]
TERMS = "x + offset(o) + (x | g) + (1 | h)"


def synthetic(family, n_rows=150, n_groups=8):
    rng = np.random.default_rng(11)
    g, h = np.arange(n_rows) % n_groups, rng.integers(4, size=n_rows)
    x, w, o = rng.normal(0.5, 1, n_rows), rng.normal(size=n_rows), rng.normal(0, 0.2, n_rows)
    a, b = rng.normal(0, [[0.6], [0.3]], (2, n_groups))
    eta = 0.2 + 0.5 * x + o + a[g] + b[g] * x + rng.normal(0, 0.4, 4)[h]
    y = {
        "gaussian": rng.normal(eta),
        "student_t": eta + rng.standard_t(4, n_rows),
        "bernoulli": rng.binomial(1, special.expit(eta)),
        "binomial": rng.binomial(6, special.expit(eta)),
        "cumulative": np.digitize(eta + rng.logistic(size=n_rows), [-1, 0.3, 1.5]),
        "poisson": rng.poisson(np.exp(eta)),
        "negative_binomial": rng.poisson(rng.gamma(2, np.exp(eta) / 2)),
        "gamma": rng.gamma(3, np.exp(eta) / 3),
        "exponential": rng.exponential(np.exp(eta)),
    }[family]
    return pd.DataFrame({"y": y, "x": x, "w": w, "o": o, "g": g, "h": h, "k": np.exp(w / 2)})


def model_for(family, link=None, terms=TERMS, priors=None, options=None, **size):
    response = "cbind(y, 6 - y)" if family == "binomial" else "y"
    return bmx.GLMM(
        f"{response} ~ {terms}",
        synthetic(family, **size),
        family,
        link,
        priors=priors,
        **options or {},
    )
