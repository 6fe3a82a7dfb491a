"""Small synthetic populations, and their answers worked out by hand."""

import numpy as np
import pandas as pd

from tests.support import frame

SCALE = 2.0
MODES = np.array(["car", "bus", "bike", "walk"])
OTHER_INPUT = "the input is not the last round's"


def population(size, seed=0, *, weight_spread=None):
    """With true utilities. Some individuals lack some modes."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "individual": np.repeat(np.arange(size), 4),
            "alternative": np.tile(MODES, size),
            "systematic_utility": random.normal(np.tile([3, 0, -1, -2], size), 2),
            "social": -np.tile([2, 0.8, 0.1, 0], size) * np.repeat(random.lognormal(size=size), 4),
        }
    )
    if weight_spread is not None:
        table["weight"] = np.repeat(random.lognormal(0, weight_spread, size).round(3) + 0.1, 4)
    table = table[(table.alternative == "car") | (random.random(len(table)) < 0.85)].copy()
    table["utility"] = table.systematic_utility + random.gumbel(0, SCALE, len(table))
    table["chosen"] = table.utility == table.groupby("individual").utility.transform("max")
    return table.reset_index(drop=True)


def two_modes(gaps, gains=1.0, **columns):
    """Drivers, each with a bus that is `gaps` worse systematically and `gains` better socially."""
    both = pd.DataFrame({"individual": range(len(gaps)), **columns})
    car = both.assign(alternative="car", systematic_utility=0.0, social=0.0, chosen=True)
    bus = both.assign(alternative="bus", systematic_utility=-np.array(gaps, float), social=gains)
    return pd.concat([car, bus.assign(chosen=False)], ignore_index=True)


def listed(table):
    return frame(table, "individual", "alternative")


def answers(table, offers):
    """The offers that are accepted: each individual takes what is best for her."""
    held = table[table.chosen].set_index("individual").utility
    offers = listed(offers).merge(table[["individual", "alternative", "utility"]])
    offers["surplus"] = offers.utility + offers.incentive - offers.individual.map(held)
    best = offers.sort_values("surplus").groupby("individual").tail(1)
    return listed(best[best.surplus >= 0].drop(columns=["utility", "surplus"]))


def weighted(offers, column):
    return float((offers[column] * offers.get("weight", 1.0)).sum())
