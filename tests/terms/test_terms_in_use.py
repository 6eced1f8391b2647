"""What users do with every term: predict, save, estimate, change units, and make mistakes."""

from functools import cache

import geopandas
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from shapely import box

import bayesmix as bmx
from bayesmix.model_files.schema import read_model_file
from tests.agreement import assert_same_posterior, draws_by_label
from tests.terms.tables import AREAS, PAIRS, model, table

ROWS = table()
TERMS = [
    *("s(w)", "s(w, bs='cr')", "s(w, bs='ps', by=f) + f", "s(w, bs='cc')", "s(w, when, k=12)"),
    *("te(w, when)", "gp(x)", "gp(w, k=40)", "rw(when)", "rw(visit, order=2)", "ou(when, g)"),
    *("ar(visit, g)", "icar(area)", "bym2(area)", "mo(dose)", "(1 | mm(first, second))"),
]
pytestmark = pytest.mark.filterwarnings("ignore:The basis of", "ignore:The fit is on the boundary")


@cache
def fitted(term):
    return model(f"y ~ {term}").fit(seed=1, progress=False)


@pytest.mark.filterwarnings("ignore:Every gap")
@pytest.mark.parametrize("term", TERMS)
def test_row_order_units_and_origins_change_nothing(term):
    other = ROWS.sample(frac=1, random_state=2)
    for name in ("w", "when", "x", "visit", "dose", "y"):
        other[name] = 1000 * other[name] + 1e6
    first, second = fitted(term), model(f"y ~ {term}", other).fit(seed=2, progress=False)
    assert not second.diagnostics.problems()

    def means(fit, rows):
        predictive = fit.model.predictive(fit.posterior, rows, "include", np.random.default_rng(0))
        return predictive.mean(np.arange(len(rows))).T.reshape(len(rows), 4, -1)

    moved = (means(second, other.loc[[5, 50, 99]]) - 1e6) / 1000
    assert_same_posterior(
        dict(enumerate(means(first, ROWS.loc[[5, 50, 99]]))), dict(enumerate(moved))
    )
    one, two = first.model.estimate(), second.model.estimate()
    assert one.converged
    assert two.log_likelihood + len(ROWS) * np.log(1000) == pytest.approx(
        one.log_likelihood, abs=2e-3
    )


