"""Random instances, and answers to them that share no code with the product."""

import itertools
from fractions import Fraction

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from tests.support import frame


def instance(seed, individuals=6, most=5, *, costs=None, weights=None, groups=0, decimals=None):
    """A shuffled table. Few decimals make ties, collinear points and duplicates common."""
    rng = np.random.default_rng(seed)
    costs = rng.random() < 0.4 if costs is None else costs
    weights = rng.random() < 0.4 if weights is None else weights
    decimals = rng.choice([0, 0, 1, 3]) if decimals is None else decimals
    sizes = rng.integers(1, most + 1, individuals)
    owner = np.repeat(np.arange(individuals), sizes)
    table = pd.DataFrame(
        {
            "individual": [f"p{i}" for i in owner] if seed % 2 else owner * 7 - 5,
            "alternative": [f"{'az'[j % 2]}{j}" for size in sizes for j in range(size)],
            "cost" if costs else "utility": rng.uniform(-2, 7, len(owner)).round(decimals),
            "benefit" if costs else "social": rng.uniform(-3, 7, len(owner)).round(decimals),
        }
    )
    if weights:
        table["weight"] = rng.choice([0.1, 0.7, 1, 2.5, 3], individuals)[owner]
    if groups:
        table["group"] = [f"g{g}" for g in rng.integers(0, groups, individuals)[owner]]
    return table.sample(frac=1, random_state=seed).reset_index(drop=True)


def exact(value):
    return Fraction(repr(float(value)))


def options(table, round_to=None):
    """For each individual: her weight, and (cost, gain, name) per alternative, in fractions."""
    rows = {}
    for row in table.to_dict("records"):
        rows.setdefault(row["individual"], []).append(row)
    result = {}
    for who, hers in sorted(rows.items()):
        if "cost" in table:
            points = [(exact(r["cost"]), exact(r["benefit"]), r["alternative"]) for r in hers]
            points.append((Fraction(0), Fraction(0), "none"))
        else:
            top, base = max((exact(r["utility"]), exact(r["social"])) for r in hers)
            points = [
                (top - exact(r["utility"]), exact(r["social"]) - base, r["alternative"])
                for r in hers
            ]
        if round_to:
            points = [(-(-c // exact(round_to)) * exact(round_to), g, n) for c, g, n in points]
        result[who] = exact(hers[0].get("weight", 1)), points
    return result


def hull(points):
    """By definition: the best gain at its cost, and under no chord."""
    front = []
    for point in sorted(points, key=lambda p: (p[0], -p[1], p[2] != "none", p[2])):
        if not front or point[1] > front[-1][1]:
            front.append(point)
    return [
        (c, g, n)
        for at, (c, g, n) in enumerate(front)
        if not any(
            (g - g0) * (c1 - c0) < (g1 - g0) * (c - c0)
            for (c0, g0, _), (c1, g1, _) in itertools.product(front[:at], front[at + 1 :])
        )
    ]


def greedy(table, budget, round_to=None):
    """The paper's algorithm, in fractions."""
    chosen, steps, spent, gained = {}, [], 0, 0
    for who, (weight, points) in options(table, round_to).items():
        chain = hull(points)
        chosen[who] = chain[0][2]
        spent, gained = spent + weight * chain[0][0], gained + weight * chain[0][1]
        for rank, (a, b) in enumerate(itertools.pairwise(chain)):
            cost, gain = b[0] - a[0], b[1] - a[1]
            steps.append((-gain / cost, who, rank, b[2], weight * cost, weight * gain))
    steps.sort()
    taken = 0
    for _, who, _, name, cost, gain in steps:
        if budget is not None and spent + cost > exact(budget):
            break
        chosen[who], spent, gained, taken = name, spent + cost, gained + gain, taken + 1
    order = [(who, name) for _, who, _, name, _, _ in steps]
    return {"chosen": chosen, "spent": spent, "gain": gained, "steps": taken, "order": order}


def brute_force(table, budget, round_to=None):
    totals = {(0, 0)}
    for weight, points in options(table, round_to).values():
        totals = {(s + weight * c, t + weight * g) for s, t in totals for c, g, _ in points}
    return max(gain for spent, gain in totals if spent <= exact(budget))


def highs(table, budget, *, integer, limits=None):
    """The optimum, by HiGHS. `limits` maps groups to (floor, cap)."""
    listed = [
        (number, who, float(weight * c), float(weight * g))
        for number, (who, (weight, points)) in enumerate(options(table).items())
        for c, g, _ in points
    ]
    owner, who, cost, gain = map(np.array, zip(*listed, strict=True))
    limits = limits or {}
    # One more variable per limited group: the larger of its spend and its floor.
    size, extra = len(cost), len(limits)
    one_each = sparse.csr_array(
        (np.ones(size), (owner, np.arange(size))), (owner[-1] + 1, size + extra)
    )
    constraints = [optimize.LinearConstraint(one_each, 1, 1)]
    group = table.groupby("individual").group.first()[who].to_numpy() if limits else np.zeros(size)
    for at, (name, (_, cap)) in enumerate(limits.items()):
        spend = np.append(cost * (group == name), np.zeros(extra))
        constraints.append(optimize.LinearConstraint(spend, ub=np.inf if cap is None else cap))
        constraints.append(optimize.LinearConstraint(spend - np.eye(size + extra)[size + at], ub=0))
    free = np.array([name not in limits for name in group])
    constraints.append(optimize.LinearConstraint(np.append(cost * free, np.ones(extra)), ub=budget))
    floors = [-np.inf if floor is None else floor for floor, _ in limits.values()]
    result = optimize.milp(
        np.append(-gain, np.zeros(extra)),
        constraints=constraints,
        integrality=[integer] * size + [0] * extra,
        bounds=optimize.Bounds([0] * size + floors, [1] * size + [np.inf] * extra),
        options={"mip_rel_gap": 0},
    )
    assert result.success, result.message
    return -result.fun


def choices(run):
    allocation = frame(run.allocation)
    return dict(zip(allocation.individual, allocation.alternative, strict=True))
