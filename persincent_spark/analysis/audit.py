"""Checking allocation rows against the input, one individual at a time, without the hull code."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.columns import MOMENTS, PROPENSITY
from persincent_spark.allocation.instance import RowChecks
from persincent_spark.allocation.solution import ConstraintAudit, Tallies
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import col, lit
from persincent_spark.kernels.grid import add_counts, exact_sum
from persincent_spark.kernels.segments import Bools, Floats, Ints
from persincent_spark.tables.checks import EXAMPLES, REDEMPTION, Example, Findings

PAID = "paid:"  # before the allocation's columns, beside the input's
# Ties must count as ties, whatever the rounding of floats, and though a solver's prices have only
# 13 digits.
FLOAT_TIE, PRICE_TIE = 2.0**-48, 1e-11
ROW_TIE = 1e-9  # of her largest gain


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
    price_tolerance: float = 0.0  # in welfare per person: options this close to the best are tied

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
        drawn = _against_draws(choices)
        for problem, wrong in (forbidden | drawn).items():
            faults.flag(problem, paid, wrong[rows])
        closed = list(forbidden.values())
        if self.is_priced:
            closed.append(lowers := _paid_to_lower(choices))
            if choices.today is None:  # else a few may be, so that costs come out as planned
                is_planned = rows != choices.anchor[choices.people.owner[rows]]
                faults.flag("she is paid to lower welfare", paid, lowers[rows] & is_planned)
        _check_offers(choices, paid, rows, faults)
        if faults.found:
            return Audit(checked.findings, Findings(faults=faults.found))
        held = choices.default.copy()
        held[choices.people.owner[rows]] = rows
        found, advantage = self._totals(checked.findings, choices, held, closed, [*drawn.values()])
        if choices.grids.terms.propensities:
            self._check_plan(choices, paid, rows, advantage, faults)
        return replace(found, wrong=Findings(faults=faults.found))

    def _check_plan(
        self, choices: Choices, paid: pa.Table, rows: Ints, advantage: Floats, faults: _Faults
    ) -> None:
        """Whoever was drawn is said to be on the plan just if her row is her best at the prices."""
        if choices.draws is None:
            return
        people, owners = choices.people, choices.people.owner[rows]
        on_plan = _is_on_plan(choices, paid, rows)
        others = advantage.copy()
        others[rows] = -np.inf
        best = people.max(others)[owners]
        size = people.max(np.abs(choices.grids.welfare.values(choices.gain)))[owners]
        tolerance = self.price_tolerance + ROW_TIE * size
        is_wrong = np.where(on_plan, best > tolerance, best < -tolerance)
        problem = "the propensity does not go with what the plan gives her"
        faults.flag(problem, paid, is_wrong & choices.draws.is_drawn[owners], PROPENSITY)

    def _totals(
        self,
        findings: Findings,
        choices: Choices,
        held: Ints,
        closed: list[Bools],
        drawn: list[Bools],
    ) -> tuple[Audit, Floats]:
        """With everyone on her row in `held`. Rows that are `closed` or `drawn` are never her best.

        It also gives each row's worth beyond hers, as if nothing were drawn.
        """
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
            for rows in drawn:
                is_open &= ~rows
            too_dear = self._too_dear(choices)
            totals["oversized"] = int(np.count_nonzero(too_dear & is_open & (choices.gain >= 0)))
            totals["negative costs"] = int(np.count_nonzero(is_open & (choices.cost < 0)))
            charges[too_dear] = np.inf
        charges[held] = 0.0

        charged = people.spread(price_of_money) * cost
        advantage = gain - charged - charges
        for rows in drawn:
            charges[rows] = np.inf
        regret = people.max(gain - charged - charges - FLOAT_TIE * (np.abs(gain) + np.abs(charged)))
        if choices.weight is not None:
            regret = regret * grids.weight.values(choices.weight)
        unrounded = _unrounded(choices, held, price_of_money, charges)
        found = Audit(findings, Findings(), totals, tallies, float(regret.sum()), unrounded)
        return found, advantage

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
    if terms.max_incentive is not None:
        most = grids.money.at_most(terms.max_incentive)
        forbidden["the incentive is above the maximum"] = choices.every_row().incentive() > most
    return {problem: rows & choices.every_row().is_shifted() for problem, rows in forbidden.items()}


def _against_draws(choices: Choices) -> dict[str, Bools]:
    """The rows that a draw takes from her, by the reason."""
    terms, spread = choices.grids.terms, choices.people.spread
    is_other = np.arange(choices.people.rows) != spread(choices.anchor)
    forbidden = {}
    if terms.holdout:
        forbidden["she is in the hold-out"] = spread(choices.held_out) & is_other
    if terms.explore:
        explores = spread(terms.explores(choices.keys))
        forbidden["she explores, and drew another alternative"] = explores & is_other
    return forbidden


def _is_on_plan(choices: Choices, paid: pa.Table, rows: Ints) -> Bools:
    """What these rows of the allocation say of that. Only a drawn individual can be off it."""
    if choices.draws is None or not choices.grids.terms.propensities:
        return np.ones(len(rows), dtype=bool)
    chosen = choices.at(rows)
    is_as_planned = arrays.to_numpy(paid[PROPENSITY]) == chosen.propensity()
    on_plan: Bools = is_as_planned | ~choices.draws.is_drawn[chosen.owners]
    return on_plan


def _paid_to_lower(choices: Choices) -> Bools:
    """The rows that cost money, and gain less than she would unpaid."""
    unpaid = choices.people.spread(choices.gain[choices.default])
    lowers: Bools = (choices.cost > 0) & (choices.gain < unpaid)
    return lowers


def _check_offers(choices: Choices, paid: pa.Table, rows: Ints, faults: _Faults) -> None:
    """Each column of the allocation is what the input gives for that row."""
    chosen = replace(choices.at(rows), planned=np.where(_is_on_plan(choices, paid, rows), rows, -1))
    due = arrays.conform(pa.table(chosen.offers()), paid.schema)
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
    if choices.grids.has_redemption:
        amounts |= {name: chosen.totals()[name] for name in MOMENTS}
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
    mean = cost * batch.values(REDEMPTION) if grids.has_redemption else cost
    price = people.spread(price_of_money)
    worth = gain - price * (payable if grids.terms.markup else mean) - charges
    doubt = gain_noise + price * cost_noise
    incentive = grids.money.values(choices.at(held).incentive())
    terms = {
        "spent": (mean if grids.has_redemption and not grids.terms.markup else payable)[held],
        "gain": gain[held],
        "regret": np.maximum(people.max(worth - doubt) - (worth + doubt)[held], 0.0),
        "shortfall": np.maximum(cost[held] - incentive - cost_noise[held], 0.0),
        "spent size": np.abs(payable[held]),
        "gain size": np.abs(gain[held]),
        "gain noise": np.where(held != choices.origin, gain_noise[held], 0.0),
    }
    weight = arrays.to_numpy(batch.per_person("weight")) if choices.has_weights else 1.0
    return Counter({name: cast(int, exact_sum(values * weight)) for name, values in terms.items()})
