"""The main job: from a table to an instance, through a solver, to a run and its warnings."""

import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from persincent_spark.allocation.appraising import appraise_run
from persincent_spark.allocation.changes import changes, count_changes, offers_of
from persincent_spark.allocation.congestion.network import fitted_to, read_network
from persincent_spark.allocation.congestion.solver import solve_congested
from persincent_spark.allocation.congestion.trips import CongestionColumns
from persincent_spark.allocation.coupons.caps import ReservedSolution
from persincent_spark.allocation.coupons.columns import read_offers
from persincent_spark.allocation.coupons.stating import as_expected, restated
from persincent_spark.allocation.gain_range import gain_interval
from persincent_spark.allocation.groups.budgets import GroupLimits, read_limits
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.rules import EACH, Rules, columns_of, read_rules
from persincent_spark.allocation.options import Problem
from persincent_spark.allocation.rounding import IMPRECISE, Rounding
from persincent_spark.allocation.run import RunData, open_run
from persincent_spark.allocation.solution import MATERIAL, Solution, has_large_gap
from persincent_spark.allocation.solvers import check_fit, largest_face, solve_instance
from persincent_spark.allocation.summary import Summary, keys_of, labels_of
from persincent_spark.allocation.terms import Terms
from persincent_spark.display import number
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, warn
from persincent_spark.progress import stage, timed_stages
from persincent_spark.spelling import spell
from persincent_spark.storage.files import PathLike
from persincent_spark.tables.extra_columns import ExtraColumns
from persincent_spark.tables.ids import has_numbers, refuse_other_spelling
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers.base import on_engine
from persincent_spark.tables.rows import Rows

Solver = Callable[[Instance, float | None, float | None], Solution]


def read_problem(
    engine: Engine,
    table: TableLike,
    options: TableOptions,
    problem: Problem,
    further: Sequence[ExtraColumns] = (),
) -> tuple[Rows, Solver, dict[str, Any]]:
    """The input, the solver that the problem needs, and the summary's `settings`."""
    settings = dict[str, Any](round_to=None, exact=bool(problem.exact), group_budgets=None)
    settings |= problem.terms.given()
    if problem.curve_to is not None:
        settings["curve_to"] = problem.curve_to
    if problem.value_of_welfare is not None:
        settings["value_of_welfare"] = problem.value_of_welfare
    if problem.max_price is not None:
        settings["max_price"] = problem.max_price
    search = problem.search
    if search:
        settings.update(time_limit=search.seconds, memory_limit=search.megabytes)
    groups: GroupLimits | None = None
    rules = Rules([])
    if problem.group_budgets is not None:
        groups = read_limits(problem.group_budgets, problem.budget, options.decimal, engine)
        settings["group_budgets"] = groups.location
    if problem.limits is not None:
        rules = read_rules(problem.limits, options, engine)
        settings["limits"] = rules.location
        if starred := [asdict(each) for each in rules.limits if [EACH] in each.where.values()]:
            settings["rules_for_each"] = starred
    network = None
    if problem.congestion is not None:
        network = read_network(problem.congestion, options.decimal, engine)
        settings["congestion"] = network.location
    extras: list[ExtraColumns] = [columns_of(rules.limits, rules.location)]
    extras += further
    if network is not None:
        extras.append(CongestionColumns())
    rows = read_offers(table, options, engine, extras)
    if groups is not None:
        if "group" not in rows.roles:
            raise InputError(
                f"{spell('group_budgets')} needs a column `group`, or {spell('group')}"
            )
        groups = groups.spelt_as(rows.frame.schema.field("group").type)

    settings |= check_fit(problem, rows)

    solver: Solver = partial(solve_instance, problem=problem, rules=rules.limits, groups=groups)
    if network is not None:
        network = fitted_to(network, rows)
        rows = replace(rows, headroom=network.headroom)
        solver = partial(
            solve_congested, without=solver, network=network, rules=rules.limits, groups=groups
        )
    return rows, solver, settings


