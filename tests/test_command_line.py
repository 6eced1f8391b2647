import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayesmix as bmx
from bayesmix.cli import app
from bayesmix.commands.fitting import parse_priors
from bayesmix.export import csv_text, terminal_text

GROUP_MEANS = {"007": -20.0, "7": 20.0, "1.10": 10.0, "1.1": -10.0, "2.50": 5.0, "north": 0.0}
FORMULA = "y ~ `=dose` + arm + (1 | site)"


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"site": list(GROUP_MEANS) * 10, "arm": np.repeat(["A", "[bold]"], 30)})
    data["=dose"] = rng.normal(size=60)
    data["y"] = data["site"].map(GROUP_MEANS) + data["=dose"] + rng.normal(size=60)
    path = tmp_path_factory.mktemp("trial") / "trial.csv"
    data.to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def fitted(trial):
    out = trial.parent / "results"
    options = ["--seed", 1, "--draws", 300, "--chains", 2, "--prior", "sd=HalfNormal(30)"]
    result = invoke("fit", trial, FORMULA, "--out", out, *options)
    assert result.exit_code == 0, result.stderr
    return out, result


def test_help_loads_nothing_heavy():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "bayesmix", "--help"],
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"pymc", "numba", "matplotlib", "pandas"}
    assert "predict" in result.stdout


def test_fit_prints_the_summary_and_writes_its_files(fitted):
    out, result = fitted
    assert {path.name for path in out.iterdir()} == {
        "summary.csv",
        "fit.nc",
        "report.html",
        "group_effects.csv",
        "model_findings.txt",
    }
    assert "arm[T.[bold]]" in result.stdout
    assert "HalfNormal(30)" in result.stderr
    fit = bmx.load(out / "fit.nc")
    assert (fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]) == (2, 300)
    written = pd.read_csv(out / "summary.csv", index_col=0)
    np.testing.assert_allclose(written, fit.summary())
    assert not written.index.str.startswith("=").any()
    effects = pd.read_csv(out / "group_effects.csv", dtype={"level": str})
    np.testing.assert_allclose(effects["mean"], fit.group_effects()["mean"])
    assert set(effects["level"]) == set(GROUP_MEANS)
    findings = (out / "model_findings.txt").read_text(encoding="utf-8")
    assert findings.splitlines() == fit.findings()
    assert findings in result.stdout


@pytest.mark.parametrize("sites", [["007"], ["7"], ["2.50", "7"], ["1.10", "1.1", "north"]])
def test_predict_matches_labels_that_look_like_numbers(fitted, tmp_path, sites):
    new = tmp_path / "new.csv"
    new.write_text("site,arm,=dose\n" + "".join(f"{site},A,0\n" for site in sites))
    result = invoke("predict", fitted[0] / "fit.nc", new)
    table = pd.read_csv(io.StringIO(result.stdout), dtype={"site": str})
    assert table["site"].tolist() == sites
    # A new group's SD would be near 16.
    assert (table["sd"] < 1).all()
    assert (abs(table["mean"] - table["site"].map(GROUP_MEANS)) < 4 * table["sd"]).all()


def test_predict_refuses_a_number_that_could_be_either_of_two_labels(fitted, tmp_path):
    (tmp_path / "new.csv").write_text("site,arm,=dose\n1.10,A,0\n")
    result = invoke("predict", fitted[0], tmp_path / "new.csv")
    assert result.exit_code == 2
    assert "'1.1', '1.10'" in result.stderr
    result = invoke("predict", fitted[0], tmp_path / "new.csv", "--text", "site")
    assert result.stdout.splitlines()[1].startswith("1.10,A,")


def test_run_and_report(fitted, trial, tmp_path, monkeypatch):
    # Drawing the page is slow, and `fitted` has already done it once.
    monkeypatch.setattr(bmx.Fit, "report", lambda _, path, *a, **k: path.write_text("page"))
    file = trial.with_name("model.toml")
    file.write_text(
        f'formula = "{FORMULA}"\n[data]\npath = "trial.csv"\n[priors]\nsd = "HalfNormal(30)"\n'
        "[fit]\nseed = 1\ndraws = 50\nchains = 2"
    )
    assert invoke("run", file, "--draws", 300, "--out", tmp_path).stdout == fitted[1].stdout
    (tmp_path / "report.html").unlink()
    assert invoke("report", tmp_path / "fit.nc").exit_code == 0
    assert (tmp_path / "report.html").read_text() == "page"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", "y ~ 1"], "absent.csv"),
        (["fit", "DATA", "y ~ arms + (1 | site)"], "Did you mean 'arm'"),
        (["fit", "DATA", FORMULA, "--family", "poison"], "poisson"),
        (["fit", "DATA", FORMULA, "--prior", "Normal(mu=0)"], "KEY=PRIOR"),
        (["fit", "DATA", FORMULA, "--sampler", "gibbs", "--quiet"], "gibbs"),
        (["fit", "DATA", FORMULA, "--out", "DATA"], "Cannot make the folder"),
        (["run", "absent.toml"], "absent.toml"),
        (["run", "DATA"], "not valid TOML"),
        (["report", "DATA"], "trial.csv"),
        (["check", "DATA"], "trial.csv"),
        (["check", "DATA", "--sheet", "a"], "only with --data"),
    ],
)
def test_bad_input_gives_one_message_and_status_2(trial, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    result = invoke(*(trial if argument == "DATA" else argument for argument in arguments))
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.startswith("Error: ")
    assert message in result.stderr
    assert not list(tmp_path.rglob("fit.nc"))


def test_an_input_is_never_overwritten(fitted, trial):
    result = invoke("predict", fitted[0], trial, "--out", trial)
    assert result.exit_code == 2
    assert "would replace an input" in result.stderr


def test_a_prior_splits_outside_brackets():
    setting = "poly(x, degree=2)[1] = Normal(mu=0, sigma=1)"
    assert parse_priors([setting]) == {"poly(x, degree=2)[1]": "Normal(mu=0, sigma=1)"}


def test_labels_stay_text():
    table = pd.DataFrame({"@name": ["=1+1", "-2", "-a"], "value": [-1.5, 2.0, np.nan]})
    assert csv_text(table) == "'@name,value\n'=1+1,-1.5\n-2,2.0\n'-a,\n"
    assert terminal_text("a\x1b[2J\n") == "a\\x1b[2J\n"


def test_compile_leaves_a_first_fit_nothing_to_wait_for():
    assert "glmm is ready" in invoke("compile", "glmm").stderr
    script = (
        "import pandas as pd, bayesmix as bmx;"
        "data = pd.DataFrame({'y': [0, 1, 1] * 12, 'g': range(36)}).eval('g = g % 5');"
        "bmx.GLMM('y ~ (1 | g)', data, 'bernoulli', link='cloglog').fit(20, 20, 1, seed=1)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "compiling" not in run.stderr
    refused = invoke("compile", "glm")
    assert refused.exit_code == 2
    assert "no kind 'glm'" in refused.stderr
