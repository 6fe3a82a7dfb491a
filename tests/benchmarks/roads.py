"""python -m tests.benchmarks.roads: the gains in docs/congestion.md."""

from persincent_spark import generate, solve
from tests.benchmarks.harness import PAPER
from tests.congestion.roads import at_capacity, on_roads

if __name__ == "__main__":
    table = on_roads(generate(PAPER, seed=1))
    print("| `alpha` | `--margin` | Promised | Kept | Without prices on loads | The plan |")
    for alpha, margin in ((0.15, 0), (0.5, 0), (1, 0), (0.15, 0.1), (0.15, 0.5)):
        summary = solve(table, 1800, margin=margin, congestion=at_capacity(table, alpha)).summary
        found, gain = summary.congestion, summary.welfare_gain
        gains = found.greedy_promises, found.greedy_keeps, gain - found.gain_from_prices, gain
        print(f"| {alpha} | {margin} | {' | '.join(f'{each:,.0f}' for each in gains)} |")
