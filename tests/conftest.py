"""The `pymc` marker, and a record of what became of every test, which CI reads."""

import json
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import pytest

OTHER_GENERATION = "for the other PyMC generation"


def pytest_addoption(parser):
    parser.addoption("--outcomes", type=Path, help="write every test's outcome to this JSON file")


def pytest_configure(config):
    if (path := config.getoption("--outcomes")) and not hasattr(config, "workerinput"):
        config.pluginmanager.register(Outcomes(path))


def pytest_collection_modifyitems(items):
    for item in items:
        marker = item.get_closest_marker("pymc")
        if marker and marker.args != (int(version("pymc").split(".")[0]),):
            item.add_marker(pytest.mark.skip(reason=OTHER_GENERATION))


class Outcomes:
    """Every test starts as "left out", so one that is dropped for any reason stays on record."""

    def __init__(self, path):
        self.path, self.tests = path, {}

    def pytest_itemcollected(self, item):
        self.tests[item.nodeid] = "slow" if item.get_closest_marker("slow") else "left out"

    def pytest_collectreport(self, report):
        if not report.passed:
            self.tests[report.nodeid] = report.outcome

    def pytest_runtest_logreport(self, report):
        if report.skipped and str(report.longrepr).rstrip("')").endswith(OTHER_GENERATION):
            self.tests[report.nodeid] = "other generation"
        elif report.when == "call" or not report.passed:
            self.tests[report.nodeid] = report.outcome

    def pytest_sessionfinish(self):
        package = Path(find_spec("bayesmix").origin).parent
        record = {"pymc": version("pymc"), "package": str(package), "tests": self.tests}
        self.path.write_text(json.dumps(record), encoding="utf-8")
