"""Certifying a run against its input, without the hull code.

For any price, no allocation within the budget gains more than price × budget plus everyone's best
gain − price × cost. At the split item's efficiency that Lagrangian must confirm the run's bound.
Each further limit adds its own price in the same way.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from operator import add

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.appraising import appraise_run
from persincent_spark.allocation.changes import count_changes
from persincent_spark.allocation.columns import UNPAID
from persincent_spark.allocation.coupons.audit import check_chances
from persincent_spark.allocation.coupons.stating import as_expected
from persincent_spark.allocation.exact_totals import is_paid
from persincent_spark.allocation.gain_range import gain_interval
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.drawn import PRICE_PRECISION
from persincent_spark.allocation.rounding import IMPRECISE, OPTIMAL_WITHIN, Rounding
from persincent_spark.allocation.run import RUN_FOLDER, RunData, check_curve
from persincent_spark.allocation.run_input import is_missing, reopen
from persincent_spark.allocation.solution import Solution
from persincent_spark.allocation.summary import as_planned, is_stopped_by_price, keys_of
from persincent_spark.analysis.audit import Audit, Auditor, stacked
from persincent_spark.analysis.verification import Verification, failed, verify_folder
from persincent_spark.display import listed, number
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import col, lit
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError
from persincent_spark.kernels.segments import Bools
from persincent_spark.progress import stage
from persincent_spark.tables.checks import Findings
from persincent_spark.tables.result_folder import held

PRECISION = 1e-6  # of totals from the input's own floats
FLOAT_PRECISION = 1e-12  # of a gap
SOLVER_PRECISION = 1e-9  # of a gap whose prices come from a solver in floats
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
    constraints = run.solution.constraints
    notes = [LINEAR_ONLY] if run.solution.search else []
    notes += [note for each in constraints.all for note in each.audit_notes()]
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
    scope = constraints.scope if constraints.change_costs else "within the limits"
    if is_stopped_by_price(run.summary):
        scope += " that spends no more"
    what = "offer" if run.has_costs else "incentive"
    how = "" if run.summary.spend_interval is None else " at the stated risk"
    confirmed = (
        "the input is unchanged, everyone has one of her own alternatives,\n"
        f"each {what} is as due, the totals are right, and the budget and limits are kept{how}.\n"
        f"No allocation {scope} gains more than {number(bound)}."
    )
    return Verification(True, [], bound, notes, confirmed)


def _examine(run: RunData, instance: Instance) -> tuple[list[str], float]:
    """What is wrong, and a bound on the gain. A fault that ends the check is an `InputError`."""
    solution = run.solution
    constraints = solution.constraints
    _require_columns(solution, instance)
    audits = [each.audit(instance) for each in constraints.all]
    is_priced = bool(constraints.effective)
    tolerance = 0.0
    if is_priced:
        mean_gain = abs(solution.totals.welfare_gain) / (solution.totals.people_shifted or 1.0)
        tolerance = 2 * PRICE_PRECISION * mean_gain
    auditor = Auditor(instance.row_checks, audits, is_priced, bool(solution.oversized), tolerance)
    audit = stacked(instance.rows.frame, solution.allocation).fold(auditor, add, by="individual")
    audit = audit or Audit(Findings())
    instance.confirm(audit.input)
    if audit.wrong.faults:
        raise InputError(audit.wrong.describe())

    results = [each.result(audit.tallies[at], solution, instance) for at, each in enumerate(audits)]
    gap = audit.regret + sum(each.priced_slack for each in results)
    allowance = solution.curve.rounding.allowance(max(each.dearest_price for each in results))
    failures = [failure for each in results for failure in each.failures]
    failures += _totals(run, audit)
    failures += _bound(run, gap, sum(each.size for each in results), allowance)
    failures += _unrounded(solution, audit, gap)
    failures += check_chances(run.summary, solution, instance, audit.totals)
    failures += _appraisal(run, instance)
    failures += _files(run)
    held_back = run.summary.gap_bound - solution.totals.gap_bound  # by the reserves
    return failures, solution.totals.welfare_gain + gap + allowance + held_back


def _require_columns(solution: Solution, instance: Instance) -> None:
    due = {each.name: each.type for each in instance.offer_schema}
    if solution.constraints.change_costs:
        due[UNPAID] = due["alternative"]
    found = {each.name: each.type for each in solution.allocation.schema}
    if odd := sorted(name for name in due | found if due.get(name) != found.get(name)):
        raise InputError(f"the allocation's columns do not match the input's: {listed(odd, 5)}")


def _appraisal(run: RunData, instance: Instance) -> Iterator[str]:
    summary = run.summary
    if (stated := summary.appraisal) is None:
        return
    value = summary.settings["value_of_welfare"]
    due = appraise_run(
        value,
        as_expected(summary, run.solution),
        instance.rows,
        summary.congestion,
        summary.gain_interval,
    )
    for name, true in vars(due).items():
        if getattr(stated, name) != true:
            yield f"the summary gives appraisal.{name} as {getattr(stated, name)!r}, not {true!r}"


def _totals(run: RunData, audit: Audit) -> Iterator[str]:
    """The summary's figures are those of the audit, and agree with each other."""
    summary, grids, totals = as_planned(run.summary), run.solution.curve.grids, audit.totals
    figures = {
        "individuals": audit.input.individuals,
        "rejected": audit.input.rejected,
        "shifted": totals["shifted"],
        "oversized": totals["oversized"],
        "spent": grids.spent.value(totals["spent"]),
        "welfare_gain": grids.gained.value(totals["welfare_gain"]),
        "baseline_social": grids.gained.value(totals["baseline_social"]),
        "people": grids.people.value(totals["people"]),
        "people_shifted": grids.people.value(totals["people_shifted"]),
    }
    if summary.split_item:
        figures["marginal_price"] = 1 / summary.split_item.efficiency
    for name, true in figures.items():
        stated = getattr(summary, name)
        if stated is None or abs(stated - true) > abs(true) * 2.0**-50:
            yield f"the summary gives {name} as {stated!r}, but it is {true!r}"
    if summary.gain_interval and summary.evaluation is None:
        due = gain_interval(run.solution, summary.scenario)
        if due is None or not np.allclose(summary.gain_interval, due, rtol=1e-5, atol=0):
            yield f"the summary gives gain_interval as {summary.gain_interval}, but it is {due}"
    if totals["negative costs"]:
        yield "the bound leaves out options that a negative cost could make room for"
    derived = keys_of(run.solution)
    if summary.method != derived["method"]:
        yield f"the summary gives the method as {summary.method!r}, which its other keys contradict"
    if summary.cost_of_limits != (cost := derived["cost_of_limits"]):
        yield f"the summary gives cost_of_limits as {summary.cost_of_limits!r}, but it is {cost!r}"


