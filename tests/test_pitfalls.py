"""The faults that users of mixed models meet, each in every model that it concerns.

Each model's own tests go deeper. Constrained variables in the step methods are in `tests/steps`.
"""

import json
import multiprocessing
import subprocess
import sys
import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal

import bayesmix as bmx
from tests import four_models
from tests.four_models import MODELS, table
from tests.glmm.small_fits import draws_of, run, standard_errors

pytestmark = pytest.mark.filterwarnings("ignore::bayesmix.BayesmixWarning")

DATA = table()
RESPONSES = {"glmm": "event", "primm": "count", "coxpotts": "time", "nlmm": "y"}
SLOPES = {"glmm": "x", "primm": "x", "coxpotts": "x", "nlmm": "rate"}
NEW = DATA[["g", "x", "arm", "exposure"]].iloc[[3, 40, 77]]
every_model = pytest.mark.parametrize("name", MODELS)
grouped_models = pytest.mark.parametrize("name", ["glmm", "primm", "nlmm"])


@cache
def fitted(name):
    return run(MODELS[name](DATA, x="scale(x)"), draws=300)


def expected_draws(fit, new, effects="include"):
    rows = fit.model.predictive(fit.prediction_draws, new, effects, np.random.default_rng(1))
    return rows.expected(np.arange(len(new)))


@grouped_models
def test_a_new_group_has_one_fresh_effect_from_the_population(name):
    fit = fitted(name)
    new = NEW.iloc[[0] * 4].assign(g=["new", "new", "other", "g00"])
    link = {"glmm": lambda p: np.log(p / (1 - p)), "primm": np.log, "nlmm": np.positive}[name]
    effects = link(expected_draws(fit, new)) - link(expected_draws(fit, new, "zero"))
    np.testing.assert_allclose(effects[:, 0], effects[:, 1])
    own = fit.group_effects().query("level == 'g00'")["mean"].iloc[0]
    assert effects[:, 3].mean() == pytest.approx(own)
    sd = draws_of(fit, "sd(base|g)" if name == "nlmm" else "sd(Intercept|g)")
    standard, error = effects[:, [0, 2]] / sd[:, None], 1 / np.sqrt(len(sd))
    np.testing.assert_allclose(standard.T @ standard / len(sd), np.eye(2), atol=4 * 2**0.5 * error)


@grouped_models
def test_the_population_needs_no_grouping_column(name):
    fit, grid = fitted(name), NEW.drop(columns="g")
    zero, average = (fit.predict(grid, effects=kind, seed=1) for kind in ("zero", "average"))
    assert (zero.attrs["effects"], average.attrs["effects"]) == ("zero", "average")
    # Only the NLMM's effect enters linearly.
    assert np.allclose(zero["mean"], average["mean"], rtol=2e-3, atol=2e-3) == (name == "nlmm")
    with pytest.raises(bmx.InputError, match="'g'"):
        fit.predict(grid)


def with_a_factor(name):
    if name != "nlmm":
        return fitted(name), NEW, "arm"
    data = DATA.assign(arm=pd.Categorical(np.repeat([*"abc"] * 4, 10), [*"cab"]))
    parameters = {"base": bmx.Parameter(0.5, covariates="arm")}
    return run(bmx.NLMM("y ~ base + x", data, "g", parameters)), data.iloc[[3, 13, 23]], "arm"


@every_model
def test_categories_match_by_label_and_a_new_one_is_refused(name):
    fit, new, column = with_a_factor(name)
    assert any("arm[T.a]" in label for label in fit.summary().index)
    reference = fit.predict(new)
    for labels in (new[column].astype(str), new[column].cat.reorder_categories([*"bac"])):
        assert_frame_equal(fit.predict(new.assign(arm=labels)), reference)
    assert_frame_equal(fit.predict(new.iloc[:1].astype({column: str})), reference.iloc[:1])
    with pytest.raises(bmx.InputError, match="(?s)(?=.*arm)(?=.*'d')"):
        fit.predict(new.assign(arm="d"))


@every_model
def test_transforms_are_frozen(name):
    fit = fitted(name)
    assert_frame_equal(fit.predict(NEW), fit.predict(DATA).loc[NEW.index])


