"""Random limits, and their answers in fractions and by HiGHS. Nothing here is the product's."""

import itertools
from fractions import Fraction

import numpy as np
from scipy import optimize, sparse

from tests.allocation.oracles import exact, instance

OWN = ("measure", "min", "max", "per", "name")


def problem(seed, individuals=5, most=4, **kinds):
    """A table with a number column and two filters, of which `line` varies within an individual."""
    rng = np.random.default_rng(seed + 10**6)
    table = instance(seed, individuals, most, groups=2, **kinds)
    table["minutes"] = rng.integers(-2, 9, len(table)) / 2
    table["line"] = rng.choice(["x", "y", "z"], len(table))
    return table


def rules(seed, table, size=1.0):
    """One to three rules. `size` scales their bounds."""
    rng, made = np.random.default_rng(seed + 2 * 10**6), []
    names = sorted(set(table.alternative))
    for _ in range(rng.integers(1, 4)):
        rule = {"measure": rng.choice(["spend", "gain", "shifted", "people", "minutes"]).item()}
        filters = {"group": rng.choice(["*", table.group[0]]), "line": rng.choice(["x|y", "z"])}
        rule |= {key: str(value) for key, value in filters.items() if rng.random() < 0.35}
        if rule["measure"] == "people" or rng.random() < 0.2:
            rule["alternative"] = rng.choice([*names, "none"] if "cost" in table else names).item()
        if rng.random() < 0.3:
            rule["per"] = rng.choice(["total", "total", "spend", "shifted"]).item()
        value = rng.integers(0, 11) / 10 if "per" in rule else rng.integers(-2, 9) / 2 * size
        side = rng.choice(["min", "max", "max", "both"])
        rule |= {"min": value, "max": value + size} if side == "both" else {str(side): value}
        if rule.get("per") in ("total", rule["measure"]):  # a share
            rule["per"] = "total"
            rule |= {"max": min(rule["max"], 1)} if "max" in rule else {}
        made.append(rule)
    return made