def _bound(run: RunData, gap: float, size_of_slacks: float, allowance: float) -> Iterator[str]:
    """The stated gap is no less than the `gap` that the prices prove."""
    solution = run.solution
    totals, plain, grids = solution.totals, solution.plain, solution.curve.grids
    constraints = solution.constraints
    price = float(constraints.budget.price)
    size = abs(totals.welfare_gain) + price * abs(totals.spent)
    tolerance = FLOAT_PRECISION * (size + totals.gap_bound + plain.gap_bound)
    if constraints.effective:
        size += size_of_slacks + abs(plain.welfare_gain)
        tolerance += SOLVER_PRECISION * (size + totals.gap_bound)
    elif totals.welfare_gain < plain.welfare_gain:
        yield "the exact run gains less than the greedy"
    if run.has_weights:  # each shifted record's cost and gain were rounded once
        tolerance += totals.shifted * float(grids.gained.unit + price * grids.spent.unit)
    if totals.marginal_price and not (totals.split_item or constraints.effective):
        yield "the run has a marginal price, yet no split item"
    if totals.split_item and totals.budget is None:
        yield "the run has no budget, yet it has a split item"
    stated = solution.linear_gap
    if not gap <= stated + tolerance:
        yield f"the run puts the optimum within {stated!r}, but only {gap!r} is confirmed"

    if totals.optimal:
        negligible = max(allowance, OPTIMAL_WITHIN * (size + plain.gap_bound))
        is_consistent = totals.gap_bound <= negligible * (1 + SOLVER_PRECISION)
    else:  # a bound at fixed costs may be reached, and still prove nothing of other costs
        is_consistent = totals.gap_bound != 0 or constraints.change_costs
    if not is_consistent:
        yield f"optimal is {totals.optimal}, but gap_bound is {totals.gap_bound!r}"


