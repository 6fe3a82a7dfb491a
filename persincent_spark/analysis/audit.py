"""Checking allocation rows against the input, one individual at a time, without the hull code."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.instance import RowChecks
from persincent_spark.allocation.solution import ConstraintAudit, Tallies
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import col, lit
from persincent_spark.kernels.grid import add_counts, exact_sum
from persincent_spark.kernels.segments import Bools, Floats, Ints
from persincent_spark.tables.checks import EXAMPLES, Example, Findings

PAID = "paid:"  # before the allocation's columns, beside the input's
# Ties must count as ties, whatever the rounding of floats, and though a solver's prices have only
# 13 digits.
FLOAT_TIE, PRICE_TIE = 2.0**-48, 1e-11


@dataclass(frozen=True)
class Audit:
    """What the check of some individuals found. Adding is associative and commutative."""

    input: Findings
    wrong: Findings = field(default_factory=Findings)
    totals: Counter[str] = field(default_factory=Counter)  # in grid units
    tallies: dict[int, Tallies] = field(default_factory=dict)  # by the constraint's place
    regret: float = 0.0  # how much more gain − price × cost her best options would give
    unrounded: Counter[str] = field(default_factory=Counter)  # see `_unrounded`

    def __add__(self, other: "Audit") -> "Audit":
        tallies = {
            at: add_counts(self.tallies.get(at, Counter()), other.tallies.get(at, Counter()))
            for at in self.tallies | other.tallies
        }
        return Audit(
            self.input + other.input,
            self.wrong + other.wrong,
            add_counts(self.totals, other.totals),
            tallies,
            self.regret + other.regret,
            add_counts(self.unrounded, other.unrounded),
        )


def stacked(rows: Frame, allocation: Frame) -> Frame:
    """Both tables in one, so that a single grouping brings an individual's rows together."""
    paid = {PAID + each.name: each for each in allocation.schema}
    blank = {name: lit(pa.scalar(None, each.type)) for name, each in paid.items()}
    filled = {each.name: lit(pa.scalar(None, each.type)) for each in rows.schema}
    filled |= {"individual": col("individual")} | {name: col(f.name) for name, f in paid.items()}
    marked = rows.with_columns(blank | {PAID: lit(False)})
    return marked.union(allocation.select(filled | {PAID: lit(True)}))


@dataclass
class _Faults:
    """What is wrong with one batch of the allocation, with a few rows of each problem."""

    found: dict[str, tuple[int, list[Example]]] = field(default_factory=dict)

    def flag(self, problem: str, rows: pa.Table, wrong: Bools, column: str | None = None) -> None:
        if not wrong.any():
            return
        examples = []
        for row in rows.filter(wrong).slice(0, EXAMPLES).to_pylist():
            value = f": {row[column]}" if column else ""
            examples.append((str(row["individual"]), str(row["alternative"]), value))
        self.found[problem] = (int(wrong.sum()), examples)


