"""The body of a run's page, with its tables. A section is there if the run has what it is about."""

from collections.abc import Collection, Iterable, Iterator

from persincent_spark.allocation.changes import KINDS
from persincent_spark.allocation.columns import GAINED, PEOPLE, SPENT
from persincent_spark.allocation.exact_totals import HEADS
from persincent_spark.analysis.comparison import KNOWN_UTILITIES, TITLES, PolicyEffects
from persincent_spark.display import rounded_down, rounded_up
from persincent_spark.page_parts import (
    BLANK,
    Column,
    PagePart,
    PageTable,
    Section,
    Shown,
    amounts,
    people,
)
from persincent_spark.report.facts import ReportFacts
from persincent_spark.report.figures import curve_caption
from persincent_spark.report.flows import AFTER, BEFORE
from persincent_spark.report.receivers import MOST_DOTS, Breakdown, BreakdownRow
from persincent_spark.report.simulation import SimulatedRule, SimulationFile
from persincent_spark.units import joined, label, percent, readable, signed

SAME_GAIN = 0.01  # within this share, another policy's gain is called the same
RULE_TITLES = {
    "paper": "Expected-loss offers",
    "single": "One priced offer",
    "menu": "Priced menu",
    "posted": "A posted rate",
    "tariff": "A tariff",
}


def sections(
    facts: ReportFacts, figures: Collection[str], simulation: SimulationFile | None
) -> Iterator[Section]:
    """In the order in which a board asks."""
    if appraisal := facts.summary.appraisal:
        note = "The ranges allow only for the gain's." if appraisal.intervals else ""
        if not facts.has_utilities:
            note = "It counts as 0 here, since the input has no utilities."
        yield appraisal.section(facts.summary.settings["value_of_welfare"], facts.units, note)
    for each in facts.on_page:
        yield from each.sections
    if "changes" in facts.run.tables:
        yield Section("What has changed since the earlier plan?", [_changes_table(facts)])
    if facts.paid or facts.by or facts.group_bounds:
        yield _receivers(facts, figures)
    if facts.summary.shifted or "shares" in figures:
        yield _choices(facts)
    if facts.extra and facts.instance:
        yield Section("What else changes?", [_extra_table(facts)])
    if "policies" in figures:
        yield _policies(facts)
    if simulation:
        yield _simulation(facts, simulation)
    if "prices" in figures:
        yield _prices(facts)


def _spent_and_gain(
    facts: ReportFacts, spent: Iterable[float], gain: Iterable[float]
) -> list[Column]:
    units = facts.units
    return [amounts("Spent", units.money, spent), amounts(units.gain, units.total, gain)]


def _changes_table(facts: ReportFacts) -> PageTable:
    """How many offers are new, changed and withdrawn, and their money where it can be told."""

    def totals(name: str) -> list[float]:
        return [facts.changes[kind][name] if kind in facts.changes else 0 for kind in KINDS]

    kinds = (f"{facts.words.offer.title()}s", [kind.title() for kind in KINDS])
    if facts.has_weights:
        return PageTable.of("changes", kinds, people("Records", totals("count")))
    return PageTable.of(
        "changes",
        kinds,
        people("Number", totals("count")),
        amounts("Before", facts.units.money, totals("before")),
        amounts("Now", facts.units.money, totals("now")),
        note="The amounts are face values." if "redemption" in facts.summary.columns else "",
    )


def _receivers(facts: ReportFacts, figures: Collection[str]) -> Section:
    parts: list[PagePart] = []
    columns = [each for each in facts.by if each != "group"]
    for number, column in enumerate(columns, 1):
        parts.append(_table_by_column(facts, column, f"by-{number}"))
    if "group" in facts.summary.columns:
        parts.append(Shown("groups", "The money by group, from those that get most."))
        parts.append(_table_by_group(facts))
    if "incentives" in figures:
        parts.append(Shown("incentives", _incentives_caption(facts)))
    return Section("Who gets the money?", parts)


def _table_by_column(facts: ReportFacts, column: str, name: str) -> PageTable:
    breakdown = facts.by_column(column)
    rows = breakdown.shown()
    return PageTable.of(
        name,
        (label(column), [each.name("values") for each in rows]),
        *_breakdown_columns(facts, rows),
        csv=_breakdown_csv(facts, breakdown, column),
    )


def _table_by_group(facts: ReportFacts) -> PageTable:
    breakdown = facts.groups
    rows = breakdown.shown()
    columns = [("Group", [each.name("groups") for each in rows]), *_breakdown_columns(facts, rows)]
    note = ""
    if bounds := facts.group_bounds:
        groups = [... if each.is_rest else each.value for each in rows]
        columns += bounds.page_columns(groups, facts.units.money)
        note = bounds.page_note(len(breakdown.pinned))
    csv = _breakdown_csv(facts, breakdown, "group")
    return PageTable.of("groups", *columns, note=note, csv=csv)