def menus(table, *, round_to=None, margin=0, fixed_cost=0, max_incentive=None, held_out=()):
    """For each individual, her options as dicts of weighted measures. Her default comes first."""
    result = {}
    for who, hers in table.groupby("individual"):
        rows = hers.to_dict("records")
        if "cost" in table:
            shared = {k: rows[0][k] for k in table if len({row[k] for row in rows}) == 1}
            none = {"alternative": "none", "cost": 0, "benefit": 0, "minutes": 0, "implied": True}
            rows = [shared | none, *rows]
            points = [(exact(r["cost"]), exact(r["benefit"])) for r in rows]
        else:
            rows.sort(key=lambda r: (-r["utility"], -r["social"], r["alternative"]))
            top, base = exact(rows[0]["utility"]), exact(rows[0]["social"])
            points = [(top - exact(r["utility"]), exact(r["social"]) - base) for r in rows]
        weight, result[who] = exact(rows[0].get("weight", 1)), []
        for at, (row, (paid, gain)) in enumerate(zip(rows, points, strict=True)):
            paid += exact(margin) * (at > 0)
            paid = -(-paid // exact(round_to)) * exact(round_to) if round_to else paid
            cost = paid + exact(fixed_cost) * (at > 0)
            dear = max_incentive is not None and paid > exact(max_incentive)
            if at and (dear or who in held_out or (cost > 0 and gain < 0)):
                continue
            amounts = {"spend": cost, "gain": gain, "shifted": at > 0, "people": 1}
            amounts["minutes"] = exact(row.get("minutes", 0))
            result[who].append(row | {k: weight * v for k, v in amounts.items()} | {"paid": paid})
    return result


def expanded(table, given):
    for rule in given:
        if rule.get("group") == "*":
            yield from (rule | {"group": group} for group in sorted(set(table.group)))
        else:
            yield rule


def passes(option, rule):
    filters = {key: value.split("|") for key, value in rule.items() if key not in OWN}
    if option.get("implied") and "none" not in filters.get("alternative", ()):
        return False
    return all(option.get(key) in values for key, values in filters.items())


def use(option, rule):
    """What the option adds above and below the rule's line."""
    per, measure = rule.get("per"), rule["measure"]
    below = 0 if per is None else passes(option, rule) * option.get(per, 0)
    if per == "total":
        below = passes(option, {}) * option[measure]
    return passes(option, rule) * option[measure], below


def inequalities(table, options, budget, given):
    """Pairs of a bound and, by individual and option, what it uses over her default."""
    listed = [{"measure": "spend", "max": budget}] * (budget is not None)
    for rule in [*listed, *expanded(table, given)]:
        for sign, bound in ((1, rule.get("max")), (-1, rule.get("min"))):
            if bound is not None:
                ratio = exact(bound) if "per" in rule else 0
                uses = {
                    who: [sign * (a - ratio * b) for a, b in (use(o, rule) for o in hers)]
                    for who, hers in options.items()
                }
                net = {who: [each - own[0] for each in own] for who, own in uses.items()}
                yield (0 if "per" in rule else sign * exact(bound)), net


def holds(rows, picks):
    return all(sum(net[who][at] for who, at in picks.items()) <= bound for bound, net in rows)


def keeps_groups(options, picks, budget, groups):
    """Caps hold, and floors are reserved from the budget."""
    spent = dict.fromkeys(groups, Fraction(0))
    for who, at in picks.items():
        group = options[who][0]["group"]
        spent[group] = spent.get(group, 0) + options[who][at]["spend"]
    floors = {g: exact(floor) for g, (floor, _) in groups.items() if floor is not None}
    committed = sum(max(amount, floors.get(g, amount)) for g, amount in spent.items())
    capped = all(cap is None or spent[g] <= exact(cap) for g, (_, cap) in groups.items())
    return capped and (budget is None or committed <= exact(budget))


def brute_force(options, rows, also=lambda picks: True):
    """The best gain, or None if no allocation holds."""
    every = itertools.product(*(range(len(hers)) for hers in options.values()))
    picks = (dict(zip(options, each, strict=True)) for each in every)
    kept = (each for each in picks if holds(rows, each) and also(each))
    return max((sum(options[w][at]["gain"] for w, at in p.items()) for p in kept), default=None)


def highs(options, rows, *, integer):
    """The optimum of the whole program, or None if it is infeasible."""
    owner = [at for at, hers in enumerate(options.values()) for _ in hers]
    one_each = sparse.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))))
    matrix = np.array([[float(u) for own in net.values() for u in own] for _, net in rows])
    result = optimize.milp(
        [-float(option["gain"]) for hers in options.values() for option in hers],
        constraints=[
            optimize.LinearConstraint(one_each, 1, 1),
            optimize.LinearConstraint(matrix, ub=[float(bound) for bound, _ in rows]),
        ],
        integrality=int(integer),
        bounds=optimize.Bounds(0, 1),
        options={"mip_rel_gap": 0},
    )
    assert result.status in (0, 2), result.message
    return None if result.status else -result.fun


def picks_of(allocation, options):
    """The run's choices as places in `options`. It fails on a choice that is none of them."""
    names = {who: [option["alternative"] for option in hers] for who, hers in options.items()}
    pairs = zip(allocation.individual, allocation.alternative, strict=True)
    return {who: names[who].index(name) for who, name in pairs}


def values(table, options, given, picks):
    """Each limit's value."""
    for rule in expanded(table, given):
        ends = [(use(options[w][at], rule), use(options[w][0], rule)) for w, at in picks.items()]
        above, below = (sum(new[side] - old[side] for new, old in ends) for side in (0, 1))
        yield float(above) if "per" not in rule else float(above / below) if below else None


def needs_somebody(table, options, given):
    """Whether a positive minimum, or a negative maximum, has a filter that no row passes."""
    rows = [*table.to_dict("records"), *(hers[0] for hers in options.values())]
    return any(
        (rule.get("min", 0) > 0 or rule.get("max", 0) < 0)
        and not any(passes(row, rule) for row in rows)
        for rule in expanded(table, given)
    )
