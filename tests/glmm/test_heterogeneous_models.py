"""Models of SDs, related levels, Z matrices, weights, and the links without a logarithm."""

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy import linalg, sparse, special, stats

import bayesmix as bmx
from bayesmix.datasets.bundled import sires
from bayesmix.posterior.prediction import simulate_responses
from tests.agreement import assert_same_posterior, draws_by_label
from tests.densities import assert_kernel_density_is_pymc
from tests.glmm import by_hand
from tests.glmm.family_cases import model_for, synthetic

LEVELS = [3, 0, 5, 1, 2, 4]
KINSHIP = pd.DataFrame(0.6 ** np.abs(np.subtract.outer(LEVELS, LEVELS)), LEVELS, LEVELS)
WISHART = {"sd": "InverseWishart(4, 2)"}
CASES = {
    "free sigma": ("gaussian", "x + (x | g)", None, {"sigma": "~ C(h) + w"}),
    "pooled sigma": ("student_t", "x + (1 | g)", None, {"sigma": "~ (1 | h)", "weights": "k"}),
    "known sigma": ("student_t", "x + (1 | g)", None, {"sigma": 1.5, "weights": "k"}),
    "free scale": ("gaussian", "x + (x | g) + (1 | h)", None, {"scale": {"g": "~ 0 + C(h)"}}),
    "pooled scale": ("cumulative", "x + (1 | g)", None, {"scale": {"g": "~ w + (1 | h)"}}),
    "both": ("gaussian", "x + (1 | g)", None, {"scale": {"g": "(1 | h)"}, "sigma": "(1 | h)"}),
    "related": ("poisson", "x + (x | g) + (1 | h)", None, {"covariance": {"g": KINSHIP}}),
    "z": ("gaussian", "x + (1 | g)", None, {"Z": {"z": ["w", "o", "h"]}, "weights": "k"}),
    "wishart": ("poisson", "x + (x + w | g) + (1 | h)", WISHART, {}),
}


def case_model(name, **size):
    family, terms, priors, options = CASES[name]
    return model_for(family, None, terms, priors, options, **size)


def telling_rows(data):
    return data.loc[[data.x.idxmax(), data.w.idxmin(), data.w.idxmax()]]


def assert_same_law(ours, theirs):
    assert stats.ks_2samp(ours.values.ravel(), theirs, method="asymp").pvalue > 1e-4


@pytest.mark.parametrize("name", CASES)
def test_kernel_density_equals_pymc(name):
    assert_kernel_density_is_pymc(case_model(name, n_rows=60, n_groups=4).pymc)


@pytest.mark.parametrize("name", CASES)
def test_default_fit_converges_and_reloads(name, tmp_path):
    model = case_model(name, n_groups=5)
    fit = model.fit(seed=1, progress=False)
    assert (fit.sampler, fit.diagnostics.problems()) == ("laplace", [])
    loaded, rows = bmx.load(fit.save(tmp_path / "fit.nc")), model.data.iloc[[9, 2, 40]]
    pd.testing.assert_frame_equal(loaded.predict(rows), fit.predict().iloc[[9, 2, 40]])

    family, _, _, options = CASES[name]
    data, rng = synthetic(family, n_groups=5), np.random.default_rng(2)
    p = {label: draws.ravel() for label, draws in draws_by_label(model, fit.posterior).items()}
    strata = fit.posterior.get("effects_scale_g_h")
    rows = telling_rows(data)
    ours = loaded.posterior_predictive(rows, seed=1, effects="average")
    for k, (_, row) in enumerate(rows.iterrows()):
        stratum = None if strata is None else strata.values[:, :, int(row.h)].ravel()
        assert_same_law(
            ours[..., k], by_hand.responses(family, options, p, data, row, rng, stratum)
        )


