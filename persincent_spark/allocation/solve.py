"""The main job: read, check, hulls, order and accumulate, cut."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from persincent_spark.allocation import cut, exact
from persincent_spark.allocation.curve import build_curve
from persincent_spark.allocation.group_limits import read_limits
from persincent_spark.allocation.groups import within_limits
from persincent_spark.allocation.recorded import Recorded
from persincent_spark.allocation.run import Run
from persincent_spark.allocation.summary import Summary
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.errors import InputError, require_number, warn
from persincent_spark.kernels.grid import as_written
from persincent_spark.progress import stage
from persincent_spark.tables.options import TableOptions, split_options
from persincent_spark.tables.rows import read_rows
from persincent_spark.tables.sources import engine_for

TIME_LIMIT, MEMORY_LIMIT = 60.0, 1024.0


@dataclass(frozen=True)
class Problem:
    """What to solve, apart from the table. `solve` describes each field."""

    budget: float | None = None
    exact: bool = False
    time_limit: float | None = None
    memory_limit: float | None = None
    group_budgets: Any = None
    round_to: float | None = None
    money_unit: str | None = None
    welfare_unit: str | None = None

    def __post_init__(self) -> None:
        for name in ("budget", "time_limit", "memory_limit", "round_to"):
            if (value := getattr(self, name)) is not None:
                positive = name in ("memory_limit", "round_to")
                object.__setattr__(self, name, require_number(name, value, positive=positive))
        if self.exact and self.group_budgets is not None:
            raise InputError("--exact does not support --group-budgets: drop one of them")
        if not self.exact and (self.time_limit, self.memory_limit) != (None, None):
            warn("--time-limit and --memory-limit have no effect without --exact")


def solve(
    table: Any,
    budget: float | None = None,
    *,
    exact: bool = False,
    time_limit: float | None = None,
    memory_limit: float | None = None,
    group_budgets: Any = None,
    round_to: float | None = None,
    money_unit: str | None = None,
    welfare_unit: str | None = None,
    **options: Any,
) -> Run:
    """Allocate incentives within a budget, and draw the whole welfare curve.

    Args:
        table: A path, or a pandas, Arrow or Spark table, with one row per individual and
            alternative: `utility` and `social`, or `cost` and `benefit`.
        budget: The most to spend; None for no limit.
        exact: Go on from the greedy's allocation to the proven optimum.
        time_limit: Seconds for that search (60 by default).
        memory_limit: Megabytes for that search (1,024 by default).
        group_budgets: A table or path with the columns `group`, `min_spend` and `max_spend`.
        round_to: Round each incentive up to a multiple of this, before optimising.
        money_unit: A label, kept with the run.
        welfare_unit: Likewise.
        **options: The flags of `persincent solve` that read the table or choose the engine, such
            as `utility="true_utility"`, `keep=["minutes"]`, `engine="spark"` or `scratch=`.
            `spark=` gives a session other than the active one.

    Raises:
        InputError: The table or an argument is wrong. The message names the cause.

    >>> import pandas as pd
    >>> table = pd.DataFrame(
    ...     {"individual": 1, "alternative": ["car", "bus"], "utility": [10, 9], "social": [-9, -3]}
    ... )
    >>> solve(table, budget=5).summary.welfare_gain
    6.0
    """
    table_options, engine_options = split_options(options)
    problem = Problem(
        budget, exact, time_limit, memory_limit, group_budgets, round_to, money_unit, welfare_unit
    )
    engine = engine_for(table, engine_options, group_budgets)
    with engine.closed_on_error():
        return solve_on(engine, table, table_options, problem)


def solve_on(engine: Engine, table: Any, options: TableOptions, problem: Problem) -> Run:
    seconds: dict[str, float] = {}
    with stage("reading the input", seconds):
        limits = None
        if problem.group_budgets is not None:
            limits = read_limits(problem.group_budgets, problem.budget, options.decimal, engine)
        rows = read_rows(table, options, engine)
    if limits is not None and "group" not in rows.roles:
        raise InputError("--group-budgets needs a column `group` in the input, or --group COL")
    limits = limits and limits.spelt_as(rows.frame.schema.field("group").type)
    built = build_curve(rows, problem.round_to, seconds)
    curve = built.curve
    with stage("finding the split item", seconds):
        point = cut.at_budget(curve, problem.budget)
    greedy = cut.figures(curve, point, problem.budget)
    summary = Summary(
        **vars(greedy),
        individuals=built.findings.individuals,
        people=built.people,
        rejected=built.findings.rejected,
        baseline_social=built.baseline_social,
        total_steps=curve.ordered.length,
        money_unit=problem.money_unit or rows.scenario.get("money_unit"),
        welfare_unit=problem.welfare_unit or rows.scenario.get("welfare_unit"),
        scenario=dict(rows.scenario) or None,
        columns=dict(rows.roles),
        settings={
            "round_to": problem.round_to,
            "exact": bool(problem.exact),
            "group_budgets": limits.location if limits else None,
        },
        input={
            "location": rows.location,
            "fingerprint": built.findings.fingerprint,
            "options": options.changed(),
        },
        grid_decimals=curve.grids.decimals(),
        curve_origin=dict(curve.origin),
        engine=engine.name,
        engine_reason=engine.reason,
        stage_seconds=seconds,
    )
    tables: dict[str, Callable[[], Frame]] = {"allocation": partial(cut.allocation, curve, point)}
    if problem.exact:
        bounds = exact.Limits(
            TIME_LIMIT if problem.time_limit is None else problem.time_limit,
            problem.memory_limit or MEMORY_LIMIT,
        )
        recorded = Recorded(rows, curve.grids, built.findings.fingerprint)
        best = exact.optimum(recorded, curve, point, greedy, bounds, seconds)
        summary.settings.update(time_limit=bounds.seconds, memory_limit=bounds.megabytes)
        summary = replace(
            summary, **vars(best.figures), method="exact", greedy=greedy, search=best.search
        )
        tables["allocation"] = lambda: exact.allocation(cut.allocation(curve, point), best.moves)
    elif limits is not None:
        with stage("applying the group budgets", seconds):
            grouped = within_limits(curve, limits, problem.budget, built.rejected)
        lost = as_written(greedy.welfare_gain) - as_written(grouped.figures.welfare_gain)
        summary = replace(summary, **vars(grouped.figures), method="groups", greedy=greedy)
        summary = replace(summary, groups=grouped.groups, cost_of_limits=float(lost))
        tables["allocation"] = lambda: grouped.allocation
    if (rejected := built.rejected) is not None:
        tables["rejected"] = lambda: rejected.tidy("individual")
    return Run(summary, engine, curve, tables, table if rows.location is None else None)
