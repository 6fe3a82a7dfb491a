"""The page about a round of offers, and the campaign up to it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from persincent_spark.allocation.summary import by_importance, limit_cells
from persincent_spark.engines.base import Engine
from persincent_spark.engines.expressions import Expr, col, lit
from persincent_spark.offers.result import Offers, tables_of
from persincent_spark.offers.summary import (
    SAME_SPEND,
    OfferSummary,
    has_later_rounds,
    has_prices,
    is_cap,
    is_missed,
    is_over,
    missed_limits,
    posted_caveats,
    price_cell,
    risk_of_caps,
    whole_gain,
    whole_spend,
)
from persincent_spark.report import drawing, tables
from persincent_spark.report.breakdown import KEY, Breakdown, columns_named
from persincent_spark.report.cells import BLANK, PageTable, amounts, people
from persincent_spark.report.document import Page, Report, Section, Shown, Tile, claimed
from persincent_spark.report.drawing import BLUE, Spec, axis
from persincent_spark.report.units import Units, headcount, label, percent, readable

TITLE = "A campaign of offers"
ASSUMPTIONS = (
    "Expected figures and risks assume the choice model and its scale, and that people answer "
    "independently.",
    "People do not hold out for a better offer, and would not have moved without one.",
    "One person's choice does not affect another's: congestion and crowding are ignored.",
)
FAR, ALIKE = 0.15, 0.05  # shares by which two figures differ
_UNFIT = ("individual", "incentive", "gain", "weight", "acceptance_probability", "position")


def _count(number: float, one: str, many: str) -> str:
    return f"{headcount(number)} {one if number == 1 else many}"


def _contacts(s: OfferSummary) -> float:
    return s.individuals_offered if s.contacts is None else s.contacts


def _counts_records(s: OfferSummary) -> bool:
    """Whether an acceptance is a weighted record's, and not a person's."""
    return "weight" in s.columns and not s.settings.get("independent_answers")


def _sentence(s: OfferSummary, units: Units) -> str:
    money, gain = units.money.text, units.gain_text
    if s.offers:
        rounds = s.settings["rounds"]
        which = f"Round {s.round} of {rounds}" if rounds > 1 else "Round 1"
        return (
            f"{which} makes offers to {_count(_contacts(s), 'person', 'people')}. It is "
            f"expected to cost {money(s.expected_spend)} and to gain {gain(s.expected_gain)}."
        )
    if has_later_rounds(s):
        return f"Round {s.round} of {s.settings['rounds']} makes no offer."
    if s.round == 1:
        return f"No offer was found that fits the budget of {money(s.budget)} and the settings."
    when = "The campaign has cost" if s.closed else "No new offer is made. So far it has cost"
    return f"{when} {money(s.committed)}, for a gain of {gain(s.committed_gain)}."


def _answer(s: OfferSummary, units: Units) -> Iterator[str]:
    money, gain = units.money.text, units.gain_text
    if s.round > 1 and (s.offers or has_later_rounds(s)):
        yield f"Earlier rounds have cost {money(s.committed)}, and gained {gain(s.committed_gain)}."
    budget, risk = f"the budget of {money(s.budget)}", percent(s.overspend_risk, 1)
    dearest = f"If everyone took her dearest offer, this round would cost {money(s.largest_spend)}."
    if has_later_rounds(s):
        whole = whole_gain(s)
        gains = "" if whole is None else f" and to gain {gain(whole)}"
        yield (
            f"All {s.settings['rounds']} rounds together are expected to cost "
            f"{money(whole_spend(s))}{gains}. The chance that they pass {budget} is up to "
            f"{percent(s.settings['overspend_risk'], 1)}, of which this round runs {risk}. "
            f"{dearest}"
        )
    elif s.offers:
        yield f"The chance that this round passes {budget} is {risk}. {dearest}"
    elif s.committed <= s.budget:
        yield f"{money(s.budget - s.committed)} of {budget} is unspent."


def _doubts(s: OfferSummary) -> Iterator[str]:
    if s.offers:
        yield "The expected figures and the risk are a choice model's, and only as good as it is."
    if s.round > 1:
        yield "A gain counts everyone who accepted, although some might have moved anyway."
    elif not s.offers:
        yield "The allowed risk, the limits, the contacts and the terms each restrict the offers."
    for last in s.rounds[-1:]:
        expected = last.expected_acceptances
        if abs(last.acceptances - expected) > max(FAR * expected, 3 * expected**0.5):
            yield (
                f"In round {last.round}, {headcount(last.acceptances)} accepted where the model "
                f"expected {headcount(expected)}."
            )


def _tiles_of_all_rounds(s: OfferSummary, units: Units) -> dict[str, Tile]:
    rounds, risk = f"in all {s.settings['rounds']} rounds", s.settings["overspend_risk"]
    tiles = {"whole_spend": Tile.of("Expected total spend", whole_spend(s), units.money, rounds)}
    if (gain := whole_gain(s)) is not None:
        tiles["whole_gain"] = Tile.of("Expected total gain", gain, units.total, rounds)
    note = f"at most, of passing the budget {rounds}"
    return tiles | {"whole_risk": Tile("Risk", risk, percent(risk, 1), "", note)}


def _tiles(s: OfferSummary, units: Units) -> dict[str, Tile]:
    money, accepted = units.money, _count(s.accepted, "accepted offer", "accepted offers")
    tiles = {"budget": Tile.of("Budget", s.budget, money, "for the whole campaign")}
    if s.round > 1:
        tiles["committed"] = Tile.of("Spent so far", s.committed, money, accepted)
        tiles["committed_gain"] = Tile.of("Gained so far", s.committed_gain, units.total, "")
    if has_later_rounds(s):
        tiles |= _tiles_of_all_rounds(s, units)
    if s.offers:
        spread, risk = f"give or take {money.text(s.spend_deviation)}", s.overspend_risk
        if s.settings["rounds"] > 1:
            spread = f"this round, {spread}"
        count, accepts = _contacts(s), s.expected_acceptances
        among = f"of {s.individuals_offered:,} records" * _counts_records(s)
        tiles |= {
            "expected_spend": Tile.of("Expected spend", s.expected_spend, money, spread),
            "expected_gain": Tile.of("Expected gain", s.expected_gain, units.total, "this round"),
            "overspend_risk": Tile("Risk", risk, percent(risk, 1), "", "of passing the budget"),
            "contacts": Tile("People contacted", count, headcount(count), "", "this round"),
            "expected_acceptances": Tile(
                "Expected to accept", accepts, headcount(accepts), "", among
            ),
        }
        if has_later_rounds(s):  # most of the risk is run in the last round
            del tiles["overspend_risk"]
    return tiles


def _by_round(s: OfferSummary, units: Units) -> Spec:
    expected = [each.expected_gain for each in s.rounds] + [s.expected_gain] * bool(s.offers)
    first = s.round - len(s.rounds)
    names = [f"Round {first + at}" for at in range(len(expected))]
    data = [
        drawing.bars(name, [*map(units.total.scaled, gains)], colour)
        for name, gains, colour in (
            ("Expected", expected, "#B9C2CB"),
            ("Actual", [each.gain for each in s.rounds], BLUE),
        )
    ]
    rounds = drawing.categories(None, names, autorange="reversed")
    return drawing.spec(
        data, axis(units.total.titled("Gain")), rounds, height=130 + 44 * len(names)
    )


def _rounds(s: OfferSummary, units: Units) -> Section:
    def of(name: str) -> list[float]:
        return [getattr(each, name) for each in s.rounds]

    table = PageTable.of(
        "rounds",
        ("Round", [str(each.round) for each in s.rounds]),
        people(
            "Records offered" if "weight" in s.columns else "Offered", of("individuals_offered")
        ),
        people("No reply", of("no_reply")),
        people("Records accepting" if _counts_records(s) else "Accepted", of("acceptances")),
        people("Expected", of("expected_acceptances")),
        amounts("Spent", units.money, of("spent")),
        amounts("Expected", units.money, of("expected_spend")),
        amounts("Gain", units.total, of("gain")),
        amounts("Expected", units.total, of("expected_gain")),
        note="For a past round, what is expected counts only those who replied."
        + f" The model's scale was refitted to {readable(s.scale_factor)} times that given."
        * bool(s.likelihood),
    )
    return Section("How did each round go?", [Shown("rounds", "The gain of each round."), table])


def _beside_posted(s: OfferSummary, units: Units) -> str:
    """Both gains with both spends, and a verdict only where the spends are alike."""
    posted, ours, money, gain = s.posted, whole_gain(s), units.money.text, units.gain_text
    if posted is None or posted.expected_gain <= 0 or ours is None:
        return ""
    rate = f"One rate of {units.rate.text(units.rate.down(posted.rate))} for everybody"
    if any(map(is_cap, s.limits or ())):
        rate += ", low enough to keep the caps,"
    gains = "is expected to gain" if s.offers or has_later_rounds(s) else "gained"
    verdict = ""
    if math.isclose(posted.expected_spend, whole_spend(s), rel_tol=SAME_SPEND):
        than = "more than" if ours > posted.expected_gain else "less than"
        if abs(ours / posted.expected_gain - 1) <= ALIKE:
            than = "about as much as"
        verdict = f", which is {than} that, for about the same money"
    said = (
        f"{rate} would be expected to gain {gain(posted.expected_gain)} for "
        f"{money(posted.expected_spend)}, with no personal data and no contacts. This campaign "
        f"{gains} {gain(ours)} for {money(whole_spend(s))} in all{verdict}."
    )
    return " ".join([said, *posted_caveats(s)])


def _posted(s: OfferSummary, units: Units) -> Iterator[str]:
    if beside := _beside_posted(s, units):
        yield beside
    if s.offers and s.contacts_for_95_percent is not None:
        few = f"{s.contacts_for_95_percent:,} of the {headcount(_contacts(s))} contacts"
        yield f"About {few} would keep 95% of this round's expected gain."
    if s.contact_spend:
        yield f"This round's contacts cost {units.money.text(s.contact_spend)}, from the budget."
    if s.offers and s.contact_price:
        yield f"One more contact would add {units.gain_text(s.contact_price)}."


def _limits(s: OfferSummary, units: Units) -> PageTable:
    shown = by_importance(s.limits or [])
    *bounds, (_, expected), (priced, prices) = tables.limit_columns(shown, units)
    so_far = [limit_cells(replace(e, value=e.committed), readable)[2] or BLANK for e in shown]
    if is_over(s):
        kept = ["no" if is_missed(s, each) else "yes" for each in shown]
        return PageTable.of("limits", *bounds, ("Ended at", so_far), ("Kept", kept))
    risks = [BLANK if each.risk is None else percent(each.risk, 1) for each in shown]
    columns = [*bounds, ("Expected", expected), ("So far", so_far), ("Risk this round", risks)]
    note = risk_of_caps(s)
    if has_prices(s):
        pairs = zip(shown, prices, strict=True)
        columns.append((priced, [price_cell(s, each, price) for each, price in pairs]))
        note = f"{tables.OF_PRICES} {note}".rstrip()
    return PageTable.of("limits", *columns, note=note)


def _receivers(made: Offers, units: Units, asked: Sequence[str]) -> Iterator[PageTable]:
    held, parts = tables_of(made), dict[str, Expr]()
    own = ["group"] * ("group" in held["offers"].schema.names)
    columns = dict.fromkeys([*columns_named(asked, held["offers"].schema, _UNFIT), *own])
    titles = {"offers": "Expected this round", "accepted": "Paid so far"}
    for number, column in enumerate(columns, 1):
        names = [
            n for n in titles if n in held and column in held[n].schema.names and held[n].count()
        ]
        frames = []
        for name in names:
            money = col("incentive") * (
                col("weight") if "weight" in held[name].schema.names else 1.0
            )
            parts = {n: lit(0.0) for n in names}
            parts[name] = money * col("acceptance_probability") if name == "offers" else money
            frames.append(held[name].select({KEY: col(column)} | parts))
        if not frames:
            continue
        found = Breakdown.of(frames[0].union(frames[1]) if frames[1:] else frames[0], names)
        shown = found.shown()
        in_csv = {
            units.money.titled(titles[n]): lambda part, n=n: float(f"{part.totals[n]:.10g}")
            for n in names
        }
        yield PageTable.of(
            f"by-{number}",
            (label(column), [each.name("values") for each in shown]),
            *(amounts(titles[n], units.money, (each.totals[n] for each in shown)) for n in names),
            note="Incentives alone, without any fixed cost or cost of contacts.",
            csv=found.csv(column, in_csv),
        )


def write_campaign_page(
    made: Offers, engine: Engine, out: str, by: Sequence[str], title: str | None, overwrite: bool
) -> Report:
    """Publish the page at `out`."""
    s, scenario = made.summary, made.summary.scenario or {}
    typical = whole_gain(s) or s.expected_gain
    units = Units.named(scenario.get("money_unit"), scenario.get("welfare_unit"), typical)
    with claimed(engine, out, s.input["location"], overwrite) as target:
        sections = [_rounds(s, units)] if s.rounds else []
        of_limits = "What does each limit cost?" if has_prices(s) else "Do the limits hold?"
        sections += [
            Section("What do personal offers add?", [*_posted(s, units)]),
            Section(of_limits, [_limits(s, units)] if s.limits else []),
            Section("Who gets the money?", [*_receivers(made, units, by)]),
        ]
        held = f"{s.held_out:,} individuals are held out, and get no offer in any round."
        page = Page(
            title=title or TITLE,
            sentence=_sentence(s, units),
            misses=missed_limits(s, units.money.text),
            answer=[*_answer(s, units)],
            doubts=[*_doubts(s)],
            tiles=_tiles(s, units),
            scenario=scenario if scenario.get("synthetic") else None,
            sections=[each for each in sections if each.parts],
            assumptions=[*ASSUMPTIONS, *[held] * bool(s.held_out)],
            input=s.input,
            figures={"rounds": _by_round(s, units)} if s.rounds else {},
        )
        return target.write(page)
