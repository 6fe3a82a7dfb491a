"""The answer in a sentence and six numbers: for the run, and for each stop of the slider."""

from dataclasses import dataclass

from persincent_spark.allocation.solution import Totals
from persincent_spark.report.facts import ReportFacts
from persincent_spark.report.units import Unit, Units, headcount, percent


@dataclass(frozen=True)
class Tile:
    """One number at the top of the page."""

    title: str
    value: float | None  # exact, in the input's units
    text: str
    unit: str
    note: str


@dataclass(frozen=True)
class Headline:
    """The top of the page, for one budget."""

    budget: str
    sentence: str
    tiles: dict[str, Tile]


def people(count: float) -> str:
    """A count such as "1 person" or "12 people"."""
    return "1 person" if count == 1 else f"{headcount(count)} people"


def gain_text(units: Units, gain: float) -> str:
    """A welfare gain with its unit."""
    return units.total.text(gain) + ("" if units.total.name else " in welfare")


def _sentence(totals: Totals, facts: ReportFacts) -> str:
    summary, units = facts.summary, facts.units
    money, budget = units.money, totals.budget
    if not totals.shifted:
        if not summary.total_steps:
            return "Nobody is shifted: no alternative is better for society than anyone's default."
        within = "The run" if budget is None else f"A budget of {money.text(budget)}"
        if totals is facts.solution.totals and facts.solution.is_limited:
            return f"{within} shifts nobody within {facts.limits_name}."
        if totals.steps:  # they lead from offers that save money back to no offer
            return f"{within} shifts nobody."
        first = money.text(float(facts.thinned.points.spent[1]))
        return f"{within} shifts nobody: the most efficient incentive costs {first}."
    verb = "avoids" if units.avoided else "gains" if totals.welfare_gain >= 0 else "loses"
    result = f"{verb} {gain_text(units, abs(totals.welfare_gain))}"
    how = "by shifting " if facts.has_utilities else "with offers to "
    how += people(totals.people_shifted)
    if totals.spent < 0:
        return f"The plan saves {money.text(-totals.spent)} and {result}, {how}."
    return f"Spending {money.text(totals.spent)} {result}, {how}."


def _tile(title: str, value: float | None, unit: Unit, note: str) -> Tile:
    if value is None:
        return Tile(title, None, "–", "", note)
    return Tile(title, value, unit.bare(value), unit.name or "", note)


def headline(totals: Totals, facts: ReportFacts) -> Headline:
    """The top of the page for these totals."""
    summary, units = facts.summary, facts.units
    money, gain, gap = units.money, totals.welfare_gain, totals.gap_bound
    budget = "no limit" if totals.budget is None else money.text(totals.budget)
    limit = "with no budget limit" if totals.budget is None else f"of a budget of {budget}"
    compared = "against no incentives"
    if units.avoided and summary.baseline_social < 0:
        compared = f"{percent(gain, -summary.baseline_social)} of all emissions"
    average = totals.spent / gain if totals.spent > 0 and gain > 0 else None
    following = "the price of the next step"
    if totals.marginal_price is None:
        limited = totals is facts.solution.totals and facts.solution.is_limited
        following = "set by each group's limits" if limited else "no step is left to buy"
    if totals is facts.solution.totals and facts.solution.limits:
        following = "within the limits" if totals.marginal_price else "the budget does not bind"
    share = f": {percent(gap, gain)} of the gain" if gain > 0 else ""
    shifted = totals.people_shifted
    kept = " within the limits" * (totals is facts.solution.totals and facts.solution.is_limited)
    tiles = {
        "spent": _tile("Spent", totals.spent, money, limit),
        "welfare_gain": _tile(units.gain, gain, units.total, compared),
        "people_shifted": Tile(
            "People shifted" if facts.has_utilities else "People with an offer",
            shifted,
            headcount(shifted),
            "",
            f"{percent(shifted, summary.people)} of {headcount(summary.people)}",
        ),
        "average_price": _tile(
            "Average price",
            average,
            units.price,
            "spent, divided by the gain" if average else "nothing is bought",
        ),
        "marginal_price": _tile("Marginal price", totals.marginal_price, units.price, following),
        "gap_bound": _tile(
            "Distance from the optimum",
            gap,
            units.total if gap >= units.total.size else units.own,
            f"no allocation{kept} does better" if totals.optimal else f"at most{share}",
        ),
    }
    return Headline(budget, _sentence(totals, facts), tiles)
