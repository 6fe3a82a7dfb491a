"""The summary of a round of offers, and how it reads."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from persincent_spark.allocation.limits.constraint import LIMITS_SHOWN, by_importance, limit_cells
from persincent_spark.allocation.limits.totals import Limit, LimitTotals
from persincent_spark.display import Block, Printable, TextTable, number, range_text, rounded_down
from persincent_spark.spelling import spell
from persincent_spark.storage.publish import NEWEST_VERSIONS
from persincent_spark.version import __version__

KIND = "offers"
SLACK = 1e-9  # of a bound: the error of adding floats, which misses no limit
SAME_SPEND = 0.05  # within this share, two policies are compared at the same spend
# Answers are far from the model beyond both this many standard deviations and this share.
FAR_DEVIATIONS, FAR_SHARE = 3.0, 0.15
# The factors on the scale at which a likelihood is kept: from an eighth to eight times.
LOG_FACTORS = np.log(2) * np.arange(-12, 13) / 4
MANY_OFFERS = 1000  # of which some are then likely to be tiny


@dataclass(frozen=True)
class CampaignLimit(LimitTotals):
    """A limit in a campaign. Its `value` is what is expected once all planned rounds are over."""

    committed: float | None  # its value from the accepted offers alone
    risk: float | None  # for a cap: the chance that this round passes it,
    risk_taken: float  # and the sum of the earlier rounds' chances

    @property
    def is_full(self) -> bool:
        """Whether it is a cap with nothing left. Its price then shuts offers out, and no more."""
        return self.risk is not None and self.max is not None and (self.committed or 0) >= self.max


@dataclass(frozen=True, kw_only=True)
class RoundOutcome:
    """What an earlier round did, beside what was expected of those who replied."""

    round: int
    individuals_offered: int
    no_reply: int
    expected_acceptances: float
    acceptances: float
    expected_spend: float
    spent: float
    contact_spend: float  # a part of both
    expected_gain: float
    gain: float
    unearned_gain: float = 0.0  # with turnover: what was taken off the accepted offers' gain
    model_error: float = 0.0  # that the round was planned with


@dataclass(frozen=True)
class PostedRate:
    """The baseline: one rate per unit of gain for everybody, at the campaign's budget and risk."""

    rate: float
    expected_spend: float
    expected_gain: float


