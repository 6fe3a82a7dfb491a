"""Runs whose pages differ in kind. All the data is synthetic."""

import numpy as np
import pandas as pd

from persincent_spark import generate, solve

UNITS = {"money_unit": "EUR", "welfare_unit": "kg CO2"}
HOSTILE = ("</script><b>x", "<img src=x onerror=alert(1)>", "a&amp;%{x}$y$", "<!--<script>")


def commuters(individuals=3000):
    return generate(individuals, seed=1)


def coupons(customers=400):
    draw = np.random.default_rng(1)
    size = np.tile([1.0, 2.0, 4.0], customers)
    return pd.DataFrame(
        {
            "individual": np.repeat(np.arange(customers), 3),
            "alternative": ["5% off", "10% off", "20% off"] * customers,
            "cost": (size * draw.uniform(0.5, 2, len(size)) - 0.6).round(2),
            "benefit": (size**0.6 * draw.uniform(-0.5, 3, len(size))).round(2),
            "parcels": size,
        }
    )


def many_alternatives(individuals=300, alternatives=200):
    draw, rows = np.random.default_rng(1), individuals * alternatives
    return pd.DataFrame(
        {
            "individual": np.repeat(np.arange(individuals), alternatives),
            "alternative": [f"departure slot number {at}" for at in range(alternatives)]
            * individuals,
            "utility": draw.gumbel(0, 3, rows).round(3),
            "social": draw.normal(0, 2, rows).round(3),
            "group": np.repeat(draw.integers(0, 60, individuals), alternatives),
            "weight": np.repeat(draw.integers(4, 40, individuals) / 4, alternatives),
        }
    )


def hostile():
    """Every text that a user controls tries to be markup."""
    table = commuters(300)
    names = dict(zip(("car", "transit", "cycling", "walking"), HOSTILE, strict=True))
    table["alternative"] = table.alternative.astype(object).replace(names)
    table["individual"] = HOSTILE[0] + table.individual.astype(str)
    table["group"] = [HOSTILE[group % 4] for group in table.group]
    table[HOSTILE[0]] = table.time
    return solve(table, 30, money_unit=HOSTILE[2], welfare_unit=f"kg {HOSTILE[0]}")


ODD = {
    "nobody": lambda: solve(commuters(), 0, **UNITS),
    "unlimited": lambda: solve(commuters(), **UNITS),
    "coupons": lambda: solve(coupons(), 300, money_unit="$", welfare_unit="orders"),
    "many": lambda: solve(many_alternatives(), 1000),
}
