"""The page about a round of offers, and the campaign up to it."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

from persincent_spark.allocation.limits.constraint import OF_PRICES, by_importance, limit_columns
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.expressions import Expr, col, lit
from persincent_spark.kernels.grid import to_digits
from persincent_spark.offers.claims import (
    committed_cell,
    is_count_far,
    is_missed,
    missed_limits,
    posted_caveats,
    price_cell,
    risk_of_caps,
    spends_as_posted,
    trust_in_the_model,
)
from persincent_spark.offers.figures import (
    has_caps,
    has_later_rounds,
    has_prices,
    has_weights,
    is_over,
    whole_gain,
    whole_spend,
)
from persincent_spark.offers.result import Offers, tables_of
from persincent_spark.offers.summary import OfferSummary
from persincent_spark.page_parts import BLANK, PageTable, Section, Shown, amounts, people
from persincent_spark.report import drawing
from persincent_spark.report.document import NO_INTERACTION, Page, Report, Tile, claimed
from persincent_spark.report.drawing import BLUE, LIGHT_GREY, Spec, axis
from persincent_spark.report.receivers import KEY, Breakdown, BreakdownRow, columns_named
from persincent_spark.units import Units, headcount, label, percent, readable

TITLE = "A campaign of offers"
ASSUMPTIONS = (
    "Expected figures and risks assume the choice model, within any stated error, and that people "
    "answer independently.",
    "People do not hold out for a better offer.",
    NO_INTERACTION,
)
ALIKE = 0.05  # two gains within this share are about the same
_MONEY_TITLES = {"offers": "Expected this round", "accepted": "Paid so far"}  # by table
# The columns by which the money cannot be totalled.
_UNFIT = ("individual", "incentive", "gain", "weight", "acceptance_probability", "position")


def _count(number: float, one: str, many: str) -> str:
    return f"{headcount(number)} {one if number == 1 else many}"


def _contacts(summary: OfferSummary) -> float:
    return summary.individuals_offered if summary.contacts is None else summary.contacts


def _counts_records(summary: OfferSummary) -> bool:
    """Whether an acceptance is a weighted record's, and not a person's."""
    return has_weights(summary) and not summary.settings.get("independent_answers")


def _sentence(summary: OfferSummary, units: Units) -> str:
    money = units.money.text
    gain = units.gain_text
    if summary.offers:
        rounds = summary.settings["rounds"]
        which = f"Round {summary.round} of {rounds}" if rounds > 1 else "Round 1"
        return (
            f"{which} makes offers to {_count(_contacts(summary), 'person', 'people')}. It is "
            f"expected to cost {money(summary.expected_spend)} and to gain "
            f"{gain(summary.expected_gain)}."
        )
    if has_later_rounds(summary):
        return f"Round {summary.round} of {summary.settings['rounds']} makes no offer."
    if summary.round == 1:
        return (
            f"No offer was found that fits the budget of {money(summary.budget)} and the settings."
        )
    when = "The campaign has cost" if summary.closed else "No new offer is made. So far it has cost"
    return f"{when} {money(summary.committed)}, for a gain of {gain(summary.committed_gain)}."


def _answer(summary: OfferSummary, units: Units) -> Iterator[str]:
    money = units.money.text
    gain = units.gain_text
    if summary.round > 1 and (summary.offers or has_later_rounds(summary)):
        cost = money(summary.committed)
        yield f"Earlier rounds have cost {cost}, and gained {gain(summary.committed_gain)}."
    if summary.offers and summary.spend_interval and summary.gain_interval:
        costs = units.money.span(summary.spend_interval)
        gains = units.total.span(summary.gain_interval)
        yield f"With a chance of 95% each, this round costs {costs} and gains {gains}."
    if summary.deadweight:
        yield (
            f"About {money(summary.deadweight)} of that cost goes to people who would have moved "
            "anyway. The gain leaves them out."
        )
    budget = f"the budget of {money(summary.budget)}"
    risk = percent(summary.overspend_risk, 1)
    dearest = (
        f"If everyone took her dearest offer, this round would cost {money(summary.largest_spend)}."
    )
    if has_later_rounds(summary):
        whole = whole_gain(summary)
        gains = "" if whole is None else f" and to gain {gain(whole)}"
        yield (
            f"All {summary.settings['rounds']} rounds together are expected to cost "
            f"{money(whole_spend(summary))}{gains}. The chance that they pass {budget} is up to "
            f"{percent(summary.settings['overspend_risk'], 1)}, of which this round runs {risk}. "
            f"{dearest}"
        )
    elif summary.offers:
        yield f"The chance that this round passes {budget} is {risk}. {dearest}"
    elif summary.committed <= summary.budget:
        yield f"{money(summary.budget - summary.committed)} of {budget} is unspent."


def _doubts(summary: OfferSummary) -> Iterator[str]:
    if summary.offers:
        yield "The expected figures and the risk are a choice model's, and only as good as it is."
    yield from trust_in_the_model(summary)
    if any(each.unearned_gain for each in summary.rounds):
        yield "The gain so far is an estimate: it leaves out those expected to have moved anyway."
    elif summary.round > 1:
        yield "A gain counts everyone who accepted, although some might have moved anyway."
    elif not summary.offers:
        yield "The allowed risk, the limits, the contacts and the terms each restrict the offers."
    if summary.rounds:
        last = summary.rounds[-1]
        expected = last.expected_acceptances
        if is_count_far(last):
            yield (
                f"In round {last.round}, {headcount(last.acceptances)} accepted where the model "
                f"expected {headcount(expected)}."
            )


def _tiles_of_all_rounds(summary: OfferSummary, units: Units) -> dict[str, Tile]:
    rounds = f"in all {summary.settings['rounds']} rounds"
    risk = summary.settings["overspend_risk"]
    tiles = {
        "whole_spend": Tile.of("Expected total spend", whole_spend(summary), units.money, rounds)
    }
    if (gain := whole_gain(summary)) is not None:
        tiles["whole_gain"] = Tile.of("Expected total gain", gain, units.total, rounds)
    note = f"at most, of passing the budget {rounds}"
    return tiles | {"whole_risk": Tile("Risk", risk, percent(risk, 1), "", note)}


def _tiles_of_this_round(summary: OfferSummary, units: Units) -> dict[str, Tile]:
    of_spend = f"give or take {units.money.text(summary.spend_deviation)}"
    of_gain = "this round"
    if summary.spend_interval and summary.gain_interval:
        of_spend = f"95% range: {units.money.span(summary.spend_interval)}"
        of_gain = f"95% range: {units.total.span(summary.gain_interval)}"
        if summary.settings["rounds"] > 1:
            of_gain = f"this round, {of_gain}"
    if summary.settings["rounds"] > 1:
        of_spend = f"this round, {of_spend}"
    tiles = {
        "expected_spend": Tile.of("Expected spend", summary.expected_spend, units.money, of_spend),
        "expected_gain": Tile.of("Expected gain", summary.expected_gain, units.total, of_gain),
    }
    # With later rounds the campaign's risk is shown, since the last round runs most of it.
    if not has_later_rounds(summary):
        risk = summary.overspend_risk
        tiles["overspend_risk"] = Tile("Risk", risk, percent(risk, 1), "", "of passing the budget")
    contacts = _contacts(summary)
    tiles["contacts"] = Tile("People contacted", contacts, headcount(contacts), "", "this round")
    accepts = summary.expected_acceptances
    among = f"of {summary.individuals_offered:,} records" if _counts_records(summary) else ""
    if has_weights(summary) and summary.expected_people is not None:
        accepts, among = summary.expected_people, "people"
    tiles["expected_acceptances"] = Tile(
        "Expected to accept", accepts, headcount(accepts), "", among
    )
    return tiles


def _tiles(summary: OfferSummary, units: Units) -> dict[str, Tile]:
    tiles = {"budget": Tile.of("Budget", summary.budget, units.money, "for the whole campaign")}
    if summary.round > 1:
        accepted = _count(summary.accepted, "accepted offer", "accepted offers")
        if has_weights(summary) and summary.accepted_people is not None:
            accepted = f"to {_count(summary.accepted_people, 'person', 'people')}"
        tiles["committed"] = Tile.of("Spent so far", summary.committed, units.money, accepted)
        tiles["committed_gain"] = Tile.of("Gained so far", summary.committed_gain, units.total, "")
    if has_later_rounds(summary):
        tiles |= _tiles_of_all_rounds(summary, units)
    if summary.offers:
        tiles |= _tiles_of_this_round(summary, units)
    return tiles


def _gain_by_round(summary: OfferSummary, units: Units) -> Spec:
    actual = [units.total.scaled(each.gain) for each in summary.rounds]
    expected = [units.total.scaled(each.expected_gain) for each in summary.rounds]
    if summary.offers:
        expected.append(units.total.scaled(summary.expected_gain))
    first = summary.round - len(summary.rounds)
    names = [f"Round {first + at}" for at in range(len(expected))]
    data = [
        drawing.bars("Expected", expected, LIGHT_GREY),
        drawing.bars("Actual", actual, BLUE),
    ]
    rounds = drawing.categories(None, names, autorange="reversed")
    return drawing.spec(
        data, axis(units.total.titled("Gain")), rounds, height=130 + 44 * len(names)
    )


def _rounds(summary: OfferSummary, units: Units) -> Section:
    def of(name: str) -> list[float]:
        return [getattr(each, name) for each in summary.rounds]

    note = "For a past round, what is expected counts only those who replied."
    if summary.likelihood:
        note += (
            f" The model's scale was refitted to {readable(summary.scale_factor)} times that given."
        )
    table = PageTable.of(
        "rounds",
        ("Round", [str(each.round) for each in summary.rounds]),
        people(
            "Records offered" if "weight" in summary.columns else "Offered",
            of("individuals_offered"),
        ),
        people("No reply", of("no_reply")),
        people("Records accepting" if _counts_records(summary) else "Accepted", of("acceptances")),
        people("Expected", of("expected_acceptances")),
        amounts("Spent", units.money, of("spent")),
        amounts("Expected", units.money, of("expected_spend")),
        amounts("Gain", units.total, of("gain")),
        amounts("Expected", units.total, of("expected_gain")),
        note=note,
    )
    return Section("How did each round go?", [Shown("rounds", "The gain of each round."), table])


def _beside_posted(summary: OfferSummary, units: Units) -> str:
    """Both gains with both spends, and a verdict only where the spends are alike."""
    money = units.money.text
    gain = units.gain_text
    posted = summary.posted
    ours = whole_gain(summary)
    if posted is None or posted.expected_gain <= 0 or ours is None:
        return ""
    rate = f"One rate of {units.rate.text(units.rate.down(posted.rate))} for everybody"
    if has_caps(summary):
        rate += ", low enough to keep the caps,"
    gains = "is expected to gain" if summary.offers or has_later_rounds(summary) else "gained"
    verdict = ""
    if spends_as_posted(summary):
        if abs(ours / posted.expected_gain - 1) <= ALIKE:
            than = "about as much as"
        elif ours > posted.expected_gain:
            than = "more than"
        else:
            than = "less than"
        verdict = f", which is {than} that, for about the same money"
    said = (
        f"{rate} would be expected to gain {gain(posted.expected_gain)} for "
        f"{money(posted.expected_spend)}, with no personal data and no contacts. This campaign "
        f"{gains} {gain(ours)} for {money(whole_spend(summary))} in all{verdict}."
    )
    return " ".join([said, *posted_caveats(summary)])


def _posted(summary: OfferSummary, units: Units) -> Iterator[str]:
    if beside := _beside_posted(summary, units):
        yield beside
    if summary.offers and summary.contacts_for_95_percent is not None:
        few = f"{summary.contacts_for_95_percent:,} of the {headcount(_contacts(summary))} contacts"
        yield f"About {few} would keep 95% of this round's expected gain."
    if summary.contact_spend:
        cost = units.money.text(summary.contact_spend)
        yield f"This round's contacts cost {cost}, from the budget."
    if summary.offers and summary.contact_price:
        yield f"One more contact would add {units.gain_text(summary.contact_price)}."


def _limits(summary: OfferSummary, units: Units) -> PageTable:
    shown = by_importance(summary.limits or [])
    *bounds, (_, expected), (price_title, prices) = limit_columns(shown, units)
    so_far = [committed_cell(each, readable) or BLANK for each in shown]
    if is_over(summary):
        kept = ["no" if is_missed(summary, each) else "yes" for each in shown]
        return PageTable.of("limits", *bounds, ("Ended at", so_far), ("Kept", kept))
    risks = [BLANK if each.risk is None else percent(each.risk, 1) for each in shown]
    columns = [*bounds, ("Expected", expected), ("So far", so_far), ("Risk this round", risks)]
    note = risk_of_caps(summary)
    if has_prices(summary):
        pairs = zip(shown, prices, strict=True)
        columns.append((price_title, [price_cell(summary, each, price) for each, price in pairs]))
        note = f"{OF_PRICES} {note}".rstrip()
    return PageTable.of("limits", *columns, note=note)


def _money(table: Frame, name: str) -> Expr:
    """What each row of the table `name` costs, or is expected to."""
    money = col("incentive")
    if "weight" in table.schema.names:
        money = money * col("weight")
    if name == "offers":
        money = money * col("acceptance_probability")
    return money


def _money_by(column: str, sources: Mapping[str, Frame], number: int, units: Units) -> PageTable:
    """A row for each value of `column`, and a column of money for each of these tables."""
    nothing = {name: lit(0.0) for name in sources}
    first, *others = [
        table.select({KEY: col(column)} | nothing | {name: _money(table, name)})
        for name, table in sources.items()
    ]
    found = Breakdown.of(first.union(others[0]) if others else first, list(sources))
    shown = found.shown()
    columns = []
    in_csv = {}
    for name in sources:
        title = _MONEY_TITLES[name]
        columns.append(amounts(title, units.money, [each.totals[name] for each in shown]))
        in_csv[units.money.titled(title)] = partial(_total_for_csv, name)
    return PageTable.of(
        f"by-{number}",
        (label(column), [each.name("values") for each in shown]),
        *columns,
        note="Incentives alone, without any fixed cost or cost of contacts.",
        csv=found.csv(column, in_csv),
    )


def _total_for_csv(name: str, row: BreakdownRow) -> float:
    return to_digits(row.totals[name], 10)


def _receivers(made: Offers, units: Units, asked: Sequence[str]) -> Iterator[PageTable]:
    held = tables_of(made)
    schema = held["offers"].schema
    columns = list(columns_named(asked, schema, _UNFIT))
    if "group" in schema.names:
        columns.append("group")
    for number, column in enumerate(dict.fromkeys(columns), 1):
        sources = {
            name: held[name]
            for name in _MONEY_TITLES
            if name in held and column in held[name].schema.names and held[name].count()
        }
        if sources:
            yield _money_by(column, sources, number, units)


def _sections(made: Offers, units: Units, by: Sequence[str]) -> list[Section]:
    summary = made.summary
    sections = []
    if summary.rounds:
        sections.append(_rounds(summary, units))
    sections.append(Section("What do personal offers add?", [*_posted(summary, units)]))
    if summary.limits:
        question = "What does each limit cost?" if has_prices(summary) else "Do the limits hold?"
        sections.append(Section(question, [_limits(summary, units)]))
    sections.append(Section("Who gets the money?", [*_receivers(made, units, by)]))
    return [each for each in sections if each.parts]


def write_campaign_page(
    made: Offers, engine: Engine, out: str, by: Sequence[str], title: str | None, overwrite: bool
) -> Report:
    """Publish the page at `out`."""
    summary = made.summary
    scenario = summary.scenario or {}
    typical = whole_gain(summary) or summary.expected_gain
    units = Units.named(scenario.get("money_unit"), scenario.get("welfare_unit"), typical)
    assumptions = list(ASSUMPTIONS)
    if not summary.settings.get("turnover"):
        assumptions.append("Nobody would have moved without an offer.")
    if summary.held_out:
        assumptions.append(
            f"{summary.held_out:,} individuals are held out, and get no offer in any round."
        )
    with claimed(engine, out, summary.input["location"], overwrite) as file:
        page = Page(
            title=title or TITLE,
            sentence=_sentence(summary, units),
            misses=missed_limits(summary, units.money.text),
            answer=list(_answer(summary, units)),
            doubts=list(_doubts(summary)),
            tiles=_tiles(summary, units),
            scenario=scenario if scenario.get("synthetic") else None,
            sections=_sections(made, units, by),
            assumptions=assumptions,
            input=summary.input,
            figures={"rounds": _gain_by_round(summary, units)} if summary.rounds else {},
        )
        return file.write(page)
