"""Checking allocation rows against the input, one individual at a time, without the hull code."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.choices import Choices, Defaults
from persincent_spark.allocation.congestion.totals import CongestionTotals
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.instance import RowChecks
from persincent_spark.allocation.solution import LimitTotals
from persincent_spark.analysis.congestion_audit import Traffic
from persincent_spark.analysis.limit_audit import NEGATIVE, OVERSIZED, LimitUse, SpendCaps
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import col, lit
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.segments import Bools, Floats, Ints
from persincent_spark.kernels.sums import add_counts, exact_sum
from persincent_spark.tables.checks import EXAMPLES, Findings

PAID = "paid:"  # before the allocation's columns, beside the input's
_LOWERS = "she is paid to lower welfare"


@dataclass(frozen=True)
class Audit:
    """What the check of some individuals found. Adding is associative and commutative."""

    input: Findings
    wrong: Findings = field(default_factory=Findings)
    totals: Counter[tuple[str, int]] = field(default_factory=Counter)  # by group; -1 is everyone
    regret: float = 0.0  # how much more gain − price × cost her best options would give
    unrounded: Counter[str] = field(default_factory=Counter)  # see `_unrounded`

    def __add__(self, other: "Audit") -> "Audit":
        totals = add_counts(self.totals, other.totals)
        unrounded = add_counts(self.unrounded, other.unrounded)
        regret = self.regret + other.regret
        return Audit(self.input + other.input, self.wrong + other.wrong, totals, regret, unrounded)


def stacked(rows: Frame, allocation: Frame) -> Frame:
    """Both tables in one, so that a single grouping brings an individual's rows together."""
    paid = {PAID + each.name: each for each in allocation.schema}
    blank = {name: lit(pa.scalar(None, each.type)) for name, each in paid.items()}
    filled = {each.name: lit(pa.scalar(None, each.type)) for each in rows.schema}
    filled |= {"individual": col("individual")} | {name: col(f.name) for name, f in paid.items()}
    marked = rows.with_columns(blank | {PAID: lit(False)})
    return marked.union(allocation.select(filled | {PAID: lit(True)}))