def _unrounded(solution: Solution, audit: Audit, gap: float) -> Iterator[str]:
    """The totals hold in the input's own values, to within the run's stated rounding.

    A run stored without that may still have been rounded, and fails only where `solve` would warn.
    """
    totals, rounding = solution.totals, solution.curve.rounding
    precision = IMPRECISE if rounding == Rounding() else PRECISION
    true = {name: float(value) for name, value in audit.unrounded.items()}
    money = precision * true["spent size"]
    welfare = precision * true["gain size"] + true["gain noise"]
    again = "Solve it again with this release"
    if not abs(totals.spent - true["spent"]) <= money + rounding.money:
        yield f"spent is {totals.spent!r}, but {true['spent']!r} without rounding. {again}"
    gain = totals.welfare_gain
    if not abs(gain - true["gain"]) <= welfare + rounding.welfare:
        yield f"welfare_gain is {gain!r}, but {true['gain']!r} without rounding. {again}"
    if true["shortfall"] > money + rounding.money:
        yield f"without rounding, the incentives are {true['shortfall']!r} too small. {again}"
    confirmed = gap - audit.regret + true["regret"]
    price = float(solution.constraints.budget.price)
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
            yield from _check_changes(run.tables["changes"](), allocation, run.summary.changes)
    if run.folder is not None:
        yield from RUN_FOLDER.check_sheets(run.engine, run.folder, held({"allocation": allocation}))


_DUE, _IS_PAID = "due:", "\0is paid"
_OWN = ("previous_alternative", "previous_incentive", "change")


def _check_changes(
    changes: Frame, allocation: Frame, counts: Mapping[str, int] | None
) -> Iterator[str]:
    """Each row is the allocation's, and the kind of change fits it. `counts` are the summary's.

    Only checksums can vouch for the previous offers.
    """
    names = changes.schema.names
    shared = [name for name in names if name not in _OWN]
    if not ({"individual", *_OWN} <= {*names} and {*shared} <= {*allocation.schema.names}):
        yield "changes/ has other columns than the allocation"
        return
    if counts is not None and (found := count_changes(changes)) != counts:
        yield f"the summary gives changes as {dict(counts)}, but they are {found}"

    # Ids and names become text in changes/ where the previous run had them as text.
    schema = pa.schema([*map(changes.schema.field, shared), (_IS_PAID, pa.bool_())])
    due = allocation.select({name: col(name) for name in shared} | {_IS_PAID: is_paid(allocation)})
    if due.schema != schema:
        due = due.map(partial(arrays.conform, schema=schema), schema)
    values = [name for name in shared if name != "individual"]
    due = due.select(
        {"individual": "individual", _IS_PAID: _IS_PAID} | {_DUE + name: name for name in values}
    )
    both = changes.join(due, ["individual"], "left").with_columns(
        {
            _IS_PAID: col(_IS_PAID).or_else(False),
            # Whoever has left the input has no offer.
            **{_DUE + name: col(_DUE + name).or_else(lit(0.0)) for name in ("incentive", "gain")},
        }
    )
    if wrong := both.fold(partial(_wrong_rows, values), add):
        who = ", ".join(sorted(wrong)[:5])
        yield f"changes/ does not agree with the allocation, for individual {who}"


def _wrong_rows(columns: Sequence[str], rows: pa.Table) -> list[str]:
    """The first few ids."""
    wrong = ~_kind_fits(rows)
    for name in columns:
        wrong |= arrays.unequal(rows[name], rows[_DUE + name])
    return sorted(map(str, rows["individual"].filter(pa.array(wrong)).to_pylist()))[:5]


def _kind_fits(rows: pa.Table) -> Bools:
    kind = np.asarray(rows["change"].to_pylist(), dtype=object)
    has_offer = arrays.to_numpy(rows[_IS_PAID]).astype(bool)
    was_unpaid = arrays.to_numpy(rows["previous_incentive"]) == 0
    differs = arrays.unequal(rows["incentive"], rows["previous_incentive"])
    differs |= arrays.unequal(rows["alternative"], rows["previous_alternative"])
    fits = (kind == "new") & has_offer & was_unpaid
    fits |= (kind == "changed") & has_offer & differs
    fits |= (kind == "withdrawn") & ~has_offer
    return np.asarray(fits)