@pytest.mark.parametrize("name", CASES)
def test_prior_simulations_follow_the_manuals_equations(name):
    family, terms, wishart, options = CASES[name]
    labels = [label for own in case_model(name, n_groups=5).parameters.values() for label in own]
    priors = {key: by_hand.PRIORS[key] for key in map(by_hand.prior_key, labels)}
    if wishart:
        priors = {key: law for key, law in priors.items() if key != "cor"} | wishart
    model = model_for(family, None, terms, priors, options, n_groups=5)
    data, rng = synthetic(family, n_groups=5), np.random.default_rng(2)
    p = by_hand.prior_draws(labels, wishart, 20_000, rng)
    rows, ours = telling_rows(data), model.prior_predictive(20_000, 1)
    # Under the prior a new group is like a known one, and the SDs vary far more than in a fit.
    averaged = simulate_responses(model, model.sample_prior(20_000, rng), rows, "average", rng)
    for k, row in rows.iterrows():
        theirs = by_hand.responses(family, options, p, data, row, rng)
        assert_same_law(ours.sel(row=k), theirs)
        assert_same_law(averaged.sel(row=k), theirs)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pooled sigma", "pooled scale", "related", "wishart"])
def test_posterior_agrees_with_nuts(name):
    model = case_model(name, n_groups=5)
    fits = (model.fit(3000, seed=1, sampler=s, progress=False) for s in ("laplace", "nuts"))
    assert_same_posterior(*(draws_by_label(model, fit.posterior) for fit in fits))


def test_pooled_sires_match_the_reference_posterior():
    priors = {
        "beta": "Normal(500, 250)",
        "sd": f"LogNormal({np.log(50)}, 1)",
        "sigma": f"LogNormal({np.log(100)}, 1)",
    }
    pooled = "~ (1 | environment)"
    formula = "y ~ 0 + C(environment) + (1 | sire)"
    model = bmx.GLMM(formula, sires(), scale={"sire": pooled}, sigma=pooled, priors=priors)
    fit = model.fit(draws=4000, seed=1, progress=False)
    assert fit.sampler == "laplace"
    summary, scales = fit.summary().iloc[:3], fit.scales()
    # The reference is good to 1, and rounded; the rest is four Monte Carlo errors.
    error = 1.5 + 4 * summary["sd"] / np.sqrt(summary["ess_bulk"])
    assert (abs(summary["mean"] - [399, 516, 570]) < error).all()
    assert (abs(summary["sd"] - [32, 54, 69]) < error).all()
    least = fit.summary()["ess_bulk"].min()
    medians = {"sd(Intercept|sire)": [38, 44, 44], "sigma": [73, 141, 183]}
    for label, expected in medians.items():
        found = scales.loc[label]
        assert (abs(found["median"] - expected) < 1.5 + 5 * found["sd"] / np.sqrt(least)).all()


def test_related_levels_match_a_dense_gaussian_calculation():
    data = synthetic("gaussian", n_rows=40, n_groups=4)
    priors = {"Intercept": "Normal(0, 2)", "x": "Normal(0, 2)", "sd": "HalfNormal(1)"}
    options = {"priors": priors, "weights": "k", "sigma": 1.0}
    model = bmx.GLMM("y ~ x + (1 | g)", data, covariance={"g": KINSHIP}, **options)
    fit = model.fit(draws=4000, seed=1)

    kinship = KINSHIP.sort_index().sort_index(axis=1).to_numpy()
    design = np.column_stack([np.ones(40), data.x, np.eye(6)[data.g]])
    grid, heights, means = np.linspace(0.002, 5, 1200), [], []
    for sd in grid:
        prior = linalg.block_diag(4 * np.eye(2), sd**2 * kinship)
        marginal = design @ prior @ design.T + np.diag(1 / data.k)
        heights.append(stats.multivariate_normal.logpdf(data.y, cov=marginal) - sd**2 / 2)
        means.append([sd, *(prior @ design.T @ np.linalg.solve(marginal, data.y))])
    exact = special.softmax(heights) @ means

    effects = fit.posterior["effects_g"].sel(g_level=list("012345")).values[..., 0]
    draws = np.concatenate([fit.posterior["sd"], fit.posterior["beta"], effects], axis=2)
    error = array_stats.mcse(draws, chain_axis=0, draw_axis=1, method="mean")
    assert (abs(draws.mean(axis=(0, 1)) - exact) < 4 * error).all()
    unrecorded = fit.predict(pd.DataFrame({"x": [0.0], "g": [5]}))["mean"].iloc[0]
    assert unrecorded == pytest.approx((draws[..., 1] + draws[..., -1]).mean())

    inverse = sparse.csr_array(np.linalg.inv(KINSHIP)), LEVELS
    same = bmx.GLMM("y ~ x + (1 | g)", data, precision={"g": inverse}, **options)
    assert (
        abs(same._parts.terms[0].between_levels - model._parts.terms[0].between_levels).max()
        < 1e-10
    )


