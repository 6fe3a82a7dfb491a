"""Tariffs on the London trips, as shares of what personal offers gain for the same spend."""

from functools import cache

import pandas as pd

from persincent_spark import offer
from tests.support import DATA

SCALE = 5.240184
BANDED = {"by": "alternative,km", "bands": "km=2,5,10,20"}
TARIFFS = {
    "One amount": {},
    "By alternative": {"by": "alternative"},
    "Per km, by alternative": {"by": "alternative", "per": "km"},
    "By alternative and band": BANDED,
    "The same, for drivers only": BANDED,
    "By default, alternative and band": BANDED | {"by": "default,alternative,km"},
    "By alternative and band, for all users": BANDED | {"eligible": "all"},
}


@cache
def trips():
    table = pd.read_csv(DATA / "london" / "trips.csv.gz")
    driving = table[table.alternative == "drive"].set_index("individual")
    return table.assign(km=table.individual.map(-driving.social / 0.193))


@cache
def menu():
    return offer(trips(), 1000, scale=SCALE).summary


def tariff(name):
    """At so high a risk, only the expected spend binds."""
    table = trips()
    if "drivers" in name:
        drivers = table.individual[(table.alternative == "drive") & (table.chosen == 1)]
        table = table[table.individual.isin(drivers)]
    settings = {"scale": SCALE, "overspend_risk": 0.9, **TARIFFS[name]}
    return offer(table, menu().expected_spend, rule="tariff", **settings).summary
