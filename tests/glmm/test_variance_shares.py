"""`icc` against the textbook shares, on the draws of each fit."""

import numpy as np
import pytest
from scipy import stats

from tests.glmm.family_cases import model_for, synthetic
from tests.glmm.small_fits import draws_of, run

LATENT = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}


@pytest.mark.parametrize(
    ("family", "link", "options"),
    [*(("bernoulli", link, {}) for link in LATENT), ("gaussian", None, {"weights": "k"})],
)
def test_a_share_counts_slopes_other_factors_and_the_residual(family, link, options):
    fit = run(model_for(family, link, "x + (x | g) + (1 | h)", options=options))
    labels = ("sd(Intercept|g)", "sd(x|g)", "cor(Intercept,x|g)", "sd(Intercept|h)")
    a, b, r, h = (draws_of(fit, label) for label in labels)
    g = np.mean([a**2 + 2 * r * a * b * x + (b * x) ** 2 for x in synthetic(family).x], axis=0)
    total = g + h**2 + (LATENT[link].var() if link else draws_of(fit, "sigma") ** 2)
    np.testing.assert_allclose(fit.icc()["mean"], [np.mean(g / total), np.mean(h**2 / total)])
