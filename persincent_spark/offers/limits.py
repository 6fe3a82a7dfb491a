"""A campaign's limits and group budgets, and what is left of them before a round."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from fractions import Fraction
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.groups.budgets import group_names, read_limits, refuse
from persincent_spark.allocation.limits.filters import (
    check_filters,
    expand,
    expand_as_written,
    refuse_empty_ratios,
    values_of,
)
from persincent_spark.allocation.limits.measures import MEASURES, grids_by_measure, measure_grids
from persincent_spark.allocation.limits.program import Program
from persincent_spark.allocation.limits.rules import read_rules
from persincent_spark.allocation.limits.totals import Limit
from persincent_spark.allocation.options import LimitOptions
from persincent_spark.documents import typed
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.expressions import col, lit
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import Grid, add_by_place, exact_sum
from persincent_spark.kernels.segments import Bools, Floats
from persincent_spark.kernels.spend import Spend
from persincent_spark.offers.campaign import Campaign
from persincent_spark.offers.columns import PAIR, weights
from persincent_spark.offers.figures import CampaignLimit, is_cap
from persincent_spark.offers.uses import CandidateMatches, TallyColumns, is_for_limits
from persincent_spark.spelling import spell
from persincent_spark.tables.limit_columns import as_filter_text
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.rows import Rows

MOST_LIMITS = 200
MOST_TERMS = 1e9  # that a total can have, on the grids of gains and of columns
PEOPLE_GRID = Grid(6)
_IS_CANDIDATE = "\0is candidate"


def read_limit_settings(
    given: LimitOptions, budget: float | None, options: TableOptions, engine: Engine
) -> dict[str, Any]:
    """The settings `limits` and `group_budgets`, from the tables that were given."""
    settings = {}
    if given.limits is not None:
        rules = read_rules(given.limits, options, engine).limits
        settings["limits"] = [asdict(rule) for rule in rules]
    if given.group_budgets is not None:
        groups = read_limits(given.group_budgets, budget, options.decimal, engine)
        texts = as_filter_text(pa.array(groups.names)).to_pylist()
        settings["group_budgets"] = []
        for name, text in zip(groups.names, texts, strict=True):
            floor = groups.floors.get(name)
            cap = groups.caps.get(name)
            rule = Limit(f"group {name}", "spend", floor, cap, None, {"group": [text]})
            settings["group_budgets"].append(asdict(rule))
    return settings


def rules_of(settings: Mapping[str, Any], name: str) -> list[Limit]:
    """The setting `limits` or `group_budgets`."""
    rules: list[Limit] = typed(list[Limit], settings.get(name) or [])
    return rules


def group_of(group_budget: Limit) -> str:
    """The group's name, as a filter has it."""
    return group_budget.where["group"][0]


def _despite_turnover(limit: Limit, *, are_all_moves_paid: bool) -> Limit:
    """Nobody knows which alternative someone with new tastes leaves, only which she is paid for.

    So a cap on `people` counts all who arrive, which is at least their net change.
    """
    is_plain_cap = limit.min is None and is_cap(limit) and (limit.max or 0) >= 0
    if limit.measure == "people" and is_plain_cap and are_all_moves_paid:
        return replace(limit, measure="shifted")
    below = limit.measure if limit.per in (None, "total") else str(limit.per)
    for measure in (limit.measure, below):
        if not (measure in MEASURES and MEASURES[measure].follows_payment):
            raise InputError(
                f"with turnover, a limit on {measure} cannot be kept, since nobody knows which "
                "alternative someone with new tastes leaves. Put it on spend or on shifted, which "
                "count the offers that are taken; or, without congestion, make it a cap of 0 or "
                "more on people"
            )
    return limit


def _spelt_as_input(groups: Sequence[Limit], rows: Rows) -> list[Limit]:
    if not groups:
        return []
    spellings = values_of(groups, rows)["group"].spellings
    names = group_names([group_of(each) for each in groups], spellings)
    pairs = zip(groups, names, strict=True)
    return [replace(limit, where={"group": [name]}) for limit, name in pairs]


