"""python -m tests.benchmarks.offer_shares [CASE ...]: the tables of docs/offers.md."""

import sys
from statistics import mean

from persincent_spark import generate, simulate
from persincent_spark.choice.published import SCALE
from tests.benchmarks.harness import PAPER
from tests.support import DATA

LONDON_SCALE = 5.240184
PLAYS = (("paper", 1), ("single", 1), ("menu", 1), ("menu", 2), ("menu", 3))
CASES = {"true": 1, "half": 0.5, "twice": 2}  # the assumed scale over the true one


def played(table, budget, **settings):
    once = simulate(table, budget, rule="paper,single", **settings)
    return once.rules + simulate(table, budget, rounds=[1, 2, 3], **settings).rules


def show(title, budget, runs):
    measures = {
        "share of the gain": lambda each: f"{mean(p.share for p in each):.1%}",
        "budget spent": lambda each: f"{mean(p.spent for p in each) / budget:.0%}",
        "offers": lambda each: f"{mean(p.proposed for p in each):,.0f}",
        "acceptance": lambda each: f"{mean(p.accepted / p.proposed for p in each):.1%}",
    }
    for name, measure in measures.items():
        cells = " | ".join(map(measure, zip(*runs, strict=True)))
        print(f"| {title}: {name} | {cells} |", flush=True)


if __name__ == "__main__":
    print("| | " + " | ".join(f"{rule}, {rounds}" for rule, rounds in PLAYS) + " |")
    for case in sys.argv[1:] or CASES:
        factor = CASES[case]
        tables = (generate(PAPER, seed=seed) for seed in range(1, 6))
        runs = [played(table, 1800, scale=SCALE * factor) for table in tables]
        show(f"synthetic, {case}", 1800, runs)
        if DATA.is_dir():
            trips = DATA / "london" / "trips.csv.gz"
            runs = [played(trips, 1000, scale=LONDON_SCALE * factor)]
            show(f"London, {case}", 1000, runs)
