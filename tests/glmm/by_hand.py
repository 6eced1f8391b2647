"""The manual's equations for modelled SDs in plain NumPy, as a reference for simulated responses.

`p` maps the summary's labels to draws. Every row meets new levels of the groups.
"""

import numpy as np
import pandas as pd
from scipy import stats

PRIORS = {"Intercept": "Normal(0.3, 0.2)", "beta": "Normal(0.5, 0.1)", "sd": "Gamma(20, 20)"}
PRIORS |= {"cor": "LKJ(1)", "sigma": "Gamma(20, 25)", "nu": "Gamma(20, 5)"}
PRIORS |= {"threshold": "Normal(0, 2)", "scale_beta": "Normal(0.7, 0.1)", "scale_sd": "Gamma(9, 9)"}


def prior_key(label):
    if label.startswith(("sigma:", "scale(g):")):
        return "scale_beta"
    if label.startswith(("sd(sigma|", "sd(scale(g)|")):
        return "scale_sd"
    return "beta" if label == "x" else label.split("(")[0].split("[")[0]


def prior_draws(labels, wishart, n, rng):
    """From `PRIORS`, but with InverseWishart(4, 2) for each covariance if `wishart`."""
    laws = {"Intercept": stats.norm(0.3, 0.2), "beta": stats.norm(0.5, 0.1)}
    laws |= {"sd": stats.gamma(20, scale=1 / 20), "cor": stats.uniform(-1, 2)}
    laws |= {"sigma": stats.gamma(20, scale=1 / 25), "nu": stats.gamma(20, scale=1 / 5)}
    laws |= {"threshold": stats.norm(0, 2), "scale_beta": stats.norm(0.7, 0.1)}
    laws |= {"scale_sd": stats.gamma(9, scale=1 / 9)}
    p = {label: laws[prior_key(label)].rvs(n, random_state=rng) for label in labels}
    for group in "gh" if wishart else "":
        terms = _terms(p, group)
        matrix = stats.invwishart(4, 2 * np.eye(len(terms))).rvs(n, random_state=rng)
        matrix = matrix.reshape(n, len(terms), len(terms))
        for i, a in enumerate(terms):
            p[f"sd({a}|{group})"] = np.sqrt(matrix[:, i, i])
            for j, b in enumerate(terms[:i]):
                root = np.sqrt(matrix[:, i, i] * matrix[:, j, j])
                p[f"cor({b},{a}|{group})"] = matrix[:, i, j] / root
    return p


def _terms(p, group):
    return [term for term in ("Intercept", "x", "w") if f"sd({term}|{group})" in p]


def _variance(p, group, row):
    if group == "z":
        return p.get("sd(Intercept|z)", 0) ** 2 * (row.w**2 + row.o**2 + row.h**2)
    parts = {term: p[f"sd({term}|{group})"] * row.get(term, 1) for term in _terms(p, group)}
    return sum(
        parts[a] * parts[b] * (1 if a == b else 2 * p.get(f"cor({a},{b}|{group})", 0))
        for a in parts
        for b in parts
    )


def _factor(p, stem, data, row, stratum):
    """exp((w − mean w)'γ + d), where `stratum` is d in units of its SD."""
    columns = pd.DataFrame({"w": data.w} | {f"C(h)[T.{k}]": data.h == k for k in (1, 2, 3)})
    centred = columns.loc[row.name] - columns.mean()
    linear = sum(p.get(f"{stem}:{name}", 0) * value for name, value in centred.items())
    return np.exp(linear + p.get(f"sd({stem}|h)", 0) * stratum)


def responses(family, options, p, data, row, rng, stratum=None):
    """One response for each draw. `stratum` is the known effect of h on the SD of g."""
    n = len(p["x"])
    noise = rng.standard_normal((4, n))
    known = noise[0] if stratum is None else stratum / p["sd(scale(g)|h)"]
    variance = _variance(p, "g", row) * _factor(p, "scale(g)", data, row, known) ** 2
    variance += _variance(p, "h", row) + _variance(p, "z", row)
    eta = p.get("Intercept", 0) + p["x"] * row.x + np.sqrt(variance) * noise[1]
    if family == "poisson":
        return rng.poisson(np.exp(np.minimum(eta, 30)))
    if family == "cumulative":
        latent = rng.logistic(eta)
        return sum(latent > p[label] for label in p if label.startswith("threshold"))
    sigma = p.get("sigma", options.get("sigma")) * _factor(p, "sigma", data, row, noise[2])
    error = noise[3] if family == "gaussian" else rng.standard_t(p["nu"])
    return eta + sigma * error / np.sqrt(row.k if "weights" in options else 1)