@pytest.mark.parametrize("name", MODELS)
def test_offsets_come_from_the_new_rows(name):
    offset = "x + offset(log(exposure))"
    model = {
        "glmm": lambda: bmx.GLMM(f"count ~ {offset} + (1 | g)", DATA, "poisson"),
        "primm": lambda: four_models.primm(DATA),
        "coxpotts": lambda: bmx.CoxPotts(f"Surv(time, status) ~ {offset}", DATA, colours=1),
        "nlmm": lambda: bmx.NLMM("count ~ exposure * b", DATA, "g", {"b": bmx.Parameter(2, "log")}),
    }[name]()
    fit, doubled = run(model, draws=20), NEW.assign(exposure=2 * NEW.exposure)
    if name == "coxpotts":
        survival = [
            fit.model.predictive(fit.posterior, rows, "include", None).survival(
                np.arange(3), np.array([0.5])
            )
            for rows in (NEW, doubled)
        ]
        np.testing.assert_allclose(survival[1], survival[0] ** 2, rtol=1e-6)
    else:
        np.testing.assert_allclose(fit.predict(doubled), 2 * fit.predict(NEW), rtol=1e-6)
    with pytest.raises(bmx.InputError, match="'exposure'"):
        fit.predict(NEW.drop(columns="exposure"))


@every_model
@pytest.mark.parametrize("gap", [np.nan, None, pd.NA])
def test_gaps_are_counted_or_dropped_together(name, gap):
    data = DATA.astype({"x": object}).assign(unused=np.nan)
    data.loc[[5, 9], "x"] = gap
    with pytest.raises(bmx.InputError, match=r"'x' \(2 rows"):
        MODELS[name](data)
    with pytest.warns(bmx.BayesmixWarning, match="2 (of|rows)"):
        model = MODELS[name](data, missing="drop")
    complete = MODELS[name](DATA.drop([5, 9]))
    assert run(model, draws=5, tune=10).posterior.equals(run(complete, draws=5, tune=10).posterior)


@every_model
def test_a_polars_frame_gives_the_same_draws(name):
    data = pl.from_pandas(DATA).with_columns(pl.col("arm").cast(pl.Enum([*"cab"])))
    fit = run(MODELS[name](data, x="scale(x)"), draws=300)
    assert fit.posterior.equals(fitted(name).posterior)
    assert len(fit.predict(data.head(3))) == 3


