"""The warnings about a round: what it misses, what has changed, and that it is past the end."""

from persincent_spark.display import listed
from persincent_spark.errors import warn
from persincent_spark.kernels.grid import as_written
from persincent_spark.offers.campaign import (
    ONE_ROUND,
    Campaign,
)
from persincent_spark.offers.claims import limits_outside, risks_beyond_the_allowed
from persincent_spark.offers.figures import is_given
from persincent_spark.offers.setup import CampaignSetup, CampaignState
from persincent_spark.offers.summary import OfferSummary
from persincent_spark.offers.tariffs.cells import Tariff, unknown_values
from persincent_spark.offers.tariffs.shape import GAIN, LabelCounts
from persincent_spark.spelling import spell


def is_another_input(last: OfferSummary, setup: CampaignSetup) -> bool:
    """Whether this round's input is not the last round's."""
    return bool(last.input["fingerprint"] != setup.population.findings.fingerprint)


def warn_of_misses(summary: OfferSummary) -> None:
    """Not every tariff can keep the limits, and answers may have passed a cap."""
    for sentence in risks_beyond_the_allowed(summary):
        warn(sentence)
    if summary.congestion:
        for doubt in summary.congestion.doubts():
            warn(doubt)
    if missed := limits_outside(summary.limits or [], summary.settings):
        ends = "has ended" if summary.closed else "is expected to end"
        warn(f"the campaign {ends} outside these limits: {listed(missed, 5)}")
    most = summary.settings.get("max_contacts")
    if most and summary.round == 1 and not summary.offers and "weight" in summary.columns:
        warn(f"no offer is made: {spell('max_contacts', most)} counts people, so records by weight")


def warn_of_idle_cells(summary: OfferSummary, tariff: Tariff, labels: LabelCounts) -> None:
    """Of a tariff that pays nobody, or a given one with rows that nobody matches."""
    if is_given(summary):
        if unknown := unknown_values(tariff.shape, [c for c in tariff.cells if c.amount], labels):
            warn(f"some rows of the tariff pay nobody: nobody who may be paid has {unknown}")
    elif summary.budget and not summary.offers:
        why = "No amount that the terms allow fits the budget and the limits, or gains anything"
        if tariff.shape.per not in (None, GAIN):
            why += f". A rate is paid on the {tariff.shape.per} of the alternative that she takes"
        warn(f"the tariff pays nobody. {why}")


def warn_of_changes(last: OfferSummary, setup: CampaignSetup, state: CampaignState) -> None:
    """Of another input or budget than in the last round."""
    if is_another_input(last, setup):
        warn("the input is not the last round's: earlier answers are matched with it by id")
    budget = setup.campaign.budget
    if budget is not None and last.budget is not None and budget != last.budget:
        warn(
            f"the budget was {last.budget:.15g} and is now {budget:.15g}. It covers the "
            f"whole campaign: the {float(state.committed):.15g} committed is taken from it"
        )


def warn_of_the_end(last: OfferSummary, campaign: Campaign, state: CampaignState) -> None:
    """Of a round that is asked for once the money or the planned rounds are used up."""
    if campaign.budget is not None and state.committed >= as_written(campaign.budget):
        warn(f"accepted offers cost {float(state.committed):.15g}: no budget is left to offer")
    elif state.number > campaign.rounds:
        to_pass = spell("rounds", state.number)
        if campaign.rule in ONE_ROUND:
            to_pass += f" and {spell('rule', 'menu')}"
        advice = "" if campaign.has_all_moves else f". To add a round, pass {to_pass}"
        warn(
            f"round {last.round} was the last of {spell('rounds', campaign.rounds)}, so there are "
            f"no new offers{advice}"
        )
    elif last.round >= last.settings["rounds"]:
        warn(
            f"round {last.round} was planned as the last: this one runs its risk of overspending "
            "on top of the risk already run. To end the campaign instead, pass "
            + spell("close", True)
        )
