"""People with true utilities, who read a published tariff themselves.

Nothing here uses the product's formulas. Arrays are by individual and mode.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tests.congestion.roads import at_capacity
from tests.offers.people import SCALE
from tests.offers.test_nests_and_turnover import World

PLAIN, NESTED = {1: 1.0, 2: 1.0}, {1: 0.4, 2: 0.7}
BANDED = {"rule": "tariff", "by": "alternative,km", "bands": {"km": [2, 5]}, "scale": SCALE}


def town(size, coefficients=PLAIN):
    """A synthetic one, with two zones that each have a road."""
    world = World(size, coefficients)
    km = np.round(-world.social[:, 0] * 2, 2) + 0.01
    zone = np.where(np.arange(size) % 3, "north", "south")
    table = world.table.assign(km=km.repeat(4), zone=zone.repeat(4))
    is_car = table.alternative == "car"
    table["facility"] = table.zone.where(is_car)
    table["delay_cost"] = (2 + table.km / 2) * is_car
    if coefficients is PLAIN:
        table = table.drop(columns=["logit_nest", "logit_nest_coefficient"])
    world.table = table
    return world


def roads(table, alpha=0.5):
    return at_capacity(table, alpha)


def published(table, tariff):
    """By row of the table: what `tariff`, the rows of tariff.csv, pays for it."""
    today = table[table.chosen].set_index("individual")
    rows = table.assign(default=table.individual.map(today.alternative).astype(str))
    rows["gain"] = table.social - table.individual.map(today.social)
    amounts = np.zeros(len(rows))
    for cell in tariff.to_dict("records"):
        fits = np.ones(len(rows), dtype=bool) if cell["eligible"] == "all" else rows.gain > 0
        for name in list(tariff.columns[: tariff.columns.get_loc("amount")]):
            if name.endswith("_from"):
                fits = fits & ~(rows[name.removesuffix("_from")] < cell[name])
            elif name.endswith("_to"):
                fits = fits & ~(rows[name.removesuffix("_to")] >= cell[name])
            else:
                fits = fits & (rows[name].astype(str) == str(cell[name]))
        units = rows[cell["per"]].clip(lower=0)[fits] if "per" in cell else 1.0
        amounts[fits] = cell["amount"] * units
    return amounts


def offered(table, offers):
    """The same, from a table of offers."""
    pairs = table[["individual", "alternative"]].astype({"alternative": str})
    offers = offers[["individual", "alternative", "incentive"]].astype({"alternative": str})
    return pairs.merge(offers, how="left").incentive.fillna(0.0).to_numpy()


@dataclass
class People:
    """A long table as arrays. A mode that she lacks has a utility of minus infinity."""

    table: pd.DataFrame

    def __post_init__(self):
        self.row, _ = pd.factorize(self.table.individual)
        self.column, self.modes = pd.factorize(self.table.alternative)
        self.everyone = np.arange(self.row.max() + 1)

    def wide(self, values, missing=0.0):
        found = np.full((len(self.everyone), len(self.modes)), missing, dtype=float)
        found[self.row, self.column] = values
        return found

    def _on(self, values, choice):
        return values[self.everyone, choice]

    def _settled(self, worth, before, facilities):
        """The time saved on each mode, and the loads, by bisection: nobody has two roads."""
        places = pd.Index(facilities.facility).get_indexer(self.table.facility)
        place = self.wide(places, -1).astype(int)
        delay_cost = self.wide(self.table.delay_cost)

        def loads_of(choice):
            return np.bincount(self._on(place, choice) + 1, minlength=len(facilities) + 1)[1:]

        def delay(loads):
            return 1 + facilities.alpha.to_numpy() * (loads / facilities.capacity.to_numpy()) ** 4

        today = loads_of(self.wide(self.table.chosen).argmax(axis=1))
        unchanged, low, high = loads_of(before), np.zeros(len(today)), 2.0 * today
        for _ in range(22):
            loads = (low + high) / 2
            saved = delay_cost * np.append(1 - delay(loads) / delay(today), 0.0)[place]
            is_low = today + loads_of((worth + saved).argmax(axis=1)) - unchanged > loads
            low, high = np.where(is_low, loads, low), np.where(is_low, high, loads)
        return saved, loads

    def play(self, amounts, utility, facilities=None):
        """The totals of one period. `amounts` are by row of the table."""
        amounts, social = self.wide(amounts), self.wide(self.table.social)
        before = utility.argmax(axis=1)
        saved, loads = np.zeros_like(utility), None
        if facilities is not None:
            saved, loads = self._settled(utility + amounts, before, facilities)
        after = (utility + saved + amounts).argmax(axis=1)
        paid = self._on(amounts, after)
        unpaid_best = (utility + saved).max(axis=1)
        return {
            "spend": paid.sum(),
            "gain": (self._on(social, after) - self._on(social, before)).sum(),
            "deadweight": paid[after == before].sum(),
            "participant_surplus": ((utility + saved + amounts).max(axis=1) - unpaid_best).sum(),
            "time_savings": (unpaid_best - utility.max(axis=1)).sum(),
            "paid": np.count_nonzero(paid),
            "loads": loads,
            "before": before,
            "after": after,
        }


def appraised(played, value):
    """The figures of an appraisal, from those of `People.play`."""
    benefits = value * played["gain"] + played["participant_surplus"] + played["time_savings"]
    return played | {
        "value_of_gain": value * played["gain"],
        "net_benefit": benefits - played["spend"],
        "benefit_cost_ratio": benefits / played["spend"],
        "cost_per_unit": played["spend"] / played["gain"],
    }


def outside_their_ranges(appraisal, played, value):
    figures = appraised(played, value)
    return [
        name
        for name, (low, high) in appraisal.intervals.items()
        if not low - 1e-6 <= figures[name] <= high + 1e-6
    ]
