"""From a campaign's input and its state to the plan of a round.

`offer`, `simulate` and `verify` all take this path: `CampaignSetup` holds what never changes,
`CampaignState` what the rounds so far have done, and `RoundPlan` what the next is made from.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np

from persincent_spark.allocation.congestion.network import Network, fitted_to
from persincent_spark.allocation.congestion.trips import CongestionColumns
from persincent_spark.allocation.limits.rules import columns_of
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError
from persincent_spark.kernels.streams import MIXED
from persincent_spark.offers.campaign import FAIR, TARIFF, Campaign, shape_in
from persincent_spark.offers.candidates import (
    NEEDED_ROLES,
    SCALE,
    Population,
    find_candidates,
    scales_to_read,
)
from persincent_spark.offers.error import ModelError
from persincent_spark.offers.figures import RoundOutcome
from persincent_spark.offers.files import ReadFiles
from persincent_spark.offers.history import History
from persincent_spark.offers.limits import ExpandedLimits, RoundLimits, rules_of
from persincent_spark.offers.model import ModelColumns
from persincent_spark.offers.planning import RoundPlan
from persincent_spark.offers.pricer import Pricer
from persincent_spark.offers.tariffs.cells import Cell, Tariff
from persincent_spark.offers.tariffs.rule import TariffRule
from persincent_spark.offers.tariffs.shape import LabelCounts
from persincent_spark.progress import stage
from persincent_spark.tables.extra_columns import ExtraColumns
from persincent_spark.tables.ids import has_numbers, id_kind
from persincent_spark.tables.model_columns import ERROR
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.rows import Rows, read_rows

MOST_AMOUNT = 1e8  # of a given tariff, in scales: the money grid holds no more


def read_input(
    engine: Engine,
    table: TableLike,
    options: TableOptions,
    settings: Mapping[str, Any],
    optional: Sequence[str] = (),
    more: ExtraColumns | None = None,
) -> Rows:
    """The columns that a campaign with these settings needs."""
    scales = scales_to_read(settings)
    extras: list[ExtraColumns] = [columns_of(rules_of(settings, "limits")), ModelColumns()]
    if shape := shape_in(settings):
        extras.append(shape)
    if "congestion" in settings:
        extras.append(CongestionColumns())
    if more is not None:
        extras.append(more)
    with stage("reading the input"):
        return read_rows(
            table,
            options,
            engine,
            need=NEEDED_ROLES,
            optional=optional,
            scales=scales,
            extras=extras,
        )


def _named_kind(rows: Rows, inherited: str | None) -> str | None:
    """The kind of ids that the campaign already has, or a new one's. None for their column's."""
    of_column = id_kind(rows.frame.schema.field("individual").type)
    if inherited:
        return None if inherited == of_column else inherited
    if rows.options.text_ids or of_column == "integer":
        return None
    return MIXED if has_numbers(rows.frame) else None


@dataclass(frozen=True, kw_only=True)
class CampaignState:
    """Where a campaign stands before a round."""

    number: int = 1  # of that round
    committed: Fraction = Fraction(0)
    risk_taken: float = 0.0
    history: History | None = None
    limit_risks: Mapping[str, float] = field(default_factory=dict)  # those run so far, by name
    outcomes: Sequence[RoundOutcome] = ()
    likelihood: Sequence[float] | None = None  # of the answers so far, at each factor on the scale
    scale_factor: float = 1.0
    error_left: float | None = None  # of the model's error, once answers have been learnt from


@dataclass(frozen=True)
class CampaignSetup:
    """The checked input and settings."""

    rows: Rows
    population: Population
    campaign: Campaign
    limits: ExpandedLimits | None
    given: Sequence[Cell] | None = None  # the user's own tariff
    network: Network | None = None
    clips_records: bool = False  # see `OfferFigures`

    @classmethod
    def of(
        cls,
        rows: Rows,
        files: ReadFiles,
        *,
        keep_valid: bool = False,
        all_rows: bool = False,
        takes_answers: bool = False,
        literal_limits: bool = False,
    ) -> "CampaignSetup":
        """Check the rows and find the candidates, in one pass."""
        settings = {**files.settings, "ids": _named_kind(rows, files.settings.get("ids"))}
        network = files.network and fitted_to(files.network, rows)
        limits = ExpandedLimits.of(settings, rows, literal=literal_limits)
        has_error = settings.get("model_error", ERROR in rows.frame.schema.names)
        may_learn = bool(settings.get("refit", has_error))
        population = find_candidates(
            rows,
            settings,
            limits.tally_columns if limits else None,
            network.names if network else None,
            keep_valid=keep_valid or (takes_answers and may_learn),
            all_rows=all_rows,
        )
        if limits and population.matches:
            limits.check(population.matches)
        campaign = Campaign.of(settings, population.scales[SCALE])
        return cls(rows, population, campaign, limits, files.given, network)

    @property
    def candidates(self) -> Frame:
        """The rows on which the campaign's people may end."""
        if self.campaign.has_all_moves:
            assert self.population.all_rows is not None
            return self.population.all_rows
        return self.population.candidates

    @property
    def model_error(self) -> float | None:
        """The relative standard error of people's response, before any answer, if it is known."""
        given = self.campaign.model_error
        return self.population.fit_error if given is None else given

    @property
    def learns(self) -> bool:
        """Whether later rounds are priced on what the answers suggest."""
        refit = self.campaign.refit
        if self.campaign.has_all_moves:  # it has no later round
            return False
        return bool(self.model_error) if refit is None else refit

    def _tariff(self) -> Tariff | None:
        shape = self.campaign.shape
        if shape is None or self.campaign.rule == FAIR:
            return None
        if self.given is None or self.campaign.rule != TARIFF:
            labels = (
                self.population.labels
                if shape == shape_in(self.campaign.settings())
                else LabelCounts()
            )
            return Tariff.blank(shape, labels)
        largest = max(cell.amount for cell in self.given)
        if largest * (self.campaign.periods or 1) > MOST_AMOUNT * self.campaign.scale.least:
            raise InputError(
                f"the tariff's amount of {largest:g} is far beyond the scale of "
                f"{self.campaign.scale.least:g}: are both in the same money?"
            )
        return Tariff.of(shape, self.given, self.population.labels)

    def _tariff_rule(self, tariff: Tariff | None) -> TariffRule | None:
        if tariff is None:
            return TariffRule(clips_records=self.clips_records) if self.campaign.shape else None
        is_given = self.campaign.rule == TARIFF and self.campaign.amounts is not None
        return TariffRule(
            tariff.shape, tariff.keys, tariff.cell_of_key, is_given, self.clips_records
        )

    def plan(self, state: CampaignState, *, is_closed: bool = False) -> RoundPlan:
        """The next round. After the last one, it has no money."""
        campaign = self.campaign
        candidates = self.candidates
        rounds_to_go = max(campaign.rounds - state.number + 1, 1)
        left = 0
        if state.number <= campaign.rounds and not is_closed:
            left = max(campaign.money_left(state.committed), 0)
            if state.scale_factor != 1:
                scale = replace(campaign.scale, factor=state.scale_factor)
                campaign = replace(campaign, scale=scale)
                if not self.model_error:  # see `learning`
                    candidates = self.population.at_factor(state.scale_factor)

        tariff = self._tariff() if state.number == 1 else None
        pricer = Pricer(
            rules=campaign.offer_rules(left, rounds_to_go),
            grid=campaign.grid,
            scale=campaign.scale,
            tariff=self._tariff_rule(tariff),
            has_all_moves=campaign.has_all_moves,
            independent=bool(campaign.independent_answers),
            turnover=campaign.turnover or 0.0,
            limits=self._limits_left(state, candidates, rounds_to_go),
        )
        if state.history is not None:
            candidates = state.history.remaining(candidates, independent=pricer.independent)
        # An equal share of the risk that earlier rounds have not run. However the answers fall,
        # the rounds' risks then add up to at most the campaign's.
        risk = max(campaign.overspend_risk - state.risk_taken, 0.0) / rounds_to_go
        error = None
        if self.model_error:
            error = ModelError(self.model_error, state.error_left or self.model_error)
        network = self.network if state.number == 1 else None
        return RoundPlan(
            campaign,
            self.population,
            candidates,
            pricer,
            risk,
            state.number,
            error,
            tariff,
            network,
        )

    def _limits_left(
        self, state: CampaignState, candidates: Frame, rounds_to_go: int
    ) -> RoundLimits | None:
        limits = self.limits
        matches = self.population.matches
        if limits is None or matches is None:
            return None
        used = np.zeros(len(limits.tally_columns.tallies))
        if state.history is not None:
            used = limits.used_by(state.history.accepted, candidates, self.campaign)
        program, rows = limits.program(self.campaign.grid, self.population.most_gain)
        return RoundLimits(
            limits=limits,
            program=program,
            rows=rows,
            used=used,
            risks_taken=[state.limit_risks.get(limit.name, 0.0) for limit in limits.each],
            risk=self.campaign.overspend_risk,
            rounds_to_go=rounds_to_go,
            can_fall=(matches.falls > 0) & (not self.clips_records),
        )