@dataclass(frozen=True)
class ExpandedLimits:
    """The limits once `*` is expanded, then the groups'."""

    by_rule: Sequence[Sequence[Limit]]
    groups: Sequence[Limit]
    column_grids: Mapping[str, Grid]  # of the measures that are columns
    periods: int

    @classmethod
    def of(
        cls, settings: Mapping[str, Any], rows: Rows, *, literal: bool
    ) -> "ExpandedLimits | None":
        """None if the campaign has none. If `literal`, filters match the input to the letter."""
        rules = rules_of(settings, "limits")
        groups = rules_of(settings, "group_budgets")
        if groups and "group" not in rows.roles:
            raise InputError(
                f"{spell('group_budgets')} needs a column `group`, or {spell('group')}"
            )
        if settings.get("turnover"):
            are_paid = not settings.get("congestion")
            rules = [_despite_turnover(each, are_all_moves_paid=are_paid) for each in rules]
        if literal:
            by_rule = expand_as_written(rules, rows)
        else:
            by_rule = expand(rules, rows)
            groups = _spelt_as_input(groups, rows)
        grids = measure_grids(rows.frame, MOST_TERMS) if rules else {}
        found = cls(by_rule, groups, grids, settings.get("periods") or 1)
        if len(found.each) > MOST_LIMITS:
            raise InputError(
                f"a campaign takes at most {MOST_LIMITS} limits and group budgets, and this one "
                f"has {len(found.each):,}. Merge values into larger classes"
            )
        return found if found.each else None

    @cached_property
    def each(self) -> list[Limit]:
        """All of them, in the summary's order."""
        limits = [limit for of_rule in self.by_rule for limit in of_rule]
        return [*limits, *self.groups]

    @cached_property
    def _numbered(self) -> Program:
        """A program with their tallies alone, since the grids wait for the input's gains."""
        program = Program({}, {})
        for limit in self.each:
            program.tallies_of(limit)
        return program

    @cached_property
    def tally_columns(self) -> TallyColumns:
        """What the candidates must carry for them."""
        return TallyColumns(list(self._numbered.tallies), self.periods)

    def check(self, matches: CandidateMatches) -> None:
        """Refuse or warn of filters that match nobody, as `solve` does."""
        names = [group_of(limit) for limit in self.groups]
        absent = [name for name in names if ("group", name) not in matches.seen]
        refuse("groups that the input does not have", absent)
        check_filters(self.by_rule, self._numbered, matches)

    def check_new(self, matches: CandidateMatches) -> None:
        """The checks that a stored round's own limits are spared, so that it still opens."""
        refuse_empty_ratios(self.by_rule, self._numbered, matches)

    def program(self, money: Grid, most_gain: float) -> tuple[Program, list[list[int]]]:
        """Their inequalities, and the rows of each limit. A group's minimum is a floor."""
        welfare = Grid.fit(most_gain, MOST_TERMS)
        grids = grids_by_measure(
            self.column_grids, money=money, welfare=welfare, people=PEOPLE_GRID
        )
        program = Program(grids, {})
        rows = [program.add_limit(limit) for limit in self.each]
        for of_group in rows[len(rows) - len(self.groups) :]:
            program.floors += [row for row in of_group if program.rows[row].is_minimum]
        return program, rows

    def used_by(self, accepted: Frame, candidates: Frame, campaign: Campaign) -> Floats:
        """What these offers add to each tally. The input must still have their rows."""
        carried = [name for name in candidates.schema.names if is_for_limits(name)]
        known = candidates.select([*PAIR, *carried]).with_columns({_IS_CANDIDATE: lit(True)})
        taken = accepted.select([*PAIR, "incentive", "gain", "weight"])
        joined = taken.join(known, PAIR, "left").materialize()
        if lost := joined.where(col(_IS_CANDIDATE).is_null()).fetch(1).to_pylist():
            raise InputError(
                f"individual {lost[0]['individual']} accepted {lost[0]['alternative']}, which is "
                "no longer an offer that the input allows. The limits need her rows: keep them as "
                "they were"
            )
        used = joined.fold(partial(_used, self.tally_columns, campaign), add_by_place)
        if used is None:
            return np.zeros(len(self.tally_columns.tallies))
        return np.array(used, dtype=np.float64)


def _used(tally_columns: TallyColumns, campaign: Campaign, taken: pa.Table) -> list[Fraction]:
    is_paid = arrays.to_numpy(taken["incentive"]) > 0
    cost = campaign.accounts.costs(taken) * is_paid
    weight = weights(taken)
    used = []
    for rows, amounts, needs_payment in tally_columns.entries(taken):
        if amounts is None:
            used.append(sum(cost[rows].tolist()) * campaign.grid.unit)
        else:
            counts = is_paid[rows] | (not needs_payment)
            used.append(exact_sum(amounts * weight[rows] * counts))
    return used


class CapAtRisk(NamedTuple):
    """A maximum on a total, which a round may pass only with a small chance."""

    tally: int
    left: int  # in the units of that tally's grid
    risk: float  # the most that this round may run


