"""R's idioms, contrasts, marginal means and shares of variance, against R's own answers."""

import subprocess

import numpy as np
import pandas as pd
import pytest

import bayesmix as bmx
from bayesmix.posterior.draws import parameter_draws

pytestmark = pytest.mark.filterwarnings("ignore:The fit is on the boundary")


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(2), 240
    table = pd.DataFrame(
        {
            "x": rng.normal(2, 1, n),
            "f": rng.choice(list("abcd"), n, p=[0.4, 0.3, 0.2, 0.1]),
            "g": np.arange(n) % 20,
        }
    )
    table["h"] = np.where(table.g < 8, "u", "v")
    eta = (
        0.5 * table.x
        + (table.f == "b")
        + (rng.normal(size=20) * np.where(np.arange(20) < 8, 0.7, 1.5))[table.g]
    )
    return table.assign(
        y=eta + rng.normal(size=n),
        p=rng.uniform(0.1, 0.9, n),
        n=7,
        k=rng.binomial(7, 1 / (1 + np.exp(1 - eta))),
    )


def in_r(data, tmp_path, code):
    data.to_csv(tmp_path / "d.csv", index=False)
    script = f'd <- read.csv("d.csv", stringsAsFactors = TRUE); cat(format({code}, digits = 14))'
    found = subprocess.run(
        ["Rscript", "-e", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    return np.array(found.stdout.split(), float)


@pytest.mark.parametrize(
    ("pasted", "plain"),
    [
        ("y ~ 0 + Intercept + x", "y ~ x"),
        ("y ~ x + diag(x | g)", "y ~ x + (x || g)"),
        ("y ~ (1 | gr(g, by = h))", "y ~ (0 + h || g)"),
        ("y ~ ((1 + x) * h || g)", "y ~ (x * h || g)"),
        ("(y) ~ (x + f + (1 | g))", "y ~ x + f + (1 | g)"),
        ("y ~ . - p - n - k - g", "y ~ x + f + h"),
        ("d$y ~ d$x", "y ~ x"),
        (["y ~ x", "sigma ~ 1"], "y ~ x"),
    ],
)
def test_an_idiom_fits_the_plain_model(data, pasted, plain):
    one, other = (bmx.GLMM(formula, data).estimate() for formula in (pasted, plain))
    assert one.log_likelihood == pytest.approx(other.log_likelihood, abs=1e-4)


@pytest.mark.parametrize(
    "right",
    [
        "(0 + f)/x",
        "interaction(f, h)",
        "cut(x, c(-10, 1.5, 2.5, 10))",
        "cut(x, 3)",
        'factor(h, labels = c("one", "two")) + qlogis(p)',
        "C(f, contr.sum) * x",
        "C(f, contr.helmert)",
        "C(f, contr.poly)",
        "C(f, MASS::contr.sdif)",
        "C(f, cbind(c(1, -1, 0, 0), c(1, 1, -2, 0), c(1, 0, 0, -1)))",
    ],
)
def test_coefficients_are_those_of_r(data, tmp_path, right):
    ours = (
        bmx.GLMM(f"y ~ {right.replace('qlogis', 'logit')}", data)
        .estimate()
        .summary()["estimate"][:-1]
    )
    np.testing.assert_allclose(ours, in_r(data, tmp_path, f"coef(lm(y ~ {right}, d))"), atol=1e-6)


def test_a_share_with_weights_has_those_trials(data, tmp_path):
    theirs = in_r(
        data, tmp_path, 'logLik(glm(k/n ~ x, binomial(link = "probit"), d, weights = n))[1]'
    )
    for formula, options in [
        ("k/n ~ x", {"weights": "n"}),
        ("k/n | weights(n) ~ x", {}),
        ("k | trials(n) ~ x", {}),
    ]:
        model = bmx.GLMM(formula, data, 'binomial(link = "probit")', **options)
        assert model.estimate().log_likelihood == pytest.approx(theirs.item())


def test_contrasts_as_an_argument_are_saved(data, tmp_path):
    for stated, written in [("sum", "Sum"), (np.eye(4)[:, :3] - np.eye(4)[:, [3]], "contr.sum")]:
        model = bmx.GLMM("y ~ f", data, contrasts={"f": stated})
        np.testing.assert_allclose(
            model.estimate().summary(), bmx.GLMM(f"y ~ C(f, {written})", data).estimate().summary()
        )
    fit = model.fit(seed=1, progress=False)
    pd.testing.assert_frame_equal(
        bmx.load(fit.save(tmp_path / "fit.nc")).predict(data), fit.predict()
    )
    with pytest.raises(bmx.InputError, match="'ff', which is not a predictor"):
        bmx.GLMM("y ~ f", data, contrasts={"ff": "sum"})


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, "emmeans(m, ~f)"),
        ({"by": "h", "scale": "response"}, 'emmeans(m, ~f | h, type = "response")'),
        ({"by": "h", "pairwise": True}, "pairs(emmeans(m, ~f | h))"),
        ({"pairwise": True, "scale": "response"}, 'pairs(emmeans(m, ~f, type = "response"))'),
    ],
)
def test_marginal_means_are_emmeans(data, tmp_path, ours, theirs):
    formula = "cbind(k, n - k) ~ f * h + log(p) + I(x^2)"
    fitted = f"library(emmeans); m <- glm({formula}, binomial, d); s <- summary({theirs})"
    code = f'{{{fitted}; c(s[[which(names(s) == "SE") - 1]], s$SE)}}'
    expected, model = in_r(data, tmp_path, code).reshape(2, -1), bmx.GLMM(formula, data, "binomial")
    np.testing.assert_allclose(
        model.estimate().marginal_means("f", **ours)[["estimate", "se"]].T,
        expected,
        rtol=2e-3,
        atol=1e-5,
    )
    posterior = model.fit(seed=1, progress=False).marginal_means("f", **ours)
    assert (np.abs(posterior["mean"] - expected[0]) < 0.25 * expected[1]).all()


