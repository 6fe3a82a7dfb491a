"""The top of a run's page: the answer, what it takes on trust, and six numbers."""

from persincent_spark.allocation.columns import PEOPLE
from persincent_spark.allocation.coupons.words import on_the_risk, risk_text
from persincent_spark.allocation.solution import has_large_gap
from persincent_spark.allocation.summary import (
    MEASURED,
    doubts_of_limits,
    is_stopped_by_price,
    what_is_drawn,
)
from persincent_spark.report.document import Tile
from persincent_spark.report.facts import MEASURED_BENEFIT, ReportFacts
from persincent_spark.report.flows import AFTER, BEFORE, Move
from persincent_spark.report.simulation import SimulationFile
from persincent_spark.units import headcount, joined, label, percent

UNSPENT = 0.02  # of the budget: more than this is worth a sentence
MOVES_NAMED = 3


def foreseen(facts: ReportFacts) -> str:
    """How a table's benefits are known, as in "is ... to bring"."""
    return "expected" if facts.is_measured else "predicted"


def verbs(facts: ReportFacts) -> dict[str, str]:
    """What spending does, for a gain and for a loss."""
    if not facts.has_utilities:
        how = foreseen(facts)
        return {"gains": f"is {how} to bring", "loses": f"is {how} to lose"}
    return {"gains": "avoids" if facts.units.avoided else "gains", "loses": "loses"}


def _outcome(facts: ReportFacts, gain: float) -> str:
    """Such as "avoids 12 t CO2". page.js has a twin."""
    verb = verbs(facts)["gains" if gain >= 0 else "loses"]
    size = abs(facts.units.total.down(gain))
    return f"{verb} {facts.units.gain_text(size)}"


def _nobody_is_shifted(facts: ReportFacts) -> str:
    summary, constraints, cost = facts.summary, facts.constraints, facts.units.cost_text
    if not summary.total_steps:
        if facts.has_utilities:
            return "Nobody is shifted: no alternative that may be offered is better for society."
        return "No offer is made: none that may be made brings a benefit."
    if constraints.effective and not summary.optimal:
        plan = "The best plan that was found"
    elif summary.budget is None:
        plan = "The plan"
    else:
        plan = f"A budget of {cost(summary.budget)}"
    does_nothing = "shifts nobody" if facts.has_utilities else "makes no offer"
    if constraints.bounds:
        return f"{plan} {does_nothing} within {constraints.bounds}."
    # Steps may lead from offers that save money back to no offer.
    if constraints.effective or summary.steps or not facts.solution.on_curve:
        return f"{plan} {does_nothing}."
    if is_stopped_by_price(summary):
        return f"No {facts.words.offer} is made: none comes within the maximum price."
    first_step = cost(float(facts.thinned.points.needs[1]))
    return f"{plan} {does_nothing}: the most efficient {facts.words.offer} costs {first_step}."


def sentence(facts: ReportFacts) -> str:
    """The headline."""
    summary, money, words = facts.summary, facts.units.money, facts.words
    if not summary.shifted:
        return _nobody_is_shifted(facts)
    conditions = [each.condition for each in facts.on_page if each.condition]
    outcome = " ".join([_outcome(facts, facts.gain), *conditions])
    how = f"{words.how} {words.count(summary.people_shifted)}"
    spent = money.up(summary.spent)
    if spent < 0:
        text = f"the plan saves {money.text(-spent)} and {outcome}, {how}."
    else:
        about = "" if facts.forecast.is_certain else "about "
        text = f"spending {about}{money.text(spent)} {outcome}, {how}."
    if facts.constraints.bounds:
        return f"Within {facts.constraints.bounds}, {text}"
    return text[0].upper() + text[1:]


