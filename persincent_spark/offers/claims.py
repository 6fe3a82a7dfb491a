"""What may be said of a round's figures: its summary, its page and `verify` say the same."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from persincent_spark.allocation.limits.constraint import limit_cells
from persincent_spark.allocation.limits.totals import Limit
from persincent_spark.display import number
from persincent_spark.offers.figures import (
    Baseline,
    CampaignLimit,
    OfferFigures,
    RoundOutcome,
    has_caps,
    has_later_rounds,
    is_cap,
    is_given,
    is_over,
    whole_spend,
)

SLACK = 1e-9  # of a bound: the error of adding floats, which misses no limit
ROUGH_ERROR = 0.5  # beyond it, a response of 0 is within two standard errors
SAME_SPEND = 0.05  # within this share, two policies are compared at the same spend
# Answers are far from the model beyond both this many standard deviations and this share.
FAR_DEVIATIONS, FAR_SHARE = 3.0, 0.15


def is_far(actual: float, expected: float, deviation: float) -> bool:
    """Whether a figure is further from the model's than chance explains, and enough to matter."""
    return abs(actual - expected) > max(FAR_DEVIATIONS * deviation, FAR_SHARE * expected)


def is_count_far(outcome: RoundOutcome) -> bool:
    """Whether a round's acceptances are far, for chance and for the error that it planned with."""
    expected = outcome.expected_acceptances
    of_chance = math.sqrt(max(expected, outcome.acceptances))
    deviation = math.hypot(of_chance, outcome.model_error * expected)
    return is_far(outcome.acceptances, expected, deviation)


def trust_in_the_model(summary: OfferFigures) -> list[str]:
    """What the risk and the ranges allow for, and what they do not, a sentence each."""
    if not summary.offers:
        return []
    if summary.model_error:
        said = [
            "The risk and the ranges allow for chance, and for the model's standard error of "
            f"{summary.model_error:.1%} in people's response."
        ]
        if summary.model_error > ROUGH_ERROR:
            said.append(
                "So weak a model can hardly tell that people respond to money, and they are rough. "
                "Use a larger survey, or a small first round as a pilot."
            )
    else:
        what = "ranges take" if summary.budget is None else "risk takes"
        said = [f"The {what} the model as exact.{_room_for_error(summary)}"]
    if turnover := summary.settings.get("turnover"):
        said.append(f"{100 * turnover:.3g}% of people are taken to have new preferences.")
    if (summary.scenario or {}).get("drawn_choices"):
        said.append("Today's choices were drawn, so this is a forecast and not a list to send.")
    return said


def _room_for_error(summary: OfferFigures) -> str:
    """Where later rounds can still make up for this one, it is the last that has little room."""
    if summary.budget is None:
        return ""
    left = summary.budget - summary.committed
    to_payees = summary.expected_spend - summary.contact_spend
    if summary.settings.get("eligible") == "all":  # today's users are paid whatever the response
        to_payees -= summary.deadweight
    if summary.largest_spend <= left or to_payees <= 0 or summary.expected_spend >= left:
        return ""
    room = (left - summary.expected_spend) / to_payees
    return f" If people respond over {room:.1%} more than it says, expect this round to overspend."


def is_missed(summary: OfferFigures, limit: CampaignLimit) -> bool:
    """Whether the campaign has ended outside this limit, or is expected to."""
    return bool(outside(limit, limit.committed if is_over(summary) else limit.value))


def risk_of_caps(summary: OfferFigures) -> str:
    """A sentence, where this round's risks for the caps are only a part of the campaign's."""
    if not (has_later_rounds(summary) and has_caps(summary)):
        return ""
    return (
        f"Over all {summary.settings['rounds']} rounds, the risk of passing a cap is up to "
        f"{summary.settings['overspend_risk']:.2%} for each."
    )


def baseline_of(summary: OfferFigures) -> Baseline | None:
    """What the campaign is set beside."""
    return summary.posted or summary.personal


def spends_as_baseline(summary: OfferFigures) -> bool:
    """Whether the campaign and its baseline spend about the same, so that their gains compare."""
    baseline = baseline_of(summary)
    if baseline is None:
        return False
    return math.isclose(baseline.expected_spend, whole_spend(summary), rel_tol=SAME_SPEND)


def where_limits_bind(summary: OfferFigures) -> str:
    """What follows "one rate for everybody", to say how it keeps the limits."""
    if summary.posted and any(summary.posted.multipliers):
        has_only_caps = all(is_cap(each) and each.min is None for each in summary.limits or ())
        return ", less only where a cap binds," if has_only_caps else ", but where a limit binds,"
    return ", within the caps," if has_caps(summary) else ""


def baseline_caveats(summary: OfferFigures) -> list[str]:
    """What keeps the baseline's gain from being like for like, a sentence each."""
    baseline = baseline_of(summary)
    if baseline is None:
        return []
    name, ours = (
        ("The posted rate", "campaign") if summary.posted else ("The personal offers", "tariff")
    )
    said = []
    if not spends_as_baseline(summary):
        said.append(
            f"{name} and the {ours} do not spend the same, so their gains alone do not show what "
            "personal offers add."
        )
    has_minimums = any(each.min is not None or each.per for each in summary.limits or ())
    if has_minimums and not baseline.keeps_minimums:
        said.append(f"{name} may miss the minimums and ratios among the limits.")
    if summary.round > 1:
        said.append(f"The figures of {name.lower()} are the model's, from before any answers.")
    return said


def risks_beyond_the_allowed(
    summary: OfferFigures, money: Callable[[float], str] = number
) -> list[str]:
    """A sentence for the budget and each cap that a given tariff is too likely to pass."""
    if not is_given(summary):
        return []
    risks = [(f'the limit "{each.name}"', each.risk or 0.0) for each in summary.limits or ()]
    if summary.budget is not None:
        risks.insert(0, (f"the budget of {money(summary.budget)}", summary.overspend_risk))
    allowed = summary.settings["overspend_risk"]
    return [
        f"This tariff passes {what} with a chance of {risk:.1%}, where {allowed:.1%} is allowed."
        for what, risk in risks
        if risk > allowed * (1 + SLACK)
    ]


def missed_limits(summary: OfferFigures, money: Callable[[float], str] | None = None) -> list[str]:
    """A sentence for the budget and each limit that the campaign has broken, or is expected to.

    `money` shows the budget's amounts; by default, as the summary does.
    """
    money = money or money_text(summary.scenario)
    said = risks_beyond_the_allowed(summary, money)
    if summary.expected_gain < 0:
        said.append(
            "This is expected to do harm: people move to alternatives that are socially worse."
        )
    if summary.budget is not None and summary.committed > summary.budget:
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


def limits_outside(limits: Sequence[CampaignLimit], settings: Mapping[str, Any]) -> list[str]:
    """The names of those that are expected to be missed.

    Group budgets come last, and are left out since their floors give way.
    """
    own = len(limits) - len(settings.get("group_budgets") or ())
    return [each.name for each in limits[:own] if outside(each, each.value)]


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


def price_cell(summary: OfferFigures, limit: CampaignLimit, price: str) -> str:
    """`price`, unless it would suggest that a full or a missed limit holds nothing back."""
    if limit.is_full:
        return "full"
    return "missed" if is_missed(summary, limit) and not limit.binding else price


def committed_cell(limit: CampaignLimit, show: Callable[[float], str] = number) -> str:
    """Its value from the accepted offers alone."""
    return limit_cells(replace(limit, value=limit.committed), show)[2]
