"""A campaign on its input, and where it stands: what `offer`, `simulate` and `verify` share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np

from persincent_spark.allocation.limits.rules import columns_of
from persincent_spark.engines.base import Engine
from persincent_spark.engines.types import TableLike
from persincent_spark.kernels.grid import as_written
from persincent_spark.kernels.streams import MIXED
from persincent_spark.offers.campaign import Campaign
from persincent_spark.offers.candidates import NEED, Population, find_candidates
from persincent_spark.offers.history import History
from persincent_spark.offers.limits import Limits, rules_of
from persincent_spark.offers.priced import Plan
from persincent_spark.offers.pricer import Pricer
from persincent_spark.offers.scales import SCALE, TRUE_SCALE, columns_to_read
from persincent_spark.offers.summary import RoundOutcome
from persincent_spark.progress import stage
from persincent_spark.tables.ids import has_numbers, id_kind
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.rows import Rows, read_rows


@dataclass(frozen=True)
class State:
    """Where a campaign stands before a round."""

    number: int = 1
    committed: Fraction = Fraction(0)
    risk_taken: float = 0.0
    history: History | None = None
    limit_risks: Mapping[str, float] = field(default_factory=dict)  # those run so far, by name
    outcomes: Sequence[RoundOutcome] = ()
    likelihood: Sequence[float] | None = None  # of the answers so far, at each factor on the scale
    scale_factor: float = 1.0


def read_input(
    engine: Engine,
    table: TableLike,
    options: TableOptions,
    settings: Mapping[str, Any],
    optional: Sequence[str] = (),
) -> Rows:
    """The columns that a campaign with these settings needs."""
    scales, limits = columns_to_read(settings), columns_of(rules_of(settings, "limits"))
    with stage("reading the input"):
        return read_rows(
            table, options, engine, need=NEED, optional=optional, scales=scales, extras=[limits]
        )


def _named_kind(rows: Rows, settings: Mapping[str, Any]) -> str | None:
    """The kind of ids that the campaign already has, or a new one's. None for their column's."""
    held = rows.frame.schema.field("individual").type
    if kind := settings.get("ids"):
        return None if kind == id_kind(held) else str(kind)
    if rows.options.text_ids or id_kind(held) == "integer":
        return None
    return MIXED if has_numbers(rows.frame) else None


@dataclass(frozen=True)
class Setup:
    """The checked input and settings."""

    rows: Rows
    population: Population
    campaign: Campaign
    limits: Limits | None

    @classmethod
    def of(
        cls,
        rows: Rows,
        settings: Mapping[str, Any],
        *,
        keep_valid: bool = False,
        as_written: bool = False,
    ) -> "Setup":
        """Check the rows and find the candidates, in one pass. `as_written` is for `Limits`."""
        settings = {**settings, "ids": _named_kind(rows, settings)}
        limits = Limits.of(settings, rows, as_written=as_written)
        keep_valid = keep_valid or bool(settings.get("refit"))
        population = find_candidates(
            rows, settings, limits.uses if limits else None, keep_valid=keep_valid
        )
        if limits and population.matched:
            limits.check(population.matched)
        own = {name: value for name, value in settings.items() if name != TRUE_SCALE}
        return cls(rows, population, Campaign.of(own, population.scales[SCALE]), limits)

    def plan(self, state: State, *, is_closed: bool = False) -> Plan:
        """The next round. After the last one, it has no money."""
        campaign, history, candidates = self.campaign, state.history, self.population.candidates
        to_go, independent = campaign.rounds - state.number + 1, bool(campaign.independent_answers)
        if state.scale_factor != 1 and to_go > 0 and not is_closed:
            campaign = replace(campaign, scale=replace(campaign.scale, factor=state.scale_factor))
            candidates = self.population.at_factor(state.scale_factor)
        left = (as_written(campaign.budget) - state.committed) // campaign.grid.unit
        terms = campaign.terms(0 if to_go < 1 or is_closed else max(left, 0), max(to_go, 1))
        limits = None
        if self.limits:
            used = np.zeros(len(self.limits.uses.tallies))
            if history is not None:
                used = self.limits.used_by(history.accepted, candidates, campaign)
            risks = [state.limit_risks.get(each.name, 0.0) for each in self.limits.each]
            limits = self.limits.before_round(campaign, self.population.most_gain, used, risks)
            limits = replace(limits, to_go=terms.rounds)
        if history is not None:
            candidates = history.remaining(candidates, independent=independent)
        is_posted = campaign.rule == "posted"
        pricer = Pricer(terms, campaign.grid, campaign.scale, is_posted, independent, limits)
        # An equal share of the risk that earlier rounds have not run. However the answers fall,
        # the rounds' risks then add up to at most the campaign's.
        risk = max(campaign.overspend_risk - state.risk_taken, 0.0) / terms.rounds
        return Plan(campaign, self.population, candidates, pricer, risk, state.number)