def _one_move(facts: ReportFacts, move: Move, is_first: bool) -> str:
    """The first reads "12 people move from car to bus", and the next "3 from car to bike"."""
    count = facts.grids.people.value(move[PEOPLE])
    who = facts.words.count(count) if is_first else headcount(count)
    before, after = label(move[BEFORE]), label(move[AFTER])
    if not facts.has_utilities:
        return f"{who} gets {after}" if count == 1 else f"{who} get {after}"
    if not is_first:
        return f"{who} from {before} to {after}"
    verb = "moves" if count == 1 else "move"
    return f"{who} {verb} from {before} to {after}"


def _who_moves(facts: ReportFacts) -> str:
    if not facts.summary.shifted:
        return ""
    commonest = facts.transitions.commonest
    named = commonest[:MOVES_NAMED]
    parts = [_one_move(facts, move, is_first=at == 0) for at, move in enumerate(named)]
    if len(commonest) > MOVES_NAMED:
        people_named = facts.grids.people.value(sum(move[PEOPLE] for move in named))
        rest = headcount(facts.summary.people_shifted - people_named)
        parts.append(f"{rest} in other ways" if facts.has_utilities else f"{rest} another offer")
    return f"{joined(parts, len(parts))}."


def _cost_of_bounds(facts: ReportFacts) -> str:
    units, bounds, cost = facts.units, facts.constraints.bounds, facts.summary.cost_of_limits
    if not bounds:
        return ""
    said = []
    if binding := [name for each in facts.on_page for name in each.binding]:
        said.append(f"{bounds.capitalize()} that hold it back: {joined(binding)}.")
    if cost is not None and cost > 0 and facts.is_measured:
        said.append(f"By the predictions, {bounds} cost {units.gain_text(cost)}.")
    elif cost is not None and cost > 0:
        spent = units.cost_text((facts.summary.greedy or facts.greedy).spent)
        outcome = _outcome(facts, facts.greedy.welfare_gain)
        said.append(
            f"Without {bounds}, spending {spent} {outcome}, so they cost {units.gain_text(cost)}."
        )
    elif cost is not None:
        said.append(f"The plan that was found without {bounds} does no better.")
    return " ".join(said)


def _why_unspent(facts: ReportFacts) -> str:
    constraints, offer = facts.constraints, facts.words.offer
    summary = facts.summary
    if is_stopped_by_price(summary):
        return f"further {offer}s would pass the maximum price"
    if not facts.forecast.is_certain and summary.marginal_price:
        return f"it is the reserve against overspending, and what no further {offer} fits into"
    if constraints.effective:
        if constraints.bounds:
            no_fit = f"no further {offer} was found that fits {constraints.bounds}"
        else:
            no_fit = f"no further {offer} was found that fits"
        return ", and ".join([no_fit, *(each.unspent for each in facts.on_page if each.unspent)])
    if facts.summary.optimal:
        return "no use of it does better"
    if not facts.solution.on_curve:
        return "no better use of it was found"
    return f"the next most efficient {offer} does not fit"


def _unspent(facts: ReportFacts) -> str:
    summary, money = facts.summary, facts.units.money
    if not summary.budget or not summary.shifted:
        return ""
    left = summary.budget - summary.spent
    if left <= UNSPENT * summary.budget:
        return ""
    amount = money.text(money.up(summary.budget) - money.up(summary.spent))  # so the page adds up
    why = _why_unspent(facts)
    if summary.spent < 0:
        return f"{amount} of the budget stays unspent: {why}."
    return f"{amount} ({percent(left, summary.budget)}) of the budget stays unspent: {why}."


def _large_gap(facts: ReportFacts) -> str:
    if facts.summary.optimal or not has_large_gap(facts.summary):
        return ""
    return f"A better plan may exist, by up to {facts.units.gain_text(facts.summary.gap_bound)}."


def _measured_gain(facts: ReportFacts) -> str:
    summary, total = facts.summary, facts.units.total
    if not facts.is_measured or not summary.shifted or not summary.gain_interval:
        return ""
    return (
        "That benefit is as the evaluation measured it, with a 95% range of "
        f"{total.span(summary.gain_interval)}. The model predicts "
        f"{total.text(summary.welfare_gain)}."
    )