@pytest.mark.parametrize("name", ["glmm", "primm"])
def test_nested_labels_are_not_crossed(name):
    data = DATA.assign(school=np.arange(120) // 20, room=np.arange(120) % 2)
    for terms, count in (("school/room", 12), ("school) + (1 | room", 2)):
        fit = run(MODELS[name](data, g=terms), draws=10)
        rooms = fit.group_effects().query("group.str.contains('room')")
        assert len(rooms) == count
        assert_frame_equal(fit.predict(data.tail(2)), fit.predict().tail(2))


@every_model
def test_odd_names_stay_as_written(name, tmp_path):
    odd = "<b>é/$x^$ [bold]"
    data = DATA.rename(columns={"x": odd, "g": "chain"}).assign(chain="=$\\b$<i>" + DATA.g)
    fit = bmx.load(run(MODELS[name](data, f"`{odd}`", "chain"), draws=20).save(tmp_path / "f.nc"))
    np.testing.assert_allclose(fit.summary(), run(MODELS[name](DATA), draws=20).summary())
    page = fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;é/$x^$ [bold]" in page
    assert "<b>é" not in page + fit._repr_html_()
    assert "$<i>" not in page
    figure = bmx.plot_effects(fit.predict_grid({odd: [0, 1]}, data.head()))
    figure.savefig(tmp_path / "figure.png")


@every_model
def test_an_impossible_response_is_refused_by_row(name):
    data = DATA.astype({RESPONSES[name]: float})
    data.loc[17, RESPONSES[name]] = {"glmm": 2, "primm": 1.5, "coxpotts": -1, "nlmm": np.inf}[name]
    with pytest.raises(bmx.InputError, match="row 17"):
        MODELS[name](data)


@every_model
def test_row_order_changes_only_the_order_of_the_rows(name):
    order = np.random.default_rng(1).permutation(120)
    shuffled = DATA.iloc[order].set_axis(np.arange(120) % 7)
    before = shuffled.copy()
    fit, reference = run(MODELS[name](shuffled, x="scale(x)"), draws=300), fitted(name)
    ours, theirs = fit.summary(), reference.summary()
    error = np.hypot(standard_errors(ours), standard_errors(theirs))
    assert (abs(ours["mean"] - theirs["mean"]) < 4.5 * error).all()
    assert fit.predict().index.equals(shuffled.index)
    np.testing.assert_array_equal(fit.model.observed().values, DATA[RESPONSES[name]].iloc[order])
    assert np.corrcoef(fit.predict()["mean"], reference.predict()["mean"].iloc[order])[0, 1] > 0.98
    assert_frame_equal(shuffled, before)


@grouped_models
def test_identical_groups_have_an_sd_near_zero_and_the_pooled_slope(name):
    block = table(1, 30)
    data = pd.concat([block.assign(g=number) for number in range(12)], ignore_index=True)
    model = MODELS[name](data, **({"priors": "pooled"} if name == "primm" else {}))
    summary = run(model, draws=400).summary()
    flat = {"base": bmx.Parameter(0.5, varies=False), "rate": bmx.Parameter(0.3)}
    pooled = {
        "glmm": lambda: bmx.GLMM("event ~ x + arm", data, "bernoulli"),
        "primm": lambda: bmx.PRIMM("count ~ x + arm", data, "exposure"),
        "nlmm": lambda: bmx.NLMM(model.describe().formula, data, "g", flat),
    }[name]()
    slope = run(pooled, draws=400).summary().loc[SLOPES[name]]
    assert summary.filter(regex=r"^sd\((Intercept|base)\|g", axis=0)["mean"].item() < 0.2
    assert abs(summary.loc[SLOPES[name], "mean"] - slope["mean"]) < 0.5 * slope["sd"]


@every_model
def test_separation_warns_and_stays_finite(name):
    none = (DATA.arm != "a").astype(int)
    data = DATA.assign(
        event=DATA.event * none, count=DATA["count"] * none, status=DATA.status * none
    )
    parameters = {"base": bmx.Parameter(0), "shift": bmx.Parameter(0, varies=False)}
    model = (
        bmx.NLMM("event ~ base + shift * (arm == 'a')", data, "g", parameters, family="bernoulli")
        if name == "nlmm"
        else MODELS[name](data)
    )
    with pytest.warns(bmx.BayesmixWarning, match="prior"):
        summary = model.fit(100, chains=2, seed=1).summary()
    assert -50 < summary.loc["shift" if name == "nlmm" else "arm[T.a]", "mean"] < 0


def brief_posteriors():
    return {name: run(make(DATA), draws=5, tune=10).posterior for name, make in MODELS.items()}


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_a_seed_repeats_in_other_processes_and_spares_the_global_state(start):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    here = brief_posteriors()
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    with multiprocessing.get_context(start).Pool(1) as pool:
        there = pool.apply(brief_posteriors)
    for name, posterior in here.items():
        first = next(iter(posterior))
        assert not np.allclose(*posterior[first].values)
        np.testing.assert_allclose(there[name][first], posterior[first], rtol=1e-6, atol=1e-8)


def test_a_new_process_repeats_every_saved_fit(tmp_path):
    new = NEW.assign(g=["g00", "new", "new"], arm=NEW.arm.astype(str))
    script = (
        "import json, sys, pandas as pd, bayesmix as bmx\n"
        "new = pd.DataFrame(json.loads(sys.argv[1]))\n"
        "for fit in map(bmx.load, sys.argv[2:]):\n"
        "    print(json.dumps([t.values.tolist() for t in (fit.summary(), fit.predict(new, 5))]))"
    )
    paths = [fitted(name).save(tmp_path / name) for name in MODELS]
    command = [sys.executable, "-c", script, json.dumps(new.to_dict("list")), *paths]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    for name, line in zip(MODELS, lines, strict=True):
        summary, predictions = json.loads(line)
        np.testing.assert_allclose(summary, fitted(name).summary())
        np.testing.assert_allclose(predictions, fitted(name).predict(new, 5))


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@every_model
def test_no_array_of_draws_by_rows_is_kept_or_made(name):
    rows, fit = 2500, fitted(name)
    assert not [g for g in fit.idata.children.values() if {"row", "draw"} <= set(g.dims)]
    many = DATA.sample(2 * rows, replace=True, random_state=1)
    fit.predict(NEW)
    added = peak_bytes(lambda: fit.predict(many)) - peak_bytes(lambda: fit.predict(many[:rows]))
    assert added < 8 * rows * 600 / 2


@grouped_models
def test_memory_grows_with_rows_plus_levels(name):
    fitted(name)
    data = table(4000, 3)

    def work():
        run(MODELS[name](data), draws=2, tune=2, chains=1).predict(data)

    # Under half of one dense indicator matrix.
    assert peak_bytes(work) < 8 * len(data) * 4000 / 2


def test_only_cox_potts_coefficients_are_called_log_hazard_ratios(tmp_path):
    parameters = {"a": bmx.Parameter(1.0, "log"), "b": bmx.Parameter(-0.5, varies=False)}
    curve = run(bmx.NLMM("Surv(time, status) ~ a * exp(b * x)", DATA, "g", parameters))
    page = curve.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "hazard ratio" not in page
    assert "The observed mean in each level" not in page
    assert "log hazard ratios" in fitted("coxpotts").model.describe().reading
