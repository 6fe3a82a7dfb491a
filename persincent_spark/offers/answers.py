"""What a round's answers commit, and how far they are from the model."""

import math
from dataclasses import replace
from fractions import Fraction
from operator import add
from typing import Any

import pyarrow as pa

from persincent_spark.display import number
from persincent_spark.engines import arrays
from persincent_spark.engines.expressions import col
from persincent_spark.errors import warn
from persincent_spark.kernels.grid import Grid, as_written, exact_sum
from persincent_spark.offers.claims import is_count_far, is_far
from persincent_spark.offers.columns import (
    PERSON,
    Accounts,
    individuals_in,
    weights,
)
from persincent_spark.offers.figures import RoundOutcome, has_weights, risks_run
from persincent_spark.offers.history import Answers, History, with_input_columns, with_periods
from persincent_spark.offers.learning import refitted
from persincent_spark.offers.previous import history_before, sent_offers
from persincent_spark.offers.responses import read_answers
from persincent_spark.offers.result import Offers
from persincent_spark.offers.setup import CampaignSetup, CampaignState
from persincent_spark.offers.summary import OfferSummary
from persincent_spark.spelling import spell


def answers_to(last: Offers, responses: Any, setup: CampaignSetup) -> Answers:
    """The last round's offers, with what `responses` say of them."""
    offers = sent_offers(last, setup.rows)
    earlier = history_before(last, setup.rows)
    accepted = earlier.accepted if earlier else None
    return read_answers(responses, setup.rows, offers, last.summary, accepted, setup.campaign)


def state_after(last: Offers, answers: Answers, setup: CampaignSetup) -> CampaignState:
    """The campaign's state once the last round's answers are in."""
    summary = last.summary
    if "position" in answers.offers.schema.names:
        answers = _as_far_as_sent(answers, summary)
    accounts = Accounts.of(Grid(summary.money_decimals), summary.settings)
    cost = accounts.total_cost(answers.taken)
    cost += as_written(summary.contact_spend)
    independent = bool(setup.campaign.independent_answers)
    earlier = history_before(last, setup.rows)
    history = History.after(earlier, summary.round, answers, independent=independent)
    accepted = with_input_columns(history.accepted, setup.candidates)
    accepted = with_periods(accepted, accounts.periods)
    has_same_factor = bool(summary.model_error) == bool(setup.model_error)
    state = CampaignState(
        number=summary.round + 1,
        committed=as_written(summary.committed) + cost,
        history=replace(history, accepted=accepted),
        outcomes=[*summary.rounds, _outcome(summary, answers, accounts, float(cost), independent)],
        # With and without an error, the factor means two things.
        likelihood=summary.likelihood if has_same_factor else None,
    )
    # A round beyond the plan would have no risk left to run, so it starts afresh, with a warning.
    if summary.round < summary.settings["rounds"]:
        risk_taken = summary.risk_taken + summary.overspend_risk
        state = replace(state, risk_taken=risk_taken, limit_risks=risks_run(summary.limits or []))
    return refitted(state, setup, answers, earlier, summary.expected_acceptances)


def _as_far_as_sent(answers: Answers, summary: OfferSummary) -> Answers:
    """A queue's reserve was sent as far as its last acceptance."""
    reached = answers.taken.total([], {"last": ("max", "position")}).fetch()["last"][0].as_py()
    sent = answers.offers.where(col("position") <= max(reached or 0, summary.offers))
    return replace(answers, offers=sent)


def _chances(offers: pa.Table) -> Fraction:
    return exact_sum(arrays.to_numpy(offers["acceptance_probability"]))


def _expected_gain(offers: pa.Table) -> Fraction:
    chance = arrays.to_numpy(offers["acceptance_probability"])
    return exact_sum(chance * arrays.to_numpy(offers["gain"]) * weights(offers))


def gain_so_far(state: CampaignState, accounts: Accounts) -> float:
    """Of the accepted offers, less what turnover and unpaid moves are expected to take off it."""
    if state.history is None:
        return 0.0
    unearned = math.fsum(each.unearned_gain for each in state.outcomes)
    return accounts.total(state.history.accepted) - unearned


def people_so_far(state: CampaignState) -> float:
    """The people who have accepted."""
    return float(state.history.accepted.fold(_people, add) or 0) if state.history else 0.0


def _people(offers: pa.Table) -> Fraction:
    return exact_sum(weights(offers))


def _outcome(
    summary: OfferSummary, answers: Answers, accounts: Accounts, cost: float, independent: bool
) -> RoundOutcome:
    replied = 1.0  # the share of the expected acceptances that is from those who replied
    no_reply = 0
    if answers.silent is not None:
        lost = answers.offers.join(answers.silent, PERSON, "inner")
        no_reply = individuals_in(lost).count()
        replied -= (lost.fold(_chances, add) or 0) / (answers.offers.fold(_chances, add) or 1)
    if independent:
        acceptances = float(answers.taken.fold(_people, add) or 0)
    else:
        acceptances = float(answers.taken.count())
    gain = accounts.total(answers.taken)
    unearned = 0.0
    if (summary.settings.get("turnover") or summary.congestion) and gain:
        at_face_value = float(answers.offers.fold(_expected_gain, add) or 0) * accounts.periods
        unearned = gain * (1 - summary.expected_gain / (at_face_value or 1.0))
    return RoundOutcome(
        round=summary.round,
        individuals_offered=summary.individuals_offered,
        no_reply=no_reply,
        expected_acceptances=summary.expected_acceptances * replied,
        acceptances=acceptances,
        expected_spend=summary.expected_spend * replied + summary.contact_spend * (1 - replied),
        spent=cost,
        contact_spend=summary.contact_spend,
        expected_gain=summary.expected_gain * replied,
        gain=gain - unearned,
        unearned_gain=unearned,
        model_error=summary.model_error or 0.0,
    )


def warn_of_surprise(last: OfferSummary, outcome: RoundOutcome, *, refits: bool) -> None:
    """Warn if the answers are further from the model than chance and its error explain."""
    accepted = outcome.acceptances
    expected = outcome.expected_acceptances
    is_spend_far = is_far(outcome.spent, outcome.expected_spend, last.spend_deviation)
    if not (is_count_far(outcome) or is_spend_far):
        return
    checks = "that the answers are complete"
    if accepted < expected and not outcome.no_reply:
        checks += f", and that silence is not {spell('silence', 'no-reply')}"
    if accepted > expected and has_weights(last) and last.settings.get("independent_answers"):
        checks += ", and that a column `people` says how many of each record accepted"
    if accepted > expected or last.settings.get("turnover"):
        checks += f", and that {spell('turnover')} is right"
    advice = "The scale is refitted" if refits else f"{spell('refit', True)} corrects the scale"
    warn(
        f"round {outcome.round} is far from the model: {number(accepted)} accepted "
        f"against {number(expected)} expected, for {number(outcome.spent)} against "
        f"{number(outcome.expected_spend)}. Check {checks}. {advice} from them"
    )