def solve_on(
    engine: Engine,
    table: TableLike,
    options: TableOptions,
    problem: Problem,
    previous: RunData | PathLike | None = None,
) -> RunData:
    """Read `table` and solve it, on an engine that the caller has opened."""
    with timed_stages() as seconds:
        with stage("reading the input"):
            if isinstance(previous, str | os.PathLike):
                previous = open_run(previous, engine)
            rows, solver, settings = read_problem(engine, table, options, problem)
        instance = Instance.of(rows, continuing(problem.terms, previous, rows).for_allocation())
        settings |= instance.grids.terms.settings()
        solution = solver(instance, problem.budget, problem.curve_to)
        planned = _summary(instance, solution, problem, settings, seconds)
        planned = replace(planned, gain_interval=gain_interval(solution, rows.scenario))
        summary = _for_asked_bounds(planned, solution, instance, problem.budget)
        if (value := problem.value_of_welfare) is not None:
            expected = as_expected(summary, solution)
            appraisal = appraise_run(
                value, expected, instance.rows, summary.congestion, summary.gain_interval
            )
            summary = replace(summary, appraisal=appraisal)
        changed = None
        if previous is not None:
            changed = _changes_since(previous, solution)
            settings["previous"] = previous.folder

    tables: dict[str, Callable[[], Frame]] = {}
    if changed is not None:
        tables["changes"] = partial(changed.sort_if_cheap, "individual")
        summary = replace(summary, changes=count_changes(changed))
    if instance.rejected is not None:
        tables["rejected"] = partial(instance.rejected.sort_if_cheap, "individual")
    _warn_of_result(solution, planned)
    for note in summary.notes:
        warn(note)
    source = table if rows.location is None else None
    return RunData(summary, solution, tables, source, guard=engine.guard())


def _for_asked_bounds(
    planned: Summary, solution: Solution, instance: Instance, budget: float | None
) -> Summary:
    if not isinstance(solution, ReservedSolution):
        return restated(planned, solution, instance, budget)
    return restated(
        planned, solution, instance, budget, solution.asked_limits, solution.asked_groups
    )


def _changes_since(previous: RunData, solution: Solution) -> Frame:
    """Worked out at once, since this run may be about to replace that one."""
    with stage("comparing with the previous run"):
        previous.guard()
        after = solution.allocation
        before = on_engine(offers_of(previous.solution.allocation), after.engine)
        return changes(before, after).materialize()


def _summary(
    instance: Instance,
    solution: Solution,
    problem: Problem,
    settings: dict[str, Any],
    seconds: dict[str, float],
) -> Summary:
    rows, curve = instance.rows, solution.curve
    findings, counts = instance.tally.findings, instance.tally.counts
    engine = rows.frame.engine
    read: dict[str, Any] = {
        "location": rows.location,
        "fingerprint": findings.fingerprint,
        "options": rows.options.changed(),
    }
    if instance.defaults.per_individual:
        read["per_individual"] = list(instance.defaults.per_individual)
    if instance.grids.has_redemption or problem.measured is not None:
        read["largest_face"] = largest_face(instance)
    for constraint in solution.beside_budget:
        read |= constraint.input_keys()
    return Summary(
        **keys_of(solution),
        individuals=findings.individuals,
        people=curve.grids.people.value(counts["people"]),
        rejected=findings.rejected,
        baseline_social=curve.grids.gained.value(counts["baseline"]),
        total_steps=curve.any_order.count(),
        curve_steps=None if curve.kept_to is None else curve.ordered.length,
        money_unit=problem.money_unit or rows.scenario.get("money_unit"),
        welfare_unit=problem.welfare_unit or rows.scenario.get("welfare_unit"),
        scenario=dict(rows.scenario) or None,
        columns=dict(rows.roles),
        evaluation=solution.measured,
        settings=settings,
        input=read,
        grid_decimals=curve.grids.decimals(),
        rounding=vars(curve.rounding) if curve.rounding != Rounding() else None,
        curve_origin=dict(curve.origin),
        engine=engine.name,
        engine_reason=engine.reason,
        **engine.plan(),
        kernel=instance.kernel,
        stage_seconds=seconds,
        run_id=problem.run_id,
    )


