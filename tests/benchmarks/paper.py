"""python -m tests.benchmarks.paper: synthetic commuters beside the paper's figures, as Markdown."""

import pandas as pd

from persincent_spark import generate, solve
from tests.benchmarks.harness import PAPER

SEEDS = range(1, 6)
PUBLISHED = {  # the paper's figure, and the format of ours
    "Steps": ("3,486", ",.0f"),
    "Spent, €": ("1,798.59", ",.2f"),
    "Individuals shifted, %": ("1.57", ".2f"),
    "CO2 saved, t a day": ("17.9", ".1f"),
    "CO2 saved, % of emissions": ("3.00", ".2f"),
    "€ per ton": ("100.61", ".2f"),
    "Split item's efficiency, kg per €": ("about 5", ".2f"),
    "Car to transit, % of all individuals": ("1.163", ".3f"),
    "Car to transit, % of those shifted": ("74", ".0f"),
}


def figures(seed):
    run = solve(generate(PAPER, seed=seed), budget=1800, engine="local")
    summary, allocation = run.summary, run.allocation
    moved = (
        (allocation.default_alternative == "car") & (allocation.alternative == "transit")
    ).sum()
    return (
        summary.steps,
        summary.spent,
        100 * summary.shifted / PAPER,
        summary.welfare_gain / 1000,
        -100 * summary.welfare_gain / summary.baseline_social,
        1000 * summary.spent / summary.welfare_gain,
        1 / summary.marginal_price,
        100 * moved / PAPER,
        100 * moved / summary.shifted,
    )


def table():
    runs = pd.DataFrame(map(figures, SEEDS), columns=list(PUBLISHED))
    lines = ["| Figure | Paper | Synthetic, mean | Range |", "|---|--:|--:|--:|"]
    for name, (published, style) in PUBLISHED.items():
        mean, low, high = (format(value, style) for value in runs[name].agg(["mean", "min", "max"]))
        lines.append(f"| {name} | {published} | {mean} | {low} to {high} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(table())