def _breakdown_columns(facts: ReportFacts, rows: list[BreakdownRow]) -> list[Column]:
    grids, words = facts.grids, facts.words
    spent = [grids.spent.value(row.totals[SPENT]) for row in rows]
    gain = [grids.gained.value(row.totals[GAINED]) for row in rows]
    paid = [grids.people.value(row.totals[PEOPLE]) for row in rows]
    everyone = [grids.people.value(row.totals[HEADS]) for row in rows]
    return [
        *_spent_and_gain(facts, spent, gain),
        people(words.paid, paid),
        (f"Share of its {words.people}", list(map(percent, paid, everyone))),
    ]


def _breakdown_csv(facts: ReportFacts, breakdown: Breakdown, column: str) -> str:
    grids, units, words = facts.grids, facts.units, facts.words
    return breakdown.csv(
        column,
        {
            units.money.titled("Spent"): lambda row: grids.spent.value(row.totals[SPENT]),
            units.own.titled(units.gain): lambda row: grids.gained.value(row.totals[GAINED]),
            words.paid: lambda row: grids.people.value(row.totals[PEOPLE]),
            words.people.title(): lambda row: grids.people.value(row.totals[HEADS]),
        },
    )


def _incentives_caption(facts: ReportFacts) -> str:
    words = facts.words
    if facts.paid > MOST_DOTS:
        caption = f"Dots are a sample of {MOST_DOTS:,} offers; the bars count them all."
    else:
        one = "record" if facts.has_weights else words.person
        caption = f"Each dot is one {one} with an offer; the bars count {words.people}."
    if facts.dividing_price:
        caption += f" On the dashed line, a {words.gain} costs the marginal price; above, less."
    return caption


def _choices(facts: ReportFacts) -> Section:
    if facts.has_utilities:
        question = "What do people change?"
        nothing = "Nothing, in this plan."
        matrix = (
            "Shares of all people, by alternative before and after. Blue cells move; grey stay."
        )
        only_some = "Only the alternatives that see most movement are named."
        shares = "How each alternative's share of all people changes with the budget, in points."
    else:
        question = "Which offers are made?"
        nothing = "None, in this plan."
        matrix = "Shares of all customers, by the offer that they get. Grey cells get none."
        only_some = "Only the commonest are named."
        shares = (
            "How each offer's share of all customers changes with the budget, in percentage points."
        )
    along_curve = Shown("shares", curve_caption(facts, shares))
    if not facts.summary.shifted:
        return Section(question, [nothing, along_curve])
    if facts.transitions.has_others:
        matrix = f"{matrix} {only_some}"
    return Section(question, [Shown("transitions", matrix), _moves_table(facts), along_curve])


def _moves_table(facts: ReportFacts) -> PageTable:
    grids, moves = facts.grids, facts.transitions.largest
    if facts.has_utilities:
        title = "The moves that gain most"
        names = [f"{label(move[BEFORE])} → {label(move[AFTER])}" for move in moves]
    else:
        title = "The offers of most benefit"
        names = [label(move[AFTER]) for move in moves]
    counts = [grids.people.value(move[PEOPLE]) for move in moves]
    spent = [grids.spent.value(move[SPENT]) for move in moves]
    gain = [grids.gained.value(move[GAINED]) for move in moves]
    return PageTable.of(
        "moves",
        (title, names),
        people(facts.words.people.title(), counts),
        *_spent_and_gain(facts, spent, gain),
    )


def _extra_table(facts: ReportFacts) -> PageTable:
    shifted, changes = facts.summary.people_shifted, facts.details.changes
    whom = "shifted individuals" if facts.has_utilities else "customers with an offer"
    notes = [f"Totals over all {facts.words.people}, in each column's own unit."]
    relative, per_person = [], []
    for each in changes:
        relative.append(signed(percent(each.change, abs(each.before))) if each.before else BLANK)
        has_mean = shifted and not each.unknown
        per_person.append(signed(readable(each.change / shifted)) if has_mean else BLANK)
        if each.unknown:
            notes.append(
                f"The change in {label(each.column)} leaves out {each.unknown:,} of the {whom}, "
                "for a missing value."
            )
    return PageTable.of(
        "extra",
        ("Column", [label(each.column) for each in changes]),
        ("Total before", [readable(each.before) for each in changes]),
        ("Change", [signed(readable(each.change)) for each in changes]),
        ("Relative change", relative),
        ("Per person shifted" if facts.has_utilities else "Per offer", per_person),
        note=" ".join(notes),
    )


def _policies(facts: ReportFacts) -> Section:
    comparison = facts.comparison
    said = [
        _subsidy(facts, "A proportional subsidy", comparison["proportional_subsidy"]),
        KNOWN_UTILITIES,
        _subsidy(facts, "A flat subsidy", comparison["flat_subsidy"]),
        "A tax or enforcement puts the cost on people instead.",
        *comparison.notes,
    ]
    caption = (
        "A proportional subsidy pays one rate per unit of gain. A flat subsidy pays one amount to "
        "whoever moves to a better alternative. Neither needs to know anyone's preferences."
    )
    parts: list[PagePart] = [" ".join(said), Shown("policies", caption), _policies_table(facts)]
    return Section("What would other policies cost?", parts)


