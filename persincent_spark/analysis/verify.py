"""Certifying a run against its input, without the hull code.

For any price, no allocation within the budget gains more than price × budget plus everyone's best
gain − price × cost. At the split item's efficiency that Lagrangian must confirm the run's bound.
Each further limit adds its own price in the same way.
"""

from collections.abc import Iterator
from functools import partial
from operator import add

import pyarrow as pa

from persincent_spark.allocation.columns import UNPAID
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.rounding import IMPRECISE, OPTIMAL_WITHIN, Rounding
from persincent_spark.allocation.run import RunData
from persincent_spark.allocation.run_folder import RUN_FOLDER, check_curve
from persincent_spark.allocation.run_input import is_missing, reopen
from persincent_spark.allocation.solution import Solution
from persincent_spark.allocation.summary import keys_of
from persincent_spark.analysis.audit import Audit, Auditor, stacked
from persincent_spark.analysis.changes_audit import check_changes
from persincent_spark.analysis.congestion_audit import AT_REST, check_congestion, congestion_notes
from persincent_spark.analysis.limit_audit import SpendCaps, check_limits
from persincent_spark.analysis.verification import (
    Verification,
    failed,
    verify_folder,
)
from persincent_spark.display import listed, number
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import as_written
from persincent_spark.progress import stage
from persincent_spark.tables.checks import Findings
from persincent_spark.tables.result_folder import held

PRECISION = 1e-6
LINEAR_ONLY = "Only the linear bound is certified. The exact search's tighter bound is not checked."


def verify_run(run: RunData, table: TableLike | None, run_id: str | None = None) -> Verification:
    """Check a run against its input, which `table` gives if it has moved."""
    if run_id is not None and run.summary.run_id != str(run_id):
        found = run.summary.run_id
        return failed([f"this is another run: its id is {found!r}, not {str(run_id)!r}"])
    check = partial(_against_input, run, table)
    if run.folder is None:
        return check()
    return verify_folder(*run.engine.locate(run.folder), check)


def _against_input(run: RunData, table: TableLike | None) -> Verification:
    notes = [LINEAR_ONLY] if run.solution.search else congestion_notes(run.solution)
    with stage("checking the run against its input"):
        try:
            instance = reopen(run, table)
        except InputError as fault:
            if table is not None or run.source is not None or is_missing(run, table):
                raise
            failure = f"the input no longer reads as it did. `solve` would now say: {fault}"
            return failed([failure], notes)
        try:
            failures, bound = _examine(run, instance)
        except InputError as damage:
            return failed([str(damage)], notes)
    if failures:
        return failed(failures, notes)
    within = "the limits and at these loads" if AT_REST in notes else "the limits"
    confirmed = (
        "the input is unchanged, everyone has one of her own alternatives,\n"
        "each incentive is as due, the totals are right, and the budget and limits are kept.\n"
        f"No allocation within {within} gains more than {number(bound)}."
    )
    return Verification(True, [], bound, notes, confirmed)


def _examine(run: RunData, instance: Instance) -> tuple[list[str], float | None]:
    solution, allocation = run.solution, run.solution.allocation
    expected = instance.offer_schema
    if solution.is_congested:
        expected = expected.append(expected.field("alternative").with_name(UNPAID))
    due, found = ({f.name: f.type for f in schema} for schema in (expected, allocation.schema))
    if odd := sorted(name for name in due | found if due.get(name) != found.get(name)):
        return [f"the allocation's columns do not match the input's: {listed(odd, 5)}"], None

    budget, limits, groups = solution.budget, solution.group_limits, None
    if limits:
        try:
            groups = pa.array([each.group for each in limits]).cast(expected.field("group").type)
        except (pa.ArrowException, OverflowError, KeyError):
            return ["the summary's groups are not the input's"], None
    price, prices = float(budget.price), tuple(float(budget.price + each.price) for each in limits)
    auditor = Auditor(
        instance.row_checks,
        instance.grids,
        instance.defaults,
        price,
        groups,
        prices,
        solution.limits,
        solution.measure_grids,
        solution.congestion,
        SpendCaps.of(solution),
    )
    audit = stacked(instance.rows.frame, allocation).fold(auditor, add, by="individual")
    audit = audit or Audit(Findings())
    instance.confirm(audit.input)
    if audit.wrong.faults:
        return [audit.wrong.describe()], None

    unspent = instance.grids.spent.unspent(budget.max, audit.totals["spent", -1])
    gap = audit.regret + price * float(unspent)
    gap = sum((float(each.price) * each.slack for each in limits if each.price), gap)
    failures, priced, size = check_limits(solution, audit.totals)
    gap += priced
    failures += [*_totals(run, audit), *_spend(solution, audit), *_bound(run, gap, size)]
    failures += [
        *_unrounded(solution, audit, gap),
        *check_congestion(solution, audit.totals, instance),
    ]
    failures += _files(run)
    allowance = solution.curve.rounding.allowance(max([price, *prices]))
    return failures, solution.totals.welfare_gain + gap + allowance