@dataclass(frozen=True, kw_only=True)
class OfferSummary(Printable):
    """What a round of offers is expected to do: the keys of its `summary.json`.

    The main attributes are `offers`, `expected_spend`, `expected_gain` and `overspend_risk`, and
    the 95% ranges `spend_interval` and `gain_interval`. docs/format.md defines them all.
    """

    format_version: int = NEWEST_VERSIONS[KIND]
    kind: str = KIND
    package_version: str = __version__
    offers: int
    expected_spend: float
    expected_gain: float
    overspend_risk: float
    individuals_offered: int
    expected_acceptances: float
    spend_deviation: float
    largest_spend: float
    expected_later_spend: float
    price: float | None
    round: int
    budget: float
    committed: float
    committed_gain: float
    accepted: int
    refused: int | None = None  # None if a stored round did not count these two tables
    reserve: int | None = None
    risk_taken: float
    individuals: int
    rejected: int
    settings: dict[str, Any]
    scenario: dict[str, Any] | None
    columns: dict[str, str]
    input: dict[str, Any]
    money_decimals: int
    engine: str
    closed: bool = False
    spend_interval: list[float] | None = None
    gain_interval: list[float] | None = None
    deadweight: float = 0.0
    model_error: float | None = None
    people: float | None = None
    expected_people: float | None = None
    accepted_people: float | None = None
    contacts: float | None = None
    contact_spend: float = 0.0
    contact_price: float = 0.0
    contacts_for_95_percent: int | None = None
    expected_later_gain: float = 0.0
    posted: PostedRate | None = None
    limits: list[CampaignLimit] | None = None
    rounds: list[RoundOutcome] = field(default_factory=list)
    unanswered: int = 0
    held_out: int = 0
    scale_factor: float = 1.0
    likelihood: list[float] | None = None
    literal_limits: bool = False  # whether its limits' filters matched the input to the letter

    def to_dict(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        values = asdict(self)
        if not self.literal_limits:  # no new round has them
            del values["literal_limits"]
        return values

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = []
        if missed := missed_limits(self):
            blocks.append("\n".join(missed))
        blocks.append(TextTable([*_lines(self), ("Engine", self.engine)]))
        if self.rounds:
            blocks.append(_rounds_table(self))
        if self.limits:
            blocks += _limit_blocks(self, self.limits)
        return [*blocks, *_notes(self)]


def risks_run(limits: Sequence[CampaignLimit]) -> dict[str, float]:
    """By name, the risk that each limit has run once this round is over."""
    return {each.name: each.risk_taken + (each.risk or 0.0) for each in limits}


def is_far(actual: float, expected: float, deviation: float) -> bool:
    """Whether a figure is further from the model's than chance explains, and enough to matter."""
    return abs(actual - expected) > max(FAR_DEVIATIONS * deviation, FAR_SHARE * expected)


def is_count_far(outcome: RoundOutcome) -> bool:
    """Whether a round's acceptances are far, for chance and for the error that it planned with."""
    expected = outcome.expected_acceptances
    of_chance = math.sqrt(max(expected, outcome.acceptances))
    deviation = math.hypot(of_chance, outcome.model_error * expected)
    return is_far(outcome.acceptances, expected, deviation)


def has_weights(summary: OfferSummary) -> bool:
    """Whether its records stand for several people."""
    return "weight" in summary.columns


def trust_in_the_model(summary: OfferSummary) -> list[str]:
    """What the risk and the ranges allow for, and what they do not, a sentence each."""
    if not summary.offers:
        return []
    if summary.model_error:
        said = [
            "The risk and the ranges allow for chance, and for the model's standard error of "
            f"{summary.model_error:.1%} in people's response."
        ]
    else:
        said = [f"The risk takes the model as exact.{_room_for_error(summary)}"]
    if turnover := summary.settings.get("turnover"):
        said.append(f"{100 * turnover:.3g}% of people are taken to have new preferences.")
    if (summary.scenario or {}).get("drawn_choices"):
        said.append("Today's choices were drawn, so this is a forecast and not a list to send.")
    return said


def _room_for_error(summary: OfferSummary) -> str:
    """Where later rounds can still make up for this one, it is the last that has little room."""
    left = summary.budget - summary.committed
    to_payees = summary.expected_spend - summary.contact_spend
    if summary.largest_spend <= left or not 0 < to_payees < left - summary.contact_spend:
        return ""
    room = (left - summary.expected_spend) / to_payees
    return f" If people respond over {room:.1%} more than it says, expect this round to overspend."


def is_over(summary: OfferSummary) -> bool:
    """Whether the campaign is closed, or its planned rounds have all been answered."""
    return summary.closed or summary.round > int(summary.settings["rounds"])


def has_later_rounds(summary: OfferSummary) -> bool:
    """Whether planned rounds are still to spend, so that this round's figures are only a part."""
    is_live = bool(summary.offers or summary.expected_later_spend)
    return is_live and not summary.closed and summary.round < int(summary.settings["rounds"])


def has_prices(summary: OfferSummary) -> bool:
    """Whether the limits were priced. A posted rate is only lowered until the caps hold."""
    return bool(summary.offers) and summary.settings["rule"] != "posted"


def whole_spend(summary: OfferSummary) -> float:
    """What the campaign has cost, and what this round and the later ones are expected to add."""
    return summary.committed + summary.expected_spend + summary.expected_later_spend


def whole_gain(summary: OfferSummary) -> float | None:
    """The same for its gain. None where the stored round does not give the later rounds'."""
    if summary.expected_later_spend and not summary.expected_later_gain:
        return None
    return summary.committed_gain + summary.expected_gain + summary.expected_later_gain


def is_cap(limit: Limit) -> bool:
    """Whether it has a maximum on a total, which holds at the campaign's risk."""
    return limit.per is None and limit.max is not None


def has_caps(summary: OfferSummary) -> bool:
    """Whether any limit `is_cap`."""
    return any(is_cap(limit) for limit in summary.limits or ())


def is_missed(summary: OfferSummary, limit: CampaignLimit) -> bool:
    """Whether the campaign has ended outside this limit, or is expected to."""
    return bool(outside(limit, limit.committed if is_over(summary) else limit.value))


def risk_of_caps(summary: OfferSummary) -> str:
    """A sentence, where this round's risks for the caps are only a part of the campaign's."""
    if not (has_later_rounds(summary) and has_caps(summary)):
        return ""
    return (
        f"Over all {summary.settings['rounds']} rounds, the risk of passing a cap is up to "
        f"{summary.settings['overspend_risk']:.2%} for each."
    )


def spends_as_posted(summary: OfferSummary) -> bool:
    """Whether the campaign and its posted rate spend about the same, so that gains compare."""
    if summary.posted is None:
        return False
    return math.isclose(summary.posted.expected_spend, whole_spend(summary), rel_tol=SAME_SPEND)


def posted_caveats(summary: OfferSummary) -> list[str]:
    """What keeps the posted rate's gain from being a like-for-like baseline, a sentence each."""
    if summary.posted is None:
        return []
    said = []
    if not spends_as_posted(summary):
        said.append(
            "The posted rate and the campaign do not spend the same, so their gains alone do not "
            "show what personal offers add."
        )
    if any(each.min is not None or each.per for each in summary.limits or ()):
        said.append("The posted rate ignores the minimums and ratios among the limits.")
    if summary.round > 1:
        said.append("The posted rate's figures are the model's, from before any answers.")
    return said


def missed_limits(summary: OfferSummary, money: Callable[[float], str] | None = None) -> list[str]:
    """A sentence for the budget and each limit that the campaign has broken, or is expected to.

    `money` shows the budget's amounts; by default, as the summary does.
    """
    money = money or money_text(summary.scenario)
    said = []
    if summary.committed > summary.budget:
        over = money(summary.committed - summary.budget)
        said.append(
            f"The campaign passes the budget of {money(summary.budget)} by {over}: every "
            "acceptance is paid."
        )
    for limit in summary.limits or ():
        name = f'The limit "{limit.name}"'
        so_far = outside(limit, limit.committed)
        expected = outside(limit, limit.value)
        if is_over(summary):
            if so_far:
                said.append(f"{name} was not kept: it ended at {so_far}.")
        elif so_far and _is_passed(limit):
            said.append(f"{name} is already passed: it stands at {so_far}.")
        elif expected:
            said.append(f"{name} is not expected to be kept: it heads for {expected}.")
    return said


def _is_passed(limit: CampaignLimit) -> bool:
    """Whether accepted offers are over a cap. One that calls for a fall starts out so."""
    if limit.max is None or limit.max < 0:
        return False
    return is_cap(limit) and (limit.committed or 0) > limit.max


def outside(limit: Limit, value: float | None) -> str:
    """Such as "0%, under its minimum of 40%". Empty if the value keeps the limit."""
    if value is None:
        return ""
    if limit.min is not None and value < limit.min - SLACK * abs(limit.min):
        return _beside_bound(limit, value, "under its minimum", limit.min)
    if limit.max is not None and value > limit.max + SLACK * abs(limit.max):
        return _beside_bound(limit, value, "over its maximum", limit.max)
    return ""


def _beside_bound(limit: Limit, value: float, side: str, bound: float) -> str:
    sign = ""
    if limit.per == "total":
        sign = "%"
        value *= 100
        bound *= 100
    if number(value) == number(bound):  # rounding would hide the miss
        return f"{value:,.11g}{sign}, {side} of {bound:,.11g}{sign}"
    return f"{number(value)}{sign}, {side} of {number(bound)}{sign}"


def money_text(scenario: Mapping[str, Any] | None) -> Callable[[float], str]:
    """A function that shows money, in the unit of a drawn table."""
    return partial(number, unit=(scenario or {}).get("money_unit"))


def _welfare_text(summary: OfferSummary) -> Callable[[float], str]:
    return partial(number, unit=(summary.scenario or {}).get("welfare_unit"))


def _rate_text(summary: OfferSummary, rate: float) -> str:
    unit = (summary.scenario or {}).get("welfare_unit", "unit of welfare")
    return f"{money_text(summary.scenario)(rounded_down(rate))} per {unit}"


def _which_round(summary: OfferSummary) -> str:
    if summary.closed:
        return "closed"
    if is_over(summary):
        return "none left"
    return f"{summary.round} of {summary.settings['rounds']}"


def _lines(summary: OfferSummary) -> list[tuple[str, str]]:
    money = money_text(summary.scenario)
    lines = [
        ("Round", f"{_which_round(summary)} (rule: {summary.settings['rule']})"),
        ("Budget", money(summary.budget)),
    ]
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


def _expected_lines(summary: OfferSummary) -> list[tuple[str, str]]:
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
    risk = f"{summary.overspend_risk:.2%}"
    if has_later_rounds(summary):
        in_all = f"expected to spend {money(whole_spend(summary))}"
        if (gain := whole_gain(summary)) is not None:
            in_all += f" and gain {welfare(gain)}"
        lines.append((f"All {summary.settings['rounds']} rounds", in_all))
        risk = f"up to {summary.settings['overspend_risk']:.2%} over all rounds; {risk} in this one"
    return [*lines, ("Overspend risk", risk)]


def _price_lines(summary: OfferSummary) -> list[tuple[str, str]]:
    """The price of welfare and of a contact, and what fewer contacts or a posted rate would do."""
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
    if summary.posted and gain is not None:
        rate = f"{_rate_text(summary, summary.posted.rate)} for everybody"
        if has_caps(summary):
            rate += " within the caps"
        theirs = (
            f"{welfare(summary.posted.expected_gain)} for {money(summary.posted.expected_spend)}"
        )
        ours = f"{welfare(gain)} for {money(whole_spend(summary))}"
        against = f"would be expected to gain {theirs}, against this campaign's {ours}"
        lines.append(("Posted rate", f"{rate} {against}"))
    return lines


def _rounds_table(summary: OfferSummary) -> TextTable:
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


def price_cell(summary: OfferSummary, limit: CampaignLimit, price: str) -> str:
    """`price`, unless it would suggest that a full or a missed limit holds nothing back."""
    if limit.is_full:
        return "full"
    return "missed" if is_missed(summary, limit) and not limit.binding else price


def committed_cell(limit: CampaignLimit, show: Callable[[float], str] = number) -> str:
    """Its value from the accepted offers alone."""
    return limit_cells(replace(limit, value=limit.committed), show)[2]


def _limit_blocks(summary: OfferSummary, limits: list[CampaignLimit]) -> list[Block]:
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


def _notes(summary: OfferSummary) -> list[str]:
    notes = [] if summary.closed else [*trust_in_the_model(summary), *posted_caveats(summary)]
    if is_over(summary):
        notes.append("accepted/ is the final list to pay.")
    elif summary.settings["rule"] == "paper":
        notes.append("Send the offers in order of position. reserve/ holds the rest of the queue.")
    elif summary.settings["rule"] == "posted":
        notes.append("Post the price: offers/ lists what it means for each individual.")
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
