"""python -m tests.benchmarks.pacing: what a pacer keeps of the gain, as in docs/serving.md."""

from statistics import mean

from persincent_spark import solve_matrix
from tests.serving.arrivals import ARRIVALS, BUDGET, COSTS, benefits, kept, scenarios

if __name__ == "__main__":
    policy = solve_matrix(benefits(ARRIVALS, 0), COSTS, BUDGET).policy()
    days = [scenarios(seed) for seed in (1, 2, 3)]
    print("| Arrivals | Pacer | Policy, stopped at the budget |")
    for name in days[0]:
        paced = mean(kept(policy.paced(BUDGET, ARRIVALS), day[name]) for day in days)
        print(f"| {name} | {paced:.1%} | {mean(kept(policy, day[name]) for day in days):.1%} |")
