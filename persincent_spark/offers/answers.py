"""From one round to the next: what the answers commit, and what they teach."""

import math
from dataclasses import replace
from fractions import Fraction
from operator import add
from typing import Any

import pyarrow as pa

from persincent_spark.display import number
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import col
from persincent_spark.errors import warn
from persincent_spark.kernels.grid import Grid, as_written
from persincent_spark.kernels.sums import exact_sum
from persincent_spark.offers import refit
from persincent_spark.offers.candidates import PAIR, carried, weights
from persincent_spark.offers.history import Answers, History, payment_name, total_cost, total_gain
from persincent_spark.offers.ids import with_ids_of
from persincent_spark.offers.responses import read_answers
from persincent_spark.offers.result import Offers, history_of, tables_of
from persincent_spark.offers.setup import Setup, State
from persincent_spark.offers.summary import OfferSummary, RoundOutcome
from persincent_spark.spelling import spell
from persincent_spark.tables.rows import KEPT, Rows

FAR_APART = 3.0, 0.15  # in standard deviations, and as a share: a warning takes both


def sent_offers(last: Offers, rows: Rows) -> tuple[Frame, History | None]:
    """All that could be accepted in the last round, and its history, with the input's ids."""
    tables, earlier = tables_of(last), history_of(last)
    offers = tables["offers"].union(tables["reserve"]) if "reserve" in tables else tables["offers"]
    if earlier is not None:
        earlier = History(**{n: with_ids_of(rows, t) for n, t in earlier.tables().items()})
    return with_ids_of(rows, offers), earlier


def answers_to(last: Offers, responses: Any, setup: Setup) -> Answers:
    """The last round's offers, with what `responses` say of them."""
    offers, earlier = sent_offers(last, setup.rows)
    before = earlier.accepted if earlier else None
    return read_answers(responses, setup.rows, offers, last.summary, before, setup.campaign)


def state_after(last: Offers, answers: Answers, setup: Setup) -> State:
    """The campaign's state once the last round's answers are in."""
    summary, campaign, earlier = last.summary, setup.campaign, sent_offers(last, setup.rows)[1]
    if "position" in answers.offers.schema.names:  # it was sent as far as its last acceptance
        reached = answers.taken.total([], {"last": ("max", "position")}).fetch()["last"][0].as_py()
        sent = answers.offers.where(col("position") <= max(reached or 0, summary.offers))
        answers = replace(answers, offers=sent)
    grid = Grid(summary.money_decimals)
    cost = total_cost(answers.taken, grid, summary.settings.get("fixed_cost")) * grid.unit
    cost += as_written(summary.contact_spend)
    # A round beyond the plan would have no risk left to run, so it starts afresh, with a warning.
    planned = summary.round < summary.settings["rounds"]
    independent = bool(campaign.independent_answers)
    history = History.after(earlier, summary.round, answers, independent=independent)
    state = State(
        summary.round + 1,
        as_written(summary.committed) + cost,
        summary.risk_taken + summary.overspend_risk if planned else 0.0,
        replace(history, accepted=_with_carried(history.accepted, setup.population.candidates)),
        {e.name: e.risk_taken + (e.risk or 0.0) for e in summary.limits or () if planned},
        [*summary.rounds, _outcome(summary, answers, float(cost), independent)],
        summary.likelihood,
    )
    return learned(state, setup, answers, earlier, summary.expected_acceptances)


def learned(
    state: State, setup: Setup, answers: Answers, earlier: History | None, expected: float
) -> State:
    """With `refit`, the state with the scale that all answers so far suggest."""
    if not setup.campaign.refit:
        return state
    found = refit.log_likelihood(setup, answers, earlier, expected)
    found = [*map(add, found, state.likelihood)] if state.likelihood else found
    return replace(state, likelihood=found, scale_factor=refit.best_factor(found))


def _chances(offers: pa.Table) -> Fraction:
    return exact_sum(arrays.to_numpy(offers["acceptance_probability"]))


def _people(offers: pa.Table) -> Fraction:
    return exact_sum(weights(offers))


def _outcome(summary: OfferSummary, answers: Answers, cost: float, in_part: bool) -> RoundOutcome:
    replied, silent = 1.0, 0
    if answers.silent is not None:
        lost = answers.offers.join(answers.silent, ["individual"], "inner")
        silent = lost.total(["individual"], {"offers": ("count", "individual")}).count()
        replied -= (lost.fold(_chances, add) or 0) / (answers.offers.fold(_chances, add) or 1)
    taken = answers.taken
    return RoundOutcome(
        round=summary.round,
        individuals_offered=summary.individuals_offered,
        no_reply=silent,
        expected_acceptances=summary.expected_acceptances * replied,
        acceptances=float(taken.fold(_people, add) or 0) if in_part else float(taken.count()),
        expected_spend=summary.expected_spend * replied + summary.contact_spend * (1 - replied),
        spent=cost,
        contact_spend=summary.contact_spend,
        expected_gain=summary.expected_gain * replied,
        gain=total_gain(taken),
    )


def warn_of_surprise(last: OfferSummary, outcome: RoundOutcome, *, refits: bool) -> None:
    """Warn if the answers are further from the model than chance explains."""
    due = outcome.expected_acceptances
    pairs = (
        (outcome.acceptances, due, math.sqrt(max(due, outcome.acceptances))),
        (outcome.spent, outcome.expected_spend, last.spend_deviation),
    )
    if any(
        abs(actual - expected) > max(FAR_APART[0] * deviation, FAR_APART[1] * expected)
        for actual, expected, deviation in pairs
    ):
        advice = "The scale is refitted" if refits else f"{spell('refit', True)} corrects the scale"
        silence = f", and that silence is not {spell('silence', 'no-reply')}" * (
            outcome.acceptances < due and not outcome.no_reply
        )
        warn(
            f"round {outcome.round} is far from the model: {number(outcome.acceptances)} accepted "
            f"against {number(due)} expected, for {number(outcome.spent)} against "
            f"{number(outcome.expected_spend)}. Check that the answers are complete{silence}. "
            f"{advice} from them"
        )


def _with_carried(accepted: Frame, candidates: Frame) -> Frame:
    """With the group and the kept columns of the input, where a payment has none of its own."""
    wanted = {payment_name(n.removeprefix(KEPT)): n for n in carried(candidates.schema)}
    have = {field.name: field.type for field in accepted.schema}
    given = {
        name: source
        for name, source in wanted.items()
        if name != "weight" and have.get(name) in (None, candidates.schema.field(source).type)
    }
    if not given:
        return accepted
    known = candidates.select(
        {role: role for role in PAIR} | {f"\0{n}": s for n, s in given.items()}
    )
    filled = {n: col(n).or_else(col(f"\0{n}")) if n in have else col(f"\0{n}") for n in given}
    joined = accepted.join(known, PAIR, "left").with_columns(filled)
    return joined.select(dict.fromkeys([*have, *given]).keys()).materialize()