def _totals(run: RunData, audit: Audit) -> Iterator[str]:
    grids, summary, totals = run.solution.curve.grids, run.summary, audit.totals
    found = {
        "individuals": audit.input.individuals,
        "rejected": audit.input.rejected,
        "shifted": totals["shifted", -1],
        "spent": grids.spent.value(totals["spent", -1]),
        **{n: grids.gained.value(totals[n, -1]) for n in ("welfare_gain", "baseline_social")},
        **{n: grids.people.value(totals[n, -1]) for n in ("people", "people_shifted")},
    }
    stated = [(name, getattr(summary, name), value) for name, value in found.items()]
    for at, each in enumerate(summary.groups or ()):
        for name, grid in (("spent", grids.spent), ("welfare_gain", grids.gained)):
            label = f"{name} of {each.group}"
            stated.append((label, getattr(each, name), grid.value(totals[name, at])))
    if summary.method != keys_of(run.solution)["method"]:
        yield f"the summary gives the method as {summary.method!r}, which its other keys contradict"
    cost = run.solution.cost_of_limits
    if summary.cost_of_limits != cost:
        yield f"the summary gives cost_of_limits as {summary.cost_of_limits!r}, but it is {cost!r}"
    if summary.split_item:
        stated.append(("marginal_price", summary.marginal_price, 1 / summary.split_item.efficiency))
    for name, claimed, value in stated:
        if claimed is None or abs(claimed - value) > abs(value) * 2.0**-50:
            yield f"the summary gives {name} as {claimed!r}, but it is {value!r}"


def _spend(solution: Solution, audit: Audit) -> Iterator[str]:
    budget, money = solution.budget.max, solution.curve.grids.spent
    committed = audit.totals["spent", -1]
    for at, each in enumerate(solution.group_limits):
        spent = audit.totals["spent", at]
        if each.max is not None and spent > money.at_most(each.max):
            yield f"{each.group} spends {money.value(spent)!r}, over its cap of {each.max!r}"
        if each.min is not None:
            committed += max(as_written(each.min) // money.unit - spent, 0)
    if budget is not None and committed > money.at_most(budget):
        yield f"the run commits {money.value(committed)!r}, over its budget of {budget!r}"


def _bound(run: RunData, gap: float, of_limits: float) -> Iterator[str]:
    solution, totals, grids = run.solution, run.solution.totals, run.solution.curve.grids
    price, claimed = float(solution.budget.price), solution.linear_gap
    greedy = solution.greedy or totals
    size = abs(totals.welfare_gain) + price * abs(totals.spent)
    tolerance = 1e-12 * (size + totals.gap_bound + greedy.gap_bound)
    if (
        solution.limits is not None or solution.is_congested
    ):  # their prices come from a solver in floats
        size += of_limits + abs(greedy.welfare_gain)
        tolerance += 1e-9 * (size + totals.gap_bound)
    if "weight" in run.summary.columns:  # each shifted record's cost and gain were rounded once
        tolerance += totals.shifted * float(grids.gained.unit + price * grids.spent.unit)
    if (
        not (solution.is_limited or solution.is_congested)
        and totals.welfare_gain < greedy.welfare_gain
    ):
        yield "the exact run gains less than the greedy"
    if totals.split_item and totals.budget is None:
        yield "the run has no budget, yet it has a split item"
    if not gap <= claimed + tolerance:
        yield f"the run puts the optimum within {claimed!r}, but only {gap!r} is confirmed"
    if solution.is_congested:
        return
    most = max(solution.curve.rounding.allowance(price), OPTIMAL_WITHIN * (size + greedy.gap_bound))
    most = max(
        [
            most,
            *(
                solution.curve.rounding.allowance(price + each.price)
                for each in solution.group_limits
            ),
        ]
    )
    if totals.gap_bound > most * (1 + 1e-9) if totals.optimal else totals.gap_bound == 0:
        yield f"optimal is {totals.optimal}, but gap_bound is {totals.gap_bound!r}"


def _unrounded(solution: Solution, audit: Audit, gap: float) -> Iterator[str]:
    """The totals hold in the input's own values, to within the run's stated rounding.

    A run stored without that may still have been rounded, and fails only where `solve` would warn.
    """
    totals, rounding = solution.totals, solution.curve.rounding
    precision = IMPRECISE if rounding == Rounding() else PRECISION
    true = {name: float(value) for name, value in audit.unrounded.items()}
    money, welfare = (precision * true[f"{name} size"] for name in ("spent", "gain"))
    welfare += true["gain noise"]
    again = "Solve it again with this release"
    for name, stated, value, within in (
        ("spent", totals.spent, true["spent"], money + rounding.money),
        ("welfare_gain", totals.welfare_gain, true["gain"], welfare + rounding.welfare),
    ):
        if not abs(stated - value) <= within:
            yield f"{name} is {stated!r}, but {value!r} without rounding. {again}"
    if true["shortfall"] > money + rounding.money:
        yield f"without rounding, the incentives are {true['shortfall']!r} too small. {again}"
    confirmed, price = gap - audit.regret + true["regret"], float(solution.budget.price)
    allowance = welfare + price * money + rounding.allowance(price)
    if confirmed > max(gap, solution.linear_gap) * (1 + PRECISION) + allowance:
        yield f"without rounding, the optimum is only confirmed within {confirmed!r}. {again}"


def _files(run: RunData) -> Iterator[str]:
    """The curve passes through the greedy's point, and the other files go with the allocation."""
    allocation = run.solution.allocation
    try:
        if run.folder is not None:
            RUN_FOLDER.check_tables(run.engine, run.folder, run.summary)
        check_curve(run)
    except InputError as damage:
        yield str(damage)
    else:
        if "changes" in run.tables:
            yield from check_changes(run.tables["changes"](), allocation, run.summary.changes)
    if run.folder is not None:
        yield from RUN_FOLDER.check_sheets(run.engine, run.folder, held({"allocation": allocation}))
