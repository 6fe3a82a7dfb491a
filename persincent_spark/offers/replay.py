"""A stored round, set up again from its input, its settings and its own history."""

from dataclasses import dataclass, replace
from typing import Any

from persincent_spark.engines.base import Engine
from persincent_spark.errors import InputError, quietly
from persincent_spark.kernels.grid import as_written
from persincent_spark.offers.columns import kind_of_ids
from persincent_spark.offers.figures import is_given
from persincent_spark.offers.files import ReadFiles
from persincent_spark.offers.planning import RoundPlan
from persincent_spark.offers.previous import history_before, rows_beside
from persincent_spark.offers.pricer import RoundPrices
from persincent_spark.offers.result import Offers, input_of, stored_settings, tables_of
from persincent_spark.offers.setup import CampaignSetup, CampaignState, read_input
from persincent_spark.offers.summary import OfferSummary
from persincent_spark.offers.tariffs.shape import POSTED
from persincent_spark.offers.traffic.loads import stored_network
from persincent_spark.tables.extra_columns import ExtraColumns
from persincent_spark.tables.options import TableOptions


class RoundMismatchError(InputError):
    """The round does not belong to this input, or contradicts itself."""


@dataclass(frozen=True)
class Replay:
    """What the round was made from."""

    setup: CampaignSetup
    state: CampaignState
    plan: RoundPlan
    prices: RoundPrices

    @classmethod
    def of(
        cls, made: Offers, engine: Engine, table: Any, more: ExtraColumns | None = None
    ) -> "Replay":
        """`table` is the input, if it has moved. One that has changed is refused.

        With `more`, the population has all rows, and keeps those columns too.
        """
        summary = made.summary
        setup = _set_up(made, engine, table, more)
        state = CampaignState(
            number=summary.round,
            committed=as_written(summary.committed),
            risk_taken=summary.risk_taken,
            history=history_before(made, setup.rows),
            limit_risks={each.name: each.risk_taken for each in summary.limits or ()},
            outcomes=summary.rounds,
            scale_factor=summary.scale_factor,
            error_left=summary.model_error if summary.likelihood and setup.learns else None,
        )
        try:
            plan = setup.plan(state, is_closed=summary.closed)
        except InputError as fault:  # the input is the round's own, so its history is wrong
            what = "accepted/" if summary.round > 1 else "the summary"
            raise RoundMismatchError(f"{what} has what is not due: {fault}") from None
        if summary.congestion:
            plan = plan.under(summary.congestion.delays)
        return cls(setup, state, plan, _stated_prices(summary, setup, plan))


def _set_up(made: Offers, engine: Engine, table: Any, more: ExtraColumns | None) -> CampaignSetup:
    summary = made.summary
    try:
        options = TableOptions(**summary.input["options"])
    except (TypeError, KeyError) as error:
        raise RoundMismatchError(f"the summary's input.options are damaged: {error}") from None
    offers = tables_of(made)["offers"]
    settings = stored_settings(summary)
    settings["ids"] = kind_of_ids(settings.get("ids"), offers)
    with quietly():
        rows = rows_beside(
            read_input(engine, input_of(made, table), options, settings, more=more), offers
        )
        network = stored_network(summary.congestion) if summary.congestion else None
        setup = CampaignSetup.of(
            rows,
            ReadFiles(settings, summary.tariff if is_given(summary) else None, network),
            all_rows=more is not None,
            takes_answers=summary.round > 1,
            literal_limits=summary.literal_limits,
        )
    fingerprint = setup.population.findings.fingerprint
    if fingerprint != summary.input["fingerprint"]:
        raise RoundMismatchError(
            f"{rows.location or 'this table'} is not the round's input: its fingerprint "
            f"is {fingerprint}, and the round's is {summary.input['fingerprint']}"
        )
    return replace(setup, clips_records=summary.clips_records)


def _stated_prices(summary: OfferSummary, setup: CampaignSetup, plan: RoundPlan) -> RoundPrices:
    limits = setup.limits.each if setup.limits else []
    stated = summary.limits or []
    if [each.name for each in limits] != [each.name for each in stated]:
        raise RoundMismatchError("the summary's limits are not those of its settings")
    multipliers = []
    for limit, totals in zip(limits, stated, strict=True):
        if limit.min is not None:
            multipliers.append(totals.multipliers.get("min", 0.0))
        if limit.max is not None:
            multipliers.append(totals.multipliers.get("max", 0.0))
    price = summary.price or 0.0
    if not price and summary.offers and not plan.is_given:  # the budget did not bind
        price = plan.highest_price
    amounts: tuple[float, ...] = ()
    if plan.tariff and (plan.is_given or plan.tariff.shape != POSTED):
        if len(summary.tariff or ()) != len(plan.tariff.cells):
            raise RoundMismatchError("the summary's tariff does not have the cells of its settings")
        amounts = tuple(cell.amount for cell in summary.tariff or ())
    return RoundPrices(price, summary.contact_price, tuple(multipliers), amounts)
