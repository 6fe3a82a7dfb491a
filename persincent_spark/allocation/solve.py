"""The main job: read, check, hulls, order and accumulate, cut."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from persincent_spark.allocation import cut
from persincent_spark.allocation.curve import build_curve
from persincent_spark.allocation.run import Run
from persincent_spark.allocation.summary import Summary
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.errors import require_number
from persincent_spark.progress import stage
from persincent_spark.tables.options import TableOptions, split_options
from persincent_spark.tables.rows import read_rows
from persincent_spark.tables.sources import engine_for


@dataclass(frozen=True)
class Problem:
    """What to solve, apart from the table."""

    budget: float | None = None
    round_to: float | None = None
    money_unit: str | None = None
    welfare_unit: str | None = None

    def __post_init__(self) -> None:
        for name in ("budget", "round_to"):
            if (value := getattr(self, name)) is not None:
                number = require_number(name, value, positive=name != "budget")
                object.__setattr__(self, name, number)


def solve(
    table: Any,
    budget: float | None = None,
    *,
    round_to: float | None = None,
    money_unit: str | None = None,
    welfare_unit: str | None = None,
    **options: Any,
) -> Run:
    """Allocate incentives within `budget` (None for no limit), and draw the whole welfare curve."""
    table_options, engine_options = split_options(options)
    problem = Problem(budget, round_to, money_unit, welfare_unit)
    engine = engine_for(table, engine_options)
    try:
        return solve_on(engine, table, table_options, problem)
    except BaseException:
        engine.cancel()
        engine.close()
        raise


def solve_on(engine: Engine, table: Any, options: TableOptions, problem: Problem) -> Run:
    seconds: dict[str, float] = {}
    with stage("reading the input", seconds):
        rows = read_rows(table, options, engine)
    built = build_curve(rows, problem.round_to, seconds)
    curve = built.curve
    with stage("finding the split item", seconds):
        point = cut.at_budget(curve, problem.budget)
    summary = Summary(
        **vars(cut.figures(curve, point, problem.budget)),
        individuals=built.findings.individuals,
        people=built.people,
        rejected=built.findings.rejected,
        baseline_social=built.baseline_social,
        total_steps=curve.ordered.length,
        money_unit=problem.money_unit or rows.metadata.get("money_unit"),
        welfare_unit=problem.welfare_unit or rows.metadata.get("welfare_unit"),
        scenario=dict(rows.metadata) if rows.metadata.get("drawn") else None,
        columns=dict(rows.roles),
        settings={"round_to": problem.round_to, "exact": False},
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
    if (rejected := built.rejected) is not None:
        tables["rejected"] = lambda: rejected.tidy("individual")
    return Run(summary, engine, curve, tables, table if rows.location is None else None)
