"""A family with two predictors, a term and a section, each one file outside the package."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayesmix as bmx
from tests.agreement import assert_same_posterior, draws_by_label
from tests.densities import assert_kernel_density_is_pymc
from tests.extension import excess_zeros, largest_rows, walk  # noqa: F401 (defining is enough)

FORMULA = "y ~ x + walk(t) + (1 | g); zi ~ w + (1 | g)"


def table(n_rows=900):
    """Synthetic counts, about half of them excess zeros."""
    rng = np.random.default_rng(4)
    g, t, (x, w) = np.arange(n_rows) % 15, np.arange(n_rows) % 8, rng.normal(size=(2, n_rows))
    rate = np.exp(1.4 + 0.3 * x + rng.normal(0, 0.3, 8).cumsum()[t] + rng.normal(0, 0.3, 15)[g])
    zero = rng.random(n_rows) < special.expit(0.8 * w + rng.normal(0, 0.8, 15)[g])
    return pd.DataFrame({"y": rng.poisson(rate) * ~zero, "x": x, "w": w, "t": t, "g": g})


@cache
def fitted():
    return bmx.GLMM(FORMULA, table(), "excess_zeros").fit(seed=1, sampler="laplace")


@pytest.mark.parametrize(
    "formula", [FORMULA, "y ~ x + (x | g)", "y ~ 1; zi ~ x * w + walk(t) + (w | g)"]
)
def test_the_kernel_has_the_density_of_the_pymc_model(formula):
    data = table(60).assign(g=lambda d: d.g % 3)
    assert_kernel_density_is_pymc(bmx.GLMM(formula, data, "excess_zeros").pymc)


def test_both_samplers_give_one_posterior():
    ours, nuts = fitted(), fitted().model.fit(seed=1, sampler="nuts", chains=2, progress=False)
    assert not ours.diagnostics.problems()
    assert list(ours.summary().index) == [
        *("Intercept", "x", "sd(Intercept|g)", "sd(walk(t))", "sd(zi|g)", "zi:Intercept", "zi:w")
    ]
    assert_same_posterior(*(draws_by_label(fit.model, fit.posterior) for fit in (ours, nuts)))


def test_predictions_use_the_familys_own_mean_under_every_kind_of_effects():
    fit, new = fitted(), pd.DataFrame({"x": 0.5, "w": 1.0, "t": [2], "g": 3})
    draws = {
        name: values.ravel() for name, values in draws_by_label(fit.model, fit.posterior).items()
    }
    log_rate, log_odds = (
        draws["Intercept"] + 0.5 * draws["x"],
        draws["zi:Intercept"] + draws["zi:w"],
    )

    def effect(name, level):
        return fit.posterior[f"effects_{name}"].values[:, :, level].ravel()

    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    noise = draws["sd(zi|g)"][:, None] * nodes
    variance = draws["sd(Intercept|g)"] ** 2 + 3 * draws["sd(walk(t))"] ** 2
    expected = {
        "zero": np.exp(log_rate) * special.expit(-log_odds),
        "include": np.exp(log_rate + effect("g", 3) + effect("walk_t", 2))
        * special.expit(-log_odds - effect("zi_g", 3)),
        "average": np.exp(log_rate + variance / 2)
        * np.average(special.expit(-log_odds[:, None] - noise), 1, weights),
    }
    for effects, means in expected.items():
        assert fit.predict(new, effects=effects)["mean"][0] == pytest.approx(means.mean(), 1e-6)
        simulated = fit.posterior_predictive(new, seed=1, effects=effects).values
        assert abs(simulated.mean() - means.mean()) < 4 * simulated.std() / np.sqrt(simulated.size)
    later = fit.predict(pd.concat([new.assign(t=t) for t in (7, 9, 14)]), seed=1)
    assert later["sd"].is_monotonic_increasing


def test_their_parameters_take_priors():
    stated = {"sd(walk(t))": "Gamma(400, 2000)", "zi": "Beta(3000, 7000)"}
    model = bmx.GLMM("y ~ x + walk(t)", table(), "excess_zeros", priors=stated)
    assert "Gamma(400, 2000)" in str(model)
    means = model.fit(seed=1).summary()["mean"]
    assert means[["sd(walk(t))", "zi"]].tolist() == pytest.approx([0.2, 0.315], abs=0.015)
    prior = model.sample_prior(4000, np.random.default_rng(1))
    assert prior["effects_walk_t"][..., 3, 0].std() == pytest.approx(0.4, 4 / np.sqrt(8000))
    with pytest.raises(bmx.InputError, match="zi lies between 0 and 1"):
        bmx.GLMM("y ~ x", table(), "excess_zeros", priors={"zi": "Gamma(1, 1)"})


def test_the_fit_is_saved_extended_and_reported(tmp_path):
    fit = bmx.load(fitted().save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(fit.predict(), fitted().predict())
    assert fit.extend(5).posterior.sizes["draw"] == 1005
    page = fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    for text in ("sd(walk(t))", "zi:w", "Share of zeros", "Leave-one-out"):
        assert text in page
    assert 'badge bad">fails' not in page
    assert page.index('id="checks"') < page.index('id="largest"') < page.index('id="loo"')
    assert '<a href="#largest">Largest counts</a>' in page
    high = re.search(r"Of all 900 rows, (\d+) lie in the top 1% of &lt;their&gt; predictions", page)
    assert 0 < int(high[1]) <= 9 + 4 * 3
