"""Figures against the budget."""

import numpy as np

from persincent_spark.report import drawing
from persincent_spark.report.drawing import BLUE, VERMILION, Spec, axis, dots, line
from persincent_spark.report.facts import NothingToShowError, ReportFacts
from persincent_spark.report.thinning import ThinnedCurve
from persincent_spark.units import percent

NO_STEPS = "No budget would change anything."
NO_CURVE = "This run keeps the curve only up to a spend of 0."
LOG_BEYOND = 10  # times the median price


def _along(facts: ReportFacts) -> tuple[ThinnedCurve, Spec]:
    thinned = facts.thinned
    if len(thinned.budgets) < 2:
        raise NothingToShowError(NO_STEPS if thinned.most else NO_CURVE)
    top = thinned.budgets[-1]
    return thinned, axis(facts.units.money.titled("Budget"), range=[0, top], nticks=6)


def _by_budget(budgets: Spec) -> Spec:
    """The axis, for hover text that lists all lines at one budget."""
    title = f"{budgets['title']['text']}: %{{x}}"
    return budgets | {"unifiedhovertitle": {"text": title}}


def _own_budget(facts: ReportFacts) -> Spec:
    budget = facts.summary.budget
    shown = budget is not None and 0 < budget < facts.thinned.budgets[-1]
    return drawing.upright(budget, "budget") if shown and budget else {}


def _curve_name(facts: ReportFacts) -> str:
    name = "Welfare curve" if facts.has_utilities else "Predicted benefit"
    return name + facts.of_bounds(", without {}")


def _hover(facts: ReportFacts, budgets: list[float], gains: list[float]) -> Spec:
    """Hover text whose figures hold when they are typed back. page.js has a twin."""
    money, total = facts.units.money, facts.units.total
    titles = map(drawing.literal, (money.titled("Budget"), total.titled(facts.units.gain)))
    return {
        "customdata": [
            [money.bare(money.up(budget)), total.bare(total.down(gain))]
            for budget, gain in zip(budgets, gains, strict=True)
        ],
        "hovertemplate": "<br>".join(f"{t}: %{{customdata[{at}]}}" for at, t in enumerate(titles)),
    }


def curve(facts: ReportFacts) -> Spec:
    """Welfare gain against the budget, with the run's own point."""
    thinned, budgets = _along(facts)
    points, top = thinned.points, thinned.budgets[-1]
    unit, summary = facts.units.total, facts.summary
    inside = (points.spent > 0) & (points.spent <= top)
    ends = thinned.answers[0].welfare_gain, thinned.answers[-1].welfare_gain
    spent = np.r_[0, points.spent[inside], top]
    gained = np.r_[ends[0], points.gained[inside], ends[1]]
    # With every step at hand, the staircase is the truth; else a step may lie between two points.
    complete = thinned.answers[-1].steps - thinned.answers[0].steps <= 2 * inside.sum()
    shape = "hv" if complete else "linear"
    drawn = line(_curve_name(facts), spent, unit.scaled(gained), BLUE, shape=shape)
    drawn |= _hover(facts, spent.tolist(), gained.tolist())
    data = [drawn | {"fill": "tozeroy", "fillcolor": "rgba(0, 114, 178, 0.08)"}]
    own = summary.budget if summary.budget in thinned.budgets else max(summary.spent, 0)
    if own is not None and own <= top:
        point = dots("This run", [own], [unit.scaled(summary.welfare_gain)], VERMILION)
        data.append(point | _hover(facts, [own], [summary.welfare_gain]))
    gains = axis(unit.titled(facts.units.gain), rangemode="tozero")
    return drawing.spec(data, budgets, gains, height=350)


def bound(facts: ReportFacts) -> Spec:
    """The curve and its upper bound, close to the split item."""
    greedy, summary, units = facts.greedy, facts.summary, facts.units
    near = facts.thinned.near
    if greedy.split_item is None or greedy.budget is None:
        raise NothingToShowError("The budget covers the whole curve, so there is no split item.")
    split = near.step == greedy.steps + 1
    data = [
        line(_curve_name(facts), near.spent, near.gained, BLUE, shape="hv"),
        line("Upper bound", near.spent, near.gained, drawing.GREEN, dash="dot"),
        dots("Split item", near.spent[split], near.gained[split], drawing.INK, symbol="diamond"),
    ]
    if not facts.constraints.bounds:  # whose gain can lie far below this close-up
        data.append(dots("This run", [greedy.budget], [summary.welfare_gain], VERMILION))
    x, y = axis(units.money.titled("Budget"), nticks=5), axis(units.own.titled(units.gain))
    return drawing.spec(data, x, y, **drawing.upright(greedy.budget, "budget"))


def prices(facts: ReportFacts) -> Spec:
    """Marginal and average price against the budget."""
    thinned, budgets = _along(facts)
    unit = facts.units.price
    marginal = [a.marginal_price and unit.scaled(a.marginal_price) for a in thinned.answers]
    average = [
        unit.scaled(a.spent / a.welfare_gain) if a.spent > 0 and a.welfare_gain > 0 else None
        for a in thinned.answers
    ]
    known = [price for price in marginal if price]
    steep = bool(known) and max(known) > LOG_BEYOND * np.median(known)
    data = [
        line("Marginal price", thinned.budgets, marginal, VERMILION),
        line("Average price", thinned.budgets, average, BLUE, dash="dash"),
    ]
    y = axis(unit.titled("Price"), rangemode="tozero")
    if steep:
        y = axis(f"{unit.titled('Price')}, log scale", type="log", dtick=1)
    return drawing.spec(data, _by_budget(budgets), y, hovermode="x unified", **_own_budget(facts))


def shares(facts: ReportFacts) -> Spec:
    """The change in each alternative's share against the budget."""
    thinned, budgets = _along(facts)
    found, everyone = facts.shares, facts.summary.people
    names = [*map(drawing.named, found.names), "all others"]
    data = []
    for at, (name, people) in enumerate(zip(names, found.people.T, strict=True)):
        if at == len(found.names) and not people.any():
            continue
        colour = drawing.PALETTE[at] if at < len(found.names) else drawing.GREY
        drawn = line(
            f"{name}, from {drawing.literal(percent(people[0], everyone))}",
            thinned.budgets,
            100 * (people[1:] - people[0]) / everyone,
            colour,
            dash=drawing.DASHES[at % len(drawing.DASHES)],
        )
        levels = (100 * people[1:] / everyone).round(4).tolist()
        data.append(
            drawn
            | {
                "customdata": levels,
                "hovertemplate": f"%{{customdata:.2f}}% of all {facts.words.people}",
            }
        )
    y = axis("Change in share (points)")
    return drawing.spec(
        data, _by_budget(budgets), y, height=420, hovermode="x unified", **_own_budget(facts)
    )
