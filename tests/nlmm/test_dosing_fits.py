"""Estimates, posteriors and predictions of models with a system."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bayesmix as bmx
from bayesmix import InputError, Parameter
from bayesmix.model_files.schema import parse_model_file
from bayesmix.posterior.draws import parameter_draws
from tests.nlmm.dosing_cases import (
    NUMERICALLY,
    boluses,
    dosing_table,
    logs,
    regimen,
    synthetic_boluses,
)

QUIET = {"seed": 1, "progress": False}
DOSES = np.array([0.0, 12, 24])
PARAMETERS = {"V": Parameter(8.0, "log"), "CL": Parameter(1.5, "log", "log(WT / 70)")}
BY_HAND = "DV ~ " + " + ".join(f"one_compartment_iv(TIME - {at}, 100, V, CL)" for at in DOSES)


@pytest.fixture(scope="module")
def fit():
    model = bmx.NLMM(
        "DV ~ one_compartment_iv(V, CL)", synthetic_boluses(), "ID", PARAMETERS, doses=True
    )
    return model.fit(1000, chains=2, **QUIET)


def test_phenobarbital_agrees_with_nlme():
    # nlme 3.1-162: conc ~ phenoModel(Subject, time, dose, lCl, lV), fixed = lCl + lV ~ log(Wt),
    # random = pdDiag(lCl + lV ~ 1).
    theirs, errors = [-5.3969, 1.1100, 0.0193, 0.9202], [0.0657, 0.1318, 0.0382, 0.0736]
    parameters = {"CL": Parameter(0.007, "log", "log(WT)"), "V": Parameter(1.0, "log", "log(WT)")}
    table = dosing_table("pheno_sd")
    model = bmx.NLMM("DV ~ one_compartment_iv(V, CL)", table, "ID", parameters, doses=True)
    summary = model.estimate(**QUIET).summary()
    ours = summary["estimate"].to_numpy(copy=True)
    ours[[0, 2]] = np.log(ours[[0, 2]])
    assert (np.abs(ours[:4] - theirs) < errors).all()
    assert (np.abs(ours[4:] - [0.2049, 0.1835, 2.7018]) < summary["se"][4:]).all()


def test_phenobarbital_reaches_the_maximum_that_quadrature_finds():
    table = dosing_table("pheno_sd")
    model = bmx.NLMM(
        "DV ~ one_compartment_iv(V, CL)", table, "ID", logs(CL=0.007, V=1.0), doses=True
    )
    estimate = model.estimate(**QUIET)
    log_cl, log_v = np.meshgrid(np.linspace(-8, -2.4, 90), np.linspace(-1.5, 2.5, 200))
    squares, counts = [], []
    for _, own in table.groupby("ID"):
        seen, given = own[own.EVID == 0], own[own.EVID == 1]
        arrays = (each.to_numpy() for each in (seen.TIME, given.TIME, given.AMT))
        curve = boluses(*arrays, np.exp(log_v), np.exp(log_cl))
        squares.append(np.square(curve - seen.DV.to_numpy()).sum(axis=-1).ravel())
        counts.append(len(seen))
    squares = np.array(squares)

    def deviance(x):
        prior = stats.norm.logpdf(log_cl, x[0], np.exp(x[2])) + stats.norm.logpdf(
            log_v, x[1], np.exp(x[3])
        )
        joint = np.exp(-squares / 2 * np.exp(-2 * x[4])) @ special.softmax(prior.ravel())
        return sum(counts) * (x[4] + np.log(2 * np.pi) / 2) - np.log(joint).sum()

    best, summary = optimize.minimize(deviance, [-5, 0.3, -0.8, -0.8, 1]), estimate.summary()
    # Newton's steps stop within a tenth of a standard error.
    assert (np.abs(summary["estimate"] - np.exp(best.x)) < 0.15 * summary["se"]).all()
    assert estimate.log_likelihood == pytest.approx(-best.fun, abs=4 * estimate.log_likelihood_se)


def test_saturable_elimination_recovers_its_true_values():
    model = bmx.NLMM(
        "DV ~ central / V",
        dosing_table("bolus_saturable"),
        "ID",
        logs(V=50.0, Vmax=700.0, Km=400.0),
        "proportional",
        doses=True,
        system="d/dt(central) = -Vmax * central / (Km * V + central)",
    )
    estimate = model.estimate(starts=1, **QUIET)
    summary = estimate.summary()
    assert estimate.converged
    assert (
        np.abs(summary["estimate"] - [70, 1000, 250, 0.3, 0.3, 0.3, 0.2]) < 3 * summary["se"]
    ).all()


def test_warfarins_concentration_and_effect_converge():
    model = bmx.NLMM(
        "dv ~ switch(dvid, cp = cp, pca = effect)",
        dosing_table("warfarin"),
        "id",
        logs(ka=1.0, V=8.0, CL=0.13, C50=1.0, kout=0.05, E0=100.0),
        {"cp": "combined", "pca": "constant"},
        doses=True,
        system="""cp = one_compartment_oral(ka, V, CL)
                  effect(0) = E0
                  d/dt(effect) = kout * (E0 * C50 / (C50 + cp) - effect)""",
    )
    estimate = model.estimate(starts=1, **QUIET)
    assert estimate.converged
    assert np.isfinite(estimate.summary()["se"]).all()
    for label, own in model.fitted_data.groupby("dvid"):
        assert np.corrcoef(own.dv, estimate.predict()["mean"][own.index])[0, 1] > 0.9, label


@pytest.mark.parametrize("extra", ["", NUMERICALLY], ids=["closed", "numerical"])
def test_differences_give_the_standard_errors_of_symbolic_derivatives(extra):
    records = synthetic_boluses(12)
    parameters = PARAMETERS | {
        "k": Parameter(0.01, varies=False),
        "base": Parameter(0.0, varies=False),
    }
    system = f"d/dt(central) = -CL / V * central{extra}; f(central) = exp(k * (WT - 70))"
    ours = bmx.NLMM("DV ~ base + central / V", records, "ID", parameters, doses=True, system=system)
    formula = f"DV ~ base + exp(k * (WT - 70)) * ({BY_HAND[5:]})"
    theirs = bmx.NLMM(formula, records[records.EVID == 0], "ID", parameters)
    one, other = (each.estimate(starts=1, **QUIET) for each in (ours, theirs))
    with pytest.warns(bmx.BayesmixWarning, match="score-based"):
        found, wanted = one.standard_errors(), other.standard_errors()
    assert (np.abs(found["estimate"] - wanted["estimate"]) < 0.2 * wanted["louis"]).all()
    columns = ["linearised", "louis"]
    np.testing.assert_allclose(found[columns], wanted[columns], rtol=0.05)


def test_the_posterior_is_that_of_the_curve_written_by_hand(fit):
    other = bmx.NLMM(BY_HAND, fit.model.fitted_data, "ID", PARAMETERS)
    one, two = fit.summary(), other.fit(1000, chains=2, seed=2, progress=False).summary()
    error = np.sqrt(sum(each["sd"] ** 2 / each["ess_bulk"] for each in (one, two)))
    assert (np.abs(one["mean"] - two["mean"]) < 4 * error).all()


def population(fit):
    beta = fit.posterior["beta"].to_numpy().reshape(-1, 3)
    return beta[:, 0], beta[:, 1], fit.posterior["sd"].to_numpy().reshape(-1, 2)


def test_a_new_regimen_is_predicted_draw_by_draw(fit):
    times = np.array([3.0, 8, 50, 200])
    new = regimen([{"TIME": 0, "AMT": 40, "II": 8, "ADDL": 9}], times).assign(WT=70)
    found = fit.predict(new.drop(columns=["ID", "DV"]), effects="zero")
    wanted = boluses(times, 8 * np.arange(10), 40, *population(fit)[:2])
    assert list(found.index) == [1, 2, 3, 4]
    np.testing.assert_allclose(found["mean"], wanted.mean(axis=0))
    pd.testing.assert_frame_equal(fit.predict(synthetic_boluses()), fit.predict())
    with pytest.raises(InputError, match="hold no dose"):
        fit.predict(new[1:])


def test_a_new_patients_own_samples_are_conditioned_on(fit):
    times, samples = np.array([1.0, 11, 35]), np.array([6.0, 3.5])
    new = regimen([{"TIME": 0, "AMT": 100, "II": 12, "ADDL": 2}], times, "new").assign(WT=70)
    new["DV"] = [np.nan, *samples, np.nan]
    volume, clearance, sd = (each[::5] for each in population(fit))
    sigma = fit.posterior["sigma"].to_numpy().ravel()[::5]
    z = np.stack(np.meshgrid(*[np.linspace(-5, 5, 61)] * 2), axis=-1).reshape(-1, 1, 2)
    own = np.exp(z * sd)
    curves = boluses(times, DOSES, 100, volume * own[..., 0], clearance * own[..., 1])
    misfit = np.square(curves[..., :2] - samples).sum(axis=-1) / sigma**2 + np.square(z).sum(
        axis=-1
    )
    weights = special.softmax(-misfit / 2, axis=0)[..., None]
    mean, second = ((weights * curves**power).sum(axis=0).mean(axis=0) for power in (1, 2))
    spread, found = np.sqrt(second - mean**2), fit.predict(new, seed=1)
    assert (np.abs(found["mean"] - mean) < 4 * spread / np.sqrt(2000)).all()
    np.testing.assert_allclose(found["sd"], spread, rtol=4 / np.sqrt(2 * 2000))
    blind = fit.predict(new.drop(columns="DV"), seed=1)
    pd.testing.assert_frame_equal(fit.predict(new, seed=1, condition=False), blind)
    pd.testing.assert_frame_equal(fit.predict(new.assign(MDV=1), seed=1), blind)
    with pytest.warns(bmx.BayesmixWarning, match="placeholders"):
        pd.testing.assert_frame_equal(fit.predict(new.assign(DV=0.0), seed=1), blind)


def test_samples_in_the_wrong_unit_draw_a_warning(fit):
    new = synthetic_boluses().query("ID == 3").assign(ID="new").eval("DV = DV * 1000")
    with pytest.warns(bmx.BayesmixWarning, match="ID new put them .* SDs from the typical"):
        fit.predict(new, seed=1)


def test_an_estimate_gives_a_new_patient_the_mode_that_a_fitted_one_has(fit):
    estimate, records = fit.model.estimate(**QUIET), synthetic_boluses().query("ID == 3")
    found = estimate.predict(records.assign(ID="twin"))
    np.testing.assert_allclose(found["mean"], estimate.predict(records)["mean"], rtol=1e-3)


def test_exposure_matches_the_closed_form(fit):
    volume, clearance = (each[::2] for each in population(fit)[:2])
    effects = np.exp(fit.posterior["effects_subject"].to_numpy().reshape(2000, -1, 2)[::2, 3])
    weight = fit.model.data.query("ID == 3").WT.iloc[0]
    slope = fit.posterior["beta"].to_numpy().reshape(-1, 3)[::2, 2]
    volume, clearance = volume * effects[:, 0], clearance * effects[:, 1] * (weight / 70) ** slope
    steady = pd.DataFrame({"ID": [3], "TIME": 0, "AMT": 80, "II": 8, "SS": 1, "WT": weight})
    peak = 80 / volume / (1 - np.exp(-8 * clearance / volume))
    found = fit.exposure(steady).loc[3]
    for name, wanted in {"auc": 80 / clearance, "peak": peak, "trough": peak - 80 / volume}.items():
        limits = found[[name, f"{name}_lower", f"{name}_upper"]]
        np.testing.assert_allclose(limits, np.quantile(wanted, [0.5, 0.025, 0.975]), rtol=1e-4)
    fitted = fit.exposure()
    assert len(fitted) == 24
    assert list(fitted.loc[3, ["start", "end"]]) == [24, 36]
    rate = clearance / volume
    areas = (100 / clearance * -np.expm1(-np.outer(30 - DOSES, rate))).sum(axis=0)
    whole = fit.exposure(synthetic_boluses().query("ID == 3"), between=(0, 30))
    assert whole.loc[3, "auc"] == pytest.approx(np.median(areas), rel=1e-3)


def test_saving_copying_and_arviz(fit, tmp_path):
    new = synthetic_boluses().query("ID < 2").assign(ID=lambda own: own.ID * 99)
    wanted = fit.predict(new, seed=1)
    for other in (bmx.load(fit.save(tmp_path / "fit.nc")), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(other.predict(new, seed=1), wanted)
    assert fit.to_arviz(log_likelihood=True)["log_likelihood"]["response"].shape == (2, 1000, 144)
    assert pickle.loads(pickle.dumps(fit.model)).estimate(starts=1, **QUIET).converged


def test_cross_validation_keeps_the_doses_and_hides_the_samples(fit):
    by_hand = bmx.NLMM(BY_HAND, fit.model.fitted_data, "ID", PARAMETERS)
    ours, theirs = (
        bmx.cross_validate(each, 2, groups="ID", method="saem", n_jobs=1, starts=1, **QUIET)
        for each in (fit.model, by_hand)
    )
    np.testing.assert_allclose(
        ours.predictions["predicted"], theirs.predictions["predicted"], rtol=0.03
    )
    with pytest.raises(InputError, match="cannot be changed alone"):
        fit.average_slope("WT", progress=False)


def test_the_report_has_the_sections_for_doses(fit):
    panels = {panel.title: panel for panel in fit.model.report_sections(fit.posterior)}
    corrected = panels["Prediction-corrected visual predictive check"].figure.axes[0]
    assert corrected.get_xlabel() == "Time since the last dose"
    assert sorted(set(corrected.lines[0].get_xdata())) == [1, 2, 6, 11, 20]
    assert panels["Subject effects against covariates"].figure.axes[0].get_xlabel() == "WT"
    assert panels["Exposure"].table.shape == (24, 5)


def test_findings_are_about_the_parameters():
    parameters = {"V": Parameter(10.0, "log"), "CL": Parameter(1.0, "log", "log(WT)")}
    records = synthetic_boluses()
    model = bmx.NLMM("DV ~ one_compartment_iv(V, CL)", records, "ID", parameters, doses=True)
    fit = model.fit(500, chains=2, **QUIET)
    labels, values = parameter_draws(model, fit.posterior)
    draws = dict(zip(labels, values, strict=True))
    volume, _, weight = ([*map(float, re.findall(r"\d+\.?\d*", x))] for x in fit.findings())
    assert volume[0] == pytest.approx(np.median(draws["V"]), abs=0.06)
    upper = np.median(draws["V"] * np.exp(1.2816 * draws["sd(V|ID)"]))
    assert volume[5] == pytest.approx(upper, abs=0.06)
    light, heavy = (draws["CL"] * weight[k] ** draws["CL:log(WT)"] for k in (1, -1))
    assert weight[0] == pytest.approx(np.median(light), abs=0.006)
    assert weight[2] == pytest.approx(np.median(heavy - light), abs=0.006)
    assert fit.plot("Effect of WT on CL").axes[0].get_ylabel() == "CL"


def test_failed_solves_are_counted():
    system = "d/dt(central) = -CL / V * central; alag(central) = 12 - V"
    model = bmx.NLMM(
        "DV ~ central / V",
        synthetic_boluses(6),
        "ID",
        logs(V=11.5, CL=1.0),
        doses=True,
        system=system,
    )
    with pytest.warns(bmx.BayesmixWarning) as caught:
        estimate = model.estimate(starts=1, **QUIET)
    assert any("could not be solved for" in str(each.message) for each in caught)
    assert (estimate.individuals()["V"] <= 12).all()


def test_a_model_file_takes_the_new_arguments(tmp_path):
    text = '''model = "nlmm"
        formula = "DV ~ central / V"
        group = "ID"
        system = """d/dt(central) = -0.1 * central"""
        doses = { AMT = "mg" }
        occasions = { late = ["V"] }
        parameters.V = { start = 10, transform = "log" }
        data.path = "records.csv"'''
    arguments = parse_model_file(text.encode(), tmp_path).arguments
    records = synthetic_boluses(2).rename(columns={"AMT": "mg"}).eval("late = TIME > 12")
    curve = bmx.NLMM(data=records, **arguments).curve()
    np.testing.assert_allclose(
        curve, boluses(records.TIME[curve.index].to_numpy(), DOSES, 100, 10.0, 1.0)
    )
