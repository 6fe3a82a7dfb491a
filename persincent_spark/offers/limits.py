"""A campaign's limits and group budgets, and what is left of them before a round."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from fractions import Fraction
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.group_limits import group_names, read_limits, refuse
from persincent_spark.allocation.limits.expand import expand, expand_as_written, measure_grids
from persincent_spark.allocation.limits.filter_checks import check_filters, refuse_empty_ratios
from persincent_spark.allocation.limits.filter_values import values_of
from persincent_spark.allocation.limits.program import Program
from persincent_spark.allocation.limits.rules import read_rules
from persincent_spark.allocation.solution import Limit
from persincent_spark.documents import typed
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.expressions import col
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.segments import Floats
from persincent_spark.kernels.spend import Spend
from persincent_spark.kernels.sums import exact_sum
from persincent_spark.offers.campaign import Campaign
from persincent_spark.offers.candidates import PAIR, weights
from persincent_spark.offers.history import costs
from persincent_spark.offers.summary import CampaignLimit
from persincent_spark.offers.uses import USE, Matched, Uses
from persincent_spark.spelling import spell
from persincent_spark.tables.limit_columns import as_filter_text
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.rows import Rows

MOST_LIMITS = 200
MOST_TERMS = 1e9  # that a total can have, on the grids of gains and of columns


def read_settings(
    limits: Any, groups: Any, budget: float, options: TableOptions, engine: Engine
) -> dict[str, Any]:
    """The settings `limits` and `group_budgets`, from the tables that were given."""
    found: dict[str, Sequence[Limit]] = {}
    if limits is not None:
        found["limits"] = read_rules(limits, options, engine).limits
    if groups is not None:
        given = read_limits(groups, budget, options.decimal, engine)
        names = zip(given.names, as_filter_text(pa.array(given.names)).to_pylist(), strict=True)
        found["group_budgets"] = [
            Limit(
                f"group {n}", "spend", given.floors.get(n), given.caps.get(n), None, {"group": [v]}
            )
            for n, v in names
        ]
    return {name: [*map(asdict, rules)] for name, rules in found.items()}


def rules_of(settings: Mapping[str, Any], name: str) -> list[Limit]:
    """The setting `limits` or `group_budgets`."""
    rules: list[Limit] = typed(list[Limit], settings.get(name) or [])
    return rules


def _respelt_groups(groups: Sequence[Limit], rows: Rows) -> list[Limit]:
    if not groups:
        return []
    spellings = values_of(groups, rows)["group"].spellings
    names = group_names([each.where["group"][0] for each in groups], spellings)
    pairs = zip(groups, names, strict=True)
    return [replace(limit, where={"group": [name]}) for limit, name in pairs]


@dataclass(frozen=True)
class Limits:
    """The limits once `*` is expanded, then the groups'."""

    by_rule: Sequence[Sequence[Limit]]
    groups: Sequence[Limit]
    columns: Mapping[str, Grid]  # of the measures that are columns

    @classmethod
    def of(
        cls, settings: Mapping[str, Any], rows: Rows, *, as_written: bool = False
    ) -> "Limits | None":
        """None if the campaign has none. `as_written` reads them as formats 1 and 2 did."""
        rules, groups = (rules_of(settings, name) for name in ("limits", "group_budgets"))
        if groups and "group" not in rows.roles:
            raise InputError(
                f"{spell('group_budgets')} needs a column `group`, or {spell('group')}"
            )
        if as_written:
            by_rule = expand_as_written(rules, rows)
        else:
            by_rule, groups = expand(rules, rows), _respelt_groups(groups, rows)
        found = cls(by_rule, groups, measure_grids(rows.frame, MOST_TERMS))
        if len(found.each) > MOST_LIMITS:
            raise InputError(
                f"a campaign takes at most {MOST_LIMITS} limits and group budgets, and this one "
                f"has {len(found.each):,}. Merge values into larger classes"
            )
        return found if found.each else None

    @cached_property
    def each(self) -> list[Limit]:
        """All of them, in the summary's order."""
        return [*(limit for limits in self.by_rule for limit in limits), *self.groups]

    @cached_property
    def _numbered(self) -> Program:
        program = Program({}, {})
        for limit in self.each:
            program.tallies_of(limit)
        return program

    @cached_property
    def uses(self) -> Uses:
        """What the candidates must carry for them."""
        return Uses(list(self._numbered.tallies))

    def check(self, matched: Matched) -> None:
        """Refuse or warn of filters that match nobody, as `solve` does."""
        names = (limit.where["group"][0] for limit in self.groups)
        absent = [name for name in names if ("group", name) not in matched.seen]
        refuse("groups that the input does not have", absent)
        check_filters(self.by_rule, self._numbered, matched)

    def check_new(self, matched: Matched) -> None:
        """The checks that a stored round's own limits are spared, so that it still opens."""
        refuse_empty_ratios(self.by_rule, self._numbered, matched)

    def before_round(
        self, campaign: Campaign, most_gain: float, used: Floats, risks: Sequence[float]
    ) -> "RoundLimits":
        """`used` is by tally, and `risks` by limit: those that earlier rounds have run."""
        grids = {**self.columns, "spend": campaign.grid, "gain": Grid.fit(most_gain, MOST_TERMS)}
        program = Program(grids | dict.fromkeys(("people", "shifted"), Grid(6)), {})
        rows = [program.add_limit(limit) for limit in self.each]
        for own in rows[len(rows) - len(self.groups) :]:
            program.floors += [at for at in own if program.rows[at].is_minimum]
        return RoundLimits(self, program, rows, used, risks, campaign.overspend_risk)

    def used_by(self, accepted: Frame, candidates: Frame, campaign: Campaign) -> Floats:
        """What these offers add to each tally. The input must still have their rows."""
        own = [*PAIR, *(name for name in candidates.schema.names if name.startswith(USE))]
        taken = accepted.select([*PAIR, "incentive", "gain", "weight"])
        known = candidates.select(own).with_columns({USE + "found": col("individual").is_null()})
        joined = taken.join(known, PAIR, "left").materialize()
        for row in joined.where(col(USE + "found").is_null()).fetch(1).to_pylist():
            raise InputError(
                f"individual {row['individual']} accepted {row['alternative']}, which is no longer "
                "an offer that the input allows. The limits need her rows: keep them as they were"
            )
        found = joined.fold(partial(_used, self.uses, campaign), _added)
        return np.array(found or [Fraction(0)] * len(self.uses.tallies), dtype=np.float64)