def continuing(terms: Terms, previous: RunData | None, rows: Rows) -> Terms:
    """`terms`, with what they need of the previous run's so that its hold-out is not lost."""
    if previous is None:
        return terms
    previous.guard()
    starts = previous.solution.curve.starts
    before = previous.solution.curve.grids.terms
    if starts.schema.field("individual").type != rows.frame.schema.field("individual").type:
        ids = on_engine(starts.select(["individual"]), rows.frame.engine)
        refuse_other_spelling("individual", rows.frame, [ids], "the previous run")
    if not before.holdout:
        if before.explore and terms.explore and (terms.seed or 0) == (before.seed or 0):
            warn(
                f"the same customers get random offers again: another {spell('seed')} draws others"
            )
        return terms
    if terms.holdout and terms.seed is None:
        terms = replace(terms, seed=before.seed)
    is_same_draw = (terms.seed or 0) == (before.seed or 0)
    if (terms.holdout or 0) < before.holdout or not is_same_draw:
        flags = f"{spell('holdout', before.holdout)} and {spell('seed', before.seed or 0)}"
        warn(f"some whom the previous run held out may now be paid: {flags} keep them out")
    return _with_its_ids(terms, previous, rows) if terms.holdout and is_same_draw else terms


def _with_its_ids(terms: Terms, previous: RunData, rows: Rows) -> Terms:
    text_ids = rows.options.text_ids
    is_alike = previous.ids == "text" if text_ids else previous.ids not in ("text", "float")
    if is_alike or not has_numbers(previous.solution.curve.starts):
        return terms
    if text_ids:
        warn(
            f"the previous run drew its hold-out from the ids as numbers, so "
            f"{spell('text_ids', True)} draws another one. Leave it out to keep the hold-out"
        )
        return terms
    remedy = f"{spell('text_ids', True)} or " if previous.ids == "text" else ""
    warn(
        f"the previous run drew its hold-out from the ids as {previous.ids}, and this run keeps "
        f"it. A run without {remedy}{spell('previous')} would draw another one"
    )
    return replace(terms, ids=previous.ids)


def _warn_of_result(solution: Solution, summary: Summary) -> None:
    """Of a solution that is valid, but may not be what the user wants."""
    labels = labels_of(summary)
    budget = summary.budget or 0.0
    left = budget - summary.spent if budget and summary.split_item else 0.0
    if solution.on_curve and left and has_large_gap(summary):
        warn(
            f"the greedy gains {number(summary.welfare_gain, labels.welfare)}, and the optimum may "
            f"gain up to {number(summary.gap_bound)} more: {spell('exact', True)} finds it"
        )
    for constraint in solution.beside_budget:
        for message in constraint.warnings(solution, labels):
            warn(message)
    has_heavy_records = summary.people > summary.individuals
    if left > MATERIAL * budget and has_heavy_records and not solution.constraints.effective:
        warn(
            f"an amount of {number(left, labels.money)} ({left / budget:.0%} of the budget) stays "
            "unspent, since a weighted record moves as a whole. To serve a part of one, split it "
            "into records of smaller weights"
        )
    if summary.shifted:
        _warn_of_rounding(solution)


def _warn_of_rounding(solution: Solution) -> None:
    totals, grids, rounding = solution.totals, solution.curve.grids, solution.curve.rounding
    # Only those who are shifted add to the error of this allocation's spend.
    on_shifted = float(totals.people_shifted * grids.money.unit + totals.shifted * grids.spent.unit)
    for name, error, size in (
        ("spend", min(rounding.money, on_shifted), max(abs(totals.spent), totals.budget or 0.0)),
        ("gain", rounding.welfare, abs(totals.welfare_gain)),
    ):
        if error > IMPRECISE * size:
            warn(
                f"the input's values span so many magnitudes that rounding may change the {name} "
                f"by up to {error:.3g}. gap_bound allows for that"
            )
