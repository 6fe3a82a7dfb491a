"""The page about a round of offers, and the campaign up to it."""

from collections.abc import Callable, Iterator

from persincent_spark.allocation.appraisal import Appraisal
from persincent_spark.allocation.congestion.constraint import INTERACTION
from persincent_spark.allocation.congestion.tables import facility_table
from persincent_spark.allocation.limits.constraint import OF_PRICES, by_importance, limit_columns
from persincent_spark.engines.base import Engine
from persincent_spark.offers.campaign import TARIFFS, shape_in
from persincent_spark.offers.claims import (
    baseline_caveats,
    baseline_of,
    committed_cell,
    is_count_far,
    is_missed,
    missed_limits,
    price_cell,
    risk_of_caps,
    spends_as_baseline,
    trust_in_the_model,
    where_limits_bind,
)
from persincent_spark.offers.figures import (
    has_later_rounds,
    has_prices,
    has_weights,
    is_given,
    is_over,
    tariff_terms,
    whole_gain,
    whole_spend,
)
from persincent_spark.offers.result import Offers
from persincent_spark.offers.summary import OfferSummary
from persincent_spark.offers.tariffs.tables import tariff_section
from persincent_spark.offers.traffic.totals import Traffic
from persincent_spark.page_parts import BLANK, PageTable, Section, Shown, amounts, people
from persincent_spark.report import drawing
from persincent_spark.report.campaign_effects import ColumnSections
from persincent_spark.report.document import (
    NO_INTERACTION,
    Page,
    Report,
    Tile,
    appraisal_tiles,
    claimed,
)
from persincent_spark.report.drawing import BLUE, LIGHT_GREY, Spec, axis
from persincent_spark.units import Units, headcount, joined, percent, readable

TITLE = "A campaign of offers"
ASSUMPTIONS = (
    "Expected figures and risks assume the choice model, within any stated error, and that people "
    "answer independently.",
    "People do not hold out for a better offer.",
)
ALIKE = 0.05  # two gains within this share are about the same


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
    if summary.offers and summary.tariff:
        periods = summary.settings.get("periods")
        over = f" over {periods:,} periods" if periods else ""
        paid = _count(summary.expected_people or 0, "person", "people")
        return (
            f"This tariff is expected to pay {paid}, to cost {money(summary.expected_spend)}"
            f"{over}, and to gain {gain(summary.expected_gain)}."
        )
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
    if summary.round == 1 and (is_given(summary) or summary.budget is None):
        return "This tariff pays nobody."
    if summary.round == 1 and summary.budget is not None:
        return (
            f"No offer was found that fits the budget of {money(summary.budget)} and the settings."
        )
    when = "The campaign has cost" if summary.closed else "No new offer is made. So far it has cost"
    return f"{when} {money(summary.committed)}, for a gain of {gain(summary.committed_gain)}."


