"""The body of a run's page. A section is there if the solution has what it is about."""

from collections.abc import Collection, Iterator

from persincent_spark.allocation.solution import THE_BUDGET
from persincent_spark.analysis.comparison import KNOWN_UTILITIES, PolicyEffects
from persincent_spark.page_parts import PageTable, Section, Shown
from persincent_spark.report import receivers, tables
from persincent_spark.report.document import NO_INTERACTION
from persincent_spark.report.facts import ReportFacts
from persincent_spark.report.simulation import SimulationFile
from persincent_spark.units import joined, label, percent

SAME_GAIN = 0.01  # within this share, another policy's gain is called the same
Parts = list[str | Shown | PageTable]


def _unlimited(facts: ReportFacts) -> str:
    return facts.of_bounds(" This ignores {}.")


def _broken(facts: ReportFacts, policy: PolicyEffects) -> str:
    """The groups' floors and caps that a subsidy would not keep."""
    if facts.group_budgets is None:
        return ""
    costs = {each.group: each.regulator_cost for each in policy.groups or ()}
    broken = facts.group_budgets.broken_by(costs, facts.units.money)
    return f" But it breaks {joined(broken, 2)}." if broken else ""


def _subsidy(facts: ReportFacts, name: str, policy: PolicyEffects) -> str:
    summary, units, cost = facts.summary, facts.units, policy.regulator_cost
    if not policy.reaches_target:
        return (
            f"{name} cannot reach this gain at any amount: it stops at "
            f"{units.reached_text(policy.welfare_gain)}, from "
            f"{units.cost_text(policy.ceiling_rate or 0.0)} per person."
        )
    times = (
        f" ({cost / summary.spent:,.2f} times as much as this plan)" if summary.spent > 0 else ""
    )
    more = policy.welfare_gain / summary.welfare_gain - 1
    gain = "for the same gain"
    if more > SAME_GAIN:
        gain = f"and gains {percent(more, 1)} more, since no lower rate reaches this plan's gain"
    return f"{name} costs {units.cost_text(cost)}{times} {gain}.{_broken(facts, policy)}"


def _policies(facts: ReportFacts) -> Section:
    found = facts.comparison
    said = [
        _subsidy(facts, "A proportional subsidy", found["proportional_subsidy"]),
        KNOWN_UTILITIES,
        _subsidy(facts, "A flat subsidy", found["flat_subsidy"]),
        "A tax or enforcement puts the cost on people instead.",
        *found.notes,
    ]
    caption = (
        "A proportional subsidy pays one rate per unit of gain. A flat subsidy pays one amount to "
        "whoever moves to a better alternative. Neither needs to know anyone's preferences."
    )
    parts: Parts = [" ".join(said), Shown("policies", caption), tables.policies(facts)]
    return Section("What would other policies cost?", parts)


def _simulation(facts: ReportFacts, played: SimulationFile) -> Section:
    other = " (not this run's)" * (played.budget != facts.summary.budget)
    said = (
        f"In a simulation with a budget of {facts.units.money.text(played.budget)}{other}, offers "
        "were made without knowing each person's price, and people were free to refuse."
    )
    parts: Parts = [" ".join([said, *played.caveats(facts.summary)])]
    question = "What if preferences are only partly known?"
    return Section(question, [*parts, tables.simulation(facts, played)])


def _choices(facts: ReportFacts) -> Section:
    parts: Parts = ["Nothing, in this plan." if facts.has_utilities else "None, in this plan."]
    matrix = "Shares of all customers, by the offer that they get. Grey cells get none."
    shares = (
        "How each offer's share of all customers changes with the budget, in percentage points."
    )
    if facts.has_utilities:
        matrix = (
            "Shares of all people, by alternative before and after. Blue cells move; grey stay."
        )
        shares = "How each alternative's share of all people changes with the budget, in points."
    if facts.summary.shifted:
        if facts.transitions.has_others:
            named = "alternatives that see most movement" if facts.has_utilities else "commonest"
            matrix += f" Only the {named} are named."
        parts = [Shown("transitions", matrix), tables.moves(facts)]
    question = "What do people change?" if facts.has_utilities else "Which offers are made?"
    return Section(question, [*parts, Shown("shares", shares + _unlimited(facts))])


def _receivers(facts: ReportFacts, drawn: Collection[str]) -> Section:
    words, parts = facts.words, Parts()
    for number, column in enumerate((each for each in facts.by if each != "group"), 1):
        parts.append(tables.receivers(facts, f"by-{number}", column, facts.by_column(column)))
    if "group" in facts.summary.columns:
        parts += [Shown("groups", "The money by group, from those that get most.")]
        parts += [tables.receivers(facts, "groups", "group", facts.groups)]
    if "incentives" in drawn:
        one = "record" if facts.has_weights else words.person
        caption = f"Each dot is one {one} with an offer; the bars count {words.people}."
        if facts.paid > receivers.MOST_DOTS:
            caption = (
                f"Dots are a sample of {receivers.MOST_DOTS:,} offers; the bars count them all."
            )
        if facts.summary.marginal_price and not facts.constraints.change_costs:
            caption += f" On the dashed line, a {words.gain} costs the marginal price; above, less."
        parts.append(Shown("incentives", caption))
    return Section("Who gets the money?", parts)


