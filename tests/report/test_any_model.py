"""The report of a model that was not built here, from exact conjugate draws."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmix as bmx

RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(2, 300))
COVARIATES = pd.DataFrame({"x": X})


def regression(y):
    rng, design = np.random.default_rng(1), np.column_stack([np.ones(300), X])
    estimate, (squares,), *_ = np.linalg.lstsq(design, y)
    sigma = np.sqrt(squares / rng.chisquare(298, (4, 500, 1)))
    root = np.linalg.cholesky(np.linalg.inv(design.T @ design))
    beta = estimate + sigma * (rng.normal(size=(4, 500, 2)) @ root.T)
    simulated, draws = rng.normal(beta @ design.T, sigma), ("chain", "draw")
    groups = {
        "posterior": {"beta": ((*draws, "term"), beta), "sigma": (draws, sigma[..., 0])},
        "posterior_predictive": {"y": ((*draws, "row"), simulated)},
        "observed_data": {"y": ("row", y)},
    }
    return xr.DataTree.from_dict({name: xr.Dataset(own) for name, own in groups.items()})


def page(tmp_path, y, covariates=COVARIATES):
    path = bmx.write_report(regression(y), tmp_path / "report.html", covariates)
    return path.read_text(encoding="utf-8")


def test_a_right_model_passes_and_a_pass_says_what_was_not_tried(tmp_path):
    text = page(tmp_path, X + NOISE, None)
    for part in ("No misfit was found.", "no curve or interaction was looked for", "beta[1]"):
        assert part in text


@pytest.mark.parametrize(
    ("y", "title"),
    [(X + 0.4 * X**2 + NOISE, "Curve: x"), (X + np.exp(0.5 * X) * NOISE, "Spread: x")],
)
def test_a_misfit_is_named(tmp_path, y, title):
    assert f"<h3>{title}</h3>" in page(tmp_path, y)


def test_what_is_missing_is_named(tmp_path):
    tree, path = regression(NOISE), tmp_path / "report.html"
    with pytest.raises(bmx.InputError, match="sample_posterior_predictive"):
        bmx.write_report(tree.drop_nodes("posterior_predictive"), path)
    with pytest.raises(bmx.InputError, match="covariates has 10 rows, but 'y' has 300"):
        bmx.write_report(tree, path, COVARIATES.head(10))
    assert not path.exists()


def test_it_takes_what_pymc_returns(tmp_path):
    import pymc as pm

    counts = np.random.default_rng(2).negative_binomial(2, 0.3, 200)
    with pm.Model():
        pm.Poisson("count", pm.Gamma("rate", 1, 0.1), observed=counts)
        options = {"random_seed": 1, "progressbar": False}
        idata = pm.sample(300, tune=200, chains=2, cores=1, step=pm.Slice(), **options)
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, **options)
    text = bmx.write_report(idata, tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<h3>Dispersion" in text
