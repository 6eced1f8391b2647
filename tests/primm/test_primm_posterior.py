import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmix as bmx
from bayesmix.datasets.bundled import pumps, vaccine
from bayesmix.primm.decisions import select_signals
from tests.densities import assert_kernel_density_is_pymc

FORMULA = "count ~ arm + (1 | body_system)"

# Shrinkage, mean and SD of the nine distinct pumps, by numerical integration.
EXACT = """0.4300 1.0797 0.8288 0.2880 1.7538 0.8380 0.1477 0.6750 0.3444 0.0821 2.1089 0.4503
0.0570 0.1246 0.0926 0.1307 0.5784 0.1380 0.0721 0.0924 0.0382 0.0499 0.0632 0.0261
0.0381 0.1201 0.0312"""
EVENTS = {
    "Irritability": (0.499, 0.317, 0.99),
    "Rash": (0.066, 0.020, 0.99),
    "Diarrhea": (0.154, 0.071, 0.99),
    "Bite/sting": (0.027, 0.008, 0.96),
    "Nausea": (0.017, 0.051, 0.04),
}


@pytest.fixture(scope="module")
def trial():
    return bmx.PRIMM(FORMULA, vaccine(), "subjects", unit="event", arm="arm").fit(seed=1)


@pytest.mark.parametrize("priors", ["default", "published"])
def test_pumps_match_the_exact_posterior(priors):
    fit = bmx.PRIMM("failures ~ x", pumps(), "exposure", priors=priors).fit(5000, seed=1)
    exact = [[-0.4285, 0.4339], [-0.6391, 0.3449], [-0.1264, 0.5013]]
    assert fit.sampler == "laplace"
    np.testing.assert_allclose(fit.summary()[["mean", "sd"]], exact, atol=0.03)
    expected = np.array(EXACT.split(), float).reshape(9, 3)
    np.testing.assert_allclose(fit.rates()[["shrinkage", "mean", "sd"]][1:], expected, rtol=0.02)


@pytest.mark.parametrize("priors", ["default", "published"])
def test_vaccine_matches_the_reference(priors):
    data = vaccine()
    fit = bmx.PRIMM(FORMULA, data, "subjects", unit="event", priors=priors).fit(2500, seed=1)
    means = fit.summary()["mean"]
    assert means["Intercept"] == pytest.approx(-3.28, abs=0.05)
    assert means["arm[T.treatment]"] == pytest.approx(0.467, abs=0.03)
    found, expected = (
        fit.contrast("arm", by="event").loc[list(EVENTS)],
        np.array([*EVENTS.values()]),
    )
    np.testing.assert_allclose(found[["rate", "reference_rate"]], expected[:, :2], atol=0.003)
    np.testing.assert_allclose(found["probability"], expected[:, 2], atol=0.02)
    totals = (fit.rates()["mean"] * data.subjects).groupby(data.arm).sum()
    np.testing.assert_allclose(totals, [264, 412], rtol=0.01)


@pytest.mark.parametrize(
    ("formula", "priors"),
    [
        ("count ~ arm", "published"),
        ("count ~ arm + (arm | body_system)", "default"),
        ("count ~ arm + (1 | body_system/event)", "pooled"),
    ],
)
def test_kernel_density_equals_pymc(formula, priors):
    model = bmx.PRIMM(formula, vaccine().head(28), "subjects", priors=priors)
    assert_kernel_density_is_pymc(model.pymc)


def test_the_wishart_prior_is_scipys():
    model = bmx.PRIMM(
        "count ~ arm + (arm | body_system)", vaccine(), "subjects", priors="published"
    )
    pymc, gaps = model.pymc, []
    terms = [pymc["sd"], pymc["cor_share"], pymc["wishart_body_system"]]
    logp = pymc.compile_logp(terms, jacobian=False, mode="FAST_COMPILE")
    for a, b, r in [(1.0, 0.5, 0.2), (0.3, 2.0, -0.7), (4.0, 1.0, 0.9)]:
        point = {"sd_log__": np.log([a, b]), "cor_share_logodds__": np.array([2 * np.arctanh(r)])}
        theirs = stats.invwishart(3, np.eye(2)).logpdf([[a * a, r * a * b], [r * a * b, b * b]])
        gaps.append(logp(pymc.initial_point() | point) - theirs - 2 * np.log(a * b))
    assert np.ptp(gaps) < 1e-10


def test_decisions_equal_direct_calculations_from_the_draws(trial):
    data, draws = vaccine(), trial.rate_draws(seed=2).stack(sample=["chain", "draw"]).values
    error = 4.5 * np.sqrt(2 * 0.25 / draws.shape[1])
    np.testing.assert_allclose(trial.exceedance(0.05), (draws > 0.05).mean(axis=1), atol=error)
    ranks = stats.rankdata(-draws, axis=0)
    limit = 4.5 * np.sqrt(2 / draws.shape[1]) * ranks.std(axis=1) + 0.01
    assert (abs(trial.ranks()["mean"] - ranks.mean(axis=1)) < limit).all()
    treated, control = (draws[data.arm == arm] for arm in ("treatment", "control"))
    np.testing.assert_allclose(
        trial.contrast()["probability"], (treated > control).mean(axis=1), atol=error
    )
    doubled = trial.contrast(ratio=2)["probability"]
    np.testing.assert_allclose(doubled, (treated > 2 * control).mean(axis=1), atol=error)
    ratios = treated.mean(axis=0) / control.mean(axis=0)
    assert np.mean(ratios < trial.contrast(by=[])["ratio"].iloc[0]) == pytest.approx(0.5, abs=error)
    counts, rates = trial.predict_counts(exposure=1000), trial.rates()
    assert (abs(counts["mean"] - 1000 * rates["mean"]) < 4.5 * counts["sd"] / np.sqrt(4000)).all()
    assert ("10", "Rash") in {(str(a), b) for a, b in trial.signals().index}


