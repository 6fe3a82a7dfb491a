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


def true_gain(per_head):
    """Of the model's policy in the whole population, per head, by bisection on the price."""
    x = np.random.default_rng(0).normal(size=(400_000, 2))
    predicted, effect = (np.c_[np.zeros(len(x)), f(x)] for f in (predictions, effects))
    costs, low, high = np.array([0, *COSTS.values()]), 0.0, 20.0
    for _ in range(25):
        chosen = (predicted - (price := (low + high) / 2) * costs).argmax(axis=1)
        low, high = (price, high) if costs[chosen].mean() > per_head else (low, price)
    return effect[np.arange(len(x)), chosen].mean()


def scores(table, chosen, chances=None):
    """Each individual's inverse-propensity score of the alternative in `chosen`."""
    weight = table.get("weight", pd.Series(1.0, table.index))
    if chances is None:
        chances = table.assigned.map(weight.groupby(table.assigned).sum() / weight.sum())
    sign = (table.assigned == np.asarray(chosen)) * 1.0 - (table.assigned == "none")
    return weight * table.outcome * sign / chances
