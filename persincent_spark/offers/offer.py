"""One round of offers, from what a regulator can know: never from `utility`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

from persincent_spark.display import listed
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels.grid import as_written
from persincent_spark.offers.answers import answers_to, state_after, warn_of_surprise
from persincent_spark.offers.campaign import (
    FIRST_SETTINGS,
    ONE_ROUND,
    Campaign,
    check_settings,
    refuse_rounds,
)
from persincent_spark.offers.history import total_gain
from persincent_spark.offers.ids import kind_of, refuse_respelt, rows_beside
from persincent_spark.offers.limits import read_settings
from persincent_spark.offers.previous import (
    inherited_options,
    inherited_settings,
    last_round,
    location,
    refuse_lost_weights,
)
from persincent_spark.offers.priced import Plan, Round
from persincent_spark.offers.pricer import Prices
from persincent_spark.offers.queue import queued_round
from persincent_spark.offers.result import Offers, tables_of
from persincent_spark.offers.setup import Setup, State, read_input
from persincent_spark.offers.stored import COUNTED
from persincent_spark.offers.summary import OfferSummary, PostedRate
from persincent_spark.progress import stage
from persincent_spark.spelling import spell
from persincent_spark.storage.files import PathLike
from persincent_spark.storage.publish import (
    CAMPAIGN_CAPS_VERSION,
    CAMPAIGN_IDS_VERSION,
    CAMPAIGN_VERSION,
    FORMAT_VERSION,
)
from persincent_spark.tables.keywords import TableKeywords, shows_keywords
from persincent_spark.tables.mistakes import refuse_mistakes
from persincent_spark.tables.options import TableOptions, split_options
from persincent_spark.tables.sources import Workload, engine_for


@shows_keywords
def offer(
    table: TableLike,
    budget: float,
    *,
    scale: float | str | None = None,
    rule: str | None = None,
    rounds: int | None = None,
    overspend_risk: float | None = None,
    min_incentive: float | None = None,
    round_to: float | None = None,
    previous: Offers | PathLike | None = None,
    responses: TableLike | None = None,
    close: bool = False,
    max_contacts: int | None = None,
    contact_cost: float | None = None,
    limits: TableLike | Sequence[Mapping[str, Any]] | None = None,
    group_budgets: TableLike | None = None,
    max_incentive: float | None = None,
    fixed_cost: float | None = None,
    holdout: float | None = None,
    seed: int | None = None,
    refit: bool | None = None,
    silence: str | None = None,
    independent_answers: bool | None = None,
    **options: Unpack[TableKeywords],
) -> Offers:
    """Make one round of offers, knowing only the systematic part of each utility.

    Args:
        table: A path or a table, with `systematic_utility`, `social` and `chosen`.
        budget: For the whole campaign.
        scale: The Gumbel scale of the random terms, in money: a number, or the header of a column
            with each individual's own. By default, a drawn table's `utility_scale`.
        rule: "menu" (the default), "single", "posted" or "paper".
        rounds: Plan offers that rise over this many rounds (1 by default).
        overspend_risk: The largest chance of passing the budget (0.05 by default).
        min_incentive: Make no smaller offer.
        round_to: Offer multiples of this.
        previous: For a later round, the last one or its folder. Its settings stay unless given.
        responses: With `previous`, a table of who accepted which alternative.
        close: Take those answers, make no offer, and give the final list to pay.
        max_contacts: The most people who get an offer in a round.
        contact_cost: Charged to the budget for each of them.
        limits, group_budgets, max_incentive, fixed_cost, holdout: As for `solve`, over the whole
            campaign. Caps hold at `overspend_risk`, and minimums and ratios in expectation.
        seed: Draws the hold-out.
        refit: From round 2, estimate the scale again from the answers so far.
        silence: What it means not to be in `responses`: "refused" (the default) or "no-reply".
        independent_answers: The people whom a weighted record stands for answer each for herself.
    """
    table_options, engine_options = split_options(options)
    settings = check_settings(
        budget=budget,
        scale=scale,
        rule=rule,
        rounds=rounds,
        overspend_risk=overspend_risk,
        min_incentive=min_incentive,
        round_to=round_to,
        max_contacts=max_contacts,
        contact_cost=contact_cost,
        max_incentive=max_incentive,
        fixed_cost=fixed_cost,
        holdout=holdout,
        seed=seed,
        refit=refit,
        silence=silence,
        independent_answers=independent_answers,
    )
    given = Given(previous, responses, limits, group_budgets)
    work = Workload("offer", table_options)
    engine = engine_for(table, engine_options, *given, work=work)
    with engine.closed_on_error():
        return offer_on(engine, table, table_options, settings, given, close=close)


class Given(NamedTuple):
    """The tables that a round reads beside its input."""

    previous: Any
    responses: Any
    limits: Any
    group_budgets: Any


def offer_on(
    engine: Engine,
    table: TableLike,
    options: TableOptions,
    settings: dict[str, Any],
    given: Given,
    *,
    close: bool,
) -> Offers:
    """`offer`, on an engine that the caller has opened. `settings` are already checked."""
    if (given.previous is None) != (given.responses is None) or (close and given.previous is None):
        raise InputError(
            f"{spell('previous')} and {spell('responses')} go together"
            + f", and {spell('close', True)} needs both" * close
            + ". If nobody accepted, give a table with just the header: individual,alternative"
        )
    last = None if given.previous is None else last_round(given.previous, engine)
    own = read_settings(given.limits, given.group_budgets, settings["budget"], options, engine)
    settings = settings | own
    if last is not None:
        settings = inherited_settings(last.summary, settings, close)
        options = inherited_options(last.summary, table, options, engine)
    rows = as_read = read_input(engine, table, options, settings)
    if last is not None:
        refuse_lost_weights(last.summary, rows)
        earlier = tables_of(last)
        rows = rows_beside(as_read, earlier["offers"])
        refuse_respelt(as_read, earlier)
        settings = settings | {"ids": kind_of(last.summary.settings, earlier["offers"])}
    refuse_rounds(settings.get("rule"), settings.get("rounds", 1))
    setup, state = Setup.of(rows, settings), State()
    campaign, population = setup.campaign, setup.population
    if last is None or last.summary.input["fingerprint"] != population.findings.fingerprint:
        refuse_mistakes(rows, population.glance, population.signs)
    if given.limits is not None and setup.limits and population.matched:
        setup.limits.check_new(population.matched)
    if last is not None:
        with stage("reading the responses"):
            state = state_after(last, answers_to(last, given.responses, setup), setup)
        warn_of_surprise(last.summary, state.outcomes[-1], refits=bool(campaign.refit))
        _warn_of_changes(last.summary, campaign, state, population.findings.fingerprint, close)

    plan, tables = setup.plan(state, is_closed=close), dict[str, Frame]()
    if campaign.rule == "paper" and last is None:
        made = queued_round(plan.candidates, campaign, rows)
    else:
        made = plan.make()
        made = replace(made, offers=made.offers.sort_if_cheap("individual"))
    if (history := state.history) is not None:
        tables = history.tables() | {"accepted": history.accepted.sort_if_cheap("individual")}
    by_id = {"rejected": population.rejected, "holdout": population.held_out}
    tables |= {
        name: frame.sort_if_cheap("individual")
        for name, frame in by_id.items()
        if frame is not None
    }
    tables |= {"offers": made.offers} | ({} if made.reserve is None else {"reserve": made.reserve})

    is_first_format = not close and "unanswered" not in tables and campaign.rule != "posted"
    is_first_format &= campaign.settings().keys() <= {*FIRST_SETTINGS}
    version = FORMAT_VERSION if is_first_format else CAMPAIGN_VERSION
    if campaign.ids is not None or rows is not as_read:
        version = CAMPAIGN_IDS_VERSION
    if setup.limits is not None:
        version = CAMPAIGN_CAPS_VERSION
    summary = OfferSummary(
        **expectations(plan, made, state),
        format_version=version,
        round=state.number,
        budget=campaign.budget,
        closed=bool(close),
        committed=float(state.committed),
        committed_gain=total_gain(history.accepted) if history else 0.0,
        **dict[str, Any]({n: tables[n].count() if n in tables else 0 for n in COUNTED}),
        held_out=tables["holdout"].count() if "holdout" in tables else 0,
        risk_taken=state.risk_taken,
        rounds=list(state.outcomes),
        scale_factor=state.scale_factor,
        likelihood=list(state.likelihood) if state.likelihood else None,
        posted=last.summary.posted if last else _posted(setup),
        contacts_for_95_percent=_fewest_contacts(plan, made),
        individuals=population.findings.individuals,
        rejected=population.findings.rejected,
        settings=campaign.settings(),
        scenario=dict(rows.scenario) or None,
        columns=dict(rows.roles),
        input={
            "location": rows.location,
            "fingerprint": population.findings.fingerprint,
            "options": options.changed(),
            "previous": location(engine, given.previous),
            "responses": location(engine, given.responses),
        },
        money_decimals=campaign.grid.decimals,
        engine=engine.name,
    )
    _warn_of_misses(summary)
    return Offers(summary, engine, tables, table if rows.location is None else None)


def expectations(plan: Plan, made: Round, state: State) -> dict[str, Any]:
    """The summary's keys that say what to expect of a round's offers."""
    spend, unit, prices = made.spend, plan.campaign.grid.unit, made.prices or Prices(0.0)
    limits = plan.pricer.limits
    return {
        "offers": spend.offers,
        "expected_spend": float(spend.mean * unit),
        "expected_gain": float(spend.gain),
        "overspend_risk": 1.0 if state.committed > as_written(plan.campaign.budget) else made.risk,
        "individuals_offered": spend.individuals,
        "expected_acceptances": float(spend.acceptances),
        "spend_deviation": spend.deviation * float(unit),
        "largest_spend": float(spend.most * unit),
        "expected_later_spend": float(spend.later * unit),
        "expected_later_gain": float(spend.later_gain),
        "price": prices.price if 0 < prices.price < plan.high else None,
        "contacts": None if made.prices is None else float(spend.contacts),
        "contact_spend": float(spend.contacts * plan.pricer.terms.contact * unit),
        "contact_price": prices.contact,
        "limits": limits and limits.report(spend, prices.multipliers),
    }


def _posted(setup: Setup) -> PostedRate | None:
    if setup.campaign.rule == "posted":
        return None
    with stage("pricing a posted rate"):
        prices, spend = (
            replace(setup, campaign=setup.campaign.as_posted()).plan(State()).find_prices()
        )
    cost = float(spend.mean * setup.campaign.grid.unit)
    return PostedRate(prices.price, cost, float(spend.gain)) if spend.offers else None


def _fewest_contacts(plan: Plan, made: Round) -> int | None:
    campaign = plan.campaign
    is_free = campaign.max_contacts is None and not (campaign.contact_cost or plan.pricer.limits)
    if not (is_free and made.prices and made.spend.gain) or campaign.rule == "posted":
        return None
    return min(plan.fewest_contacts(made.prices), math.ceil(made.spend.contacts))


def _warn_of_misses(summary: OfferSummary) -> None:
    """A posted rate cannot steer towards a minimum, and answers may have passed a cap."""
    limits, floors = summary.limits or [], len(summary.settings.get("group_budgets") or ())
    missed = [
        each.name
        for each in limits[: len(limits) - floors]
        if each.value is not None
        and (
            (each.min is not None and each.value < each.min - 1e-9 * abs(each.min))
            or (each.max is not None and each.value > each.max + 1e-9 * abs(each.max))
        )
    ]
    if missed:
        ends = "has ended" if summary.closed else "is expected to end"
        warn(f"the campaign {ends} outside these limits: {listed(missed, 5)}")
    most = summary.settings.get("max_contacts")
    if most and summary.round == 1 and not summary.offers and "weight" in summary.columns:
        warn(f"no offer is made: {spell('max_contacts', most)} counts people, so records by weight")


def _warn_of_changes(
    last: OfferSummary, campaign: Campaign, state: State, fingerprint: str, close: bool
) -> None:
    if fingerprint != last.input["fingerprint"]:
        warn("the input is not the last round's: earlier answers are matched with it by id")
    if campaign.budget != last.budget:
        warn(
            f"the budget was {last.budget:.15g} and is now {campaign.budget:.15g}. It covers the "
            f"whole campaign: the {float(state.committed):.15g} committed is taken from it"
        )
    if close:
        if state.committed > as_written(campaign.budget):
            warn(f"accepted offers cost {float(state.committed):.15g}, which is over the budget")
    elif state.committed >= as_written(campaign.budget):
        warn(f"accepted offers cost {float(state.committed):.15g}: no budget is left to offer")
    elif state.number > campaign.rounds:
        rule = f" and {spell('rule', 'menu')}" if campaign.rule in ONE_ROUND else ""
        warn(
            f"round {last.round} was the last of {spell('rounds', campaign.rounds)}, so there are "
            f"no new offers. To add a round, pass {spell('rounds', state.number)}{rule}"
        )
    elif last.round >= last.settings["rounds"]:
        warn(
            f"round {last.round} was planned as the last: this one runs its risk of overspending "
            "on top of the risk already run. To end the campaign instead, pass "
            + spell("close", True)
        )
