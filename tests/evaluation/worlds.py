"""Synthetic experiments in a world that the model gets wrong, and their true gains.

Outcomes lie near 1,000 with skewed noise. Their level differs by group, and rises with the trait
that the predictions follow. The model is linear and promises too much; the effects level off.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from persincent_spark import evaluate

PER_HEAD = 0.4  # the budget


def predictions(x):
    return (1 + x) * (1 + 0.5 * np.arange(x.shape[1]))


def effects(x):
    return (0.6 + 0.7 * np.tanh(x)) * (1 + 0.3 * np.arange(x.shape[1]))


def costs(offers):
    return 1 + 0.5 * np.arange(offers)


def policy(x, per_head=PER_HEAD):
    """Each individual's arm under the model's policy, by bisection on the price."""
    predicted, cost = np.c_[np.zeros(len(x)), predictions(x)], np.r_[0, costs(x.shape[1])]
    low, high = 0.0, 20.0
    for _ in range(22):
        chosen = (predicted - (price := (low + high) / 2) * cost).argmax(axis=1)
        low, high = (price, high) if cost[chosen].mean() > per_head else (low, price)
    return chosen


@cache
def true_gain(offers):
    """Per head, in the whole population."""
    x = np.random.default_rng(0).normal(size=(200_000, offers))
    return np.c_[np.zeros(len(x)), effects(x)][np.arange(len(x)), policy(x)].mean()


@dataclass(frozen=True)
class World:
    size: int = 2000
    shares: tuple = ((0.5, 0.3, 0.2), (0.2, 0.3, 0.5), (0.7, 0.15, 0.15))  # the groups take turns
    groups: int = 3
    cluster: float = 1  # the mean size of the units that are randomised
    slope: float = 1  # of the outcome's level in the trait
    weighted: bool = False
    tilt: float = 0  # how far the chances follow the trait; they are then given as propensities
    targeted: float = 0  # the share of rows that got the model's own choice, and no random arm

    @property
    def offers(self):
        return len(self.shares[0]) - 1

    def table(self, seed):
        rng, size = np.random.default_rng(seed), self.size
        unit = np.repeat(np.arange(size), rng.geometric(1 / self.cluster, size))[:size]
        group = rng.integers(self.groups, size=size)[unit]
        shared = rng.normal(size=(size, self.offers))[unit]
        x = 0.6 * shared + 0.8 * rng.normal(size=shared.shape)
        kind = group % len(self.shares)
        chances = np.array(self.shares)[kind]
        chances[:, 1:] *= np.exp(self.tilt * shared)
        chances /= chances.sum(axis=1, keepdims=True)
        arm = (rng.random(size)[unit, None] > chances.cumsum(axis=1)).sum(axis=1)
        if self.targeted:
            arm = np.where(rng.random(size) < self.targeted, policy(x), arm)
        noise = rng.exponential(1.5, size)[unit] + rng.standard_t(6, size)
        effect = np.c_[np.zeros(size), effects(x)][np.arange(size), arm]
        names = np.array(["none", *(f"o{each}" for each in range(self.offers))])
        table = pd.DataFrame(predictions(x), columns=[f"benefit_{name}" for name in names[1:]])
        table["assigned"] = names[arm]
        table["outcome"] = 1000 + 40 * kind + self.slope * x[:, 0] + effect + noise
        if self.groups > 1:
            table["group"] = group
        if self.cluster > 1:
            table["cluster"] = unit
        if self.weighted:
            table["weight"] = rng.lognormal(0, 1, size).round(2) + 0.01
        if self.tilt:
            table["propensity"] = chances[np.arange(size), arm]
        return table

    def measure(self, seed, **options):
        """The summary of one experiment, and the true gain for as many people."""
        table = self.table(seed)
        people = table.weight.sum() if self.weighted else len(table)
        prices = {f"o{each}": cost for each, cost in enumerate(costs(self.offers))}
        summary = evaluate(table, PER_HEAD * people, costs=prices, **options).summary
        return summary, true_gain(self.offers) * people
