"""Synthetic experiments whose true effects are known."""

import numpy as np
import pandas as pd

ARMS, COSTS = np.array(["none", "a", "b"]), {"a": 1.0, "b": 2.5}


def predictions(x):
    """A model that knows something, and promises too much."""
    return np.c_[1 + x[:, 0], 2 + 2 * x[:, 1]]


def effects(x):
    return np.c_[0.5 + 0.4 * x[:, 0], 0.8 + 0.6 * x[:, 1]]


def trial(size, seed, household=1, chances=(0.4, 0.3, 0.3)):
    """Households share their arm, much of their noise, and some of their traits."""
    rng, homes = np.random.default_rng(seed), size // household
    x = 0.6 * rng.normal(size=(homes, 2)).repeat(household, 0) + 0.8 * rng.normal(size=(size, 2))
    arm = rng.choice(3, homes, p=chances).repeat(household)
    noise = 1.5 * rng.normal(size=homes).repeat(household) + rng.normal(size=size)
    effect = np.c_[np.zeros(size), effects(x)]
    table = pd.DataFrame(predictions(x), columns=["benefit_a", "benefit_b"])
    return table.assign(
        individual=np.arange(size),
        household=np.arange(size) // household,
        assigned=ARMS[arm],
        outcome=0.5 + effect[np.arange(size), arm] + noise,
        chance=np.array(chances)[arm],
    )


def plain_scores(table, chosen):
    """Each individual's inverse-propensity score of the alternative in `chosen`, as maq's users
    work it out."""
    chances = table.assigned.map(table.assigned.value_counts(normalize=True))
    sign = (table.assigned == np.asarray(chosen)) * 1.0 - (table.assigned == "none")
    return table.outcome * sign / chances


def scores(table, chosen, chances=None):
    """Each individual's score of the alternative in `chosen`, with arm means within her group."""
    table = table.assign(chosen=np.asarray(chosen), weight=table.get("weight", 1.0), p=chances)
    found = []
    for _, rows in table.groupby(table.get("group", 0 * table.weight), dropna=False):
        outcomes = {}
        for arm, got in rows.groupby("assigned"):
            chance = got.weight.sum() / rows.weight.sum() if chances is None else got.p
            mean = np.average(got.outcome, weights=got.weight / chance)
            unbiasing = (1 - 1 / len(rows)) / (1 - 1 / len(got))
            distance = unbiasing * (got.outcome - mean) / chance
            outcomes[arm] = mean + distance.reindex(rows.index, fill_value=0.0)
        own = sum(values * (rows.chosen == arm) for arm, values in outcomes.items())
        found.append(rows.weight * (own - outcomes["none"]))
    return pd.concat(found).reindex(table.index)
