"""The summary of a round of offers, and how it reads."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

from persincent_spark.allocation.solution import Limit, LimitTotals
from persincent_spark.allocation.summary import LIMITS_SHOWN, by_importance, limit_cells
from persincent_spark.display import Block, Printable, TextTable, number, rounded_down
from persincent_spark.spelling import spell
from persincent_spark.storage.publish import FORMAT_VERSION
from persincent_spark.version import __version__

KIND = "offers"
SLACK = 1e-9  # of a bound: the error of adding floats, which misses no limit
SAME_SPEND = 0.05  # within this share, two policies are compared at the same spend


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


@dataclass(frozen=True)
class PostedRate:
    """The baseline: one rate per unit of gain for everybody, at the campaign's budget and risk."""

    rate: float
    expected_spend: float
    expected_gain: float


@dataclass(frozen=True, kw_only=True)
class OfferSummary(Printable):
    """What a round of offers is expected to do: the keys of its `summary.json`.

    The main attributes are `offers`, `expected_spend`, `expected_gain` and `overspend_risk`.
    docs/format.md defines them all.
    """

    format_version: int = FORMAT_VERSION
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
    refused: int | None = None  # the first release did not count these two tables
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

    def to_dict(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        return asdict(self)

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = [TextTable(_lines(self)), *_rounds(self), *_limits(self)]
        if missed := missed_limits(self):
            blocks.insert(0, "\n".join(missed))
        return [*blocks, *_notes(self)]


def is_over(s: OfferSummary) -> bool:
    """Whether the campaign is closed, or its planned rounds have all been answered."""
    return s.closed or s.round > int(s.settings["rounds"])


def has_later_rounds(s: OfferSummary) -> bool:
    """Whether planned rounds are still to spend, so that this round's figures are only a part."""
    is_live = bool(s.offers or s.expected_later_spend)
    return is_live and not s.closed and s.round < int(s.settings["rounds"])


def has_prices(s: OfferSummary) -> bool:
    """Whether the limits were priced. A posted rate is only lowered until the caps hold."""
    return bool(s.offers) and s.settings["rule"] != "posted"


def whole_spend(s: OfferSummary) -> float:
    """What the campaign has cost, and what this round and the later ones are expected to add."""
    return s.committed + s.expected_spend + s.expected_later_spend


def whole_gain(s: OfferSummary) -> float | None:
    """The same for its gain. None where the stored round does not give the later rounds'."""
    if s.expected_later_spend and not s.expected_later_gain:
        return None
    return s.committed_gain + s.expected_gain + s.expected_later_gain


def is_cap(limit: Limit) -> bool:
    """Whether it has a maximum on a total, which holds at the campaign's risk."""
    return limit.per is None and limit.max is not None


def is_missed(s: OfferSummary, limit: CampaignLimit) -> bool:
    """Whether the campaign has ended outside this limit, or is expected to."""
    return bool(_outside(limit, limit.committed if is_over(s) else limit.value))


def risk_of_caps(s: OfferSummary) -> str:
    """A sentence, where this round's risks for the caps are only a part of the campaign's."""
    if not (has_later_rounds(s) and any(map(is_cap, s.limits or ()))):
        return ""
    return (
        f"Over all {s.settings['rounds']} rounds, the risk of passing a cap is up to "
        f"{s.settings['overspend_risk']:.2%} for each."
    )


def posted_caveats(s: OfferSummary) -> list[str]:
    """What keeps the posted rate's gain from being a like-for-like baseline, a sentence each."""
    said = []
    if s.posted and not math.isclose(s.posted.expected_spend, whole_spend(s), rel_tol=SAME_SPEND):
        said.append(
            "The posted rate and the campaign do not spend the same, so their gains alone do not "
            "show what personal offers add."
        )
    if s.posted and any(each.min is not None or each.per for each in s.limits or ()):
        said.append("The posted rate ignores the minimums and ratios among the limits.")
    if s.posted and s.round > 1:
        said.append("The posted rate's figures are the model's, from before any answers.")
    return said


def missed_limits(s: OfferSummary, money: Callable[[float], str] | None = None) -> list[str]:
    """A sentence for the budget and each limit that the campaign has broken, or is expected to.

    `money` shows the budget's amounts; by default, as the summary does.
    """
    money = money or in_units(s.scenario)[0]
    said = []
    if s.committed > s.budget:
        over = money(s.committed - s.budget)
        said.append(
            f"The campaign passes the budget of {money(s.budget)} by {over}: every acceptance is "
            "paid."
        )
    for limit in s.limits or ():
        name = f'The limit "{limit.name}"'
        so_far, expected = _outside(limit, limit.committed), _outside(limit, limit.value)
        if is_over(s) and so_far:
            said.append(f"{name} was not kept: it ended at {so_far}.")
        elif so_far and is_cap(limit) and (limit.committed or 0) > (limit.max or 0) >= 0:
            said.append(f"{name} is already passed: it stands at {so_far}.")
        elif expected and not is_over(s):
            said.append(f"{name} is not expected to be kept: it heads for {expected}.")
    return said


def _outside(limit: Limit, value: float | None) -> str:
    """Such as "0%, under its minimum of 40%". Empty if the value keeps the limit."""
    if value is None:
        return ""
    if limit.min is not None and value < limit.min - SLACK * abs(limit.min):
        side, bound = "under its minimum", limit.min
    elif limit.max is not None and value > limit.max + SLACK * abs(limit.max):
        side, bound = "over its maximum", limit.max
    else:
        return ""
    scale, sign = (100, "%") if limit.per == "total" else (1, "")
    shown = [number(each * scale) for each in (value, bound)]
    if shown[0] == shown[1]:  # rounding would hide the miss
        shown = [f"{each * scale:,.11g}" for each in (value, bound)]
    return f"{shown[0]}{sign}, {side} of {shown[1]}{sign}"


def in_units(scenario: Mapping[str, Any] | None) -> list[Callable[[float], str]]:
    """Functions that show money and welfare, in the units of a drawn table."""
    return [partial(number, unit=(scenario or {}).get(n)) for n in ("money_unit", "welfare_unit")]


def _lines(s: OfferSummary) -> list[tuple[str, str]]:
    rounds, (money, welfare) = s.settings["rounds"], in_units(s.scenario)
    which = "closed" if s.closed else f"{s.round} of {rounds}" if s.round <= rounds else "none left"
    rows = [("Round", f"{which} (rule: {s.settings['rule']})"), ("Budget", money(s.budget))]
    if s.round > 1:
        earlier = f"to {s.accepted:,} individuals, for a gain of {welfare(s.committed_gain)}"
        rows.append(("Committed", f"{money(s.committed)} {earlier}"))
    if s.closed:
        return [*rows, ("Engine", s.engine)]
    spread = f"standard deviation {number(s.spend_deviation)}, at most {number(s.largest_spend)}"
    rows += [
        ("Offers", f"{s.offers:,} to {s.individuals_offered:,} of {s.individuals:,} individuals"),
        ("Expected to accept", number(s.expected_acceptances)),
        ("Expected spend", f"{money(s.expected_spend)} ({spread})"),
        ("Expected gain", welfare(s.expected_gain)),
    ]
    risk, gain = f"{s.overspend_risk:.2%}", whole_gain(s)
    if has_later_rounds(s):
        in_all = f"expected to spend {money(whole_spend(s))}"
        if gain is not None:
            in_all += f" and gain {welfare(gain)}"
        rows.append((f"All {rounds} rounds", in_all))
        risk = f"up to {s.settings['overspend_risk']:.2%} over all rounds; {risk} in this one"
    rows.append(("Overspend risk", risk))
    per = (s.scenario or {}).get("welfare_unit", "unit of welfare")
    if s.price is not None:
        rows.append(("Price", f"{money(rounded_down(s.price))} per {per}"))
    if s.contact_spend or s.settings.get("max_contacts") is not None:
        cost = f", for {money(s.contact_spend)}" * bool(s.contact_spend)
        more = f"; one more would add {welfare(s.contact_price)}" * bool(s.contact_price)
        rows.append(("Contacts", f"{number(s.contacts)} people{cost}{more}"))
    if s.contacts_for_95_percent is not None:
        few = f"about {s.contacts_for_95_percent:,} would keep 95% of the expected gain"
        rows.append(("Fewer contacts", f"{few} ({spell('max_contacts')})"))
    if s.posted and gain is not None:
        rate = f"{money(rounded_down(s.posted.rate))} per {per} for everybody"
        if any(map(is_cap, s.limits or ())):
            rate += " within the caps"
        theirs = f"{welfare(s.posted.expected_gain)} for {money(s.posted.expected_spend)}"
        ours = f"{welfare(gain)} for {money(whole_spend(s))}"
        against = f"would be expected to gain {theirs}, against this campaign's {ours}"
        rows.append(("Posted rate", f"{rate} {against}"))
    if s.likelihood:
        rows.append(("Scale", f"refitted to {number(s.scale_factor)} times that given"))
    if s.held_out:
        rows.append(("Hold-out", f"{s.held_out:,} individuals, in holdout/"))
    if s.rejected:
        rows.append(("Set aside", f"{s.rejected:,} invalid individuals, in rejected/"))
    return [*rows, ("Engine", s.engine)]


def _rounds(s: OfferSummary) -> list[Block]:
    names = (
        "acceptances",
        "expected_acceptances",
        "spent",
        "expected_spend",
        "gain",
        "expected_gain",
    )
    rows = [
        [
            *map(number, (each.round, each.individuals_offered, each.no_reply)),
            *(number(getattr(each, name)) for name in names),
        ]
        for each in s.rounds
    ]
    titles = (title for actual in ("Accepted", "Spent", "Gain") for title in (actual, "Expected"))
    return [TextTable(rows, ("Round", "Offered", "No reply", *titles))] if rows else []


def price_cell(s: OfferSummary, limit: CampaignLimit, price: str) -> str:
    """`price`, unless it would suggest that a full or a missed limit holds nothing back."""
    if limit.is_full:
        return "full"
    return "missed" if is_missed(s, limit) and not limit.binding else price


def _limits(s: OfferSummary) -> list[Block]:
    header = ["Limit", "Min", "Max"]
    header += ["Ended at", "Kept"] if is_over(s) else ["So far", "Expected", "Risk this round"]
    if has_prices(s):
        header.append("Price")
    rows = []
    for each in by_importance(s.limits or [])[:LIMITS_SHOWN]:
        *bounds, expected, price = limit_cells(each)
        row = [each.name, *bounds, limit_cells(replace(each, value=each.committed))[2]]
        if is_over(s):
            row.append("no" if is_missed(s, each) else "yes")
        else:
            row += [expected, "" if each.risk is None else f"{each.risk:.2%}"]
        if has_prices(s):
            row.append(price_cell(s, each, price))
        rows.append(row)
    blocks: list[Block] = [TextTable(rows, header)] if rows else []
    if (more := len(s.limits or ()) - len(rows)) > 0:
        blocks.append(f"  ... and {more:,} more, in the summary's `limits`")
    if risk := risk_of_caps(s):
        blocks.append(f"  {risk}")
    return blocks


def _notes(s: OfferSummary) -> list[str]:
    notes = [] if s.closed else posted_caveats(s)
    if is_over(s):
        notes.append("accepted/ is the final list to pay.")
    elif s.settings["rule"] == "paper":
        notes.append("Send the offers in order of position. reserve/ holds the rest of the queue.")
    elif s.settings["rule"] == "posted":
        notes.append("Post the price: offers/ lists what it means for each individual.")
    elif s.offers > 1000 and not (s.settings["min_incentive"] or s.settings["round_to"]):
        notes.append(
            f"Offers may be tiny: {spell('min_incentive')} and {spell('round_to')} keep them worth "
            "sending."
        )
    if s.scenario and s.scenario.get("synthetic"):
        notes.append("The population is synthetic.")
    return notes
