"""One round of offers, from what a regulator can know: never from `utility`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from persincent_spark.allocation.options import LimitOptions
from persincent_spark.display import listed
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels.grid import as_written
from persincent_spark.offers.answers import (
    answers_to,
    gain_so_far,
    people_so_far,
    state_after,
    warn_of_surprise,
)
from persincent_spark.offers.campaign import ONE_ROUND, Campaign, check_settings, refuse_rounds
from persincent_spark.offers.claims import outside
from persincent_spark.offers.columns import kind_of_ids
from persincent_spark.offers.figures import KIND, PostedRate
from persincent_spark.offers.limits import read_limit_settings
from persincent_spark.offers.options import LaterRoundOptions, OfferArguments, OfferSettings
from persincent_spark.offers.planning import (
    CampaignSetup,
    CampaignState,
    RoundOffers,
    RoundPlan,
    read_input,
)
from persincent_spark.offers.previous import (
    check_new_input,
    continuing_rows,
    inherited_options,
    inherited_settings,
    last_round,
    location,
)
from persincent_spark.offers.pricer import RoundPrices
from persincent_spark.offers.queue import queued_round
from persincent_spark.offers.result import Offers, tables_of, write_offers
from persincent_spark.offers.summary import OfferSummary
from persincent_spark.options import Destination, keywords_for, pick, takes
from persincent_spark.progress import stage
from persincent_spark.spelling import spell
from persincent_spark.tables.mistakes import refuse_mistakes
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.sources import Workload, engine_for


@takes(OfferArguments)
def offer(table: TableLike, budget: float, **keywords: Any) -> Offers:
    """Make one round of offers, knowing only the systematic part of each utility.

    The table has `systematic_utility`, `social` and `chosen`. The budget, the limits and the terms
    are for the whole campaign. Caps hold at `overspend_risk`, which allows for the error of the
    table's fit. Minimums and ratios hold in expectation.
    `previous` may be what `offer` returned, and `limits` a list of dicts.
    """
    request = _Request.of(table, budget, keywords)
    engine = request.open_engine()
    with engine.closed_on_error():
        return request.offer(engine)


def offer_to(destination: Destination, table: str, budget: float, **keywords: Any) -> OfferSummary:
    """`offer`, straight into a folder."""
    request = _Request.of(table, budget, keywords)
    out, overwrite, format = destination
    with request.open_engine(out) as engine:
        inputs = [location(engine, path) for path in (table, *request.other_inputs)]
        claim = engine.publish(out, KIND, overwrite=overwrite, inputs=inputs, lend_scratch=True)
        with claim as staging:
            made = request.offer(engine)
            write_offers(made, staging, format)
    return made.summary


@dataclass(frozen=True)
class _Request:
    """The arguments of `offer`, sorted and checked."""

    table: TableLike
    reading: TableOptions
    running: EngineOptions
    settings: dict[str, Any]  # those that were given
    limits: LimitOptions
    later: LaterRoundOptions

    @classmethod
    def of(cls, table: TableLike, budget: float, keywords: Mapping[str, Any]) -> "_Request":
        return cls(
            table=table,
            reading=pick(TableOptions, keywords),
            running=pick(EngineOptions, keywords),
            settings=check_settings(budget=budget, **keywords_for(OfferSettings, keywords)),
            limits=pick(LimitOptions, keywords),
            later=pick(LaterRoundOptions, keywords),
        )

    def __post_init__(self) -> None:
        given = [self.later.previous is not None, self.later.responses is not None]
        if not all(given) and (any(given) or self.later.close):
            rule = f"{spell('previous')} and {spell('responses')} go together"
            if self.later.close:
                rule += f", and {spell('close', True)} needs both"
            raise InputError(
                f"{rule}. If nobody accepted, give a table with just the header: "
                "individual,alternative"
            )

    @property
    def other_inputs(self) -> list[Any]:
        """The tables and folders that it reads beside the input; None for those not given."""
        later = self.later
        return [later.previous, later.responses, self.limits.limits, self.limits.group_budgets]

    def open_engine(self, *outputs: str) -> Engine:
        """One that reaches all of the request's tables and paths, and has room for the work."""
        places = [*outputs, *self.other_inputs]
        return engine_for(self.table, self.running, *places, work=Workload("offer", self.reading))

    def offer(self, engine: Engine) -> Offers:
        last = None
        if self.later.previous is not None:
            last = last_round(self.later.previous, engine)
        setup, reading = self._set_up(engine, last)
        state = CampaignState() if last is None else self._take_answers(last, setup)

        plan = setup.plan(state, is_closed=self.later.close)
        if setup.campaign.rule == "paper" and last is None:
            made = queued_round(plan, setup.rows)
        else:
            made = plan.make()
            made = replace(made, offers=made.offers.sort_if_cheap("individual"))
        tables = _tables(setup, state, made)

        def rows_in(name: str) -> int:
            return tables[name].count() if name in tables else 0

        findings = setup.population.findings
        summary = OfferSummary(
            **expectations(setup, plan, made, state),
            round=state.number,
            budget=setup.campaign.budget,
            closed=bool(self.later.close),
            committed=float(state.committed),
            committed_gain=gain_so_far(state),
            accepted=rows_in("accepted"),
            refused=rows_in("refused"),
            reserve=rows_in("reserve"),
            unanswered=rows_in("unanswered"),
            held_out=rows_in("holdout"),
            risk_taken=state.risk_taken,
            rounds=list(state.outcomes),
            scale_factor=state.scale_factor,
            likelihood=list(state.likelihood) if state.likelihood else None,
            posted=last.summary.posted if last else _posted_rate(setup),
            contacts_for_95_percent=_fewest_contacts(plan, made),
            individuals=findings.individuals,
            rejected=findings.rejected,
            settings=setup.campaign.settings(),
            scenario=dict(setup.rows.scenario) or None,
            columns=dict(setup.rows.roles),
            input={
                "location": setup.rows.location,
                "fingerprint": findings.fingerprint,
                "options": reading.changed(),
                "previous": location(engine, self.later.previous),
                "responses": location(engine, self.later.responses),
            },
            money_decimals=setup.campaign.grid.decimals,
            engine=engine.name,
        )
        _warn_of_misses(summary)
        in_memory = self.table if setup.rows.location is None else None
        return Offers(summary, engine, tables, in_memory)

    def _set_up(self, engine: Engine, last: Offers | None) -> tuple[CampaignSetup, TableOptions]:
        """The campaign on its checked input, and the options with which that was read."""
        reading = self.reading
        budget = self.settings["budget"]
        settings = self.settings | read_limit_settings(self.limits, budget, reading, engine)
        if last is not None:
            settings = inherited_settings(last.summary, settings, self.later.close)
            reading = inherited_options(last.summary, self.table, reading, engine)
        rows = read_input(engine, self.table, reading, settings)
        if last is not None:
            rows = continuing_rows(rows, last)
            settings["ids"] = kind_of_ids(settings.get("ids"), tables_of(last)["offers"])
        refuse_rounds(settings.get("rule"), settings.get("rounds", 1))

        setup = CampaignSetup.of(rows, settings, takes_answers=last is not None)
        population = setup.population
        if last is None or _is_another_input(last.summary, setup):
            refuse_mistakes(rows, population.glance, population.signs)
        if self.limits.limits is not None and setup.limits and population.matches:
            setup.limits.check_new(population.matches)
        return setup, reading

    def _take_answers(self, last: Offers, setup: CampaignSetup) -> CampaignState:
        if _is_another_input(last.summary, setup):
            check_new_input(last, setup)
        with stage("reading the responses"):
            state = state_after(last, answers_to(last, self.later.responses, setup), setup)
        warn_of_surprise(last.summary, state.outcomes[-1], refits=setup.learns)
        _warn_of_changes(last.summary, setup, state)
        if not self.later.close:
            _warn_of_the_end(last.summary, setup.campaign, state)
        elif state.committed > as_written(setup.campaign.budget):
            warn(f"accepted offers cost {float(state.committed):.15g}, which is over the budget")
        return state