@pytest.mark.parametrize("term", TERMS)
def test_a_saved_fit_predicts_a_few_rows_as_it_did_among_all(term, tmp_path):
    fit = fitted(term)
    again = bmx.load(fit.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(
        again.predict(ROWS.iloc[[7, 3, 90]]), fit.predict().iloc[[7, 3, 90]]
    )
    if not term.startswith(("ar", "ou")) and "+" not in term:
        total = fit.term_effects(term)["mean"] + fit.summary().loc["Intercept", "mean"]
        np.testing.assert_allclose(total, fit.predict()["mean"])


@pytest.mark.parametrize(
    ("term", "name"),
    [
        *((term, "w") for term in ("s(w)", "gp(w, k=40)")),
        *[("gp(x)", "x"), ("rw(when)", "when"), ("rw(visit, order=2)", "visit")],
    ],
)
def test_extrapolation_warns_and_widens_and_curves_are_in_every_prediction(term, name):
    fit, column = fitted(term), ROWS[name]
    new = pd.DataFrame({name: column.max() + np.ptp(column) * np.array([0, 0.1, 0.5])})
    with pytest.warns(bmx.BayesmixWarning, match="extrapolated in 2 rows"):
        assert fit.term_effects(term, new)["sd"].is_monotonic_increasing
    for effects in ("zero", "average"):
        pd.testing.assert_frame_equal(
            fit.predict(effects=effects), fit.predict(), check_flags=False
        )


@pytest.mark.filterwarnings("ignore:.*is extrapolated")
@pytest.mark.parametrize("term", ["gp(x)", "rw(when)"])
def test_new_points_have_the_conditional_law_of_the_process(term):
    fit, name = fitted(term), term[3:-1]
    draws = fit.posterior.isel(chain=[0], draw=[0] * 6000)
    at = {label: values[0, 0] for label, values in draws_by_label(fit.model, draws).items()}
    known = np.unique(ROWS[name])
    new = known[-1] * np.array([0.49, 0.83, 1.3])
    every = np.r_[known, new]
    if term == "gp(x)":
        distance = np.sqrt(3) * np.abs(every[:, None] - every) / at["range(gp(x))"]
        covariance = (1 + distance) * np.exp(-distance) + 1e-6 * np.eye(len(every))
    else:
        covariance, centring = np.minimum.outer(every, every), np.eye(len(known)) - 1 / len(known)
        variances = np.diag(centring @ covariance[:-3, :-3] @ centring)
        covariance = covariance / np.exp(np.log(variances).mean()) + 100
    gains = covariance[-3:, :-3] @ np.linalg.inv(covariance[:-3, :-3])
    mean = gains @ draws[fit.model.effect_variables[0].variable].values[0, 0, :, 0]
    sd = at[f"sd({term})"] * np.sqrt(np.diag(covariance[-3:, -3:] - gains @ covariance[:-3, -3:]))
    predictive = fit.model.predictive(
        draws, pd.DataFrame({name: new}), "zero", np.random.default_rng(1)
    )
    errors = (predictive.mean(np.arange(3)) - at["Intercept"] - mean) / sd
    assert np.abs(errors.mean(axis=0)).max() < 4.5 / np.sqrt(6000)
    assert (
        np.abs((errors**2).mean(axis=0) - 1) < 4.5 * (errors**2).std(axis=0) / np.sqrt(6000)
    ).all()


@pytest.mark.parametrize("names", ["w", "w, x"])
def test_the_sines_have_the_matern_covariance(names):
    rows = ROWS.assign(w=ROWS.w / np.ptp(ROWS.w))
    built = model(
        f"y ~ 0 + gp({names}, k=400)",
        rows,
        priors={"sd": "LogNormal(0, 1e-6)", "range": "LogNormal(-1.6, 1e-6)"},
    )
    prior = built.sample_prior(8000, np.random.default_rng(1))
    values = built.predictive(prior, None, "include", np.random.default_rng(1)).mean(np.arange(6))
    points = rows[names.split(", ")].to_numpy()[:6]
    distance = np.sqrt(3) * np.linalg.norm(points[:, None] - points, axis=-1) / np.exp(-1.6)
    # The sines that are left out hold up to 2% of the variance.
    assert np.abs(
        np.cov(values.T) - (1 + distance) * np.exp(-distance)
    ).max() < 0.02 + 4.5 * np.sqrt(2 / 8000)


def test_the_estimate_of_a_map_is_the_maximum_of_the_dense_likelihood():
    estimate = model("y ~ w + bym2(area)").estimate()
    level, slope, sd, sigma, share = estimate.summary()["estimate"]
    links = (
        pd.crosstab(*np.array(PAIRS[:-1]).T)
        .reindex(index=AREAS, columns=AREAS, fill_value=0)
        .to_numpy()
    )
    spatial = np.linalg.pinv(np.diag((links + links.T).sum(axis=1)) - links - links.T)
    for part in (slice(0, 9), slice(9, 11)):
        spatial[part, part] /= stats.gmean(np.diag(spatial)[part])
    spatial[11, 11], codes = 1, ROWS.area.map(AREAS.index).to_numpy()
    covariance = sd**2 * (share * spatial + (1 - share) * np.eye(12))[np.ix_(codes, codes)]
    exact = stats.multivariate_normal.logpdf(
        ROWS.y, level + slope * ROWS.w, covariance + sigma**2 * np.eye(160)
    )
    assert estimate.log_likelihood == pytest.approx(exact, abs=1e-4)


def test_laplaces_estimate_of_a_random_smooth_is_that_of_the_group_term():
    one, other = (
        model(f"count ~ w + {x}", family="negative_binomial").estimate()
        for x in ("(1 | g)", "s(factor(g), bs='re')")
    )
    assert one.log_likelihood == pytest.approx(other.log_likelihood, abs=1e-4)
    np.testing.assert_allclose(
        one.summary()[["estimate", "se"]], other.summary()[["estimate", "se"]], rtol=0.02
    )


@pytest.mark.parametrize(
    ("formula", "priors"),
    [
        ("count ~ s(w, k=6)", {}),
        ("y ~ ar(visit, g) + (1 | g)", {"sigma": "Gamma(5, 5)", "rho": "Uniform(-0.9, 0.9)"}),
        ("count ~ ar(visit, g)", {"rho": "Uniform(-0.9, 0.9)"}),
        ("count ~ bym2(area)", {}),
    ],
)
def test_calibration(formula, priors):
    built = model(
        formula, table(4), priors={"Intercept": "Normal(1, 0.5)", "sd": "Gamma(4, 8)"} | priors
    )
    if "s(w" in formula:
        built = model(
            "count ~ w + s(w, k=6)",
            table(4),
            priors={"beta": "Normal(0, 0.3)", **built.specification()["priors"]},
        )
    result = bmx.calibrate(built, 100, seed=1, draws=400, chains=1, progress=False)
    assert result.passed
    assert not result.failures


def test_a_basis_that_is_too_small_says_so_and_its_remedy_works():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame(
        {"x": (x := rng.random(400)), "y": np.sin(25 * x) + rng.normal(0, 0.3, 400)}
    )
    assert "Try k=24" in model("y ~ s(x, k=6)", rows).fit(seed=1).notes[0]
    assert not model("y ~ s(x, k=24)", rows).fit(seed=1).notes
    with pytest.warns(bmx.BayesmixWarning, match="too short for its basis"):
        model("y ~ gp(x, k=30)", rows).fit(seed=1)


def shapes():
    corners = [*((i % 3, i // 3) for i in range(9)), (5, 0), (6, 0), (5, 2)]
    # Each square lacks its corners, so that diagonal ones do not touch.
    crosses = [
        box(x, y + 0.1, x + 1, y + 0.9) | box(x + 0.1, y, x + 0.9, y + 1) for x, y in corners
    ]
    return geopandas.GeoDataFrame({"area": AREAS}, geometry=crosses)


def test_every_form_of_neighbours_gives_one_map(tmp_path):
    lists = {x: [b if a == x else a for a, b in PAIRS[:-1] if x in (a, b)] for x in AREAS}
    matrix = pd.DataFrame({a: [int(b in lists[a]) for b in AREAS] for a in AREAS}, AREAS)
    pairs = pd.DataFrame(PAIRS, columns=["from", "to"])
    lines = (f"{area} {len(own)}\n{' '.join(own)}\n" for area, own in lists.items())
    (tmp_path / "map.gal").write_text("0 12 map area\n" + "".join(lines))
    pairs.to_csv(tmp_path / "pairs.csv", index=False)
    pairs.to_csv(tmp_path / "bare.csv", index=False, header=False)
    matrix.to_csv(tmp_path / "matrix.csv")
    forms = [
        lists,
        matrix.iloc[::-1],
        pairs,
        (matrix.to_numpy(), AREAS),
        shapes(),
        (pairs, shapes()),
    ]
    expected = model("y ~ icar(area)").specification()["neighbours"]["area"]
    for form in (*forms, *tmp_path.iterdir()):
        found = bmx.GLMM("y ~ icar(area)", ROWS, neighbours={"area": form}).specification()
        assert found["neighbours"]["area"] | {"outlines": []} == expected
    matrix.loc["a0", "a8"] = 1
    for form, message in [
        (matrix, r"not symmetric at the pair \('a0', 'a8'\)"),
        (lists | {"c0": ["a1"]}, "'c0' lists 'a1', but 'a1' lacks 'c0'"),
        (pairs[:-1], "the neighbours lack 'c0'"),
    ]:
        with pytest.raises(bmx.InputError, match=message):
            bmx.GLMM("y ~ icar(area)", ROWS, neighbours={"area": form})


def test_an_area_without_rows_is_predicted_and_one_off_the_map_is_refused():
    fit = fitted("icar(area)")
    found = fit.term_effects("icar(area)", pd.DataFrame({"area": AREAS}, AREAS))["mean"]
    assert [found[:9].sum(), found[9:11].sum()] == pytest.approx([0, 0], abs=1e-8)
    assert (
        found[["a1", "a3", "a5", "a7"]].min() < found["a4"] < found[["a1", "a3", "a5", "a7"]].max()
    )
    with pytest.raises(bmx.InputError, match="the neighbours lack 'z'"):
        fit.predict(pd.DataFrame({"area": ["z"]}))


def test_rates_on_a_map_from_a_model_file_and_in_the_report(tmp_path):
    rows = ROWS.assign(people=100.0, near=ROWS.area.map(ROWS.groupby("area").y.mean()) + ROWS.v / 9)
    built = bmx.PRIMM(
        "count ~ near + s(x, k=5) + bym2(area)", rows, "people", neighbours={"area": shapes()}
    )
    fit = bmx.load(built.fit(seed=1).save(tmp_path / "fit.nc"))
    page = fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    for title in ("Rates on the map", "bym2(area)", "s(x, k=5)"):
        assert f"<h2>{title}</h2>" in page
    assert fit.exceedance(0.03).between(0, 1).all()
    rows.to_csv(tmp_path / "rows.csv", index=False)
    pd.DataFrame(PAIRS, columns=["a", "b"]).to_csv(tmp_path / "map.csv", index=False)
    (tmp_path / "model.toml").write_text(
        'model = "primm"\nformula = "count ~ near + s(x, k=5) + bym2(area)"\nexposure = "people"\n'
        'neighbours = {area = "map.csv"}\n[data]\npath = "rows.csv"\n'
    )
    file = read_model_file(tmp_path / "model.toml")
    again = file.build().fit(seed=2)
    assert_same_posterior(*(draws_by_label(x.model, x.posterior) for x in (fit, again)))


def test_the_report_shows_a_coefficient_that_a_curve_absorbs(tmp_path):
    rows = ROWS.assign(proxy=np.sin(5 * ROWS.x) + ROWS.v / 8, y=ROWS.y + 2 * np.sin(5 * ROWS.x))
    page = model("y ~ proxy + s(x, k=7)", rows).fit(seed=1).report(tmp_path / "report.html")
    assert "Leaving out s(x, k=7) moves &#39;proxy&#39;" in page.read_text(encoding="utf-8")


def test_other_results_count_the_curves():
    fit = model("y ~ f + s(w) + mo(dose) + (1 | g)").fit(seed=1)
    grid = pd.DataFrame({"f": "q", "w": ROWS.w.mean(), "dose": range(4)})
    means = fit.marginal_means("f")["mean"]
    assert means["q"] == pytest.approx(fit.predict(grid, effects="zero")["mean"].mean())
    step = fit.predict(ROWS.assign(w=ROWS.w + 1e-4))["mean"] - fit.predict()["mean"]
    assert fit.average_slope("w")["mean"].iloc[0] == pytest.approx(step.mean() / 1e-4, rel=1e-3)
    explained = fit.predict(effects="zero")["mean"].var() / ROWS.y.var()
    assert fit.r2().loc["marginal", "mean"] == pytest.approx(explained, abs=0.06)
    assert set(fit.group_effects()["group"]) == set(fit.icc().index.get_level_values(0)) == {"g"}


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("dose ~ s(w) + rw(visit)", "cumulative"),
        ("factor(dose) ~ s(w, k=5)", "categorical"),
        ("count ~ mo(dose); zi ~ s(w, k=5)", "zero_inflated_poisson"),
        ("Surv(exp(y), w > -1) ~ s(x, k=5) + icar(area)", "cox"),
        ("y ~ s(w) + ar(visit, g)", "student_t"),
    ],
)
@pytest.mark.filterwarnings("ignore:The data say little")
def test_terms_work_in_other_families(formula, family):
    fit = model(formula, family=family).fit(seed=1, progress=False)
    assert not fit.diagnostics.problems()
    assert np.isfinite(fit.predict(ROWS[:3])).all(axis=None)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(x)", "x has only 8 distinct values, too few for a basis of k=10. Set k=8"),
        ("s(w, bs='xx')", "bs must be"),
        ("s(w, kk=3)", "no argument kk=. Did you mean 'k'"),
        ("s(w, I(2 * w))", "follows from the others"),
        ("s(f)", "must hold numbers"),
        ("s(w):f", "on its own"),
        ("s(g, bs='re')", r"write factor\(g\)"),
        ("gp(I(w > 0))", "only 2 distinct values"),
        ("rw(when, order=2)", "Round it"),
        ("mo(area)", "has no order"),
        ("dose + mo(dose)", "also among"),
        ("(w | mm(first, second))", "only an intercept"),
        ("(1 | mm(first, second, weights=cbind(w, share)))", "negative, or all zero, in"),
        ("icar(f)", 'neighbours={"f"'),
    ],
)
def test_a_term_that_cannot_be_built_says_why(term, message):
    with pytest.raises(bmx.InputError, match=message):
        model(f"y ~ {term}")
