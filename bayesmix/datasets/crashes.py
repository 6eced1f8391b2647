"""Synthetic crashes, made to resemble the private data of Meguellati (2014)."""

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesmix.arrays import Seed
from bayesmix.errors import InputError

# Each level's count among the 826 real vehicles. The last level is the reference.
_COUNTS = {
    "EES": {"0-20": 268, "20-30": 196, "30-40": 148, "40-50": 112, "50-60": 63, "60-90": 39},
    "COL": {"A-F": 32, "F-A": 45, "F-F": 205, "F-L": 204, "V-O": 144, "L-F": 196},
    "AGE": {
        "16-24": 192,
        "25-34": 201,
        "35-44": 175,
        "45-54": 103,
        "55-64": 70,
        "65-74": 53,
        "75+": 32,
    },
    "YEAR": {"1995-99": 463, "2000-04": 159, "2005-10": 48, "1991-94": 156},
    "LOC": {"Inag": 307, "Hoag": 519},
    "GENDER": {"F": 242, "M": 584},
}
# By the factor that is random: its SD, the intercept, and the other factors' coefficients.
_FITS: dict[str | None, tuple[float, float, dict[str, tuple[float, ...]]]] = {
    None: (
        0.0,
        7.599,
        {
            "EES": (-8.491, -6.745, -5.665, -4.355, -3.311),
            "COL": (-0.891, -2.118, -1.888, -1.739, -0.637),
            "AGE": (-1.189, -1.851, -1.619, -1.274, -2.167, -1.073),
            "YEAR": (-1.000, -0.877, -0.726),
            "LOC": (-0.727,),
            "GENDER": (-0.590,),
        },
    ),
    "COL": (
        0.684,
        6.440,
        {
            "EES": (-8.448, -6.681, -5.625, -4.372, -3.338),
            "AGE": (-1.220, -1.912, -1.659, -1.338, -2.233, -1.073),
            "YEAR": (-0.988, -0.865, -0.757),
            "LOC": (-0.701,),
            "GENDER": (-0.561,),
        },
    ),
    "EES": (
        2.620,
        2.748,
        {
            "COL": (-0.897, -2.119, -1.829, -1.727, -0.605),
            "AGE": (-1.165, -1.811, -1.599, -1.266, -2.169, -1.051),
            "YEAR": (-1.000, -0.885, -0.723),
            "LOC": (-0.750,),
            "GENDER": (-0.589,),
        },
    ),
}


def simulate_crashes(rows: int = 826, random: str | None = None, seed: Seed = None) -> pd.DataFrame:
    """Draw synthetic vehicles, and whether an occupant was `severe`ly injured.

    Six factors are drawn independently with their published frequencies, and the outcome
    from a published fit: the ordinary logistic one, or that in which `random`, "COL" or
    "EES", has fresh normal effects. `.attrs["truth"]` holds the parameters by label.
    """
    if random not in _FITS:
        raise InputError(f"random must be None, 'COL' or 'EES', not {random!r}.")
    rng, (sd, intercept, coefficients) = np.random.default_rng(seed), _FITS[random]
    predictor, columns, truth = np.full(rows, intercept), {}, {"Intercept": intercept}
    for name, counts in _COUNTS.items():
        *others, reference = counts
        codes = rng.choice(len(counts), rows, p=np.array([*counts.values()]) / sum(counts.values()))
        columns[name] = pd.Categorical(np.array([*counts])[codes], [reference, *others])
        if name == random:
            predictor += rng.normal(0, sd, len(counts))[codes]
            truth[f"sd(Intercept|{name})"] = sd
        else:
            predictor += np.array([*coefficients[name], 0.0])[codes]
            truth |= {f"{name}[T.{x}]": b for x, b in zip(others, coefficients[name], strict=True)}
    table = pd.DataFrame(columns).assign(severe=rng.binomial(1, expit(predictor)))
    table.attrs.update(synthetic=True, truth=truth)
    return table