def _is_another_input(last: OfferSummary, setup: CampaignSetup) -> bool:
    return bool(last.input["fingerprint"] != setup.population.findings.fingerprint)


def _tables(setup: CampaignSetup, state: CampaignState, made: RoundOffers) -> dict[str, Frame]:
    """The round's tables, by their names in its folder."""
    tables = {}
    if state.history is not None:
        tables = state.history.tables()
        tables["accepted"] = state.history.accepted.sort_if_cheap("individual")
    if setup.population.rejected is not None:
        tables["rejected"] = setup.population.rejected.sort_if_cheap("individual")
    if setup.population.held_out is not None:
        tables["holdout"] = setup.population.held_out.sort_if_cheap("individual")
    tables["offers"] = made.offers
    if made.reserve is not None:
        tables["reserve"] = made.reserve
    return tables


def expectations(
    setup: CampaignSetup, plan: RoundPlan, made: RoundOffers, state: CampaignState
) -> dict[str, Any]:
    """The summary's keys that say what to expect of a round's offers."""
    spend = made.spend
    unit = plan.campaign.grid.unit
    prices = made.prices or RoundPrices(0.0)
    limits = plan.pricer.limits
    is_overspent = state.committed > as_written(plan.campaign.budget)
    return {
        "offers": spend.offers,
        "expected_spend": float(spend.mean * unit),
        "expected_gain": float(spend.gain),
        "overspend_risk": 1.0 if is_overspent else made.risk,
        "spend_interval": [float(Fraction(end) * unit) for end in spend.interval()],
        "gain_interval": list(spend.gain_interval()),
        "deadweight": float(spend.deadweight * unit),
        "model_error": plan.error.left if plan.error else setup.model_error,
        "people": setup.population.people,
        "expected_people": float(spend.people),
        "accepted_people": people_so_far(state),
        "individuals_offered": spend.individuals,
        "expected_acceptances": float(spend.acceptances),
        "spend_deviation": spend.deviation * float(unit),
        "largest_spend": float(spend.most * unit),
        "expected_later_spend": float(spend.later * unit),
        "expected_later_gain": float(spend.later_gain),
        "price": prices.price if 0 < prices.price < plan.highest_price else None,
        "contacts": None if made.prices is None else float(spend.contacts),
        "contact_spend": float(spend.contacts * plan.pricer.rules.contact * unit),
        "contact_price": prices.contact,
        "limits": None if limits is None else limits.report(spend, prices.multipliers),
    }