def _subsidy(facts: ReportFacts, name: str, policy: PolicyEffects) -> str:
    summary, units = facts.summary, facts.units
    if not policy.reaches_target:
        return (
            f"{name} cannot reach this gain at any amount: it stops at "
            f"{units.reached_text(policy.welfare_gain)}, from "
            f"{units.cost_text(policy.ceiling_rate or 0.0)} per person."
        )
    cost = units.cost_text(policy.regulator_cost)
    if summary.spent > 0:
        cost += f" ({policy.regulator_cost / summary.spent:,.2f} times as much as this plan)"
    more = policy.welfare_gain / summary.welfare_gain - 1
    if more > SAME_GAIN:
        said = (
            f"{name} costs {cost} and gains {percent(more, 1)} more, since no lower rate reaches "
            "this plan's gain."
        )
    else:
        said = f"{name} costs {cost} for the same gain."
    if facts.group_bounds:
        costs = {each.group: each.regulator_cost for each in policy.groups or ()}
        if broken := facts.group_bounds.broken_by(costs, units.money):
            said += f" But it breaks {joined(broken, 2)}."
    return said


def _policies_table(facts: ReportFacts) -> PageTable:
    units, policies = facts.units, facts.comparison.policies

    def rate(policy: PolicyEffects) -> str:
        if policy.rate is None:
            return BLANK if policy.reaches_target else "falls short"
        if policy.name == "flat_subsidy":
            return f"{units.cost_text(policy.rate)} per person"
        return units.price.text(units.price.up(policy.rate))

    costs = [each.regulator_cost for each in policies]
    net_gains = [each.utility_change for each in policies]
    gains = [each.welfare_gain for each in policies]
    return PageTable.of(
        "policies",
        ("Policy", [TITLES[each.name] for each in policies]),
        amounts("Public cost", units.money, costs, rounded_up),
        amounts("People's net gain", units.money, net_gains, rounded_down),
        amounts(units.gain, units.total, gains, rounded_down),
        people("People shifted", [each.people_shifted for each in policies]),
        ("Rate", [rate(each) for each in policies]),
        note="A negative public cost is revenue. People's net gain is what they receive, less what "
        "they pay and what the change is worth to them. The tax charges everyone for the harm that "
        "her best alternative would avoid. Enforcement imposes this plan's choices without paying.",
    )


def _simulation(facts: ReportFacts, simulation: SimulationFile) -> Section:
    budget = facts.units.money.text(simulation.budget)
    if simulation.budget != facts.summary.budget:
        budget += " (not this run's)"
    said = [
        f"In a simulation with a budget of {budget}, offers were made without knowing each "
        "person's price, and people were free to refuse.",
        *simulation.caveats(facts.summary),
    ]
    table = _simulation_table(facts, simulation)
    return Section("What if preferences are only partly known?", [" ".join(said), table])


def _rule_title(row: SimulatedRule) -> str:
    if row.rule is None:
        return "Perfect information"
    title = RULE_TITLES.get(row.rule, label(row.rule))
    return f"{title}, {row.rounds} rounds" if row.rounds > 1 else title


def _simulation_table(facts: ReportFacts, simulation: SimulationFile) -> PageTable:
    rows = [simulation.perfect, *simulation.rules]
    rules = {row.rule for row in rows}
    notes = ["Only accepted offers are paid."]
    if "paper" in rules:
        notes.append("Expected-loss offers pay what the change should cost someone on average.")
    if "single" in rules or "menu" in rules:
        notes.append(
            "Priced offers are sized for the most gain in all, knowing that many will be refused."
        )
    if any(row.rounds > 1 for row in rows):
        notes.append("Several rounds assume that nobody holds out for a better offer.")
    gains = [row.welfare_gain for row in rows]
    whole = simulation.perfect.welfare_gain
    return PageTable.of(
        "simulation",
        ("Rule", [_rule_title(row) for row in rows]),
        ("Gain kept", [percent(gain, whole) if whole else BLANK for gain in gains]),
        *_spent_and_gain(facts, [row.spent for row in rows], gains),
        people("Offers made", [row.proposed for row in rows]),
        people("Accepted", [row.accepted for row in rows]),
        note=" ".join(notes),
    )


def _prices(facts: ReportFacts) -> Section:
    gain = facts.words.gain
    caption = (
        f"The cheapest {gain}s are bought first, so the marginal price never falls as the budget "
        f"grows. More money is well spent while it stays below what the {gain} is worth to you."
    )
    return Section("Is a larger budget worth it?", [Shown("prices", curve_caption(facts, caption))])
