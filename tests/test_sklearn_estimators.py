"""The scikit-learn estimators."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from sksurv.metrics import concordance_index_censored
from sksurv.util import Surv

import bayesmix as bmx
from bayesmix.sklearn import CoxPottsSurvival, MixedClassifier, MixedRegressor
from tests.four_models import table
from tests.glmm.small_fits import draws_of, effect_of

pytestmark = pytest.mark.filterwarnings("ignore::bayesmix.BayesmixWarning")

DATA = table(20, 15)
X = DATA[["x", "arm", "g"]]
BRIEF = {"draws": 50, "chains": 1, "random_state": 1}
SURVIVAL = Surv.from_arrays(DATA.status == 1, DATA.time)
CASES = {
    "regressor": (MixedRegressor(groups="g", **BRIEF), DATA.y),
    "classifier": (MixedClassifier(groups="g", **BRIEF), np.where(DATA.event, "yes", "no")),
    "survival": (CoxPottsSurvival("x + arm", colours=1, **BRIEF), SURVIVAL),
}


@parametrize_with_checks(
    [MixedRegressor(**BRIEF), MixedClassifier(**BRIEF), CoxPottsSurvival(colours=1, **BRIEF)]
)
def test_scikit_learns_own_checks(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # Without it, one check skips itself.
    check(estimator)


@pytest.mark.parametrize("name", CASES)
def test_an_estimator_is_tuned_in_a_pipeline_over_whole_groups(name):
    estimator, y = CASES[name]
    scaling = make_column_transformer(
        (StandardScaler(), ["x"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(scaling.set_output(transform="pandas"), clone(estimator))
    key, folds = f"{pipeline.steps[-1][0]}__formula", GroupKFold(3)
    scoring = "neg_log_loss" if name == "classifier" else None
    search = GridSearchCV(pipeline, {key: ["arm", "x + arm"]}, cv=folds, scoring=scoring)
    search.fit(X, y, groups=X.g)
    assert search.best_params_ == {key: "x + arm"}
    scores = cross_val_score(search.best_estimator_, X, y, groups=X.g, cv=folds, scoring=scoring)
    assert scores.mean() == pytest.approx(search.best_score_)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))


def test_predictions_are_those_of_the_model():
    fit = bmx.GLMM("event ~ x + arm + (1 | g)", DATA, "bernoulli").fit(50, chains=1, seed=1)
    classifier = clone(CASES["classifier"][0]).fit(X, CASES["classifier"][1])
    assert classifier.classes_.tolist() == ["no", "yes"]
    np.testing.assert_allclose(classifier.predict_proba(X)[:, 1], fit.predict()["mean"])
    estimate = bmx.GLMM("count ~ x + (x | g)", DATA, "poisson").estimate("laplace")
    regressor = MixedRegressor("x + (x | g)", family="poisson", method="laplace")
    np.testing.assert_allclose(
        regressor.fit(X, DATA["count"]).predict(X), estimate.predict()["mean"]
    )


CROSSED = DATA.assign(site=np.arange(len(DATA)) % 5)[["x", "arm", "g", "site"]]
CLUSTERS = {"temperature": 0.3, "neighbours": 8, "bandwidth": 1.0, "metric": {}, "densities": True}
POOLED = {"scale": {"g": "~ (1 | site)"}}


@pytest.mark.parametrize(
    ("estimator", "y"),
    [
        (MixedRegressor("x + (x | g) + (1 | site)", **BRIEF), DATA.y),
        (MixedRegressor("x + (1 | g)", family="poisson", options=POOLED, **BRIEF), DATA["count"]),
        (MixedRegressor("scale(x) + (1 | site/g)", method="laplace"), DATA.y),
        (MixedClassifier("poly(x, 2) + arm + (1 | site/g)", **BRIEF), DATA.event),
        (CoxPottsSurvival("x + arm", colours=2, options=CLUSTERS, **BRIEF), SURVIVAL),
    ],
)
def test_a_row_is_predicted_alike_in_any_batch(estimator, y):
    estimator = clone(estimator).fit(CROSSED, y)
    rng = np.random.default_rng(2)
    new = CROSSED.sample(12, random_state=rng).assign(
        g=rng.choice(["g01", "g02", "p", "q", "r"], 12), site=rng.integers(3, 8, 12)
    )
    methods = [getattr(estimator, "predict_proba", estimator.predict)]
    if hasattr(estimator, "predict_survival"):
        methods.append(lambda rows: estimator.predict_survival(rows, [0.5, 1.0]))
    for predict in methods:
        alone = np.concatenate([predict(new.iloc[[i]]) for i in range(len(new))])
        np.testing.assert_allclose(predict(new), alone, 1e-7)
        np.testing.assert_allclose(predict(new[::-2]), alone[::-2], 1e-7)


def test_only_the_new_groups_of_a_batch_are_averaged_over():
    regressor = MixedRegressor("x + (1 | g) + (1 | site)", family="poisson", **BRIEF)
    fit = regressor.fit(CROSSED, DATA["count"]).result_
    new = pd.DataFrame({"x": 0.0, "arm": "a", "g": ["g03", "new"], "site": 2})
    known = draws_of(fit, "Intercept") + effect_of(fit, "site", 2)
    groups = effect_of(fit, "g", "g03"), draws_of(fit, "sd(Intercept|g)") ** 2 / 2
    np.testing.assert_allclose(regressor.predict(new), np.exp(known + groups).mean(axis=1), 1e-6)


def test_a_feature_called_y_stays_a_feature_and_rows_pair_by_position():
    features = pd.DataFrame({"y": DATA.x.to_numpy()}, DATA.index[::-1])
    slope = (
        MixedRegressor(method="laplace").fit(features, DATA.y).result_.summary()["estimate"]["y"]
    )
    assert slope == pytest.approx(np.polyfit(DATA.x, DATA.y, 1)[0])


def test_the_survival_score_is_scikit_survivals_for_each_form_of_y():
    estimator = clone(CASES["survival"][0]).fit(X, DATA[["time", "status"]])
    risk = estimator.predict(X)
    expected = concordance_index_censored(DATA.status == 1, DATA.time, risk)[0]
    assert estimator.score(X, SURVIVAL) == pytest.approx(expected)
    assert estimator.score(X, SURVIVAL[["time", "event"]]) == pytest.approx(expected)
    assert np.corrcoef(risk, estimator.predict_survival(X, [1.0])[:, 0])[0, 1] < -0.9


@pytest.mark.parametrize(
    ("estimator", "y", "message"),
    [
        (MixedRegressor("log(y) ~ x"), DATA.y, "right side alone"),
        (MixedRegressor(groups="G"), DATA.y, "Did you mean 'g'"),
        (MixedClassifier(), 0 * DATA["count"], "one class"),
        (CoxPottsSurvival(), DATA[["time", "status"]].to_numpy(), "structured array"),
        (CoxPottsSurvival(), DATA[["time", "status"]] + 1, "true or 1 for an event"),
    ],
)
def test_bad_input_is_named(estimator, y, message):
    with pytest.raises(bmx.InputError, match=message):
        estimator.fit(X, y)