@dataclass(frozen=True, kw_only=True)
class RoundLimits:
    """The limits as rows `matrix` × tallies ≤ `left`, in the user's units."""

    limits: ExpandedLimits
    program: Program
    rows: Sequence[Sequence[int]]  # of each limit: its minimum's, then its maximum's
    used: Floats  # by tally, in earlier rounds
    risks_taken: Sequence[float]  # by limit, likewise
    risk: float  # the most for each cap, over the campaign
    rounds_to_go: int  # this one included
    can_fall: Bools  # by tally: whether some moves free room for others
    waived: frozenset[int] = frozenset()  # rows that can no longer be met
    margins: Floats | float = 0.0  # by row: how far inside its bound a search is to stay

    @cached_property
    def grids(self) -> list[Grid]:
        """The grid of each tally's measure."""
        return [self.program.grids[tally.measure] for tally in self.program.tallies]

    @cached_property
    def matrix(self) -> Floats:
        """The coefficients, by row and tally."""
        matrix = np.zeros((len(self.program.rows), len(self.grids)))
        for at, row in enumerate(self.program.rows):
            unit = self.program.grids[row.measure].unit
            for tally, coefficient in row.terms.items():
                matrix[at, tally] = coefficient * unit / self.grids[tally].unit
        return matrix

    def by_row(self, by_tally: Floats) -> Floats:
        """The rows' totals. Unlike a product of matrices, it adds in a fixed order."""
        totals: Floats = (self.matrix * by_tally).sum(axis=1)
        return totals

    def by_tally(self, multipliers: Sequence[float]) -> Floats:
        """What these prices of the rows charge for a unit of each tally."""
        charges: Floats = (self.matrix * np.array(multipliers)[:, None]).sum(axis=0)
        return charges

    @cached_property
    def left(self) -> Floats:
        """By row: its bound, less what earlier rounds have used."""
        bounds = [self.program.grids[row.measure].value(row.bound) for row in self.program.rows]
        left: Floats = np.array(bounds) - self.by_row(self.used) - self.margins
        left[list(self.waived)] = np.inf
        return left

    def _is_at_risk(self, limit: Limit) -> bool:
        """Whether this round can pass it. A cap that calls for a fall has until the last round."""
        return is_cap(limit) and ((limit.max or 0) >= 0 or self.rounds_to_go == 1)

    @cached_property
    def caps(self) -> dict[int, CapAtRisk]:
        """By row: those that hold at a risk, and not only in expectation."""
        caps = {}
        for limit, rows, taken in zip(self.limits.each, self.rows, self.risks_taken, strict=True):
            if self._is_at_risk(limit) and rows[-1] not in self.waived:
                row = rows[-1]
                (tally,) = self.program.rows[row].terms
                units = round(float(self.grids[tally].scaled(self.left[row])))
                caps[row] = CapAtRisk(tally, units, max(self.risk - taken, 0.0) / self.rounds_to_go)
        return caps

    @staticmethod
    def tally_of(spend: Spend, tally: int) -> Spend:
        """A round's totals of one tally. A round without candidates lists none."""
        return spend.tallies[tally] if spend.tallies else Spend()

    def planned(self, spend: Spend) -> Floats:
        """By tally: what this round and the later ones are expected to add."""
        planned = np.zeros(len(self.grids))
        for tally, grid in enumerate(self.grids):
            own = self.tally_of(spend, tally)
            planned[tally] = float((own.mean + own.later) * grid.unit)
        return planned

    def without(self, rows: Sequence[int]) -> "RoundLimits":
        """With these rows waived."""
        return replace(self, waived=self.waived | set(rows))

    def report(self, spend: Spend, multipliers: Sequence[float] = ()) -> list[CampaignLimit]:
        """The summary's `limits`."""
        expected = self.used + self.planned(spend)
        found = []
        for limit, rows, taken in zip(self.limits.each, self.rows, self.risks_taken, strict=True):
            tally, below = self.program.tallies_of(limit)
            binding = {}
            for row in rows:
                if multipliers and multipliers[row]:
                    side = "min" if self.program.rows[row].is_minimum else "max"
                    binding[side] = multipliers[row]
            price = sum(binding.values())
            if below is not None:
                price *= abs(expected[below])
            found.append(
                CampaignLimit(
                    **vars(limit),
                    value=_value(expected, tally, below),
                    price=float(price),
                    binding=bool(binding),
                    multipliers=binding,
                    committed=_value(self.used, tally, below),
                    risk=self._risk(limit, tally, spend),
                    risk_taken=taken,
                )
            )
        return found

    def _risk(self, limit: Limit, tally: int, spend: Spend) -> float | None:
        """The chance that this round passes a cap. None for any other limit."""
        if limit.max is None or not is_cap(limit):
            return None
        if not self._is_at_risk(limit):
            return 0.0
        left = round(float(self.grids[tally].scaled(np.array(limit.max - self.used[tally]))))
        return self.tally_of(spend, tally).risk(left)


def _value(totals: Floats, tally: int, below: int | None) -> float | None:
    """A limit's value at these totals. None for a ratio to 0."""
    if below is None:
        return float(totals[tally])
    if not totals[below]:
        return None
    return float(totals[tally] / totals[below])
