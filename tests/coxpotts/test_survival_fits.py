"""CoxPotts from a table to its results: references, awkward data and bad input."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from typer.testing import CliRunner

import bayesmix as bmx
from bayesmix.cli import app
from bayesmix.coxpotts.sections import calibration
from bayesmix.datasets import simulate_survival_clusters
from bayesmix.datasets.catalogue import load_dataset
from tests.coxpotts.cohorts import FORMULA, STATED, cohort, own_laws, quick

pytestmark = pytest.mark.filterwarnings("ignore::bayesmix.ConvergenceWarning")


@pytest.fixture(scope="module")
def clustered():
    return bmx.CoxPotts(FORMULA, cohort(400, 1.5)).fit(150, chains=2, seed=1, progress=False)


@pytest.fixture(scope="module")
def rich():
    data = cohort().assign(exposure=np.linspace(1, 2, 200))
    data["arm"] = pd.Categorical(data["arm"], ["c", "a", "b"])
    formula = "Surv(time, status) ~ scale(x) + poly(z, 2) + arm + offset(log(exposure))"
    return data, quick(formula, data, intervals=2)


def test_one_colour_matches_survreg():
    # R's survival 3.5-3: survreg(Surv(time, status) ~ karno + age + trt, veteran).
    estimate = [2.769160, 0.03541580, 0.00072984, -0.1288401, 0.02063943]
    error = np.array([0.6970458, 0.00496421, 0.00935006, 0.1832357, 0.06492013])
    fit = quick(
        "Surv(time, status) ~ karno + age + trt", load_dataset("survival::veteran"), 2000, colours=1
    )
    shape = fit.posterior["shape"].to_numpy().reshape(-1, 1)
    linear = [
        fit.posterior[name].to_numpy().reshape(len(shape), -1) for name in ("intercept", "beta")
    ]
    draws = np.hstack([-np.hstack(linear) / shape, -np.log(shape)])
    # A posterior mean and a maximum differ by order 1/n: most in the log scale, by about p/2n.
    assert (np.abs(draws.mean(axis=0) - estimate) / error < [0.15] * 4 + [0.45]).all()
    assert draws.std(axis=0) == pytest.approx(error, rel=0.1)
    assert fit.posterior["deviance"].min() == pytest.approx(2 * 725.78909, abs=0.6)


def test_delayed_entry_matches_the_truncated_likelihood():
    rng = np.random.default_rng(1)
    x, entry = rng.normal(size=3000), rng.uniform(0, 8, 3000)
    death = 6 * rng.weibull(1.6, 3000) * np.exp(-0.5 * x / 1.6)
    data = pd.DataFrame({"x": x, "entry": entry, "time": np.minimum(death, 11), "dead": death < 11})
    data = data[death > entry]

    def loss(p):
        law = stats.weibull_min(p[2], scale=np.exp(-(p[0] + p[1] * data.x) / p[2]))
        ends = np.where(data.dead, law.logpdf(data.time), law.logsf(data.time))
        return np.sum(law.logsf(data.entry) - ends)

    best = optimize.minimize(loss, [-3, 0.5, 1.5], method="Nelder-Mead").x
    fit = quick("Surv(entry, time, dead) ~ x", data, 500, colours=1)
    table = fit.summary().loc[["Intercept", "x", "shape"]]
    assert (np.abs(table["mean"] - best) < 0.2 * table["sd"]).all()
    checks = calibration(fit.model, fit.prediction_draws)
    at = np.searchsorted(checks.grid, checks.horizon)
    assert checks.start > 0
    for group in checks.groups(3):
        observed, lower, upper = group.observed.at(checks.horizon)
        assert abs(group.expected[at] - observed) < upper - lower


def test_tied_times_taken_as_exact_give_each_interval_its_events_over_exposure():
    data = cohort(2000).assign(time=lambda table: np.ceil(table.time))
    fit = quick(
        "Surv(time, status) ~ 1",
        data,
        500,
        colours=1,
        intervals=[1],
        hazard="exponential",
        rounding="none",
    )
    events = data.status.groupby(data.time > 1).sum().to_numpy()
    rates = events / [len(data), (data.time - 1).sum()]
    table = fit.summary().loc[["Intercept[1]", "Intercept[2]"]]
    assert (np.abs(table["mean"] - np.log(rates)) < 0.3 * table["sd"]).all()


def test_clear_clusters_are_found_and_described(clustered):
    found, side = clustered.partition(), cohort(400, 1.5).side
    assert clustered.evidence.supported
    assert pd.crosstab(found.cluster, side).max(axis=1).sum() > 0.95 * len(side)
    profiles, ratios = clustered.profiles(), clustered.hazard_ratios().xs("z", level="term")
    assert profiles["rows"].sum() == len(side)
    for cluster in (0, 1):
        truth = 0.5 + 1.5 * np.sign(profiles.loc[cluster, "mean(x)"])
        mean, sd = ratios.loc[cluster, ["mean", "sd"]]
        assert abs(np.log(mean) - truth) < 4 * sd / mean


def test_the_report_shows_the_clusters(clustered, tmp_path):
    page = clustered.report(tmp_path / "a.html", progress=False).read_text(encoding="utf-8")
    for text in ("Clusters predict better", "Map of the clusters", "Cluster 1", "Calibration"):
        assert text in page
    assert "group effects" not in page


@pytest.mark.parametrize("colours", [None, 3])
def test_without_clusters_it_says_so(colours):
    model = bmx.CoxPotts(FORMULA, cohort(300), colours=colours)
    fit = model.fit(100, chains=2, seed=1, progress=False)
    assert model.settings["colours"] == (colours or 1)
    with pytest.warns(bmx.BayesmixWarning, match="no evidence of clusters"):
        assert not fit.partition().cluster.any()
    sections = fit.model.report_sections(fit.prediction_draws)
    # The report shows a fit's notes at its top.
    assert "no evidence of clusters" in (sections[0].text if colours else fit.notes[0])
    assert "Map of the clusters" not in [section.title for section in sections]


def test_equal_patients_are_not_ranked_by_their_outcomes():
    fit = quick("Surv(time, status) ~ 1", cohort(), colours=1)
    assert len(calibration(fit.model, fit.prediction_draws).groups(3)) == 1


def test_event_codings_agree():
    data = cohort(60)
    for status in (data.status + 1, data.status == 1, data.status.astype("Int64")):
        events = bmx.CoxPotts(FORMULA, data.assign(status=status)).observed().events
        assert (events == data.status).all()


AWKWARD = {
    "duplicates": (FORMULA, pd.concat([cohort(12)] * 15)),
    "categorical": ("Surv(time, status) ~ arm + factor(side)", cohort()),
    "disconnected": (FORMULA, cohort().assign(x=lambda table: table.x + 1e4 * table.side)),
    "few rows": (FORMULA, cohort(6)),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_graphs_are_ordinary_input(case):
    formula, data = AWKWARD[case]
    fit = bmx.CoxPotts(formula, data).fit(40, tune=40, chains=2, seed=1, progress=False)
    assert fit.survival(data, [0]).to_numpy() == pytest.approx(1)
    assert fit.model.report_sections(fit.prediction_draws)[-1].figure is not None


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_graphs_leave_the_events_accounted_for(case):
    """The score of the log rate, events less expected events, has posterior mean zero.

    The score of its Normal(0, 2) prior is included, so this holds exactly, even for six rows.
    """
    formula, data = AWKWARD[case]
    fit = quick(formula, data, 1000)
    expected = -own_laws(fit).follow_up(np.arange(len(data)))[0].sum(axis=1)
    level = fit.posterior["theta_centre"].to_numpy()[..., 0].ravel()
    batches = (expected + level / 4).reshape(40, -1).mean(axis=1) / data.status.sum()
    assert stats.sem(batches) < 0.02
    assert batches.mean() == pytest.approx(1, abs=4 * stats.sem(batches))


@pytest.mark.parametrize("case", ["categorical", "disconnected"])
def test_awkward_graphs_reproduce_kaplan_meier(case):
    formula, data = AWKWARD[case]
    times = data.time.quantile([0.25, 0.5, 0.75]).to_numpy()
    alive = stats.ecdf(stats.CensoredData.right_censored(data.time, data.status == 0)).sf
    # Both see the same rows, so they differ by less than two of Kaplan–Meier's SEs of 0.03.
    curve = quick(formula, data).survival(data, times).mean().to_numpy()
    assert curve == pytest.approx(alive.evaluate(times), abs=0.06)


def test_the_graph_may_use_other_covariates():
    fit = quick("Surv(time, status) ~ z", cohort(300, 1.5), graph=["x"])
    new = pd.DataFrame({"x": [-3, 3], "z": 1.0})
    # The true hazards are exp(-1) and exp(2).
    low, high = fit.survival(new, [0.5])[0.5]
    assert low > 0.7
    assert high < 0.15
    with pytest.raises(bmx.InputError, match="'x'"):
        fit.predict(new[["z"]])
    with pytest.raises(bmx.InputError, match="part of the response"):
        bmx.CoxPotts(FORMULA, cohort(), graph=["time"])


def test_rows_predict_alike_alone_and_whatever_the_type_of_their_labels(rich):
    data, fit = rich
    new = data[data.arm == "b"].head(3).astype({"arm": str}).drop(columns=["time", "status"])
    pd.testing.assert_frame_equal(fit.predict(new), fit.predict().loc[new.index])
    assert {"arm[T.a]", "arm[T.b]"} < set(fit.summary().index)
    with pytest.raises(bmx.InputError, match=r"arm.*'d'|'d'.*arm"):
        fit.predict(new.assign(arm="d"))
    for empty in (fit.predict(new[:0]), fit.survival(new[:0], [1]), fit.survival(new, [])):
        assert empty.empty


def test_an_offset_multiplies_the_hazard(rich):
    data, fit = rich
    once, twice = (fit.hazard(data[:3].assign(exposure=e), [1e-12]).to_numpy() for e in (1, 2))
    assert twice / once == pytest.approx(2, rel=1e-4)
    with pytest.raises(bmx.InputError, match="exposure"):
        fit.predict(data.drop(columns="exposure"))


def test_missing_values_are_refused_or_dropped_together():
    data = cohort(60).assign(unused=np.nan)
    data.loc[3, "x"] = data.loc[5, "time"] = np.nan
    with pytest.raises(bmx.InputError, match="missing"):
        bmx.CoxPotts(FORMULA, data)
    with pytest.warns(bmx.BayesmixWarning):
        dropped = quick("Surv(time, status) ~ z", data, graph=["x"], missing="drop")
    complete = quick("Surv(time, status) ~ z", data.drop([3, 5]), graph=["x"])
    pd.testing.assert_frame_equal(dropped.predict(), complete.predict())


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("time", -1.0, "negative.*7"),
        ("time", np.inf, "time"),
        ("status", 3, "event code 3.*7"),
        ("status", 2, "event code 2.*7"),
        ("entry", 1e3, "later than entry.*7"),
    ],
)
def test_impossible_responses(column, value, message):
    data = cohort(30).assign(entry=0.0)
    data.loc[7, column] = value
    with pytest.raises(bmx.InputError, match=message):
        bmx.CoxPotts("Surv(entry, time, status) ~ x", data)


def test_odd_names_survive_saving_and_reporting(tmp_path):
    names = {"x": "<b>größe/cm", "z": "shape", "side": "draw", "time": "days [d]"}
    data = cohort(150, 1.5).rename(columns=names)
    fit = quick("Surv(`days [d]`, status) ~ `<b>größe/cm` + shape + draw", data)
    loaded = bmx.load(fit.save(tmp_path / "fit.nc"))
    assert loaded.summary().index.is_unique
    pd.testing.assert_frame_equal(loaded.predict(data), fit.predict(data))
    page = loaded.report(tmp_path / "a.html", progress=False).read_text(encoding="utf-8")
    assert "&lt;b&gt;größe/cm" in page
    assert "<b>größe" not in page


def test_row_order_changes_neither_the_graph_nor_the_callers_frame():
    data = cohort().round({"x": 0, "z": 0})
    order = np.argsort(data.time.to_numpy())
    ordered = data.iloc[order].set_axis([7, 3] * 100)
    before, fits = ordered.copy(), [quick(FORMULA, table) for table in (data, ordered)]
    first, second = (fit.model._engine.target.couplings.toarray() for fit in fits)
    np.testing.assert_allclose(first[np.ix_(order, order)], second, atol=1e-6)
    assert fits[1].predict().index.equals(ordered.index)
    pd.testing.assert_frame_equal(ordered, before)


def test_separation_warns_and_stays_finite():
    data = cohort().assign(spared=lambda table: (table.status == 0) & (table.z > 0))
    with pytest.warns(bmx.BayesmixWarning, match="spared.*prior|prior.*spared"):
        fit = quick("Surv(time, status) ~ x + spared", data)
    assert np.isfinite(fit.summary()[["mean", "sd"]]).all(axis=None)


def test_a_seed_repeats_on_any_number_of_cores():
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    one, two = (
        bmx.CoxPotts(FORMULA, cohort(80)).fit(20, 20, 2, cores, seed=5, progress=False).posterior
        for cores in (1, 2)
    )
    assert one.equals(two)
    assert (one["deviance"][0] != one["deviance"][1]).any()
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_a_new_process_predicts_the_same(rich, tmp_path):
    _, fit = rich
    script = "import sys, bayesmix; print(bayesmix.load(sys.argv[1]).predict()['mean'].sum())"
    command = [sys.executable, "-c", script, str(fit.save(tmp_path / "fit.nc"))]
    assert float(subprocess.check_output(command)) == pytest.approx(fit.predict()["mean"].sum())


def test_only_thinned_labels_are_stored_by_row():
    model = bmx.CoxPotts(FORMULA, cohort(), **STATED)
    fit = model.fit(60, tune=20, chains=2, seed=1, progress=False, thin_effects=3)
    assert 200 not in fit.posterior.sizes.values()
    by_row = [v for v in fit.prediction_draws.data_vars.values() if 200 in v.shape]
    assert [values.nbytes for values in by_row] == [2 * 20 * 200]
    assert len(fit.predict()) == 200


def test_a_model_file_runs_and_predicts(tmp_path):
    cohort(100).to_csv(table := tmp_path / "data.csv", index=False)
    head = f'model = "coxpotts"\nformula = "{FORMULA}"\n'
    tail = '[data]\npath = "data.csv"\n[fit]\ndraws = 30\nchains = 2\nseed = 1\n'
    settings = (
        'intervals = [0.5]\ngraph = ["x"]\ndensities = false\nbandwidth = 1.5\nmetric.x = 2\n'
    )
    (file := tmp_path / "model.toml").write_text(head + settings + tail)
    run = CliRunner().invoke(app, ["run", str(file), "--out", str(tmp_path), "-q"])
    assert run.exit_code == 0, run.output
    assert "cannot tell whether there are clusters" in run.stdout

    options = ["--horizon", "2", "--time", "1", "--out", str(out := tmp_path / "out.csv")]
    assert CliRunner().invoke(app, ["predict", str(tmp_path), str(table), *options]).exit_code == 0
    fit, written = bmx.load(tmp_path / "fit.nc"), pd.read_csv(out)
    assert written["mean"].to_numpy() == pytest.approx(fit.predict(horizon=2)["mean"], rel=1e-4)
    assert written["survival(1)"].to_numpy() == pytest.approx(fit.survival(None, 1)[1], rel=1e-4)

    for wrong in ('temperature = "hot"', "densities = 1", "intervals = 1.5", "graph = [1]"):
        file.write_text(f"{head}{wrong}\n{tail}")
        run = CliRunner().invoke(app, ["run", str(file), "--out", str(tmp_path)])
        assert run.exit_code == 2
        assert wrong.split()[0] in run.output


@pytest.mark.parametrize(("clusters", "intervals"), [(1, 1), (3, 1), (6, 3)])
def test_simulated_times_average_to_the_stated_truth(clusters, intervals):
    data = simulate_survival_clusters(20_000, 3, clusters, intervals, seed=1)
    errors = (data.time - data.true_mean).groupby(pd.qcut(data.true_mean, 5), observed=True)
    assert (errors.mean().abs() < 4 * errors.sem()).all()
    assert data.equals(simulate_survival_clusters(20_000, 3, clusters, intervals, seed=1))
