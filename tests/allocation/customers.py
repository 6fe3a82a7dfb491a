"""Synthetic customers whose scores tie, with the limits of a promotions team."""

import numpy as np
import pandas as pd

COUPONS = {"5off": 5.0, "10off": 10.0, "ship": 3.0}
COUNTRIES = ["DE", "FR", "IT", "ES"]


def customers(count, kind, seed=1):
    """`kind` is "segments" (12 of equal scores), "rounded" (to one decimal) or "mixed"."""
    rng = np.random.default_rng(seed)
    costs = np.array(list(COUPONS.values()))
    own = costs * rng.lognormal(-0.2, 0.5, (count, 3))
    shared = (costs * rng.lognormal(0, 0.5, (12, 3))).round(2)[rng.integers(0, 12, count)]
    is_new = rng.random((count, 1)) < 0.7
    scores = {"segments": shared, "rounded": own.round(1), "mixed": np.where(is_new, shared, own)}
    return pd.DataFrame(
        {
            "individual": np.arange(count).repeat(3),
            "alternative": pd.Categorical.from_codes(np.tile(range(3), count), list(COUPONS)),
            "cost": np.tile(costs, count),
            "benefit": scores[kind].ravel(),
            "country": pd.Categorical.from_codes(
                rng.choice(4, count, p=[0.4, 0.3, 0.2, 0.1]).repeat(3), COUNTRIES
            ),
        }
    )


def promotion(count):
    """The budget, and limits on stock, contacts and countries."""
    return 1.2 * count, [
        {"measure": "people", "alternative": "10off", "max": 0.04 * count},
        {"measure": "people", "alternative": "5off|ship", "max": 0.19 * count},
        {"measure": "shifted", "max": 0.22 * count},
        {"measure": "spend", "country": "*", "min": 0.17 * count, "max": 0.4 * count},
    ]
