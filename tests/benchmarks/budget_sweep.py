"""python -m tests.benchmarks.budget_sweep [FAMILY...]: what more money loses, with congestion."""

import sys
import time
import warnings

import numpy as np

from persincent_spark import generate, solve
from tests.congestion.roads import at_capacity, on_roads, small_town

TERMS = [{}, {"fixed_cost": 0.2, "max_incentive": 3}, {"round_to": 0.25}, {"margin": 0.2}]


def commuters(size, seeds, limits=(None,)):
    """Synthetic commuters, with a road in each of 20 zones. Budgets rise by 4% and by 50%."""
    for seed in seeds:
        table = on_roads(generate(size, seed=seed))
        options = {"congestion": at_capacity(table, (0.15, 0.5)[seed % 2]), **TERMS[seed // 2 % 4]}
        budgets = np.outer(size / 250 * 1.7 ** np.arange(4), 1.04 ** np.arange(4))
        yield table, options | {"limits": limits[seed % len(limits)]}, budgets.ravel()


def towns(seeds, *, has_limits=False):
    """Small towns whose roads and lines all interact. Half have weights."""
    for seed in seeds:
        size = (10, 30, 100)[seed % 3]
        table, facilities = small_town(seed, size, weights=seed % 2 == 0)
        options = {"congestion": facilities, **TERMS[seed // 2 % 4]}
        if has_limits:
            options["limits"] = [
                {"measure": "people", "alternative": "rail|bus", "group": "*", "max": size / 15},
                {"measure": "shifted", "max": size / 4},
                {"measure": "spend", "group": "zone0", "max": size / 5},
            ]
        yield table, options, size / 10 * 1.2 ** np.arange(12)


LIMITS = (
    [{"measure": "shifted", "max": 40}],
    [{"measure": "spend", "group": "*", "max": 1}],
    [{"measure": "people", "alternative": "transit", "max": 15}],
)
FAMILIES = {
    "commuters": lambda: commuters(1000, range(8)),
    "commuters-with-limits": lambda: commuters(1000, range(3), LIMITS),
    "towns": lambda: towns(range(24)),
    "towns-with-limits": lambda: towns(range(8), has_limits=True),
}


def worst_loss(gains):
    """The largest share by which a plan gains less than one with a smaller budget."""
    best = np.maximum.accumulate(gains)
    return float(np.max((best - gains) / np.where(best > 0, best, 1)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Family | Sweeps | With a loss over 1% | Worst loss | Total gain | CPU for a plan |")
    for name in sys.argv[1:] or FAMILIES:
        start, sweeps = time.process_time(), []
        for table, options, budgets in FAMILIES[name]():
            sweeps.append([solve(table, each, **options).summary.welfare_gain for each in budgets])
        losses = np.array([worst_loss(each) for each in sweeps])
        seconds = (time.process_time() - start) / np.size(sweeps)
        counts = f"{len(sweeps)} | {(losses > 0.01).sum()} | {losses.max():.1%}"
        print(f"| {name} | {counts} | {np.sum(sweeps):,.0f} | {seconds:.2f} s |", flush=True)
