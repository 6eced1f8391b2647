"""Synthetic tables, quick fits, and draws looked up by the labels that users see."""

import warnings

import numpy as np
import pandas as pd

import bayesmix as bmx


def synthetic(n_groups=12, size=10, seed=0):
    """Groups with correlated intercepts and slopes, and a response of every kind."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(n_groups), size)
    x, exposure = rng.normal(size=len(group)), rng.uniform(1, 4, len(group))
    effects = rng.normal(size=(n_groups, 2)) @ [[0.8, 0.4], [0, 0.15]]
    arm = rng.choice([*"abc"], len(group))
    eta = 0.5 + 0.4 * x + 0.6 * (arm == "a") + effects[group, 0] + effects[group, 1] * x
    return pd.DataFrame(
        {
            "g": [f"g{number:02}" for number in group],
            "x": x,
            "arm": pd.Categorical(arm, [*"cab"]),
            "exposure": exposure,
            "y": rng.normal(eta, 0.5),
            "count": rng.poisson(exposure * np.exp(eta)),
            "event": (rng.logistic(eta) > 0.5).astype(int),
            "amount": rng.gamma(4, exposure * np.exp(eta) / 4),
            "grade": pd.cut(rng.logistic(eta), [-99, 0, 1.5, 99], labels=["low", "mid", "high"]),
        }
    )


def run(model, draws=100, chains=2, seed=1, **options):
    """Fit briefly: most tests compare results with the draws, converged or not."""
    with warnings.catch_warnings(action="ignore", category=bmx.ConvergenceWarning):
        return model.fit(draws=draws, chains=chains, seed=seed, progress=False, **options)


def draws_of(fit, label):
    """One parameter's draws, chains end to end."""
    for variable, labels in fit.model.parameters.items():
        if label in labels:
            return fit.posterior[variable].values.reshape(-1, len(labels))[:, labels.index(label)]
    raise KeyError(label)


def effect_of(fit, group, level, term="Intercept"):
    """One group effect's draws, chains end to end."""
    (found,) = (e for e in fit.model.effect_variables if e.group == group and term in e.terms)
    values = fit.prediction_draws[found.variable].values
    return values[:, :, list(found.levels).index(level), list(found.terms).index(term)].ravel()


def assert_summarises(row, draws):
    """A row of `predict` holds the mean, SD and 95% interval of these draws."""
    expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.025, 0.975])]
    np.testing.assert_allclose(row[["mean", "sd", "lower", "upper"]], expected, 1e-5, 1e-6)


def standard_errors(summary):
    """The Monte Carlo error of each mean."""
    return summary["sd"] / np.sqrt(summary["ess_bulk"])