@dataclass(frozen=True)
class Auditor:
    """The kernel of `verify`, for batches of `stacked` rows."""

    row_checks: RowChecks
    grids: Grids
    defaults: Defaults
    efficiency: float  # the budget's price
    groups: pa.Array | None = None
    efficiencies: tuple[float, ...] = ()  # each group's own
    limits: Sequence[LimitTotals] | None = None
    measure_grids: Mapping[str, Grid] = field(default_factory=dict)
    congestion: CongestionTotals | None = None
    caps: SpendCaps | None = None

    def __call__(self, table: pa.Table) -> Audit:
        given = [name for name in table.column_names if not name.startswith(PAID)]
        rows = table.filter(pc.invert(table[PAID])).select(given)
        checked = self.row_checks(rows)
        paid = table.filter(table[PAID]).drop_columns([*given, PAID])
        paid = paid.rename_columns([name.removeprefix(PAID) for name in paid.column_names])
        faults = {}

        def flag(problem: str, rows: pa.Table, wrong: Bools, column: str | None = None) -> None:
            if count := int(wrong.sum()):
                first = rows.filter(wrong).slice(0, EXAMPLES).to_pylist()
                shown = [
                    (
                        str(r["individual"]),
                        str(r["alternative"]),
                        f": {r[column]}" if column else "",
                    )
                    for r in first
                ]
                faults[problem] = (count, shown)

        ids = checked.batch.ids
        owner = arrays.to_numpy(pc.index_in(paid["individual"], ids).fill_null(-1))
        flag("the input has no such individual", paid, owner < 0)
        if not len(ids):
            return Audit(checked.findings, Findings(faults=faults))
        choices = Choices.of(checked.batch, self.grids, self.defaults)
        traffic = Traffic.of(choices, self.congestion) if self.congestion else None
        choices = traffic.choices if traffic else choices
        people, batch = choices.people, choices.batch
        times = np.bincount(owner[owner >= 0], minlength=len(people))
        flag(
            "the allocation leaves an individual out", batch.table.take(choices.default), times == 0
        )
        flag("an individual is allocated more than once", paid, (owner >= 0) & (times[owner] > 1))
        paid, owner = paid.filter(owner >= 0), owner[owner >= 0].astype(np.int64)

        name = arrays.to_numpy(pc.index_in(paid["alternative"], batch.names).fill_null(-1))
        pairs = pa.array(people.owner * len(batch.names) + batch.name)
        wanted = pa.array(owner * len(batch.names) + name, mask=name < 0)
        rows = arrays.to_numpy(pc.index_in(wanted, pairs).fill_null(-1)).astype(np.int64)
        flag("the individual has no such alternative", paid, rows < 0)
        paid, rows = paid.filter(rows >= 0), rows[rows >= 0]

        for problem, ruled_out in self._ruled_out(choices).items():
            if not (problem == _LOWERS and traffic):  # a few may be, to keep the loads exact
                flag(problem, paid, ruled_out[rows])
        due = arrays.conform(pa.table(choices.at(rows).offers()), paid.schema)
        offered, needed = (arrays.to_numpy(each["incentive"]) for each in (paid, due))
        flag("the incentive is too small to move her", paid, ~(offered >= needed), "incentive")
        flag("the incentive is more than she needs", paid, offered > needed, "incentive")
        for column in set(due.column_names) - {"individual", "alternative", "incentive"}:
            flag(
                f"{column} is not the input's",
                paid,
                arrays.unequal(paid[column], due[column]),
                column,
            )
        return Audit(
            checked.findings, Findings(faults=faults), *self._totals(choices, rows, traffic)
        )

    def _ruled_out(self, choices: Choices) -> dict[str, Bools]:
        """The rows that nobody may be given, by the reason."""
        terms, rules = self.grids.terms, {}
        is_priced = self.limits is not None or self.congestion is not None
        if not (terms.holdout or terms.max_incentive is not None or is_priced):
            return {}
        rows = choices.at(np.arange(choices.people.rows))
        if terms.holdout:
            rules["she is in the hold-out"] = choices.people.spread(choices.held_out)
        if terms.max_incentive is not None:
            most = self.grids.money.at_most(terms.max_incentive)
            rules["the incentive is above the maximum"] = rows.incentive() > most
        if is_priced:
            unpaid = choices.people.spread(choices.gain[choices.default])
            rules[_LOWERS] = (choices.cost > 0) & (choices.gain < unpaid)
        return {problem: wrong & rows.is_shifted() for problem, wrong in rules.items()}

    def _totals(
        self, choices: Choices, rows: Ints, traffic: Traffic | None
    ) -> tuple[Counter[tuple[str, int]], float, Counter[str]]:
        people, grids = choices.people, self.grids
        owners, everyone = people.owner[rows], np.arange(len(people))
        shifted = rows != choices.origin[owners]
        chosen = choices.at(rows)
        amounts = {"spent": chosen.record_cost(), "welfare_gain": chosen.record_gain()}
        whole = amounts | {
            "shifted": shifted,
            "people_shifted": choices.headcount()[owners] * shifted,
            "people": choices.headcount(),
            "baseline_social": choices.weighted(choices.baseline, everyone, up=False),
        }
        totals = Counter({(name, -1): int(values.sum()) for name, values in whole.items()})
        efficiency, group = np.full(len(people), self.efficiency), np.zeros_like(everyone)
        if self.groups is not None:
            groups = choices.batch.per_person("group")
            group = arrays.to_numpy(pc.index_in(groups, self.groups).fill_null(len(self.groups)))
            efficiency = np.array([*self.efficiencies, self.efficiency])[group]
            present, place = np.unique(group[owners], return_inverse=True)
            for name, values in amounts.items():
                sums = np.zeros(len(present), dtype=np.int64)
                np.add.at(sums, place, values)
                totals.update(
                    {(name, g): s for g, s in zip(present.tolist(), sums.tolist(), strict=True)}
                )

        held = choices.default.copy()
        held[owners] = rows
        charges = np.zeros(people.rows)
        if self.limits:
            use = LimitUse(choices, self.measure_grids)
            totals.update(use.totals(self.limits, held))
            charges = use.charges(self.limits)
            charges -= people.spread(charges[held])
        if traffic:
            totals.update(traffic.totals(held))
            charges += traffic.prices - people.spread(traffic.prices[held])
        if self.limits is not None or traffic:  # prices have 13 digits, and ties must still be ties
            more = grids.welfare.values(choices.gain - people.spread(choices.gain[held]))
            charges += 1e-11 * (np.abs(charges) + np.abs(more))
        for ruled_out in self._ruled_out(choices).values():
            charges[ruled_out] = np.inf  # never her best
        if self.caps is not None:
            is_open = np.isfinite(charges)
            is_oversized = self.caps.passed_by(choices, group)
            totals[OVERSIZED] = int(np.count_nonzero(is_oversized & is_open & (choices.gain >= 0)))
            totals[NEGATIVE] = int(np.count_nonzero(is_open & (choices.cost < 0)))
            charges[is_oversized] = np.inf
        charges[held] = 0.0
        cost = grids.money.values(choices.cost - people.spread(choices.cost[held]))
        gain = grids.welfare.values(choices.gain - people.spread(choices.gain[held]))
        price = people.spread(efficiency) * cost
        # Ties at the price must count as ties, whatever the rounding of these floats.
        regret = people.max(gain - price - charges - 2.0**-48 * (np.abs(gain) + np.abs(price)))
        weight = 1.0 if choices.weight is None else grids.weight.values(choices.weight)
        unrounded = _unrounded(choices, held, efficiency, charges)
        return totals, float((regret * weight).sum()), unrounded


