"""python -m tests.benchmarks.campaigns: the figures on contacts and learning in docs/offers.md."""

from statistics import mean

import pandas as pd

from persincent_spark import generate, simulate
from persincent_spark.choice.published import SCALE
from tests.benchmarks.harness import PAPER
from tests.benchmarks.offer_shares import LONDON_SCALE
from tests.support import DATA


def cases(individuals, scale):
    return {
        "One round, a tenth contacted": {"scale": scale, "max_contacts": individuals // 10},
        "3 rounds, half the scale, refit": {"scale": scale / 2, "rounds": 3, "refit": True},
        "3 rounds, twice the scale, refit": {"scale": scale * 2, "rounds": 3, "refit": True},
    }


def show(name, tables, budget, scale):
    found = {}
    for table in tables:
        for title, options in cases(table.individual.nunique(), scale).items():
            found.setdefault(title, []).append(simulate(table, budget, **options))
    for title, runs in found.items():
        own = [run.rules[0] for run in runs]
        spends = [each.honoured_spend / budget for each in own]
        shares = mean(each.share for each in own), mean(run.posted.share for run in runs)
        print(
            f"| {name} | {title} | {shares[0]:.1%} | {min(spends):.1%} to {max(spends):.1%} "
            f"| {shares[1]:.1%} |",
            flush=True,
        )


if __name__ == "__main__":
    print("| | Campaign | Share of the gain | Honoured spend | A posted rate's share |")
    show("Synthetic", (generate(PAPER, seed=seed) for seed in range(1, 6)), 1800, SCALE)
    if DATA.is_dir():
        show("London", [pd.read_csv(DATA / "london" / "trips.csv.gz")], 1000, LONDON_SCALE)