def _chance_of_spend(facts: ReportFacts) -> str:
    summary, money = facts.summary, facts.units.money
    if summary.spend_interval is None or not summary.shifted:
        return ""
    said = [f"The spend has a 95% range of {money.span(summary.spend_interval)}."]
    if summary.budget is not None:
        said.append(
            f"The risk of passing the budget is {risk_text(summary.overspend_risk or 0.0)}."
        )
    if summary.largest_spend is not None:
        most = facts.units.cost_text(summary.largest_spend)
        said.append(f"If every offer were used, it would be {most}.")
    return " ".join(said)


def paragraphs(facts: ReportFacts) -> list[str]:
    """Who moves, what the constraints cost, and why money is left."""
    said = [
        _measured_gain(facts),
        _chance_of_spend(facts),
        _who_moves(facts),
        *(each.paragraph for each in facts.on_page),
        _cost_of_bounds(facts),
        _unspent(facts),
        _large_gap(facts),
    ]
    return [each for each in said if each]


def _gain_of_real_offers(facts: ReportFacts, simulation: SimulationFile | None) -> str:
    """By the simulation if it is of this very run, and else by pricing one round of offers."""
    summary, bounds = facts.summary, facts.constraints.bounds
    if simulation and not simulation.caveats(summary) and simulation.budget == summary.budget:
        gain = max((rule.welfare_gain for rule in simulation.rules), default=0.0)
        whole = simulation.perfect.welfare_gain
        if len(simulation.rules) > 1:
            kept = "In a simulation without that knowledge, offers kept at best"
        else:
            kept = "In a simulation without that knowledge, offers kept"
    else:
        gain = facts.campaign_gain or 0.0
        whole = summary.welfare_gain
        kept = "Where they are only estimated, one round of real offers is expected to keep"
        if bounds:
            whole = facts.greedy.welfare_gain
            kept += ", without limits,"
    if whole <= 0:
        return ""
    if gain <= 0:
        return "In practice they are not, and real offers can be expected to gain less."
    amount = facts.units.gain_text(gain)
    if gain >= whole:
        return (
            f"Where they are only estimated, real offers are expected to gain {amount}. That is no "
            "less, only because it averages over all the preferences that people might have."
        )
    if bounds:
        return f"{kept} {amount}: {gain / whole:.0%} of the gain without limits."
    return f"{kept} {amount}: {gain / whole:.0%} of this plan's gain."


def _doubts_of_coupons(facts: ReportFacts) -> list[str]:
    summary = facts.summary
    if facts.is_measured:
        said = [f"{MEASURED} The tables below show the input's own figures."]
    else:
        said = [
            "The benefits are those that the input gives. If a model predicted them, the true "
            "benefit may be far less: an experiment or a hold-out can measure it."
        ]
    if summary.spend_interval is not None:
        said.append(on_the_risk(summary, facts.solution.totals.spent, facts.units.cost_text))
    return said + doubts_of_limits(summary)


def doubts(facts: ReportFacts, simulation: SimulationFile | None) -> list[str]:
    """What is taken as known, and what is left of the gain if it is not."""
    if not facts.has_utilities:
        return _doubts_of_coupons(facts)
    said = ["This assumes that everyone's preferences are known exactly."]
    if real_gain := _gain_of_real_offers(facts, simulation):
        said.append(real_gain)
    if scenario := facts.summary.scenario:
        if scenario.get("synthetic"):
            drawn = "The population is synthetic, and its preferences were drawn at random"
        else:
            drawn = "The people's preferences were drawn at random"
        said.append(
            f"{drawn}, so this is a scenario and not a payment list: persincent offer makes offers "
            "to send."
        )
    if interval := facts.summary.gain_interval:
        said.append(
            f"In 95% of other draws, {what_is_drawn(facts.summary)}, the same budget would gain "
            f"{facts.units.total.span(interval)}."
        )
    return said