def _used(uses: Uses, campaign: Campaign, taken: pa.Table) -> list[Fraction]:
    cost, weight = costs(campaign.grid, campaign.fixed_cost, taken), weights(taken)
    return [
        sum(cost[rows].tolist()) * campaign.grid.unit
        if amounts is None
        else exact_sum(amounts * weight[rows])
        for rows, amounts in uses.entries(taken)
    ]


def _added(left: list[Fraction], right: list[Fraction]) -> list[Fraction]:
    return [one + other for one, other in zip(left, right, strict=True)]


@dataclass(frozen=True)
class RoundLimits:
    """The limits as rows `matrix` × tallies ≤ `left`, in the user's units."""

    limits: Limits
    program: Program
    rows: Sequence[Sequence[int]]  # of each limit
    used: Floats  # by tally, in earlier rounds
    risks_taken: Sequence[float]  # by limit
    risk: float  # the most for each cap, over the campaign
    to_go: int = 1
    waived: frozenset[int] = frozenset()  # rows that can no longer be met

    @cached_property
    def grids(self) -> list[Grid]:
        """Each tally's."""
        return [self.program.grids[tally.measure] for tally in self.program.tallies]

    @cached_property
    def matrix(self) -> Floats:
        """By row and tally."""
        matrix = np.zeros((len(self.program.rows), len(self.grids)))
        for at, row in enumerate(self.program.rows):
            for tally, by in row.terms.items():
                matrix[at, tally] = (
                    by * self.program.grids[row.measure].unit / self.grids[tally].unit
                )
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
        left: Floats = np.array(bounds) - self.by_row(self.used)
        left[list(self.waived)] = np.inf
        return left

    @cached_property
    def caps(self) -> dict[int, tuple[int, int, float]]:
        """The rows that hold at a risk: each one's tally, units left, and risk for this round.

        A cap that calls for a fall has until the last round.
        """
        caps = {}
        for limit, rows, taken in zip(self.limits.each, self.rows, self.risks_taken, strict=True):
            if limit.per is None and limit.max is not None and (limit.max >= 0 or self.to_go == 1):
                (tally,), left = self.program.rows[rows[-1]].terms, self.left[rows[-1]]
                if np.isfinite(left):
                    units = round(float(self.grids[tally].scaled(left)))
                    caps[rows[-1]] = tally, units, max(self.risk - taken, 0.0) / self.to_go
        return caps

    def planned(self, spend: Spend) -> Floats:
        """By tally: what this round and the later ones are expected to add."""
        pairs = zip(spend.tallies or [Spend()] * len(self.grids), self.grids, strict=True)
        return np.array([float((each.mean + each.later) * grid.unit) for each, grid in pairs])

    def without(self, rows: Sequence[int]) -> "RoundLimits":
        """With these rows waived."""
        return replace(self, waived=self.waived | set(rows))

    def report(self, spend: Spend, multipliers: Sequence[float]) -> list[CampaignLimit]:
        """The summary's `limits`."""
        found, expected = [], self.used + self.planned(spend)
        multipliers = multipliers or [0.0] * len(self.left)
        for limit, rows, taken in zip(self.limits.each, self.rows, self.risks_taken, strict=True):
            tally, below = self.program.tallies_of(limit)
            values = [
                float(t[tally])
                if below is None
                else float(t[tally] / t[below])
                if t[below]
                else None
                for t in (self.used, expected)
            ]
            risk = None
            if limit.per is None and limit.max is not None:
                left = round(
                    float(self.grids[tally].scaled(np.array(limit.max - self.used[tally])))
                )
                risk = (spend.tallies[tally] if spend.tallies else Spend()).risk(left)
                risk = risk if limit.max >= 0 or self.to_go == 1 else 0.0
            sides = {"min" if self.program.rows[at].is_minimum else "max": at for at in rows}
            prices = {side: multipliers[at] for side, at in sides.items() if multipliers[at]}
            found.append(
                CampaignLimit(
                    **vars(limit),
                    value=values[1],
                    price=float(
                        sum(prices.values()) * (1 if below is None else abs(expected[below]))
                    ),
                    binding=bool(prices),
                    multipliers=prices,
                    committed=values[0],
                    risk=risk,
                    risk_taken=taken,
                )
            )
        return found