def _unrounded(choices: Choices, held: Ints, efficiency: Floats, charges: Floats) -> Counter[str]:
    """Totals from the input's own floats, which owe nothing to the grids.

    They are what is `spent`, the `gain`, the `regret`, and the `shortfall` of the incentives. A
    `size` is the total of the terms' magnitudes, and `noise` the most that floats can lose.
    """
    batch, people, default = choices.batch, choices.people, choices.default
    roles = ("cost", "benefit") if "cost" in batch.table.column_names else ("utility", "social")
    money, welfare = (batch.values(role) for role in roles)
    cost = money - people.spread(money[default])
    gain = welfare - people.spread(welfare[choices.origin])
    cost = cost if "cost" in roles else -cost
    payable = choices.grids.money.values(choices.cost)
    priced = payable if choices.grids.terms.markup else cost
    noise = [
        2.0**-50 * (np.abs(each) + people.spread(np.abs(each[base])))
        for each, base in ((money, default), (welfare, choices.origin))
    ]
    price = people.spread(efficiency)
    worth, doubt = gain - price * priced - charges, noise[1] + price * noise[0]
    moved, incentive = (
        held != choices.origin,
        choices.grids.money.values(choices.at(held).incentive()),
    )
    terms = {
        "spent": payable[held],
        "gain": gain[held],
        "regret": np.maximum(people.max(worth - doubt) - (worth + doubt)[held], 0.0),
        "shortfall": np.maximum(cost[held] - incentive - noise[0][held], 0.0),
        "spent size": np.abs(payable[held]),
        "gain size": np.abs(gain[held]),
        "gain noise": noise[1][held] * moved,
    }
    weight = 1.0 if choices.weight is None else arrays.to_numpy(batch.per_person("weight"))
    return Counter({name: cast(int, exact_sum(values * weight)) for name, values in terms.items()})