def sections(
    facts: ReportFacts, drawn: Collection[str], played: SimulationFile | None
) -> Iterator[Section]:
    """In the order in which a board asks."""
    summary, words = facts.summary, facts.words
    for each in facts.on_page:
        yield from each.sections
    if "changes" in facts.run.tables:
        yield Section("What has changed since the earlier plan?", [tables.changes(facts)])
    if facts.paid or facts.by or facts.group_budgets:
        yield _receivers(facts, drawn)
    if summary.shifted or "shares" in drawn:
        yield _choices(facts)
    if facts.extra and facts.instance:
        yield Section("What else changes?", [tables.extra(facts)])
    if "policies" in drawn:
        yield _policies(facts)
    if played:
        yield _simulation(facts, played)
    if "prices" in drawn:
        caption = (
            f"The cheapest {words.gain}s are bought first, so the marginal price never falls as "
            "the budget grows. More money is well spent while it stays below what the "
            f"{words.gain} is worth to you."
        )
        yield Section(
            "Is a larger budget worth it?", [Shown("prices", caption + _unlimited(facts))]
        )


def _example(facts: ReportFacts) -> str:
    example = facts.details.example
    assert example
    who = "one individual" if facts.has_utilities else "one customer"
    if facts.individual is not None:  # an id may be personal, so it is shown only on request
        who = f"{'individual' if facts.has_utilities else 'customer'} {label(example.individual)}"
    drawn = len(example.extremes) + len(example.others)
    some = f" (a selection of {example.alternatives:,})" * (example.alternatives > drawn)
    said = f"The possible offers of {who}{some}."
    if facts.has_utilities:
        said = f"The alternatives of {who}{some}, with the incentive that each needs."
    said += " The line joins her LP-extremes, which give the most for the money."
    if facts.constraints.bounds:
        return f"{said} What she gets also depends on {facts.constraints.bounds}."
    if example.extremes[-1].is_assigned:
        return f"{said} She is at its end, so a larger budget brings her nothing more."
    return f"{said} A large enough budget takes her to its end."


def method(facts: ReportFacts, drawn: Collection[str]) -> Parts:
    """The closing section, which alone uses the method's own terms."""
    summary, solution, words = facts.summary, facts.solution, facts.words
    if not summary.total_steps:
        return []
    said = [
        f"The quick method takes one step at a time, each from a {words.person}'s {words.offer} to "
        "a dearer one, most efficient first. It stops at the first step that does not fit: the "
        "split item."
    ]
    said += dict.fromkeys(each.method for each in facts.on_page if each.method)
    if solution.search:
        said.append("An exact search then tried other combinations.")
    kept = [] if summary.budget is None else [THE_BUDGET]
    if facts.constraints.bounds:
        kept.append(facts.constraints.bounds)
    within = f" within {' and '.join(kept)}" if kept else ""
    for each in facts.constraints.effective:
        if each.is_interactive:
            within += f" {each.scope}"
    if summary.optimal:
        said.append(f"No plan{within} does better than this one.")
    else:
        gap = facts.units.gain_text(summary.gap_bound)
        said.append(f"No plan{within} beats this one by more than {gap}.")
    bound = "The curve close to the budget. No plan at all lies above the dotted line."
    parts: Parts = [" ".join(said), Shown("bound", bound + _unlimited(facts))]
    return [*parts, Shown("individual", _example(facts))] if "individual" in drawn else parts


def assumptions(facts: ReportFacts) -> list[str]:
    """What the figures rest on."""
    summary, units, words = facts.summary, facts.units, facts.words
    said = ["Each offer costs and brings what the input says, whatever is offered to others."]
    if facts.has_utilities:
        said = [
            "Each person's preferences are known, and she accepts an incentive that leaves her at "
            "least as well off as without it.",
        ]
        said += [each.interaction for each in facts.on_page if each.interaction] or [NO_INTERACTION]
    tonne = " “t” is a metric ton, 1,000 kg." * (units.price.size != 1)
    said.append(f"Money and {words.gain}s cover the same period as the input.{tonne}")
    if multiple := summary.settings["round_to"]:
        said.append(f"Amounts are rounded up to multiples of {units.money.text(multiple)}.")
    if terms := facts.grids.terms.describe(units.money.text):
        terms = terms.replace("incentive", words.offer).replace("person", words.person)
        said.append(f"The programme's terms: {terms}.")
    size = words.count(summary.people)
    if facts.has_weights:
        size = f"{summary.individuals:,} records, which stand for {size}"
    aside = f" Another {summary.rejected:,} were invalid and set aside." * bool(summary.rejected)
    return [*said, f"The input has {size}.{aside}"]
