"""The main job: from a table to an instance, through a solver, to a run."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from persincent_spark.allocation.changes import changes, count_changes, offers_of
from persincent_spark.allocation.congestion.columns import CongestionColumns
from persincent_spark.allocation.congestion.network import fitted_to, read_network
from persincent_spark.allocation.congestion.solver import solve_congested
from persincent_spark.allocation.exact import solve_exact
from persincent_spark.allocation.greedy import solve_greedy
from persincent_spark.allocation.group_limits import read_limits
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.rules import Rules, columns_of, read_rules
from persincent_spark.allocation.limits.solver import solve_within
from persincent_spark.allocation.options import Problem
from persincent_spark.allocation.previous import continuing
from persincent_spark.allocation.result_checks import warn_of_result
from persincent_spark.allocation.rounding import Rounding
from persincent_spark.allocation.run import RunData
from persincent_spark.allocation.run_folder import open_run
from persincent_spark.allocation.solution import Solution
from persincent_spark.allocation.summary import Summary, keys_of
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError
from persincent_spark.progress import stage, timed_stages
from persincent_spark.spelling import spell
from persincent_spark.storage.files import PathLike
from persincent_spark.tables.extra_columns import ExtraColumns
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers.base import on_engine
from persincent_spark.tables.rows import Rows, read_rows

Solver = Callable[[Instance, float | None, float | None], Solution]


def read_problem(
    engine: Engine,
    table: TableLike,
    options: TableOptions,
    problem: Problem,
    trial: ExtraColumns | None = None,
) -> tuple[Rows, Solver, dict[str, Any]]:
    """The input, the solver that the problem needs, and the summary's `settings`."""
    settings = dict[str, Any](round_to=None, exact=bool(problem.exact), group_budgets=None)
    settings |= problem.terms.given()
    if problem.curve_to is not None:
        settings["curve_to"] = problem.curve_to
    if search := problem.search:
        settings.update(time_limit=search.seconds, memory_limit=search.megabytes)
    groups, rules = None, Rules([])
    if problem.group_budgets is not None:
        groups = read_limits(problem.group_budgets, problem.budget, options.decimal, engine)
        settings["group_budgets"] = groups.location
    if problem.limits is not None:
        rules = read_rules(problem.limits, options, engine)
        settings["limits"] = rules.location
    network = None
    if problem.congestion is not None:
        network = read_network(problem.congestion, options.decimal, engine)
        settings["congestion"] = network.location
    extras: list[ExtraColumns] = [columns_of(rules.limits, rules.location)]
    if trial is not None:
        extras.append(trial)
    if network is not None:
        extras.append(CongestionColumns())
    rows = read_rows(table, options, engine, extras=extras)
    if groups is not None:
        if "group" not in rows.roles:
            raise InputError(
                f"{spell('group_budgets')} needs a column `group`, or {spell('group')}"
            )
        groups = groups.spelt_as(rows.frame.schema.field("group").type)

    solver: Solver = partial(solve_exact, limits=search) if search else solve_greedy
    if rules.limits or groups:
        solver = partial(solve_within, rules=rules.limits, groups=groups, exact=search)
    if network is not None:
        network = fitted_to(network, rows)
        rows, within = (
            replace(rows, headroom=network.headroom),
            partial(solve_congested, without=solver),
        )
        solver = partial(within, network=network, rules=rules.limits, groups=groups)
    return rows, solver, settings


def solve_on(
    engine: Engine,
    table: TableLike,
    options: TableOptions,
    problem: Problem,
    previous: RunData | PathLike | None = None,
) -> RunData:
    """Read `table` and solve it, on an engine that the caller has opened."""
    tables: dict[str, Callable[[], Frame]] = {}
    with timed_stages() as seconds:
        with stage("reading the input"):
            if isinstance(previous, str | os.PathLike):
                previous = open_run(previous, engine)
            rows, solver, settings = read_problem(engine, table, options, problem)
        instance = Instance.of(rows, continuing(problem.terms, previous, rows))
        settings |= instance.grids.terms.settings()
        solution = solver(instance, problem.budget, problem.curve_to)
        if previous is not None:
            with stage("comparing with the previous run"):
                previous.guard()
                before = on_engine(offers_of(previous.solution.allocation), engine)
                # Now, since this run may be about to replace that one.
                changed = changes(before, solution.allocation).materialize()
                tables["changes"] = partial(changed.sort_if_cheap, "individual")
                settings["previous"] = previous.folder

    curve, findings, counts = solution.curve, instance.tally.findings, instance.tally.counts
    optional = {
        "per_individual": list(instance.defaults.per_individual),
        "measures": {name: grid.decimals for name, grid in solution.measure_grids.items()},
    }
    summary = Summary(
        **keys_of(solution),
        individuals=findings.individuals,
        people=curve.grids.people.value(counts["people"]),
        rejected=findings.rejected,
        baseline_social=curve.grids.gained.value(counts["baseline"]),
        changes=count_changes(changed) if tables else None,
        total_steps=curve.any_order.count(),
        curve_steps=None if curve.kept_to is None else curve.ordered.length,
        money_unit=problem.money_unit or rows.scenario.get("money_unit"),
        welfare_unit=problem.welfare_unit or rows.scenario.get("welfare_unit"),
        scenario=dict(rows.scenario) or None,
        columns=dict(rows.roles),
        settings=settings,
        input={
            "location": rows.location,
            "fingerprint": findings.fingerprint,
            "options": options.changed(),
            **{key: value for key, value in optional.items() if value},
        },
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
    warn_of_result(summary, solution)
    if instance.rejected is not None:
        tables["rejected"] = partial(instance.rejected.sort_if_cheap, "individual")
    source = table if rows.location is None else None
    return RunData(summary, solution, tables, source, guard=engine.guard())