def _posted_rate(setup: CampaignSetup) -> PostedRate | None:
    """The baseline of a campaign of personal offers, if any rate fits its budget."""
    if setup.campaign.rule == "posted":
        return None
    with stage("pricing a posted rate"):
        prices, spend = setup.posted_plan().find_prices()
    if not spend.offers:
        return None
    cost = float(spend.mean * setup.campaign.grid.unit)
    return PostedRate(prices.price, cost, float(spend.gain))


def _fewest_contacts(plan: RoundPlan, made: RoundOffers) -> int | None:
    """None unless the round contacts whom it likes, at no cost."""
    campaign = plan.campaign
    is_restricted = campaign.max_contacts is not None or campaign.contact_cost or plan.pricer.limits
    if is_restricted or campaign.rule == "posted" or made.prices is None or not made.spend.gain:
        return None
    return min(plan.fewest_contacts(made.prices), math.ceil(made.spend.contacts))


def _warn_of_misses(summary: OfferSummary) -> None:
    """A posted rate cannot steer towards a minimum, and answers may have passed a cap."""
    limits = summary.limits or []
    groups = len(summary.settings.get("group_budgets") or ())  # they come last
    missed = [each.name for each in limits[: len(limits) - groups] if outside(each, each.value)]
    if missed:
        ends = "has ended" if summary.closed else "is expected to end"
        warn(f"the campaign {ends} outside these limits: {listed(missed, 5)}")
    most = summary.settings.get("max_contacts")
    if most and summary.round == 1 and not summary.offers and "weight" in summary.columns:
        warn(f"no offer is made: {spell('max_contacts', most)} counts people, so records by weight")


def _warn_of_changes(last: OfferSummary, setup: CampaignSetup, state: CampaignState) -> None:
    if _is_another_input(last, setup):
        warn("the input is not the last round's: earlier answers are matched with it by id")
    budget = setup.campaign.budget
    if budget != last.budget:
        warn(
            f"the budget was {last.budget:.15g} and is now {budget:.15g}. It covers the "
            f"whole campaign: the {float(state.committed):.15g} committed is taken from it"
        )


def _warn_of_the_end(last: OfferSummary, campaign: Campaign, state: CampaignState) -> None:
    """Of a round that is asked for once the money or the planned rounds are used up."""
    if state.committed >= as_written(campaign.budget):
        warn(f"accepted offers cost {float(state.committed):.15g}: no budget is left to offer")
    elif state.number > campaign.rounds:
        to_pass = spell("rounds", state.number)
        if campaign.rule in ONE_ROUND:
            to_pass += f" and {spell('rule', 'menu')}"
        warn(
            f"round {last.round} was the last of {spell('rounds', campaign.rounds)}, so there are "
            f"no new offers. To add a round, pass {to_pass}"
        )
    elif last.round >= last.settings["rounds"]:
        warn(
            f"round {last.round} was planned as the last: this one runs its risk of overspending "
            "on top of the risk already run. To end the campaign instead, pass "
            + spell("close", True)
        )
