"""The summary of a round of offers, and how it prints."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from persincent_spark.allocation.congestion.tables import facility_blocks
from persincent_spark.allocation.limits.constraint import LIMITS_SHOWN, by_importance, limit_cells
from persincent_spark.display import Block, Printable, TextTable, number, range_text, rounded_down
from persincent_spark.offers.campaign import TARIFFS, shape_in
from persincent_spark.offers.claims import (
    baseline_caveats,
    baseline_of,
    committed_cell,
    is_missed,
    missed_limits,
    money_text,
    price_cell,
    risk_of_caps,
    trust_in_the_model,
    where_limits_bind,
)
from persincent_spark.offers.figures import (
    CampaignLimit,
    OfferFigures,
    has_caps,
    has_later_rounds,
    has_prices,
    has_weights,
    is_given,
    is_over,
    tariff_terms,
    whole_gain,
    whole_spend,
)
from persincent_spark.offers.tariffs.tables import tariff_blocks
from persincent_spark.spelling import spell

HELD_BACK = 0.7  # of the budget
MANY_OFFERS = 1000  # of which some are then likely to be tiny


@dataclass(frozen=True, kw_only=True)
class OfferSummary(OfferFigures, Printable):
    """What a round of offers is expected to do: the keys of its `summary.json`.

    The main attributes are `offers`, `expected_spend`, `expected_gain` and `overspend_risk`, and
    the 95% ranges `spend_interval` and `gain_interval`. docs/format.md defines them all.
    """

    def to_dict(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        values = asdict(self)
        for name in ("literal_limits", "clips_records"):  # no new round has them
            if not values[name]:
                del values[name]
        return values

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = []
        if missed := missed_limits(self):
            blocks.append("\n".join(missed))
        blocks.append(TextTable([*_lines(self), ("Engine", self.engine)]))
        if self.tariff and (shape := shape_in(self.settings)):
            blocks += tariff_blocks(shape, self.tariff, tariff_terms(self))
        if self.congestion:
            blocks += facility_blocks(self.congestion.facilities)
        if self.appraisal:
            title = "Appraisal" if self.settings["rounds"] == 1 else "Appraisal of this round"
            blocks += self.appraisal.blocks((self.scenario or {}).get("money_unit"), title)
        if self.rounds:
            blocks.append(_rounds_table(self))
        if self.limits:
            blocks += _limit_blocks(self, self.limits)
        return [*blocks, *_notes(self)]


def _welfare_text(summary: OfferFigures) -> Callable[[float], str]:
    return partial(number, unit=(summary.scenario or {}).get("welfare_unit"))


def _rate_text(summary: OfferFigures, rate: float) -> str:
    unit = (summary.scenario or {}).get("welfare_unit", "unit of welfare")
    return f"{money_text(summary.scenario)(rounded_down(rate))} per {unit}"


def _which_round(summary: OfferFigures) -> str:
    if summary.closed:
        return "closed"
    if is_over(summary):
        return "none left"
    return f"{summary.round} of {summary.settings['rounds']}"


def _lines(summary: OfferFigures) -> list[tuple[str, str]]:
    money = money_text(summary.scenario)
    lines = [
        ("Round", f"{_which_round(summary)} (rule: {summary.settings['rule']})"),
        ("Budget", "none" if summary.budget is None else money(summary.budget)),
    ]
    if periods := summary.settings.get("periods"):
        lines.append(("Periods", f"{periods:,}; amounts are for each, and totals for all"))
    if summary.round > 1:
        gain = _welfare_text(summary)(summary.committed_gain)
        whom = f"{summary.accepted:,} individuals"
        if has_weights(summary) and summary.accepted_people is not None:
            whom = f"{number(summary.accepted_people)} people"
        earlier = f"to {whom}, for a gain of {gain}"
        lines.append(("Committed", f"{money(summary.committed)} {earlier}"))
    if summary.closed:
        return lines
    lines += _expected_lines(summary)
    lines += _price_lines(summary)
    if summary.likelihood:
        lines.append(("Scale", f"refitted to {number(summary.scale_factor)} times that given"))
    if summary.held_out:
        lines.append(("Hold-out", f"{summary.held_out:,} individuals, in holdout/"))
    if summary.rejected:
        lines.append(("Set aside", f"{summary.rejected:,} invalid individuals, in rejected/"))
    return lines


def _expected_lines(summary: OfferFigures) -> list[tuple[str, str]]:
    money = money_text(summary.scenario)
    welfare = _welfare_text(summary)
    spread = f"standard deviation {number(summary.spend_deviation)}"
    if summary.spend_interval:
        spread = range_text(summary.spend_interval)
    spend = f"{money(summary.expected_spend)} ({spread}, at most {number(summary.largest_spend)})"
    gain_text = welfare(summary.expected_gain)
    if summary.gain_interval:
        gain_text += f" ({range_text(summary.gain_interval)})"
    whom = f"{summary.individuals_offered:,} of {summary.individuals:,} individuals"
    accept = number(summary.expected_acceptances)
    if has_weights(summary) and summary.expected_people is not None:
        accept = f"{number(summary.expected_people)} people"
        if summary.contacts is not None:
            whom += f", standing for {number(summary.contacts)} of {number(summary.people)} people"
    lines = [
        ("Offers", f"{summary.offers:,} to {whom}"),
        ("Expected to accept", accept),
        ("Expected spend", spend),
        ("Expected gain", gain_text),
    ]
    if summary.deadweight:
        share = f"{summary.deadweight / summary.expected_spend:.0%} of the spend"
        lines.append(("Paid for no change", f"{money(summary.deadweight)} ({share})"))
    if summary.congestion:
        unchanged = welfare(summary.congestion.gain_at_todays_delays)
        lines.append(("At today's delays", f"the same offers would gain {unchanged}"))
    if summary.budget is None:
        return lines
    risk = f"{summary.overspend_risk:.2%}"
    if has_later_rounds(summary):
        in_all = f"expected to spend {money(whole_spend(summary))}"
        if (gain := whole_gain(summary)) is not None:
            in_all += f" and gain {welfare(gain)}"
        lines.append((f"All {summary.settings['rounds']} rounds", in_all))
        risk = f"up to {summary.settings['overspend_risk']:.2%} over all rounds; {risk} in this one"
    return [*lines, ("Overspend risk", risk)]


def _price_lines(summary: OfferFigures) -> list[tuple[str, str]]:
    """The price of welfare and of a contact, and what fewer contacts or the baseline would do."""
    money = money_text(summary.scenario)
    welfare = _welfare_text(summary)
    lines = []
    if summary.price is not None:
        price = _rate_text(summary, summary.price)
        if math.isclose(summary.price, summary.settings.get("max_price") or 0.0, rel_tol=1e-6):
            price += f", which is {spell('max_price')}"
        lines.append(("Price", price))
    if summary.contact_spend or summary.settings.get("max_contacts") is not None:
        contacts = f"{number(summary.contacts)} people"
        if summary.contact_spend:
            contacts += f", for {money(summary.contact_spend)}"
        if summary.contact_price:
            contacts += f"; one more would add {welfare(summary.contact_price)}"
        lines.append(("Contacts", contacts))
    if summary.contacts_for_95_percent is not None:
        few = f"about {summary.contacts_for_95_percent:,} would keep 95% of the expected gain"
        lines.append(("Fewer contacts", f"{few} ({spell('max_contacts')})"))
    gain = whole_gain(summary)
    baseline = baseline_of(summary)
    if baseline and gain is not None:
        theirs = f"{welfare(baseline.expected_gain)} for {money(baseline.expected_spend)}"
        ours = f"{welfare(gain)} for {money(whole_spend(summary))}"
        against = f"would be expected to gain {theirs}, against this"
        if summary.posted:
            rate = f"{_rate_text(summary, summary.posted.rate)} for everybody"
            rate += where_limits_bind(summary)
            lines.append(("Posted rate", f"{rate} {against} campaign's {ours}"))
        else:
            lines.append(("Personal offers", f"{against} tariff's {ours}"))
    return lines


def _rounds_table(summary: OfferFigures) -> TextTable:
    columns = {
        "round": "Round",
        "individuals_offered": "Offered",
        "no_reply": "No reply",
        "acceptances": "Accepted",
        "expected_acceptances": "Expected",
        "spent": "Spent",
        "expected_spend": "Expected",
        "gain": "Gain",
        "expected_gain": "Expected",
    }
    rows = [[number(getattr(each, name)) for name in columns] for each in summary.rounds]
    if has_weights(summary):
        columns["individuals_offered"] = "Records offered"
        if not summary.settings.get("independent_answers"):
            columns["acceptances"] = "Records accepting"
    return TextTable(rows, list(columns.values()))


def _limit_blocks(summary: OfferFigures, limits: list[CampaignLimit]) -> list[Block]:
    header = ["Limit", "Min", "Max"]
    header += (
        ["Ended at", "Kept"] if is_over(summary) else ["So far", "Expected", "Risk this round"]
    )
    if has_prices(summary):
        header.append("Price")
    rows = []
    for each in by_importance(limits)[:LIMITS_SHOWN]:
        least, most, expected, price = limit_cells(each)
        row = [each.name, least, most, committed_cell(each)]
        if is_over(summary):
            row.append("no" if is_missed(summary, each) else "yes")
        else:
            row += [expected, "" if each.risk is None else f"{each.risk:.2%}"]
        if has_prices(summary):
            row.append(price_cell(summary, each, price))
        rows.append(row)
    blocks: list[Block] = [TextTable(rows, header)]
    if len(limits) > len(rows):
        blocks.append(f"  ... and {len(limits) - len(rows):,} more, in the summary's `limits`")
    if risk := risk_of_caps(summary):
        blocks.append(f"  {risk}")
    return blocks


def _what_to_publish(summary: OfferFigures) -> list[str]:
    if not summary.offers:
        return []
    notes = [
        "Publish the amounts with their terms. offers/ lists what they mean for each individual."
    ]
    is_held_back = has_caps(summary) and summary.expected_spend < HELD_BACK * (summary.budget or 0)
    if is_held_back and summary.overspend_risk < 1e-4 and not is_given(summary):
        notes.append(
            "Much of the budget is left. If a cap holds back cells that it is not about, a tariff "
            f"with the cap's columns in {spell('by')} gains more."
        )
    return notes


def _notes(summary: OfferFigures) -> list[str]:
    notes = [] if summary.closed else [*trust_in_the_model(summary), *baseline_caveats(summary)]
    if is_over(summary):
        notes.append("accepted/ is the final list to pay.")
    elif summary.settings["rule"] == "paper":
        notes.append("Send the offers in order of position. reserve/ holds the rest of the queue.")
    elif summary.settings["rule"] in TARIFFS:
        notes += _what_to_publish(summary)
    elif summary.offers > MANY_OFFERS and not (
        summary.settings["min_incentive"] or summary.settings["round_to"]
    ):
        notes.append(
            f"Offers may be tiny: {spell('min_incentive')} and {spell('round_to')} keep them worth "
            "sending."
        )
    if summary.scenario and summary.scenario.get("synthetic"):
        notes.append("The population is synthetic.")
    return notes
