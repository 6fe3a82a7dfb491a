"""The page about a round of offers, and the campaign up to it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from persincent_spark.allocation.summary import by_importance, limit_cells
from persincent_spark.engines.base import Engine
from persincent_spark.engines.expressions import Expr, col, lit
from persincent_spark.offers.result import Offers, tables_of
from persincent_spark.offers.summary import OfferSummary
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


def _whole_gain(s: OfferSummary) -> float:
    return s.committed_gain + s.expected_gain + s.expected_later_gain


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
        return (
            f"Round {s.round} makes offers to {_count(_contacts(s), 'person', 'people')}. It is "
            f"expected to cost {money(s.expected_spend)} and to gain {gain(s.expected_gain)}."
        )
    if s.round == 1:
        return f"No offer was found that fits the budget of {money(s.budget)} and the settings."
    when = "The campaign has cost" if s.closed else "No new offer is made. So far it has cost"
    return f"{when} {money(s.committed)}, for a gain of {gain(s.committed_gain)}."


def _answer(s: OfferSummary, units: Units) -> Iterator[str]:
    money, gain = units.money.text, units.gain_text
    if s.round > 1 and s.offers:
        yield f"Earlier rounds have cost {money(s.committed)}, and gained {gain(s.committed_gain)}."
    if s.committed > s.budget:
        over = money(s.committed - s.budget)
        yield f"That passes the budget of {money(s.budget)} by {over}: every acceptance is paid."
    elif s.offers:
        yield (
            f"The chance that this round passes the budget of {money(s.budget)} is "
            f"{percent(s.overspend_risk, 1)}. If everyone took her dearest offer, it would cost "
            f"{money(s.largest_spend)}."
        )
    else:
        yield f"{money(s.budget - s.committed)} of the budget of {money(s.budget)} is unspent."
    if s.expected_later_spend:
        later = money(s.expected_later_spend), gain(s.expected_later_gain)
        yield f"Later rounds are expected to cost {later[0]}" + (
            f" and to gain {later[1]}." if s.expected_later_gain else "."
        )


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


def _tiles(s: OfferSummary, units: Units) -> dict[str, Tile]:
    money, accepted = units.money, _count(s.accepted, "accepted offer", "accepted offers")
    tiles = {"budget": Tile.of("Budget", s.budget, money, "for the whole campaign")}
    if s.round > 1:
        tiles["committed"] = Tile.of("Spent so far", s.committed, money, accepted)
        tiles["committed_gain"] = Tile.of("Gained so far", s.committed_gain, units.total, "")
    if s.offers:
        spread, risk = f"give or take {money.text(s.spend_deviation)}", s.overspend_risk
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


def _posted(s: OfferSummary, units: Units) -> Iterator[str]:
    if s.posted and (theirs := s.posted.expected_gain) > 0:
        ours = _whole_gain(s)
        than = "about as much as" if abs(ours / theirs - 1) <= ALIKE else "more than"
        than = "less than" if ours < theirs * (1 - ALIKE) else than
        gains = "is expected to gain" if s.offers else "gained"
        capped = ", low enough to keep the caps," * bool(s.limits)
        yield (
            f"One rate of {units.rate.text(s.posted.rate)} for everybody{capped} would be "
            f"expected to gain {units.gain_text(theirs)}, with no personal data and no contacts. "
            f"This campaign {gains} {units.gain_text(ours)} in all, which is {than} that."
        )
    if s.offers and s.contacts_for_95_percent is not None:
        few = f"{s.contacts_for_95_percent:,} of the {headcount(_contacts(s))} contacts"
        yield f"About {few} would keep 95% of this round's expected gain."
    if s.contact_spend:
        yield f"This round's contacts cost {units.money.text(s.contact_spend)}, from the budget."
    if s.offers and s.contact_price:
        yield f"One more contact would add {units.gain_text(s.contact_price)}."


def _limits(s: OfferSummary, units: Units) -> PageTable:
    shown = by_importance(s.limits or [])
    so_far = [limit_cells(replace(e, value=e.committed), readable)[2] or BLANK for e in shown]
    risks = [BLANK if each.risk is None else percent(each.risk, 1) for each in shown]
    table = tables.limits(shown, units, ("So far", so_far), ("Risk this round", risks))
    pairs = zip(table.rows, shown, strict=True)
    return replace(table, rows=[(*row[:-1], BLANK) if e.is_full else row for row, e in pairs])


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
    units = Units.named(scenario.get("money_unit"), scenario.get("welfare_unit"), _whole_gain(s))
    with claimed(engine, out, s.input["location"], overwrite) as target:
        sections = [_rounds(s, units)] if s.rounds else []
        sections += [
            Section("What do personal offers add?", [*_posted(s, units)]),
            Section("What does each limit cost?", [_limits(s, units)] if s.limits else []),
            Section("Who gets the money?", [*_receivers(made, units, by)]),
        ]
        held = f"{s.held_out:,} individuals are held out, and get no offer in any round."
        page = Page(
            title=title or TITLE,
            sentence=_sentence(s, units),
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
