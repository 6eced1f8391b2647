"""Bad input, prediction, storage and the report of a nonlinear mixed model."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayesmix as bmx
from bayesmix import Parameter
from bayesmix.nlmm.simulation import prediction_errors
from tests.nlmm.saemix_cases import theophylline, theophylline_table
from tests.nlmm.test_curves_and_families import DENSITIES, family_model

pytestmark = pytest.mark.filterwarnings("ignore::bayesmix.ConvergenceWarning")
QUICK = {"draws": 150, "tune": 100, "chains": 2, "seed": 1, "progress": False}


def growth_table():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"chain": np.arange(120) // 4, "age (y)": np.tile([1.0, 2, 4, 8], 30)})
    data["arm"] = pd.Categorical(np.array(list("cab"))[data.chain % 3], list("cab"))
    data["size"] = rng.normal(50, 5, 30)[data.chain]
    level = np.exp(rng.normal(2, 0.4, 30)[data.chain] + 0.2 * (data.arm == "a"))
    return data.assign(y=rng.normal(level * (1 - np.exp(-0.5 * data["age (y)"])), 0.3))


def growth(data=None, right="top * (1 - exp(-rate * `age (y)`))", **options):
    parameters = {
        "top": Parameter(5.0, "log", "arm + scale(size)"),
        "rate": Parameter(1.0, "log", varies=False),
    }
    arguments = {"group": "chain", "parameters": parameters} | options
    return bmx.NLMM(f"y ~ {right}", growth_table() if data is None else data, **arguments)


@pytest.fixture(scope="module")
def fit():
    return growth().fit(**QUICK | {"draws": 1000})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"right": "top * rate / (`age (y)` - 2)"}, r"curve is not finite.*30 rows.*rows 1, 5, 9"),
        (
            {"right": "top * rate * (`age (y)` - 1)", "error": "proportional"},
            r"likelihood is not finite.*row 0",
        ),
        ({"right": "top * rat"}, "neither a column nor a parameter. Did you mean 'rate'"),
        ({"right": "top"}, "'rate' is not in the curve"),
        ({"right": "top * rate * arm"}, "'arm' is categorical"),
        ({"right": "top + rate + (1 | chain)"}, "no group term"),
        ({"right": "emaxx(size, top, rate, 1)"}, "Did you mean 'emax'"),
        ({"right": "emax(size, top, rate)"}, "It takes: dose, E0, Emax, EC50"),
        ({"right": "__import__('os') + top * rate"}, "not available"),
        (
            {"right": "f(top, rate)", "functions": {"f": lambda a, b: a - b.mean()}},
            "that row alone",
        ),
        (
            {"right": "f(top, rate)", "functions": {"f": lambda a, b: a if b > 0 else b}},
            "pt.switch",
        ),
        ({"group": "chian"}, "Did you mean 'chain'"),
        ({"error": "additive"}, "error must be one of"),
        ({"family": "poisson"}, "must be a whole number.*row 0"),
        ({"family": "poisson", "limit": 1}, "limit= does not apply"),
        ({"limit": 1e3}, "Every value"),
        ({"below": "size"}, "must be 0 or 1"),
        ({"covariance": [["top", "rate"]]}, "'rate', which is no varying parameter"),
        ({"priors": {"tpo": "Normal(0, 1)"}}, "Did you mean 'top'"),
        ({"priors": {"top": "Uniform(-2, -1)"}}, "leaves top no value"),
        ({"parameters": {"top": {"start": -1, "transform": "log"}}}, "'top'.*between 0 and inf"),
        ({"parameters": {"top": {"strat": 1}}}, "Did you mean 'start'"),
        (
            {"parameters": {"top": 1, "rate": Parameter(1, covariates="age (y)")}},
            "changes within a subject.*row 1",
        ),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(bmx.InputError, match=message):
        growth(**options)


def test_missing_values_share_one_mask():
    data = growth_table().assign(unused=np.nan)
    data.loc[3, "size"] = data.loc[7, "age (y)"] = np.nan
    with pytest.raises(bmx.InputError, match=r"'age \(y\)' \(1 row, row 7\), 'size'"):
        growth(data)
    with pytest.warns(bmx.BayesmixWarning, match="Dropped 2 of 120"):
        dropped = growth(data, missing="drop").estimate(seed=1)
    assert dropped.summary().equals(growth(data.drop([3, 7])).estimate(seed=1).summary())


def test_row_order_changes_nothing():
    shuffled = theophylline_table().sample(frac=1, random_state=1).set_axis([0, 1] * 60)
    before = shuffled.copy()
    ours, sorted_ = (theophylline(data=data).estimate(seed=1) for data in (shuffled, None))
    assert (np.abs(ours.summary() - sorted_.summary()).estimate < 0.2 * ours.summary().se).all()
    np.testing.assert_allclose(ours.predict(), sorted_.predict(shuffled), rtol=0.02)
    assert ours.predict().index.equals(shuffled.index)
    assert shuffled.equals(before)


def test_new_rows_are_coded_as_the_fitted_ones(fit):
    data = growth_table()
    few = data.iloc[[5, 6, 17]].drop(columns="y").astype({"arm": str})
    pd.testing.assert_frame_equal(fit.predict(few), fit.predict().iloc[[5, 6, 17]])
    assert fit.summary().index[:3].tolist() == ["top", "top:arm[T.a]", "top:arm[T.b]"]
    with pytest.raises(bmx.InputError, match="arm.*'z'"):
        fit.predict(few.assign(arm="z"))
    with pytest.raises(bmx.InputError, match="no column 'chain'"):
        fit.predict(few.drop(columns="chain"))


def test_new_subjects_and_the_population(fit):
    new = pd.DataFrame({"chain": [99, 99, 98], "age (y)": 1e3, "arm": "c", "size": 50.0})
    rows, rng = np.arange(3), np.random.default_rng(1)
    own, typical, average = (
        fit.model.predictive(
            fit.posterior, new if effects == "include" else new.iloc[:, 1:], effects, rng
        ).expected(rows)
        for effects in ("include", "zero", "average")
    )
    sd = fit.posterior.sd.values.reshape(-1, 1)
    standard = np.log(own / typical) / sd
    assert (standard[:, 0] == standard[:, 1]).all()
    assert stats.kstest((standard[:, 0] - standard[:, 2]) / 2**0.5, "norm").pvalue > 0.001
    np.testing.assert_allclose(average, typical * np.exp(sd**2 / 2), rtol=1e-6)


def test_seeds_repeat_whatever_the_cores():
    model, state = growth(), np.random.get_state()[1].copy()  # noqa: NPY002
    one, two = (
        m.fit(**QUICK, cores=n).posterior
        for m, n in ((model, 1), (pickle.loads(pickle.dumps(model)), 2))
    )
    assert one.equals(two)
    assert not np.array_equal(*one.sd.values)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_separation_leaves_a_finite_posterior_and_a_warning():
    data = pd.DataFrame({"id": np.arange(80) // 4, "arm": np.arange(80) // 40})
    data["y"] = data.arm * np.random.default_rng(1).integers(2, size=80)
    model = bmx.NLMM("y ~ a", data, "id", {"a": Parameter(0.0, covariates="arm")}, family="binary")
    with pytest.warns(bmx.BayesmixWarning, match="separation in a:arm"):
        summary = model.fit(seed=1, progress=False).summary()
    assert 0 < summary.lower["a:arm"] < summary.upper["a:arm"] < 100
    with pytest.warns(bmx.BayesmixWarning):
        assert not model.estimate(seed=1).converged


def test_an_expression_model_reloads_alone(fit, tmp_path):
    code = "import sys, bayesmix as b; print(b.load(sys.argv[1]).predict(seed=1).to_csv(), end='')"
    result = subprocess.run(
        [sys.executable, "-c", code, fit.save(tmp_path / "a.nc")],
        capture_output=True,
        text=True,
        check=True,
    )
    assert result.stdout == fit.predict(seed=1).to_csv()


def test_a_python_function_is_asked_for(tmp_path):
    functions = {"rise": lambda t, top, rate: -top * pt.expm1(-rate * t)}
    fit = growth(right="rise(`age (y)`, top, rate)", functions=functions).fit(
        **QUICK, thin_effects=3
    )
    path = fit.save(tmp_path / "fit.nc")
    with pytest.raises(bmx.InputError, match=r'functions=\{"rise"'):
        bmx.load(path)
    with pytest.raises(bmx.InputError, match="not those with which"):
        bmx.load(path, functions={"rise": lambda t, top, rate: top * t / (rate + t)})
    assert bmx.load(path, functions=functions).predict().equals(fit.predict())


def test_prediction_errors_of_correlated_rows_are_independent_normals():
    rng, codes = np.random.default_rng(1), np.arange(900) // 3
    values = 3 * rng.normal(size=(501, 300))[:, codes] + rng.normal(size=(501, 900))
    errors = prediction_errors(values[0], values[1:], codes, np.ones(900, bool), rng)
    assert stats.kstest(errors, "norm").pvalue > 0.001
    assert abs(np.corrcoef(errors[::3], errors[1::3])[0, 1]) < 4 / np.sqrt(300)


def test_the_report_has_its_own_sections(fit, tmp_path):
    page = fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    for title in (
        "Visual predictive check",
        "Individual fits",
        "Observed against predicted",
        "Normalised prediction errors",
    ):
        assert f"<h2>{title}</h2>" in page


@pytest.mark.filterwarnings("ignore::bayesmix.BayesmixWarning")
@pytest.mark.parametrize("name", list(DENSITIES)[3:])
def test_every_kind_of_response_has_a_predictive_check(name):
    model = family_model(name)
    sections = model.report_sections(model.fit(**QUICK).posterior)
    assert sections[0].title == "Visual predictive check"
