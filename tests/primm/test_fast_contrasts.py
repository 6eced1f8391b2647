"""The fast fit's contrasts are those of independent gammas."""

import numpy as np
import pytest
from scipy import stats

import bayesmix as bmx
from tests.four_models import table

DATA = table(8, 12).query("arm != 'c'").assign(arm=lambda d: np.where(d.x > 0, "drug", "control"))


@pytest.fixture(scope="module")
def estimate():
    data = DATA.assign(unit=DATA.groupby("arm").cumcount())
    data = data[data.unit < data.arm.value_counts().min()]
    return bmx.PRIMM("count ~ arm", data, "exposure", unit="unit", arm="arm").estimate()


def test_contrasts_match_draws_of_the_gammas(estimate):
    rates, data = estimate.rates(), estimate.model.fitted_data
    law = stats.gamma((rates["mean"] / rates["sd"]) ** 2, scale=rates["sd"] ** 2 / rates["mean"])
    draws = law.rvs((40_000, len(rates)), random_state=1)
    with pytest.warns(bmx.BayesmixWarning, match="independent"):
        found = estimate.contrast(ratio=1.2).sort_index()
    control, drug = (draws[:, data.arm == arm] for arm in ("control", "drug"))
    shares = {
        "probability": (drug > 1.2 * control, found["probability"]),
        "ratio": (drug / control < found["ratio"].to_numpy(), 0.5),
        "upper": (drug / control < found["ratio_upper"].to_numpy(), 0.975),
        "difference": (drug - control < found["difference_lower"].to_numpy(), 0.025),
    }
    for name, (events, expected) in shares.items():
        error = np.sqrt((expected * (1 - expected) + 1e-4) / len(draws))
        assert (np.abs(events.mean(axis=0) - expected) < 4.5 * error).all(), name
    np.testing.assert_allclose(estimate.exceedance(1.5), law.sf(1.5))


@pytest.mark.filterwarnings("ignore::bayesmix.BayesmixWarning")
def test_the_tables_are_laid_out_as_the_exact_fits(estimate):
    fit = estimate.model.fit(seed=1)
    for ours, exact in (
        (estimate.signals(0.3), fit.signals(0.3)),
        (estimate.signals(threshold=1), fit.signals(threshold=1)),
    ):
        assert ours.columns.tolist() == exact.columns.tolist()
        assert len(ours)
    assert np.abs(estimate.contrast()["probability"] - fit.contrast()["probability"]).max() < 0.1
    assert estimate.contrast(by=[])["ratio"].item() == pytest.approx(
        fit.contrast(by=[])["ratio"].item(), 0.05
    )
