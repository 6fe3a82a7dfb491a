"""Synthetic commuters on roads, and their best responses worked out with pandas alone."""

import numpy as np
import pandas as pd

VALUE_OF_TIME = 9.17


def on_roads(people, zone=None):
    """A table from `generate`, with one road in each zone."""
    is_car = (people.alternative == "car").to_numpy()
    road = (people.group if zone is None else zone).astype("Int64").where(is_car)
    return people.assign(facility=road, delay_cost=VALUE_OF_TIME * people.time * is_car)


def at_capacity(table, alpha):
    """Each facility's capacity is its load of today."""
    loads = table[table.chosen].groupby("facility").size()
    return pd.DataFrame({"facility": loads.index, "capacity": loads.to_numpy(), "alpha": alpha})


def small_town(seed, size, *, weights=False, ties=False):
    """Roads and crowded lines, with curves of every shape."""
    rng, modes = np.random.default_rng(seed), ["car", "car2", "bus", "rail", "bike"]
    table = pd.DataFrame({"individual": np.arange(size).repeat(5), "alternative": modes * size})
    kind = table.individual % 4 if ties else table.individual
    cell, zone = kind * 5 + table.index % 5, (kind % 2).astype(str)
    table["utility"] = (rng.gumbel(0, 3, 5 * size) + np.tile([4, 3, 1, 1, 0], size)).round(3)[cell]
    table["social"] = -(rng.uniform(1, 6, 5 * size) * np.tile([2, 2, 0.5, 0.2, 0], size))[cell]
    table["delay_cost"] = rng.uniform(0, 8, 5 * size).round(2)[cell]
    used = {"car": "road", "car2": "bypass", "bus": "road", "rail": "line"}
    table["facility"] = table.alternative.map(used) + zone
    table["group"] = "zone" + zone
    if weights:
        table["weight"] = rng.uniform(0.5, 3, size).round(2).repeat(5)
    table = table[(table.alternative == "car") | (rng.random(5 * size) < 0.85)[cell]]
    names = [f"{name}{zone}" for name in ("road", "bypass", "line") for zone in "01"]
    facilities = pd.DataFrame(
        {
            "facility": names,
            "capacity": size * rng.uniform(0.15, 0.6, 6) * (1 + weights),
            "other_load": size * rng.choice([0, 0.1], 6),
            "alpha": rng.choice([0, 0.15, 0.5, 1, 2], 6) + np.eye(6)[0] / 10,
            "beta": rng.choice([0.5, 1, 2, 4], 6),
        }
    )
    return table.reset_index(drop=True), facilities


def defaults(table):
    order = table.sort_values(["utility", "social", "alternative"], ascending=[False, False, True])
    return order.groupby("individual").head(1).sort_values("individual")


def loads_of(rows, facilities):
    added = rows.get("weight", pd.Series(1.0, rows.index)) * rows.get("load", 1.0)
    return added.groupby(rows.facility).sum().reindex(facilities.facility, fill_value=0.0)


def ratios_at(loads, today, facilities):
    curve = {"other_load": 0.0, "beta": 4.0, **facilities.set_index("facility")}

    def delay(load):
        share = (load + curve["other_load"]) / curve["capacity"]
        return 1 + curve["alpha"] * share ** curve["beta"]

    return delay(loads) / delay(today)


def utilities(table, ratios):
    change = table.facility.map(ratios).astype(float) - 1
    return table.utility - (table.delay_cost * change).fillna(0.0)


def assigned(table, allocation):
    """The input's row of each individual's alternative, with her incentive."""
    pairs = allocation[["individual", "alternative", "incentive"]].astype({"alternative": str})
    rows = table.astype({"alternative": str}).reset_index().merge(pairs)
    return rows.set_index("index").sort_values("individual")


def regrets(table, allocation, ratios):
    """By how much each one's best other alternative beats hers, with her incentive."""
    rows, utility = assigned(table, allocation), utilities(table, ratios)
    others = utility.drop(rows.index).groupby(table.individual).max()
    own = (utility[rows.index] + rows.incentive).set_axis(rows.individual)
    return (others.reindex(own.index, fill_value=-np.inf) - own).to_numpy()


def check_equilibrium(run, table, facilities, allocation=None):
    """Nobody regrets her alternative at the loads that the plan causes, and the budget holds."""
    allocation, summary = run.allocation if allocation is None else allocation, run.summary
    before, after = defaults(table), assigned(table, allocation)
    loads = loads_of(after, facilities)
    regret = regrets(table, allocation, ratios_at(loads, loads_of(before, facilities), facilities))
    terms = {"margin": 0, "round_to": 0, "fixed_cost": 0, "max_incentive": np.inf}
    terms |= {name: value for name, value in summary.settings.items() if value is not None}
    is_paid, weight = (after.incentive > 0).to_numpy(), np.asarray(after.get("weight", 1.0))
    assert len(after) == len(before) and regret.max() <= 1e-6
    assert (regret[is_paid] <= 1e-6 - terms["margin"]).all()
    assert (regret[is_paid] >= -1e-6 - terms["margin"] - terms["round_to"]).all()
    assert after.incentive.max() <= terms["max_incentive"]
    spent = ((after.incentive + terms["fixed_cost"] * is_paid) * weight).sum()
    gain = ((after.social.to_numpy() - before.social.to_numpy()) * weight).sum()
    assert np.isclose(spent, summary.spent) and np.isclose(gain, summary.welfare_gain)
    assert summary.budget is None or spent <= summary.budget + 1e-9
    stated = {e.facility: e.load_after - e.other_load for e in summary.congestion.facilities}
    assert np.allclose([stated[str(name)] for name in loads.index], loads)
    return before, after
