"""CI's count of the tests notices each way in which one can fail to run."""

import json
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
problems = runpy.run_path(str(HERE.parent / ".ci" / "tally.py"))["problems"]
SUITE = """
import pytest

@pytest.fixture
def broken():
    yield
    raise OSError

def test_passes(): pass
def test_fails(): assert False
def test_fails_afterwards(broken): pass
def test_skips(): pytest.importorskip("not_installed")
def test_deselected(): pass

@pytest.mark.xfail
def test_expected_to_fail(): assert False

@pytest.mark.slow
def test_long(): pass

@pytest.mark.pymc(4)
def test_other(): pass
"""


def test_every_outcome_is_recorded(tmp_path):
    shutil.copy(HERE / "conftest.py", tmp_path)
    (tmp_path / "test_a.py").write_text(SUITE)
    (tmp_path / "test_b.py").write_text("import pytest; pytest.importorskip('not_installed')")
    options = ["--outcomes=outcomes.json", "-m", "not slow", "-k", "not deselected"]
    quick = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    subprocess.run([sys.executable, "-m", "pytest", *options], cwd=tmp_path, env=quick, check=False)
    recorded = json.loads((tmp_path / "outcomes.json").read_text())["tests"]
    assert {name.removeprefix("test_a.py::test_"): value for name, value in recorded.items()} == {
        "passes": "passed",
        "fails": "failed",
        "fails_afterwards": "failed",
        "skips": "skipped",
        "deselected": "left out",
        "expected_to_fail": "skipped",
        "long": "slow",
        "other": "other generation",
        "test_b.py": "skipped",
    }


def runs(*outcomes, versions=("5.28.0", "6.0.0")):
    return [
        {"pymc": version, "tests": {"a::a": "passed"} | ({"b::b": outcome} if outcome else {})}
        for version, outcome in zip(versions, outcomes, strict=True)
    ]


@pytest.mark.parametrize(
    "outcomes",
    [("passed", "passed"), ("other generation", "passed"), ("slow", "slow"), (None, "passed")],
)
def test_a_whole_run_passes(outcomes):
    assert problems(runs(*outcomes)) == []


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (runs("passed", "skipped"), "6.0.0: skipped: b::b"),
        (runs("left out", "passed"), "5.28.0: left out: b::b"),
        (runs("failed", "passed"), "failed: b::b"),
        (runs("other generation", "other generation"), "neither generation: b::b"),
        (runs(None, "other generation"), "neither generation: b::b"),
        (runs("passed", None), "not collected: b"),
        (runs("passed", "passed", versions=("6.0.0", "6.5.0")), "one PyMC generation"),
        ([{"pymc": version, "tests": {}} for version in "56"], "no test passed"),
    ],
)
def test_anything_less_fails(given, message):
    assert message in problems(given)[0]