@dataclass(frozen=True)
class Auditor:
    """The kernel of `verify`, for batches of `stacked` rows."""

    row_checks: RowChecks
    audits: Sequence[ConstraintAudit]
    is_priced: bool  # whether prices beside the budget's chose the allocation
    leaves_out_oversized: bool

    def __call__(self, table: pa.Table) -> Audit:
        given = [name for name in table.column_names if not name.startswith(PAID)]
        paid = table.filter(table[PAID]).drop_columns([*given, PAID])
        paid = paid.rename_columns([name.removeprefix(PAID) for name in paid.column_names])
        checked = self.row_checks(table.filter(pc.invert(table[PAID])).select(given))
        faults = _Faults()
        owner = arrays.to_numpy(pc.index_in(paid["individual"], checked.batch.ids).fill_null(-1))
        faults.flag("the input has no such individual", paid, owner < 0)
        if not len(checked.batch.ids):
            return Audit(checked.findings, Findings(faults=faults.found))

        choices = Choices.of(checked.batch, self.row_checks.grids, self.row_checks.defaults)
        for audit in self.audits:
            choices = audit.as_faced(choices)
        paid, rows = _matched(choices, paid.filter(owner >= 0), owner[owner >= 0], faults)
        forbidden = _against_terms(choices)
        for problem, wrong in forbidden.items():
            faults.flag(problem, paid, wrong[rows])
        closed = list(forbidden.values())
        if self.is_priced:
            closed.append(lowers := _paid_to_lower(choices))
            if choices.today is None:  # else a few may be, so that costs come out as planned
                faults.flag("she is paid to lower welfare", paid, lowers[rows])
        _check_offers(choices, paid, rows, faults)
        if faults.found:
            return Audit(checked.findings, Findings(faults=faults.found))
        held = choices.default.copy()
        held[choices.people.owner[rows]] = rows
        return self._totals(checked.findings, choices, held, closed)

    def _totals(
        self, findings: Findings, choices: Choices, held: Ints, closed: list[Bools]
    ) -> Audit:
        """With everyone on her row in `held`. The `closed` rows are never her best."""
        people, grids = choices.people, choices.grids
        totals = _overall(choices, held)
        tallies = {at: audit.tally(choices, held) for at, audit in enumerate(self.audits)}
        cost = grids.money.values(choices.cost - people.spread(choices.cost[held]))
        gain = grids.welfare.values(choices.gain - people.spread(choices.gain[held]))

        price_of_money = np.zeros(len(people))
        charges = np.zeros(people.rows)
        for audit in self.audits:
            price_of_money = audit.price_of_money(choices, price_of_money)
            if (own := audit.charges(choices)) is not None:
                charges += own - people.spread(own[held])
        if self.is_priced:
            charges += PRICE_TIE * (np.abs(charges) + np.abs(gain))
        for rows in closed:
            charges[rows] = np.inf
        if self.leaves_out_oversized:
            is_open = np.isfinite(charges)
            too_dear = self._too_dear(choices)
            totals["oversized"] = int(np.count_nonzero(too_dear & is_open & (choices.gain >= 0)))
            totals["negative costs"] = int(np.count_nonzero(is_open & (choices.cost < 0)))
            charges[too_dear] = np.inf
        charges[held] = 0.0

        charged = people.spread(price_of_money) * cost
        regret = people.max(gain - charged - charges - FLOAT_TIE * (np.abs(gain) + np.abs(charged)))
        if choices.weight is not None:
            regret = regret * grids.weight.values(choices.weight)
        unrounded = _unrounded(choices, held, price_of_money, charges)
        return Audit(findings, Findings(), totals, tallies, float(regret.sum()), unrounded)

    def _too_dear(self, choices: Choices) -> Bools:
        too_dear = np.zeros(choices.people.rows, dtype=bool)
        for audit in self.audits:
            if (own := audit.too_dear(choices)) is not None:
                too_dear |= own
        return too_dear


def _matched(
    choices: Choices, paid: pa.Table, owner: Ints, faults: _Faults
) -> tuple[pa.Table, Ints]:
    """The allocation's rows that name one of her alternatives, and the input's row for each."""
    people, batch = choices.people, choices.batch
    owner = owner.astype(np.int64)
    times = np.bincount(owner, minlength=len(people))
    if (times == 0).any():
        defaults = batch.table.take(choices.default)
        faults.flag("the allocation leaves an individual out", defaults, times == 0)
    faults.flag("an individual is allocated more than once", paid, times[owner] > 1)

    name = arrays.to_numpy(pc.index_in(paid["alternative"], batch.names).fill_null(-1))
    pairs = pa.array(people.owner * len(batch.names) + batch.name)
    wanted = pa.array(owner * len(batch.names) + name, mask=name < 0)
    rows = arrays.to_numpy(pc.index_in(wanted, pairs).fill_null(-1)).astype(np.int64)
    faults.flag("the individual has no such alternative", paid, rows < 0)
    return paid.filter(rows >= 0), rows[rows >= 0]


