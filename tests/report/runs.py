"""Runs whose pages differ in kind. All the data is synthetic."""

import numpy as np
import pandas as pd

from persincent_spark import evaluate, generate, offer, solve
from tests.congestion.roads import at_capacity, on_roads
from tests.coupons.shops import READING, Shop
from tests.evaluation.trials import COSTS, trial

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


def with_limits():
    table = commuters(2000)
    seats = {"name": "Seats", "measure": "people", "alternative": "transit", "max": 20}
    share = {"measure": "spend", "occupation": "employee", "per": "total", "min": 0.4}
    caps = pd.DataFrame({"group": [3, 20], "max_spend": [0.5, 2]})
    options = {"keep": "occupation", "money_unit": "€", "welfare_unit": "kg CO2"}
    earlier = solve(table, 60, **options)
    return solve(table, 100, limits=[seats, share], group_budgets=caps, previous=earlier, **options)


def congested():
    table = on_roads(commuters(5000))
    return solve(table, 400, congestion=at_capacity(table, 0.5), keep="occupation")


def answered(table, made):
    """Everyone takes her best offer that leaves her no worse off."""
    best = table.groupby("individual").utility.max().rename("best").reset_index()
    rows = made.offers.astype({"alternative": str})[["individual", "alternative", "incentive"]]
    rows = rows.merge(table.astype({"alternative": str})).merge(best)
    rows = rows.assign(lead=rows.utility + rows.incentive - rows.best).query("lead >= 0")
    return rows.sort_values("lead").groupby("individual").tail(1)[["individual", "alternative"]]


def campaign(**options):
    table = commuters(2000)
    seats = [{"name": "Seats", "measure": "people", "alternative": "transit", "max": 25}]
    first = offer(table, 100, rounds=2, limits=seats, round_to=0.05, keep="occupation")
    answers = answered(table, first)
    return offer(table, 100, previous=first, responses=answers, keep="occupation", **options)


def experiment():
    table = trial(6000, 1).assign(group=lambda rows: rows.household % 3, old_a=1.0, old_b=2.0)
    return evaluate(table, 2000, costs=COSTS, against="old", money_unit="$", welfare_unit="orders")


def held_out():
    table = trial(6000, 1).assign(group=lambda rows: rows.household % 3)
    run = solve(table, 2000, costs=COSTS, holdout=0.2)
    outcomes = table.outcome + (run.assignment() != "none")
    return evaluate(run, outcomes=table[["individual"]].assign(outcome=outcomes))


def shop():
    return Shop.of(np.random.default_rng(1), 1500, bias=1.15)


def measured_trial(paid="paid"):
    rng = np.random.default_rng(2)
    return evaluate(Shop.of(rng, 6000, bias=1.15).trial(rng), 2000, paid=paid, **READING)


def redeemed(paid="paid", **options):
    return solve(
        shop().table, 1000, evaluation=measured_trial(paid), explore=0.1, **options, **READING
    )


def week():
    log = shop().log(
        np.random.default_rng(3), solve(shop().table, 2500, explore=0.4, **READING).allocation
    )
    return evaluate(log, paid="paid")


KINDS = {
    "redemption": redeemed,
    "redemption with limits": lambda: redeemed(
        limits=[{"measure": "redemptions", "alternative": "ten", "max": 30}], max_price=0.3
    ),
    "payments": measured_trial,
    "log": week,
    "plain": lambda: solve(commuters(), 123.45, keep="occupation", **UNITS),
    "limits": with_limits,
    "congestion": congested,
    "campaign": campaign,
    "experiment": experiment,
    "holdout": held_out,
    "coupons": ODD["coupons"],
    "many": ODD["many"],
}
BY = {name: {"by": "occupation"} for name in ("plain", "limits", "congestion", "campaign")}
