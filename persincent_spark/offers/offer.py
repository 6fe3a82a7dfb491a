"""One round of offers, from what a regulator can know: never from `utility`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, warn
from persincent_spark.offers.answers import (
    answers_to,
    gain_so_far,
    people_so_far,
    state_after,
    warn_of_surprise,
)
from persincent_spark.offers.appraising import appraise
from persincent_spark.offers.baselines import fair_tariff, personal_offers
from persincent_spark.offers.campaign import (
    TARIFF,
    check_settings,
    refuse_rounds,
    refuse_unfit_for_congestion,
)
from persincent_spark.offers.cautions import (
    is_another_input,
    warn_of_changes,
    warn_of_idle_cells,
    warn_of_misses,
    warn_of_the_end,
)
from persincent_spark.offers.columns import kind_of_ids
from persincent_spark.offers.figures import KIND
from persincent_spark.offers.files import read_files
from persincent_spark.offers.options import (
    CampaignFiles,
    LaterRoundOptions,
    OfferArguments,
    OfferSettings,
)
from persincent_spark.offers.planning import RoundOffers, RoundPlan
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
from persincent_spark.offers.setup import CampaignSetup, CampaignState, read_input
from persincent_spark.offers.summary import OfferSummary
from persincent_spark.offers.tariffs.options import ELIGIBLE
from persincent_spark.offers.traffic.planning import make_round
from persincent_spark.options import Destination, keywords_for, pick, takes
from persincent_spark.progress import stage
from persincent_spark.spelling import spell
from persincent_spark.tables.mistakes import refuse_mistakes
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.sources import Workload, engine_for


@takes(OfferArguments)
def offer(table: TableLike, budget: float | None = None, **keywords: Any) -> Offers:
    """Make one round of offers, knowing only the systematic part of each utility.

    The table has `systematic_utility`, `social` and `chosen`. The budget, the limits and the terms
    are for the whole campaign. Caps hold at `overspend_risk`, which allows for the error of the
    table's fit. Minimums and ratios hold in expectation. With `rule="tariff"` the offers follow a
    table that can be published, which `amounts` may give.
    `previous` may be what `offer` returned, and `limits` a list of dicts.
    """
    request = _Request.of(table, budget, keywords)
    engine = request.open_engine()
    with engine.closed_on_error():
        return request.offer(engine)


def offer_to(
    destination: Destination, table: str, budget: float | None, **keywords: Any
) -> OfferSummary:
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
    files: CampaignFiles
    later: LaterRoundOptions

    @classmethod
    def of(cls, table: TableLike, budget: float | None, keywords: Mapping[str, Any]) -> "_Request":
        return cls(
            table=table,
            reading=pick(TableOptions, keywords),
            running=pick(EngineOptions, keywords),
            settings=check_settings(budget=budget, **keywords_for(OfferSettings, keywords)),
            files=pick(CampaignFiles, keywords),
            later=pick(LaterRoundOptions, keywords),
        )

    def __post_init__(self) -> None:
        is_first = self.later.previous is None
        if is_first and "budget" not in self.settings and self.files.amounts is None:
            raise InputError(
                f"give {spell('budget')}, or a tariff to appraise in {spell('amounts')}"
            )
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
        return [later.previous, later.responses, *self.files.tables]

    def open_engine(self, *outputs: str) -> Engine:
        """One that reaches all of the request's tables and paths, and has room for the work."""
        places = [*outputs, *self.other_inputs]
        return engine_for(
            self.table, self.running, *places, work=Workload(self._workload, self.reading)
        )

    @property
    def _workload(self) -> str:
        """Its name among the estimates of memory."""
        if self.files.congestion is not None:
            return "offer with congestion"
        may_pay_all = self.settings.get("eligible") == "all" or self.files.amounts is not None
        return "offer in full" if may_pay_all or "value_of_welfare" in self.settings else "offer"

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
            made = make_round(plan)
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
            committed_gain=gain_so_far(state, setup.campaign.accounts),
            accepted=rows_in("accepted"),
            refused=rows_in("refused"),
            reserve=rows_in("reserve"),
            unanswered=rows_in("unanswered"),
            held_out=rows_in("holdout"),
            risk_taken=state.risk_taken,
            rounds=list(state.outcomes),
            scale_factor=state.scale_factor,
            likelihood=list(state.likelihood) if state.likelihood else None,
            **_baselines(last, setup, made),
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
        warn_of_misses(summary)
        if plan.tariff:
            warn_of_idle_cells(summary, plan.tariff, setup.population.labels)
        in_memory = self.table if setup.rows.location is None else None
        return Offers(summary, engine, tables, in_memory)

    def _set_up(self, engine: Engine, last: Offers | None) -> tuple[CampaignSetup, TableOptions]:
        """The campaign on its checked input, and the options with which that was read."""
        reading = self.reading
        given = self.settings
        if self.files.amounts is not None:
            given = {"rule": TARIFF} | given
        rule = given.get("rule", last.summary.settings["rule"] if last else "menu")
        if last is not None and last.summary.budget is not None:
            given = {"budget": last.summary.budget} | given
        files = read_files(self.files, given, [rule], reading, engine)
        settings = files.settings
        if last is not None:
            settings = inherited_settings(last.summary, settings, self.later.close)
            reading = inherited_options(last.summary, self.table, reading, engine)
        if rule == TARIFF:
            settings.setdefault("eligible", ELIGIBLE[0])
        refuse_rounds(rule, settings.get("rounds", 1))
        refuse_unfit_for_congestion(settings, settings.get("rounds", 1))
        rows = read_input(engine, self.table, reading, settings)
        if last is not None:
            rows = continuing_rows(rows, last)
            settings["ids"] = kind_of_ids(settings.get("ids"), tables_of(last)["offers"])

        files = files._replace(settings=settings)
        setup = CampaignSetup.of(rows, files, takes_answers=last is not None)
        population = setup.population
        if last is None or is_another_input(last.summary, setup):
            refuse_mistakes(rows, population.glance, population.signs)
        if self.files.limits is not None and setup.limits and population.matches:
            setup.limits.check_new(population.matches)
        return setup, reading

    def _take_answers(self, last: Offers, setup: CampaignSetup) -> CampaignState:
        if is_another_input(last.summary, setup):
            check_new_input(last, setup)
        with stage("reading the responses"):
            state = state_after(last, answers_to(last, self.later.responses, setup), setup)
        warn_of_surprise(last.summary, state.outcomes[-1], refits=setup.learns)
        warn_of_changes(last.summary, setup, state)
        if not self.later.close:
            warn_of_the_end(last.summary, setup.campaign, state)
        elif setup.campaign.money_left(state.committed) < 0:
            warn(f"accepted offers cost {float(state.committed):.15g}, which is over the budget")
        return state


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
    is_overspent = plan.campaign.money_left(state.committed) < 0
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
        "tariff": made.tariff,
        "congestion": made.traffic,
        "appraisal": appraise(plan, made),
    }


def _baselines(last: Offers | None, setup: CampaignSetup, made: RoundOffers) -> dict[str, Any]:
    """The summary's `posted` or `personal`. Later rounds repeat the first one's."""
    if last is not None:
        return {"posted": last.summary.posted, "personal": last.summary.personal}
    if made.tariff is None:
        return {"posted": fair_tariff(setup)}
    return {"personal": personal_offers(setup, float(made.spend.mean * setup.campaign.grid.unit))}


def _fewest_contacts(plan: RoundPlan, made: RoundOffers) -> int | None:
    """None unless the round contacts whom it likes, at no cost."""
    campaign = plan.campaign
    is_restricted = campaign.max_contacts is not None or campaign.contact_cost or plan.pricer.limits
    if is_restricted or made.tariff or made.traffic or made.prices is None or not made.spend.gain:
        return None
    return min(plan.fewest_contacts(made.prices), math.ceil(made.spend.contacts))
