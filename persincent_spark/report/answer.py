"""The top of a run's page: the answer, what it takes on trust, and six numbers."""

from persincent_spark.allocation.columns import PEOPLE
from persincent_spark.allocation.solution import MATERIAL
from persincent_spark.report.document import Tile
from persincent_spark.report.facts import ReportFacts
from persincent_spark.report.flows import AFTER, BEFORE
from persincent_spark.report.simulation import SimulationFile
from persincent_spark.units import headcount, joined, label, percent

UNSPENT = 0.02  # of the budget: more than this is worth a sentence
MOVES_NAMED = 3


def verbs(facts: ReportFacts) -> dict[str, str]:
    """What spending does, for a gain and for a loss. Nothing has measured a table's benefits."""
    if not facts.has_utilities:
        return {"gains": "is predicted to bring", "loses": "is predicted to lose"}
    return {"gains": "avoids" if facts.units.avoided else "gains", "loses": "loses"}


def outcome(facts: ReportFacts, gain: float) -> str:
    """Such as "avoids 12 t CO2". page.js has a twin."""
    does = verbs(facts)["gains" if gain >= 0 else "loses"]
    return f"{does} {facts.units.gain_text(abs(facts.units.total.down(gain)))}"


def _of_nobody(facts: ReportFacts) -> str:
    summary, cost = facts.summary, facts.units.cost_text
    none = "shifts nobody" if facts.has_utilities else "makes no offer"
    if not summary.total_steps:
        if facts.has_utilities:
            return "Nobody is shifted: no alternative that may be offered is better for society."
        return "No offer is made: none that may be made brings a benefit."
    within = "The plan" if summary.budget is None else f"A budget of {cost(summary.budget)}"
    if facts.constraints.effective:
        within = within if summary.optimal else "The best plan that was found"
        return f"{within} {none}{facts.of_bounds(' within {}')}."
    if summary.steps or not facts.solution.on_curve:
        return f"{within} {none}."  # steps may lead from offers that save money back to no offer
    first = cost(float(facts.thinned.points.spent[1]))
    return f"{within} {none}: the most efficient {facts.words.offer} costs {first}."


def sentence(facts: ReportFacts) -> str:
    """The answer."""
    summary, units, words = facts.summary, facts.units, facts.words
    if not summary.shifted:
        return _of_nobody(facts)
    spent, result = units.money.up(summary.spent), outcome(facts, summary.welfare_gain)
    result = " ".join([result, *(each.condition for each in facts.on_page if each.condition)])
    result += f", {words.how} {words.count(summary.people_shifted)}."
    text = f"spending {units.money.text(spent)} {result}"
    if spent < 0:
        text = f"the plan saves {units.money.text(-spent)} and {result}"
    text = facts.of_bounds("within {}, ") + text
    return text[0].upper() + text[1:]


def _moves(facts: ReportFacts) -> str:
    summary, words, found = facts.summary, facts.words, facts.transitions.commonest
    parts: list[str] = []
    for move in found[:MOVES_NAMED]:
        count, new = facts.grids.people.value(move[PEOPLE]), label(move[AFTER])
        who = headcount(count) if parts else words.count(count)
        if facts.has_utilities:
            does = "" if parts else " moves" if count == 1 else " move"
            parts.append(f"{who}{does} from {label(move[BEFORE])} to {new}")
        else:
            parts.append(f"{who} get{'s' * (count == 1)} {new}")
    named = sum(move[PEOPLE] for move in found[:MOVES_NAMED])
    if len(found) > MOVES_NAMED:
        rest = headcount(summary.people_shifted - facts.grids.people.value(named))
        parts.append(f"{rest} in other ways" if facts.has_utilities else f"{rest} another offer")
    return f"{joined(parts, len(parts))}."


def _limits(facts: ReportFacts) -> str:
    summary, units = facts.summary, facts.units
    binding = [name for each in facts.on_page for name in each.binding]
    said = f"The limits that hold it back: {joined(binding)}." if binding else ""
    if (cost := summary.cost_of_limits) is None:
        return said
    if cost <= 0:
        return f"{said} The plan that was found without the limits does no better.".lstrip()
    spent, result = units.cost_text(facts.greedy.spent), outcome(facts, facts.greedy.welfare_gain)
    return (
        f"{said} Without the limits, spending {spent} {result}, so they cost "
        f"{units.gain_text(cost)}."
    ).lstrip()


def _unspent(facts: ReportFacts) -> str:
    summary, money, offer = facts.summary, facts.units.money, facts.words.offer
    left = (summary.budget or 0.0) - summary.spent
    if not summary.budget or left <= UNSPENT * summary.budget or not summary.shifted:
        return ""
    why = f"the next most efficient {offer} does not fit"
    if facts.constraints.effective:
        why = f"no further {offer} was found that fits" + facts.of_bounds(" {}")
        why = ", and ".join([why, *(each.unspent for each in facts.on_page if each.unspent)])
    elif summary.optimal:
        why = "no use of it does better"
    elif not facts.solution.on_curve:
        why = "no better use of it was found"
    share = f" ({percent(left, summary.budget)})" * (summary.spent >= 0)
    shown = money.up(summary.budget) - money.up(summary.spent)  # so that the page adds up
    return f"{money.text(shown)}{share} of the budget stays unspent: {why}."


