"""Synthetic customers who arrive one at a time, and what a rule keeps of the gain in hindsight."""

import numpy as np

from persincent_spark import solve_matrix

COSTS, ARRIVALS, BUDGET = np.array([5.0, 10.0, 3.0]), 40_000, 40_000


def benefits(size, seed):
    return COSTS * np.random.default_rng(seed).lognormal(-0.2, 0.5, (size, 3))


def play(rule, today, budget):
    """The gain and the spend. A rule that would pass the budget is stopped there."""
    gain = spent = 0.0
    for who, row in enumerate(today.tolist()):
        options = dict(zip("123", zip(COSTS.tolist(), row, strict=True), strict=True))
        cost, benefit = options.get(rule.choose(who, options), (0, 0))
        if spent + cost <= budget:
            gain, spent = gain + benefit, spent + cost
    return gain, spent


def kept(rule, today, budget=BUDGET):
    return play(rule, today, budget)[0] / solve_matrix(today, COSTS, budget).summary.welfare_gain
