"""From one round to the next: what the answers commit, and what they teach.

With `refit`, the scale is estimated again by maximum likelihood, in one factor on it. A round's
log-likelihood is kept at a fixed list of factors, so later rounds add theirs to it and need no
earlier offers. It is worked out on the driver, from those who accepted and a sample of the others
that favours whoever was likely to.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from operator import add
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.display import number
from persincent_spark.engines import arrays
from persincent_spark.engines.expressions import col, lit
from persincent_spark.errors import warn
from persincent_spark.kernels.draws import uniform
from persincent_spark.kernels.grid import Grid, as_written, exact_sum, to_digits
from persincent_spark.kernels.segments import Floats
from persincent_spark.offers import logit
from persincent_spark.offers.columns import (
    PAIR,
    PERSON,
    PLACE,
    REFUSED,
    blocks,
    by_pair,
    individuals_in,
    total_cost,
    total_gain,
    weights,
)
from persincent_spark.offers.history import Answers, History, with_input_columns
from persincent_spark.offers.logit import LOG_FACTORS
from persincent_spark.offers.planning import CampaignSetup, CampaignState
from persincent_spark.offers.previous import history_before, sent_offers
from persincent_spark.offers.responses import read_answers
from persincent_spark.offers.result import Offers
from persincent_spark.offers.summary import OfferSummary, RoundOutcome, is_far, risks_run
from persincent_spark.spelling import spell
from persincent_spark.tables.ids import id_hashes

PRIOR = 0.7  # the standard deviation of the log factor before any answer
REFIT_SAMPLE = 15_000  # individuals who accepted, and about as many who did not
REFIT_STREAM = 620
TAKEN, SENT, STANDS_FOR = "_taken", "_sent", "_stands for"  # as in `logit.Evidence`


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
    grid = Grid(summary.money_decimals)
    cost = total_cost(answers.taken, grid, summary.settings.get("fixed_cost"))
    cost += as_written(summary.contact_spend)
    independent = bool(setup.campaign.independent_answers)
    earlier = history_before(last, setup.rows)
    history = History.after(earlier, summary.round, answers, independent=independent)
    accepted = with_input_columns(history.accepted, setup.population.candidates)
    state = CampaignState(
        number=summary.round + 1,
        committed=as_written(summary.committed) + cost,
        history=replace(history, accepted=accepted),
        outcomes=[*summary.rounds, _outcome(summary, answers, float(cost), independent)],
        likelihood=summary.likelihood,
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


def _people(offers: pa.Table) -> Fraction:
    return exact_sum(weights(offers))


def _outcome(
    summary: OfferSummary, answers: Answers, cost: float, independent: bool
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
        gain=total_gain(answers.taken),
    )


def warn_of_surprise(last: OfferSummary, outcome: RoundOutcome, *, refits: bool) -> None:
    """Warn if the answers are further from the model than chance explains."""
    accepted = outcome.acceptances
    expected = outcome.expected_acceptances
    is_count_far = is_far(accepted, expected, math.sqrt(max(expected, accepted)))
    is_spend_far = is_far(outcome.spent, outcome.expected_spend, last.spend_deviation)
    if not (is_count_far or is_spend_far):
        return
    checks = "that the answers are complete"
    if accepted < expected and not outcome.no_reply:
        checks += f", and that silence is not {spell('silence', 'no-reply')}"
    advice = "The scale is refitted" if refits else f"{spell('refit', True)} corrects the scale"
    warn(
        f"round {outcome.round} is far from the model: {number(accepted)} accepted "
        f"against {number(expected)} expected, for {number(outcome.spent)} against "
        f"{number(outcome.expected_spend)}. Check {checks}. {advice} from them"
    )


def refitted(
    state: CampaignState,
    setup: CampaignSetup,
    answers: Answers,
    earlier: History | None,
    expected_acceptances: float,
) -> CampaignState:
    """With `refit`, the state with the scale that all answers so far suggest."""
    if not setup.campaign.refit:
        return state
    evidence = _evidence(setup, answers, earlier, expected_acceptances)
    if evidence is None:
        likelihood = [0.0 for _ in LOG_FACTORS]
    else:
        likelihood = [round(logit.log_likelihood(evidence, by), 6) for by in np.exp(LOG_FACTORS)]
    if state.likelihood:
        likelihood = [new + old for new, old in zip(likelihood, state.likelihood, strict=True)]
    return replace(state, likelihood=likelihood, scale_factor=_likeliest_factor(likelihood))


def _sampled(takers_chance: float, rate: float, ids: str | None, offers: pa.Table) -> pa.Table:
    """The offers of those who are drawn. `rate` turns expected acceptances into a chance."""
    people = arrays.runs(offers["individual"])
    likeliest = people.max(arrays.to_numpy(offers["acceptance_probability"]))
    chance = np.minimum(rate * likeliest * arrays.to_numpy(offers[SENT])[people.starts], 1.0)
    chance[people.any(arrays.to_numpy(offers[TAKEN]) > 0)] = takers_chance
    chance = people.spread(chance)
    is_drawn = uniform(id_hashes(offers["individual"], ids), 0, REFIT_STREAM) < chance
    drawn = offers.filter(pa.array(is_drawn))
    return drawn.append_column(STANDS_FOR, pa.array(1 / chance[is_drawn]))


def _sampled_rows(
    setup: CampaignSetup, answers: Answers, earlier: History | None, expected_acceptances: float
) -> pa.Table:
    """All the rows of some who replied, with what each was offered, had refused, and took."""
    campaign = setup.campaign
    offers = answers.offers
    if answers.silent is not None:
        offers = offers.join(answers.silent, PERSON, "anti")
    counts_people = campaign.independent_answers and "weight" in offers.schema.names
    people = col("weight") if counts_people else lit(1.0)
    offers = offers.with_columns({SENT: people})
    offers = offers.select([*PAIR, "incentive", "acceptance_probability", SENT])
    taken = answers.taken.with_columns({TAKEN: people}).select([*PAIR, TAKEN])
    offers = offers.join(taken, PAIR, "left").with_columns({TAKEN: col(TAKEN).or_else(0.0)})

    takers_chance = min(REFIT_SAMPLE / max(answers.taken.count(), 1), 1.0)
    rate = REFIT_SAMPLE / max(expected_acceptances, 1e-9)
    kernel = partial(_sampled, takers_chance, rate, campaign.terms.ids)
    schema = pa.schema([*offers.schema, (STANDS_FOR, pa.float64())])
    drawn = offers.map(kernel, schema, by="individual").materialize()

    names = [*PAIR, "systematic_utility"]
    if campaign.scale.column:
        names.append(campaign.scale.column)
    assert setup.population.valid is not None
    by_person = drawn.total(PERSON, {name: ("max", name) for name in (SENT, STANDS_FOR)})
    rows = setup.population.valid.select(names).join(by_person, PERSON, "inner")
    rows = rows.join(drawn.select([*PAIR, "incentive", TAKEN]), PAIR, "left")
    if earlier is None:
        rows = rows.with_columns({REFUSED: lit(0.0)})
    else:
        rows = rows.join(by_pair(earlier.refused, **{REFUSED: "incentive"}), PAIR, "left")
    return rows.fetch().sort_by([(role, "ascending") for role in PAIR]).combine_chunks()


def _evidence(
    setup: CampaignSetup, answers: Answers, earlier: History | None, expected_acceptances: float
) -> logit.Evidence | None:
    """None if nobody replied."""
    rows = _sampled_rows(setup, answers, earlier, expected_acceptances)
    if not len(rows):
        return None

    def values(name: str) -> Floats:
        return arrays.to_numpy(rows[name].fill_null(0.0))

    people = arrays.runs(rows["individual"])
    places = np.arange(people.rows) - people.spread(people.starts)
    return logit.Evidence(
        people=people,
        blocks=list(blocks(rows.append_column(PLACE, pa.array(places)))),
        systematic=values("systematic_utility"),
        scale=setup.campaign.scale.by_row(rows),
        offered=values("incentive"),
        refused=values(REFUSED),
        taken=values(TAKEN),
        sent=values(SENT),
        stands_for=values(STANDS_FOR),
    )


def _likeliest_factor(likelihood: Sequence[float]) -> float:
    """A weak prior keeps it near 1 while the answers are few."""
    posterior = np.array(likelihood) - (LOG_FACTORS / PRIOR) ** 2 / 2
    best = int(posterior.argmax())
    log_factor = LOG_FACTORS[best]
    if 0 < best < len(posterior) - 1:  # the top of a parabola through the three best
        below, top, above = posterior[best - 1 : best + 2]
        shift = (above - below) / (2 * (2 * top - above - below))
        log_factor += shift * (LOG_FACTORS[1] - LOG_FACTORS[0])
    return to_digits(np.exp(log_factor), 4)
