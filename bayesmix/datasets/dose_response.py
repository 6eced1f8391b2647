"""A synthetic dose-response study."""

import numpy as np
import pandas as pd

from bayesmix.arrays import Seed


def simulate_emax(
    n_subjects: int = 100, seed: Seed = 0, doses: tuple[float, ...] = (0, 10, 30, 90)
) -> pd.DataFrame:
    """Simulate a dose-response study, in which every subject takes every dose. It is synthetic.

    The response is E0 + Emax * dose / (EC50 + dose), plus noise of SD 4. The three parameters are
    log-normal, with medians 24, 100 and 12 and SDs 0.35, 0.5 and 0.3 on the log scale. In women,
    log EC50 is 0.3 higher.
    """
    rng = np.random.default_rng(seed)
    female = np.arange(n_subjects) % 2
    logs = rng.normal(np.log([24, 100, 12]), [0.35, 0.5, 0.3], (n_subjects, 3))
    logs[:, 2] += 0.3 * female
    subject, dose = np.repeat(np.arange(n_subjects), len(doses)), np.tile(doses, n_subjects)
    baseline, greatest, half = np.exp(logs[subject]).T
    response = rng.normal(baseline + greatest * dose / (half + dose), 4.0)
    columns = {"subject": subject + 1, "female": female[subject], "dose": dose}
    return pd.DataFrame({**columns, "response": response})