def _answer(summary: OfferSummary, units: Units) -> Iterator[str]:
    money = units.money.text
    gain = units.gain_text
    this = "the tariff" if summary.tariff else "this round"
    if summary.round > 1 and (summary.offers or has_later_rounds(summary)):
        cost = money(summary.committed)
        yield f"Earlier rounds have cost {cost}, and gained {gain(summary.committed_gain)}."
    if summary.offers and summary.spend_interval and summary.gain_interval:
        costs = units.money.span(summary.spend_interval)
        gains = units.total.span(summary.gain_interval)
        yield f"With a chance of 95% each, {this} costs {costs} and gains {gains}."
    if summary.appraisal and summary.settings["rounds"] == 1:
        yield summary.appraisal.sentence(summary.settings["value_of_welfare"], units)
    if summary.deadweight:
        does = (
            "change nothing"
            if summary.settings.get("eligible") == "all"
            else "would have moved anyway"
        )
        yield (
            f"About {money(summary.deadweight)} of that cost goes to people who {does}. The gain "
            "leaves them out."
        )
    if summary.budget is None:
        return
    budget = f"the budget of {money(summary.budget)}"
    risk = percent(summary.overspend_risk, 1)
    dearest = (
        f"If everyone took her dearest offer, {this} would cost {money(summary.largest_spend)}."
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
        yield f"The chance that {this} passes {budget} is {risk}. {dearest}"
    elif summary.committed <= summary.budget:
        yield f"{money(summary.budget - summary.committed)} of {budget} is unspent."


def _doubts(summary: OfferSummary) -> Iterator[str]:
    if summary.offers:
        yield "The expected figures and the risk are a choice model's, and only as good as it is."
    yield from trust_in_the_model(summary)
    if summary.rounds and "congestion" in summary.settings:
        yield "The gain so far is an estimate: it allows for those expected to fill the freed room."
    elif any(each.unearned_gain for each in summary.rounds):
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
    if not has_later_rounds(summary) and summary.budget is not None:
        risk = summary.overspend_risk
        tiles["overspend_risk"] = Tile("Risk", risk, percent(risk, 1), "", "of passing the budget")
    contacts = _contacts(summary)
    if summary.tariff is None:
        tiles["contacts"] = Tile(
            "People contacted", contacts, headcount(contacts), "", "this round"
        )
    accepts = summary.expected_acceptances
    among = f"of {summary.individuals_offered:,} records" if _counts_records(summary) else ""
    if has_weights(summary) and summary.expected_people is not None:
        accepts, among = summary.expected_people, "people"
    tiles["expected_acceptances"] = Tile(
        "Expected to be paid" if summary.tariff else "Expected to accept",
        accepts,
        headcount(accepts),
        "",
        among,
    )
    if summary.appraisal and summary.settings["rounds"] == 1:
        tiles |= appraisal_tiles(summary.appraisal, units)
    return tiles


def _tiles(summary: OfferSummary, units: Units) -> dict[str, Tile]:
    tiles = {}
    if summary.budget is not None:
        tiles["budget"] = Tile.of("Budget", summary.budget, units.money, "for the whole campaign")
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


def _beside_baseline(summary: OfferSummary, units: Units) -> str:
    """Both gains with both spends, and a verdict only where the spends are alike."""
    money = units.money.text
    gain = units.gain_text
    baseline = baseline_of(summary)
    ours = whole_gain(summary)
    if baseline is None or baseline.expected_gain <= 0 or ours is None:
        return ""
    theirs = f"would be expected to gain {gain(baseline.expected_gain)}"
    theirs += f" for {money(baseline.expected_spend)}"
    if summary.posted:
        rate = units.rate.text(units.rate.down(summary.posted.rate))
        said = (
            f"One rate of {rate} for everybody{where_limits_bind(summary)} {theirs}, with no "
            "personal data and no contacts. This campaign"
        )
    else:
        said = f"Personal offers, which pay only for a move, {theirs}. This tariff"
    gains = "is expected to gain" if summary.offers or has_later_rounds(summary) else "gained"
    verdict = ""
    if spends_as_baseline(summary):
        if summary.personal:
            than = f"{ours / baseline.expected_gain:.0%} of"
        elif abs(ours / baseline.expected_gain - 1) <= ALIKE:
            than = "about as much as"
        elif ours > baseline.expected_gain:
            than = "more than"
        else:
            than = "less than"
        verdict = f", which is {than} that, for about the same money"
    said += f" {gains} {gain(ours)} for {money(whole_spend(summary))} in all{verdict}."
    return " ".join([said, *baseline_caveats(summary)])


def _posted(summary: OfferSummary, units: Units) -> Iterator[str]:
    if beside := _beside_baseline(summary, units):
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


def _traffic(traffic: Traffic, summary: OfferSummary, units: Units) -> Section:
    gain = units.gain_text
    said = (
        "Everyone answers to the new delays, paid or not, so others take up some of the room that "
        f"is freed. If no delay changed, the same offers would gain "
        f"{gain(traffic.gain_at_todays_delays)}. Once traffic has settled, they gain "
        f"{gain(summary.expected_gain)}."
    )
    for doubt in traffic.doubts():
        said += f" But {doubt}."
    return Section("What happens to traffic?", [said, facility_table(traffic.facilities)])


def _appraisal(appraisal: Appraisal, summary: OfferSummary, units: Units) -> Section:
    notes = ""
    if summary.settings["rounds"] > 1:
        notes = "These figures are for this round alone. Later rounds pay more for each move."
    return appraisal.section(summary.settings["value_of_welfare"], units, notes)


def _sections(summary: OfferSummary, units: Units, columns: ColumnSections) -> list[Section]:
    sections = []
    if summary.tariff and (shape := shape_in(summary.settings)):
        sections.append(tariff_section(shape, summary.tariff, tariff_terms(summary), units))
    if summary.appraisal:
        sections.append(_appraisal(summary.appraisal, summary, units))
    if summary.congestion and summary.congestion.facilities:
        sections.append(_traffic(summary.congestion, summary, units))
    if summary.rounds:
        sections.append(_rounds(summary, units))
    sections.append(Section("What do personal offers add?", [*_posted(summary, units)]))
    if summary.limits:
        question = "What does each limit cost?" if has_prices(summary) else "Do the limits hold?"
        sections.append(Section(question, [_limits(summary, units)]))
    return [each for each in (*sections, *columns.sections(units)) if each.parts]


def _assumptions(summary: OfferSummary) -> list[str]:
    said = [*ASSUMPTIONS, INTERACTION if "congestion" in summary.settings else NO_INTERACTION]
    if not summary.settings.get("turnover"):
        said.append("Nobody would have moved without the offers.")
    if periods := summary.settings.get("periods"):
        said.append(
            f"Totals are for {periods:,} periods, and everyone makes the same choice in each."
        )
    if summary.tariff and summary.settings.get("eligible") != "all":
        said.append("Those who use an alternative today can be told from those who move to it.")
    if summary.held_out:
        said.append(
            f"{summary.held_out:,} individuals are held out, and get no offer in any round."
        )
    return said


def write_campaign_page(
    made: Offers,
    engine: Engine,
    out: str,
    read_columns: Callable[[], ColumnSections],
    title: str | None,
    overwrite: bool,
) -> Report:
    """Publish the page at `out`. `read_columns` is called once that has been claimed."""
    summary = made.summary
    scenario = summary.scenario or {}
    typical = whole_gain(summary) or summary.expected_gain
    units = Units.named(scenario.get("money_unit"), scenario.get("welfare_unit"), typical)
    with claimed(engine, out, summary.input["location"], overwrite) as file:
        columns = read_columns()
        notices = []
        if columns.left_out:
            notices.append(f"Without its input, this page leaves out {joined(columns.left_out)}.")
        page = Page(
            title=title or ("A tariff" if summary.settings["rule"] in TARIFFS else TITLE),
            notices=notices,
            left_out=columns.left_out,
            sentence=_sentence(summary, units),
            misses=missed_limits(summary, units.money.text),
            answer=list(_answer(summary, units)),
            doubts=list(_doubts(summary)),
            tiles=_tiles(summary, units),
            scenario=scenario if scenario.get("synthetic") else None,
            sections=_sections(summary, units, columns),
            assumptions=_assumptions(summary),
            input=summary.input,
            figures={"rounds": _gain_by_round(summary, units)} if summary.rounds else {},
        )
        return file.write(page)
