"""Results, storage and the report on real fits, for every kind of response."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayesmix as bmx
from bayesmix.checks.discrepancies import run_checks
from bayesmix.checks.replicates import Simulator

pytestmark = pytest.mark.filterwarnings("ignore::bayesmix.ConvergenceWarning")

RESPONSES = {
    "gaussian": lambda rng, eta: rng.normal(eta),
    "student_t": lambda rng, eta: eta + rng.standard_t(3, eta.shape),
    "bernoulli": lambda rng, eta: np.where(rng.logistic(eta) > 1, "yes", "no"),
    "binomial": lambda rng, eta: rng.binomial(8, special.expit(eta - 1)),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
    "negative_binomial": lambda rng, eta: rng.poisson(np.exp(eta) * rng.gamma(1, 1, eta.shape)),
    "gamma": lambda rng, eta: rng.gamma(4, np.exp(eta) / 4),
    "exponential": lambda rng, eta: rng.exponential(np.exp(eta)),
    "cumulative": lambda rng, eta: pd.cut(rng.logistic(eta), [-99, 0, 1, 2, 99], labels=[*"dcba"]),
}


def fit_simulated(truth, family):
    rng = np.random.default_rng(1)
    group, x = np.repeat(np.arange(20), 15), rng.normal(size=300)
    y = RESPONSES[truth](rng, 1 + 0.5 * x + rng.normal(0, 0.5, 20)[group])
    data = pd.DataFrame({"y": y, "dose [mg/l]": x, "chain": group, "n": 8})
    response = "cbind(y, n - y)" if family == "binomial" else "y"
    model = bmx.GLMM(f"{response} ~ scale(`dose [mg/l]`) + (1 | chain)", data, family=family)
    return model.fit(draws=250, chains=2, seed=2, progress=False)


def findings(fit):
    simulator = Simulator(fit.model, fit.posterior, np.random.default_rng(3))
    checks = run_checks(fit.model.observed().kind, simulator.replicate(np.arange(300)))
    assert checks
    return " ".join(check.finding for check in checks if check.finding)


@pytest.mark.parametrize("family", RESPONSES)
def test_the_true_family_passes_and_survives_saving(family, tmp_path):
    fit = fit_simulated(family, family)
    assert findings(fit) == ""
    loaded = bmx.load(fit.save(tmp_path / "fit.nc"))
    new = fit.model.data.head(3).assign(chain=[0, 99, 99])
    assert loaded.summary().equals(fit.summary())
    assert loaded.predict(new, seed=1).equals(fit.predict(new, seed=1))


@pytest.mark.parametrize(
    ("truth", "family", "fault"),
    [
        ("negative_binomial", "poisson", "overdispersion"),
        ("student_t", "gaussian", "heavier tails"),
        ("gamma", "gaussian", "skewed to the right"),
        ("gamma", "exponential", "vary less"),
    ],
)
def test_a_wrong_family_fails(truth, family, fault):
    assert fault in findings(fit_simulated(truth, family))


@pytest.mark.parametrize("family", ["binomial", "cumulative"])
def test_the_report_is_complete(family, tmp_path):
    fit = fit_simulated(family, family)
    page = fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(
        text in page for text in (*fit.summary().index, "Calibration", "By chain", "LOO-PIT")
    )


def test_a_new_process_predicts_without_pymc_or_pyplot(tmp_path):
    fit = fit_simulated("poisson", "poisson")
    script = f"""
import sys
import bayesmix as bmx
fit = bmx.load({str(fit.save(tmp_path / "fit.nc"))!r})
mean = fit.predict()["mean"].sum()
assert not {{"pymc", "matplotlib"}} & set(sys.modules)
fit.summary()
fit.report({str(tmp_path / "report.html")!r})
assert not {{"pymc", "matplotlib.pyplot"}} & set(sys.modules)
print(mean)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert float(result.stdout) == fit.predict()["mean"].sum()
