"""A stored round, set up again from its input, its settings and its own history."""

from dataclasses import dataclass
from typing import Any

from persincent_spark.engines.base import Engine
from persincent_spark.errors import InputError, quietly
from persincent_spark.kernels.grid import as_written
from persincent_spark.offers.answers import sent_offers
from persincent_spark.offers.campaign import Campaign, check_settings
from persincent_spark.offers.ids import kind_of, rows_beside
from persincent_spark.offers.priced import Plan
from persincent_spark.offers.pricer import Prices
from persincent_spark.offers.result import Offers, input_of, tables_of
from persincent_spark.offers.setup import Setup, State, read_input
from persincent_spark.storage.publish import CAMPAIGN_CAPS_VERSION
from persincent_spark.tables.options import TableOptions


class Mismatch(InputError):
    """The round does not belong to this input, or contradicts itself."""


@dataclass(frozen=True)
class Replay:
    """What the round was made from."""

    setup: Setup
    state: State
    plan: Plan
    prices: Prices

    @classmethod
    def of(cls, made: Offers, engine: Engine, table: Any) -> "Replay":
        """`table` is the input, if it has moved. One that has changed is refused."""
        summary, known = made.summary, Campaign.__dataclass_fields__
        stored = {name: value for name, value in summary.settings.items() if name in known}
        settings = check_settings(budget=summary.budget, **stored)
        try:
            options = TableOptions(**summary.input["options"])
        except (TypeError, KeyError) as error:
            raise Mismatch(f"the summary's input.options are damaged: {error}") from None
        offers = tables_of(made)["offers"]
        settings["ids"] = kind_of(settings, offers)
        with quietly():
            rows = read_input(engine, input_of(made, table), options, settings)
            is_literal = summary.format_version < CAMPAIGN_CAPS_VERSION
            setup = Setup.of(rows_beside(rows, offers), settings, as_written=is_literal)
        if (found := setup.population.findings.fingerprint) != summary.input["fingerprint"]:
            raise Mismatch(
                f"{setup.rows.location or 'this table'} is not the round's input: its fingerprint "
                f"is {found}, and the round's is {summary.input['fingerprint']}"
            )
        state = State(
            summary.round,
            as_written(summary.committed),
            summary.risk_taken,
            sent_offers(made, setup.rows)[1],
            {each.name: each.risk_taken for each in summary.limits or ()},
            scale_factor=summary.scale_factor,
        )
        try:
            plan = setup.plan(state, is_closed=summary.closed)
        except InputError as fault:  # the input is the round's own, so its history is wrong
            raise Mismatch(f"accepted/ has what is not due: {fault}") from None
        limits = setup.limits.each if setup.limits else []
        if [each.name for each in limits] != [each.name for each in summary.limits or ()]:
            raise Mismatch("the summary's limits are not those of its settings")
        multipliers = [
            each.multipliers.get(side, 0.0)
            for limit, each in zip(limits, summary.limits or (), strict=True)
            for side in ("min", "max")
            if getattr(limit, side) is not None
        ]
        price = summary.price or (plan.high if summary.offers else 0.0)
        return cls(setup, state, plan, Prices(price, summary.contact_price, tuple(multipliers)))
