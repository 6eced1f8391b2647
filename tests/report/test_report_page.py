import base64
import re
import shutil
from dataclasses import replace
from xml.etree.ElementTree import fromstring

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from bayesmix import ConvergenceWarning
from bayesmix.checks import replicates
from bayesmix.posterior.protocol import Panel
from bayesmix.report import section
from bayesmix.report.page import render_report
from tests.results import conjugate_models
from tests.results.conjugate_models import GroupMeans, simulate

MARKUP = "<script>alert(1)</script>"
LEVELS = [r"$\frac{$", "$5-$10", "<i>&amp;", "日本", "_x", "bell\x07", "long " * 30, "{{ 7 }}"]


class AwkwardModel(GroupMeans):
    def describe(self):
        return replace(super().describe(), priors={MARKUP: "x" * 200}, cautions=[MARKUP])

    def report_sections(self, draws):
        figure = Figure(figsize=(9, 2))
        figure.add_subplot().set_title("Own $title$")
        return [Panel(MARKUP, MARKUP, figure, pd.DataFrame({MARKUP: [MARKUP]}))]


@pytest.fixture(scope="module")
def awkward_fit():
    data = simulate("gaussian", np.random.default_rng(1)).data
    data = data.assign(g=np.array(LEVELS)[data["g"]]).set_axis([MARKUP] * len(data))
    model = AwkwardModel(data, name="cost in $ or $ <b>")
    model.parameters["centre"] = [MARKUP + "y" * 80]
    return model.finish(model.exact_draws(np.random.default_rng(1), draws=500), notes=["Fell back"])


@pytest.fixture(scope="module")
def awkward_path(awkward_fit, tmp_path_factory):
    return awkward_fit.report(tmp_path_factory.mktemp("report") / "report.html")


def verdict(page, question):
    return re.search(rf'class="answer (\w+)" id="{question}"', page)[1]


def plotted_text(page):
    images = re.findall(r"data:image/svg\+xml;base64,([^\"]+)", page)
    trees = (fromstring(base64.b64decode(image)) for image in images)
    return {node.text for tree in trees for node in tree.iterfind(".//{*}text")}


def test_labels_stay_text(awkward_path):
    page = awkward_path.read_text(encoding="utf-8")
    assert "<script" not in page
    assert "<b>" not in page
    assert "Fell back" in page
    assert {*LEVELS[:5], "cost in $ or $ <b>", "Own $title$"} <= plotted_text(page)


def test_the_page_repeats_and_ignores_matplotlib_settings(awkward_fit, awkward_path):
    with mpl.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        before = dict(mpl.rcParams.copy())
        page = render_report(awkward_fit, awkward_fit.seed)
        assert dict(mpl.rcParams.copy()) == before
    assert page == awkward_path.read_text(encoding="utf-8")


def test_misfit_leads_the_page():
    rng = np.random.default_rng(1)
    model = simulate("poisson", rng, noise=lambda m: rng.poisson(m * rng.exponential(size=m.shape)))
    page = render_report(model.fit(draws=500), 1)
    assert (verdict(page, "trust"), verdict(page, "adequacy")) == ("good", "bad")
    assert page.index("overdispersion") < page.index('id="model"')


def test_poor_draws_never_earn_a_pass():
    model = simulate("bernoulli", np.random.default_rng(1))
    page = render_report(model.fit(draws=50), 1)
    assert (verdict(page, "trust"), verdict(page, "adequacy")) == ("bad", "unknown")
    assert "provisional" in page


def test_what_cannot_be_checked_is_said():
    model = simulate("gaussian", np.random.default_rng(1))
    posterior = model.exact_draws(np.random.default_rng(1), chains=1, draws=1000)
    page = render_report(model.finish(posterior.drop_vars("means")), 1)
    assert (verdict(page, "trust"), verdict(page, "adequacy")) == ("unknown", "unknown")
    assert "the effects of g were not stored" in page
    with pytest.warns(ConvergenceWarning):
        single = model.finish(posterior.isel(draw=[0]))
    assert "need 200 stored draws" in render_report(single, 1)


def test_a_large_fit_is_sampled_and_says_so(monkeypatch):
    for module in (replicates, section):
        monkeypatch.setattr(module, "MOST_ROWS", 200)
    model = simulate("bernoulli", np.random.default_rng(1), groups=2000, size=50)
    fit = model.fit()
    requested = []
    mean = conjugate_models.Rows.mean

    def spy(self, rows):
        requested.append(len(rows))
        return mean(self, rows)

    monkeypatch.setattr(conjugate_models.Rows, "mean", spy)
    page = render_report(fit, 1)
    assert max(requested) <= 200
    assert sum(requested) < 2000
    for scope in ("200 of the 100,000 rows", "1,000 of 2,000 levels", "24 of 2,000 levels"):
        assert scope in page


def test_the_page_in_a_browser(awkward_path):
    browser_path = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser_path is None:
        pytest.skip("chromium is not on PATH")
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=browser_path)
        page = browser.new_context(offline=True).new_page()
        requests, complaints = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(awkward_path.as_uri())
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.locator("#adequacy .headline").bounding_box()["y"] < 800
            sizes = page.evaluate("[...document.images].map(i => [i.naturalWidth, i.width])")
            assert len(sizes) == 9
            assert all(natural > 0 and shown > 300 for natural, shown in sizes)
        assert MARKUP in page.locator("#estimates").inner_text()
        assert page.evaluate("[...document.links].every(a => document.querySelector(a.hash))")
        assert [url for url in requests if not url.startswith("data:")] == [awkward_path.as_uri()]
        assert complaints == []
        browser.close()
