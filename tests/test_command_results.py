"""What the command line writes for each kind of model, and on systems other than Linux."""

import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesmix as bmx
from bayesmix import files
from tests.test_command_line import invoke

QUICK = "--seed", 1, "--draws", 200, "--chains", 2, "--quiet"
ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def no_slow_report(monkeypatch):
    monkeypatch.setattr(bmx.Fit, "report", lambda _, path, **k: files.write_text(path, "page"))


@pytest.fixture(scope="module")
def bent(tmp_path_factory):
    """Synthetic rows with a curve in x and an effect of z, and a fit that has neither."""
    rng, folder = np.random.default_rng(1), tmp_path_factory.mktemp("Größe 数据")
    data = pd.DataFrame({"x": rng.uniform(-2, 2, 120), "z": rng.normal(size=120)})
    data["site"], data["dose"] = np.tile(["Łódź", "東京", "Bern"], 40), np.repeat(["5%", "10%"], 60)
    data["y"] = data.x**2 + data.z + rng.normal(0, 0.5, 120)
    data.to_csv(folder / "rows.csv", index=False)
    bmx.GLMM("y ~ x + dose + (1 | site)", data).fit(500, seed=1).save(folder / "fit.nc")
    return folder


def test_check_gives_what_the_method_gives(bent, tmp_path):
    out = tmp_path / "checks.csv"
    result = invoke("check", bent, "--data", bent / "rows.csv", "--refit", "--out", out)
    written = pd.read_csv(out)
    expected = bmx.load(bent / "fit.nc").check(pd.read_csv(bent / "rows.csv"))
    np.testing.assert_allclose(written["p"], expected["p"], rtol=1e-6)
    flagged = written[written["flagged"]].set_index("check")
    assert flagged.loc[["curve", "omitted"], "variable"].tolist() == ["x", "z"]
    assert flagged.loc["curve", "elpd_gain"] > 10
    assert f"Repair: {flagged.loc['curve', 'repair']}\n" in result.stdout
    assert f"score: {flagged.loc['curve', 'elpd_gain']:.1f}," in result.stdout
    assert invoke("check", bent, "--out", bent / "fit.nc").exit_code == 2


def test_predict_keeps_labels_in_a_pipe_under_a_windows_code_page(bent, tmp_path):
    (tmp_path / "new.csv").write_text("X,Site,dose\n0,Łódź,5%\n1,東京,10%\n", encoding="utf-16")
    printed = subprocess.run(
        [sys.executable, "-m", "bayesmix", "predict", bent, tmp_path / "new.csv"],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        cwd=ROOT,
        capture_output=True,
        check=True,
    )
    new = pd.DataFrame({"x": [0, 1], "site": ["Łódź", "東京"], "dose": ["5%", "10%"]})
    table = pd.read_csv(io.BytesIO(printed.stdout))
    assert table[list(new)].to_dict() == new.to_dict()
    np.testing.assert_allclose(table["mean"], bmx.load(bent / "fit.nc").predict(new)["mean"])


def test_rates_and_contrasts_are_written_and_do_not_outlive_their_fit(bent, tmp_path):
    invoke("run", ROOT / "models" / "vaccine.toml", "--out", tmp_path, *QUICK)
    fit, rates = bmx.load(tmp_path / "fit.nc"), pd.read_csv(tmp_path / "unit_rates.csv")
    np.testing.assert_allclose(rates["observed"], rates["count"] / rates["subjects"])
    np.testing.assert_allclose(rates[list(fit.rates())], fit.rates())
    contrasts = pd.read_csv(tmp_path / "arm_contrasts.csv").set_index(["body_system", "event"])
    np.testing.assert_allclose(contrasts["ratio"], fit.contrast()["ratio"])
    assert contrasts.index.tolist() == fit.contrast().index.tolist()
    assert set(contrasts["reference"]) == {"control"}

    invoke("fit", tmp_path / "unit_rates.csv", "mean ~ arm", "--out", tmp_path, *QUICK)
    assert {path.name for path in tmp_path.glob("*.csv")} == {"summary.csv", "unit_rates.csv"}


def test_a_survival_curve_for_each_combination_of_covariates(tmp_path):
    rng, arm = np.random.default_rng(1), np.tile(["a", "b"], 150)
    time = rng.exponential(np.where(arm == "a", 1, 3))
    data = pd.DataFrame({"time": time.clip(max=4), "dead": 1 * (time < 4), "arm": arm})
    data.to_csv(path := tmp_path / "rows.csv", index=False)
    invoke("fit", path, "Surv(time, dead) ~ arm", "--family=exponential", "--out", tmp_path, *QUICK)
    curves = pd.read_csv(tmp_path / "survival_curves.csv")
    assert list(curves) == ["arm", "time", "survival", "lower", "upper"]
    assert curves["arm"].value_counts().to_dict() == {"a": 50, "b": 50}
    rate = data.groupby("arm")["dead"].sum() / data.groupby("arm")["time"].sum()
    exact = np.exp(-curves["arm"].map(rate) * curves["time"])
    np.testing.assert_allclose(curves["survival"], exact, atol=0.01)
    assert exact.between(curves["lower"], curves["upper"]).all()


def test_survival_at_a_time_follows_the_choice_of_effects(tmp_path):
    rng, site = np.random.default_rng(1), np.repeat(range(6), 20)
    data = pd.DataFrame({"time": rng.exponential(np.exp(site / 2)), "dead": 1, "site": site})
    fit = bmx.GLMM("Surv(time, dead) ~ (1 | site)", data, "exponential").fit(500, seed=1)
    (new := tmp_path / "new.csv").write_text("site\n5\n")
    result = invoke("predict", fit.save(tmp_path / "fit.nc"), new, "--time=2", "--effects=zero")
    expected = fit.survival(data[:1], [2], effects="zero").iloc[0, 0]
    assert pd.read_csv(io.StringIO(result.stdout))["survival(2)"][0] == pytest.approx(expected)


@pytest.fixture
def hold_open(monkeypatch):
    """As on Windows, refuse to replace a file of this name, so many times."""
    refusals, replace = {}, Path.replace

    def refusing(source, target):
        if refusals.get(target.name):
            refusals[target.name] -= 1
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refusing)
    monkeypatch.setattr(files, "_PAUSES", (0, 0))
    return refusals


def test_a_file_held_for_a_moment_is_replaced(tmp_path, hold_open):
    hold_open["a.csv"] = 2
    files.write_text(tmp_path / "a.csv", "é\n")
    assert [(x.name, x.read_bytes()) for x in tmp_path.iterdir()] == [("a.csv", b"\xc3\xa9\n")]


def test_a_file_left_open_loses_no_result(bent, tmp_path, hold_open):
    for name in ("summary.csv", "summary (2).csv"):
        (tmp_path / name).write_text("old")
    hold_open.update({"summary.csv": 99, "fit.nc": 99})
    result = invoke("fit", bent / "rows.csv", "y ~ z", "--out", tmp_path, *QUICK)
    assert result.exit_code == 1
    assert "open in another program" in result.stderr
    assert "summary (3).csv" in result.stderr
    assert {(tmp_path / x).read_text() for x in ("summary.csv", "summary (2).csv")} == {"old"}
    written = pd.read_csv(tmp_path / "summary (3).csv", index_col=0)
    np.testing.assert_allclose(written, bmx.load(tmp_path / "fit (2).nc").summary())
    assert (tmp_path / "report.html").exists()