def test_prior_draws_have_the_known_covariance():

    model = case_model("related", n_groups=4)
    prior = model.sample_prior(20_000, np.random.default_rng(1)).isel(chain=0)
    standard = prior["effects_g"].values[..., 0] / prior["sd"].values[:, :1]
    order = [int(level) for level in prior["g_level"].values]
    expected = KINSHIP.loc[order, order]
    np.testing.assert_allclose(np.cov(standard.T), expected, atol=4.5 * np.sqrt(2 / 20_000))


def test_an_indicator_z_is_a_random_intercept():
    data, priors = synthetic("poisson"), {"sd": "HalfNormal(1)"}
    matrix = sparse.csr_array(np.eye(8)[data.g])
    with_z = bmx.GLMM("y ~ x", data, "poisson", Z={"g": matrix}, priors=priors)
    plain = bmx.GLMM("y ~ x + (1 | g)", data, "poisson", priors=priors)
    assert_same_posterior(*(draws_by_label(m, m.fit(seed=1).posterior) for m in (with_z, plain)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": {"g": KINSHIP.drop(index=2, columns=2)}}, "lacks '2'"),
        ({"covariance": {"g": KINSHIP.to_numpy()}}, "needs labels"),
        ({"covariance": {"g": KINSHIP - np.eye(6)}}, "not positive definite"),
        ({"precision": {"g": KINSHIP - 0.5 * np.eye(6)}}, "not positive definite"),
        ({"covariance": {"g": KINSHIP + np.tri(6)}}, "not symmetric"),
        ({"covariance": {"gg": KINSHIP}}, "Did you mean 'g'"),
        ({"scale": {"h": "~ x"}}, "not a grouping factor"),
        ({"sigma": "~ (x | h)"}, "one group term"),
        ({"sigma": -1}, "positive number"),
        ({"weights": "w"}, "weight above zero, but row"),
        ({"Z": {"z": np.ones((3, 2))}}, "has 3 rows"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(bmx.InputError, match=message):
        model_for("gaussian", terms="x + (1 | g)", options=options, n_groups=4)


def positive_model(family, link, level):
    rng = np.random.default_rng(3)
    x, g = rng.random(120), np.arange(120) % 6
    eta = level + 2 * x + rng.uniform(0, 0.5, 6)[g]
    mean = 1 / eta if link == "inverse" else eta
    y = rng.poisson(mean) if family == "poisson" else rng.gamma(3, mean / 3)
    return bmx.GLMM("y ~ x + (1 | g)", pd.DataFrame({"y": y, "x": x, "g": g}), family, link)


@pytest.mark.parametrize(
    ("family", "link"),
    [
        ("poisson", "identity"),
        ("gamma", "inverse"),
        ("gamma", "identity"),
        ("exponential", "inverse"),
    ],
)
def test_links_that_need_a_positive_predictor(family, link):
    assert_kernel_density_is_pymc(positive_model(family, link, 20.0).pymc)
    fit = positive_model(family, link, 0.05).fit(seed=1, progress=False)
    assert (fit.sampler, fit.diagnostics.problems()) == ("laplace", [])
    assert (fit.predict()["lower"] > 0).all()
    new = pd.DataFrame({"x": [0.5, -5.0], "g": 0}, ["inside", "outside"])
    with pytest.warns(bmx.BayesmixWarning, match="no positive mean in rows such as outside"):
        assert fit.predict(new)["mean"].isna().tolist() == [False, True]