def _spent_tile(facts: ReportFacts) -> Tile:
    summary, money = facts.summary, facts.units.money
    if summary.budget is None:
        note = "with no budget limit"
    elif summary.budget < 0:  # the answer to a query, where offers save money
        note = "no budget is needed"
    else:
        note = f"of a budget of {facts.units.cost_text(summary.budget)}"
    title = "Spent" if summary.spend_interval is None else "Expected spend"
    return Tile.rounded(title, summary.spent, money.up(summary.spent), money, note)


def _gain_tile(facts: ReportFacts) -> Tile:
    units, gain, baseline = facts.units, facts.gain, facts.summary.baseline_social
    if units.avoided and baseline < 0:
        note = f"{percent(gain, -baseline)} of all emissions"
    else:
        note = f"against no {facts.words.offer}s"
    if interval := facts.summary.gain_interval:
        note += f"; 95% range: {units.total.span(interval)}"
    title = MEASURED_BENEFIT if facts.is_measured else units.gain
    return Tile.rounded(title, gain, units.total.down(gain), units.total, note)


def _people_tile(facts: ReportFacts) -> Tile:
    shifted, everyone = facts.summary.people_shifted, facts.summary.people
    title = "People shifted" if facts.has_utilities else facts.words.paid
    note = f"{percent(shifted, everyone)} of {headcount(everyone)}"
    return Tile(title, shifted, headcount(shifted), "", note)


def _average_price_tile(facts: ReportFacts) -> Tile:
    spent, gain = facts.summary.spent, facts.gain
    if gain <= 0:
        note = f"there is no {facts.words.gain}"
    elif spent <= 0:
        note = f"the {facts.words.offer}s cost nothing net"
    elif facts.has_utilities:
        note = "spent, divided by the gain"
    else:
        note = f"spent, divided by the {'measured' if facts.is_measured else 'predicted'} benefit"
    price = spent / gain if min(spent, gain) > 0 else None
    return Tile.of("Average price", price, facts.units.price, note)


def _marginal_price_tile(facts: ReportFacts) -> Tile:
    summary = facts.summary
    if summary.marginal_price:
        note = f"the price of gaining a little more {facts.constraints.scope}".rstrip()
        if facts.is_measured:
            note += ", as predicted"
    elif summary.budget is None:
        note = "there is no budget"
    else:
        note = "the budget is not what holds it back"
    return Tile.of("Marginal price", summary.marginal_price, facts.units.price, note)


def _gap_tile(facts: ReportFacts) -> Tile:
    summary, units, scope = facts.summary, facts.units, facts.constraints.scope
    gap, gain = summary.gap_bound, summary.welfare_gain
    if is_stopped_by_price(summary):
        scope = f"{scope} that spends no more".lstrip()
    if summary.optimal:
        note = f"no plan {scope} does better" if scope else "no plan does better"
    else:
        note = f"at most, for a plan {scope}" if scope else "at most"
        if gain > 0:
            of_what = "predicted benefit" if facts.is_measured else facts.words.gain
            note += f": {percent(gap, gain)} of the {of_what}"
        if not facts.forecast.is_certain:
            note += ", even with no reserve"
    unit = units.total if gap >= units.total.size else units.own
    return Tile.of("Room for a better plan", gap, unit, note)


def tiles(facts: ReportFacts) -> dict[str, Tile]:
    """By their ids on the page."""
    return {
        "spent": _spent_tile(facts),
        "measured_gain" if facts.is_measured else "welfare_gain": _gain_tile(facts),
        "people_shifted": _people_tile(facts),
        "average_price": _average_price_tile(facts),
        "marginal_price": _marginal_price_tile(facts),
        "gap_bound": _gap_tile(facts),
    }