def _against_terms(choices: Choices) -> dict[str, Bools]:
    """The rows that the terms forbid, by the reason."""
    grids = choices.grids
    terms = grids.terms
    forbidden = {}
    if terms.holdout:
        forbidden["she is in the hold-out"] = choices.people.spread(choices.held_out)
    if terms.max_incentive is not None:
        most = grids.money.at_most(terms.max_incentive)
        forbidden["the incentive is above the maximum"] = choices.every_row().incentive() > most
    return {problem: rows & choices.every_row().is_shifted() for problem, rows in forbidden.items()}


def _paid_to_lower(choices: Choices) -> Bools:
    """The rows that cost money, and gain less than she would unpaid."""
    unpaid = choices.people.spread(choices.gain[choices.default])
    lowers: Bools = (choices.cost > 0) & (choices.gain < unpaid)
    return lowers


def _check_offers(choices: Choices, paid: pa.Table, rows: Ints, faults: _Faults) -> None:
    """Each column of the allocation is what the input gives for that row."""
    due = arrays.conform(pa.table(choices.at(rows).offers()), paid.schema)
    offered = arrays.to_numpy(paid["incentive"])
    needed = arrays.to_numpy(due["incentive"])
    faults.flag("the incentive is too small to move her", paid, ~(offered >= needed), "incentive")
    faults.flag("the incentive is more than she needs", paid, offered > needed, "incentive")
    for column in set(due.column_names) - {"individual", "alternative", "incentive"}:
        differs = arrays.unequal(paid[column], due[column])
        faults.flag(f"{column} is not the input's", paid, differs, column)


def _overall(choices: Choices, held: Ints) -> Counter[str]:
    """The summary's totals, under its keys."""
    chosen = choices.at(held)
    shifted = held != choices.origin
    everyone = np.arange(len(held))
    amounts = {
        "spent": chosen.record_cost(),
        "welfare_gain": chosen.record_gain(),
        "shifted": shifted,
        "people_shifted": choices.headcount()[shifted],
        "people": choices.headcount(),
        "baseline_social": choices.weighted(choices.baseline, everyone, up=False),
    }
    return Counter({name: int(values.sum()) for name, values in amounts.items()})


def _unrounded(
    choices: Choices, held: Ints, price_of_money: Floats, charges: Floats
) -> Counter[str]:
    """Totals from the input's own floats, which owe nothing to the grids.

    They are what is `spent`, the `gain`, the `regret`, and the `shortfall` of the incentives. A
    `size` is the total of the terms' magnitudes, and `noise` the most that floats can lose.
    """
    batch, people, grids = choices.batch, choices.people, choices.grids
    if choices.has_costs:
        money, welfare = batch.values("cost"), batch.values("benefit")
    else:
        money, welfare = -batch.values("utility"), batch.values("social")
    money_before = people.spread(money[choices.default])
    welfare_before = people.spread(welfare[choices.origin])
    cost = money - money_before
    gain = welfare - welfare_before
    cost_noise = 2.0**-50 * (np.abs(money) + np.abs(money_before))
    gain_noise = 2.0**-50 * (np.abs(welfare) + np.abs(welfare_before))

    payable = grids.money.values(choices.cost)
    price = people.spread(price_of_money)
    worth = gain - price * (payable if grids.terms.markup else cost) - charges
    doubt = gain_noise + price * cost_noise
    incentive = grids.money.values(choices.at(held).incentive())
    terms = {
        "spent": payable[held],
        "gain": gain[held],
        "regret": np.maximum(people.max(worth - doubt) - (worth + doubt)[held], 0.0),
        "shortfall": np.maximum(cost[held] - incentive - cost_noise[held], 0.0),
        "spent size": np.abs(payable[held]),
        "gain size": np.abs(gain[held]),
        "gain noise": np.where(held != choices.origin, gain_noise[held], 0.0),
    }
    weight = arrays.to_numpy(batch.per_person("weight")) if choices.has_weights else 1.0
    return Counter({name: cast(int, exact_sum(values * weight)) for name, values in terms.items()})