def test_signals_hold_the_false_discovery_rate():
    table = pd.DataFrame({"probability": [0.9, 0.99, 0.2, 0.97, 0.8]}, list("abcde"))
    found = select_signals(table, 0.05)
    assert list(found.index) == ["b", "d", "a"]
    np.testing.assert_allclose(found["fdr"], [0.01, 0.02, 0.14 / 3])


@pytest.mark.filterwarnings("ignore::bayesmix.BayesmixWarning")
def test_the_unit_of_exposure_only_rescales_the_rates():
    data, tables = vaccine(), []
    for factor in (1.0, 1e-4):
        model = bmx.PRIMM(FORMULA, data.assign(subjects=data.subjects * factor), "subjects")
        both = model.fit(seed=1).rates(), model.estimate().rates()
        tables.append([table * [*[factor] * 5, 1] for table in both])
    np.testing.assert_allclose(tables[0][1], tables[1][1], rtol=1e-4)
    assert (abs(tables[0][0]["mean"] - tables[1][0]["mean"]) < 0.05 * tables[0][0]["sd"]).all()


def test_empty_and_single_strata_and_no_overdispersion_give_sound_rates():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"z": rng.poisson(20, 61), "e": 10.0, "g": np.arange(61) // 10})
    plain = bmx.PRIMM("z ~ 1", data, "e")
    for rates in (plain.fit(seed=1).rates(), plain.estimate().rates()):
        assert rates["shrinkage"].min() > 0.7
        assert ((rates.lower < 2) & (rates.upper > 2)).all()
    data.loc[data.g == 0, "z"] = 0
    model = bmx.PRIMM("z ~ (1 | g)", data, "e")
    with pytest.warns(bmx.BayesmixWarning, match="strata '0', '6'|beta approximation"):
        estimate = model.estimate()
    for rates in (model.fit(seed=1).rates(), estimate.rates()):
        assert np.isfinite(rates).all(axis=None)
        assert rates["upper"][data.g == 0].max() < 0.37  # The exact limit for one such unit.
        assert rates.lower.iloc[-1] < rates.observed.iloc[-1] < rates.upper.iloc[-1]


def test_a_level_without_events_is_refused_only_under_a_flat_prior():
    data = vaccine().assign(count=lambda table: table["count"] * (table.arm == "control"))
    with pytest.raises(bmx.InputError, match=r"do not determine 'arm\[T.treatment\]'"):
        bmx.PRIMM(FORMULA, data, "subjects", priors="published")
    with pytest.warns(bmx.BayesmixWarning, match="separation"):
        rates = bmx.PRIMM(FORMULA, data, "subjects").fit(seed=1).rates()
    assert rates["mean"][data.arm == "treatment"].max() < 1 / 148


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("subjects", 0, r"above zero.*'3', '7'"),
        ("subjects", -2, r"above zero.*'3', '7'"),
        ("subjects", np.nan, "missing in 'subjects'.*row 3"),
        ("count", 1.5, "row 3 is 1.5, row 7 is 1.5"),
        ("count", -1, "row 3 is -1"),
    ],
)
def test_impossible_rows_are_named(column, value, message):
    data = vaccine().astype({column: float})
    data.loc[[3, 7], column] = value
    with pytest.raises(bmx.InputError, match=message):
        bmx.PRIMM(FORMULA, data, "subjects")


def test_new_rows_need_and_follow_their_exposure(trial):
    new = pd.DataFrame({"arm": "control", "body_system": [3, 3, 99, 99], "subjects": [10, 20] * 2})
    means = trial.predict(new, seed=1)["mean"].to_numpy()
    np.testing.assert_allclose(means[1::2], 2 * means[::2])
    assert (trial.predict_counts(new)["upper"] >= 1).all()
    assert trial.posterior_predictive(new.drop(columns="body_system"), effects="average").min() == 0
    with pytest.raises(bmx.InputError, match="no column 'subjects'"):
        trial.predict(new.drop(columns="subjects"))
    with pytest.raises(bmx.InputError, match="placebo"):
        trial.predict(new.assign(arm="placebo"))


def test_odd_names_shuffled_rows_and_gaps_survive_saving_and_reporting(trial, tmp_path):
    names = {"subjects": "at risk/day", "body_system": "chain", "event": "<b>$x$"}
    data = vaccine().rename(columns=names).sample(frac=1, random_state=1)
    data = pd.concat([data, data.head(1).assign(count=np.nan)])
    with pytest.warns(bmx.BayesmixWarning, match="Dropped 1 of 81"):
        model = bmx.PRIMM(
            "count ~ arm + (1 | chain)", data, "at risk/day", unit="<b>$x$", missing="drop"
        )
    fit = model.fit(seed=1, thin_effects=2)
    rates = fit.rates()
    assert rates.index.equals(data.index[:80])
    assert (abs(rates["mean"] - trial.rates()["mean"]) < 0.1 * trial.rates()["sd"]).all()
    loaded = bmx.load(fit.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.signals(), fit.signals())
    page = loaded.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(title in page for title in ("Shrinkage", "Funnel plot", "Ranked rates", "Signals"))
    assert "<b>$x$" not in page


@pytest.mark.filterwarnings("ignore::bayesmix.BayesmixWarning")
def test_intervals_cover_and_shrinkage_beats_raw_rates():
    from benchmarks.rates import coverage_study

    exact = coverage_study(16).query("method == 'fit'")
    # Units of one data set share their hyperparameters, so the error is between data sets.
    assert abs(exact["covered"].mean() - 0.95) < 3 * exact["covered"].sem()
    assert exact["error"].mean() < exact["raw_error"].mean()