@pytest.fixture(scope="module")
def fit(data):
    return bmx.GLMM("y ~ x + f + (1 | g)", data).fit(seed=1, progress=False)


def test_a_hypothesis_counts_draws(fit):
    labels, values = parameter_draws(fit.model, fit.posterior)
    d = dict(zip(labels, values.reshape(len(labels), -1), strict=True))
    table = fit.hypothesis(["f[T.b] - 2 * x > 0", "sd(Intercept|g)^2 < exp(sigma) / 2", "x = 0.5"])
    expected = [
        (d["f[T.b]"] > 2 * d["x"]).mean(),
        (d["sd(Intercept|g)"] ** 2 < np.exp(d["sigma"]) / 2).mean(),
        np.nan,
    ]
    np.testing.assert_allclose(table["probability"], expected)
    assert table["mean"].iloc[2] == pytest.approx(d["x"].mean() - 0.5)
    for text, message in [
        ("xx > 0", "'xx' is not a parameter"),
        ("x", "needs one of"),
        ("open('a') > 0", "not a comparison"),
    ]:
        with pytest.raises(bmx.InputError, match=message):
            fit.hypothesis(text)


def test_r2_is_nakagawas(fit, data):
    d = fit._tree["posterior"].to_dataset().stack(sample=("chain", "draw"))
    columns = np.column_stack([data.x, pd.get_dummies(data.f).iloc[:, 1:]]).astype(float)
    fixed, groups = (columns @ d["beta"].values[1:]).var(axis=0, ddof=1), d["sd"].values[0] ** 2
    total, table = fixed + groups + d["sigma"].values ** 2, fit.r2()
    expected = pd.Series(
        [(fixed / total).mean(), ((fixed + groups) / total).mean()], ["marginal", "conditional"]
    )
    table = table.loc[expected.index]
    assert ((table["mean"] - expected).abs() < 4.5 * table["sd"] / np.sqrt(800)).all()


def test_the_intraclass_correlation_of_counts(data):
    fit = bmx.GLMM("k ~ 1 + (1 | g)", data, "poisson").fit(seed=1, progress=False)
    level, between = fit.posterior["beta"].values.ravel(), fit.posterior["sd"].values.ravel() ** 2
    expected = between / (between + np.log1p(np.exp(-level - between / 2)))
    assert fit.icc()["mean"].item() == pytest.approx(expected.mean())