def _room(facts: ReportFacts) -> str:
    summary = facts.summary
    if summary.optimal or summary.gap_bound <= MATERIAL * abs(summary.welfare_gain):
        return ""
    return f"A better plan may exist, by up to {facts.units.gain_text(summary.gap_bound)}."


def paragraphs(facts: ReportFacts) -> list[str]:
    """Who moves, what the limits cost, and why money is left."""
    said = [_moves(facts) if facts.summary.shifted else ""]
    said += [each.paragraph for each in facts.on_page]
    return [
        *said,
        _limits(facts) if facts.constraints.bounds else "",
        _unspent(facts),
        _room(facts),
    ]


def doubts(facts: ReportFacts, played: SimulationFile | None) -> list[str]:
    """What is taken as known, and what is left of the gain if it is not."""
    summary, units = facts.summary, facts.units
    if not facts.has_utilities:
        return [
            "The benefits are those that the input gives. If a model predicted them, the true "
            "benefit may be far less: an experiment or a hold-out can measure it."
        ]
    said = ["This assumes that everyone's preferences are known exactly."]
    own = "the gain without limits" if facts.constraints.bounds else "this plan's gain"
    if played and not played.caveats(summary) and played.budget == summary.budget:
        rows, kept = played.rows, "In a simulation without that knowledge, offers kept"
        gain, whole = max((row.welfare_gain for row in rows[1:]), default=0.0), rows[0].welfare_gain
        kept += " at best" * (len(rows) > 2)
    else:
        kept = "Where they are only estimated, one round of real offers is expected to keep"
        if facts.constraints.bounds:
            kept += ", without limits,"
        gain = facts.campaign_gain or 0.0
        whole = (facts.greedy if facts.constraints.bounds else summary).welfare_gain
    if 0 < gain < whole:
        said.append(f"{kept} {units.gain_text(gain)}: {gain / whole:.0%} of {own}.")
    elif gain > 0 < whole:
        said.append(
            f"Where they are only estimated, real offers are expected to gain "
            f"{units.gain_text(gain)}. That is no less, only because it averages over all the "
            "preferences that people might have."
        )
    elif whole > 0:
        said.append("In practice they are not, and real offers can be expected to gain less.")
    if summary.scenario:
        whose = (
            "population is synthetic, and its" if summary.scenario.get("synthetic") else "people's"
        )
        said.append(
            f"The {whose} preferences were drawn at random, so this is a scenario and not a "
            "payment list: persincent offer makes offers to send."
        )
    return said


def _marginal(facts: ReportFacts) -> str:
    summary = facts.summary
    if summary.marginal_price:
        return f"the price of gaining a little more {facts.constraints.scope}".rstrip()
    if summary.budget is None:
        return "there is no budget"
    return "the budget is not what holds it back"


def tiles(facts: ReportFacts) -> dict[str, Tile]:
    """The summary's own figures."""
    summary, units, words = facts.summary, facts.units, facts.words
    money, gain, gap, budget = units.money, summary.welfare_gain, summary.gap_bound, summary.budget
    limit = (
        "with no budget limit" if budget is None else f"of a budget of {units.cost_text(budget)}"
    )
    if budget is not None and budget < 0:  # the answer to a query, where offers save money
        limit = "no budget is needed"
    compared = f"against no {words.offer}s"
    if units.avoided and summary.baseline_social < 0:
        compared = f"{percent(gain, -summary.baseline_social)} of all emissions"
    average = summary.spent / gain if summary.spent > 0 and gain > 0 else None
    divided = "spent, divided by the " + ("gain" if facts.has_utilities else "predicted benefit")
    if average is None:
        divided = (
            f"there is no {words.gain}" if gain <= 0 else f"the {words.offer}s cost nothing net"
        )
    among = f" {facts.constraints.scope}".rstrip()
    share = f": {percent(gap, gain)} of the {words.gain}" if gain > 0 else ""
    better = (
        f"no plan{among} does better" if summary.optimal else f"at most, for a plan{among}{share}"
    )
    shifted = summary.people_shifted
    return {
        "spent": Tile.rounded("Spent", summary.spent, money.up(summary.spent), money, limit),
        "welfare_gain": Tile.rounded(
            units.gain, gain, units.total.down(gain), units.total, compared
        ),
        "people_shifted": Tile(
            "People shifted" if facts.has_utilities else words.paid,
            *(shifted, headcount(shifted), ""),
            f"{percent(shifted, summary.people)} of {headcount(summary.people)}",
        ),
        "average_price": Tile.of("Average price", average, units.price, divided),
        "marginal_price": Tile.of(
            "Marginal price", summary.marginal_price, units.price, _marginal(facts)
        ),
        "gap_bound": Tile.of(
            "Room for a better plan",
            gap,
            units.total if gap >= units.total.size else units.own,
            better if among or summary.optimal else f"at most{share}",
        ),
    }
