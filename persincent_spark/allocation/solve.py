"""The main job: from a table to an instance, through a solver, to a run."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from persincent_spark.allocation.changes import changes, count_changes, offers_of
from persincent_spark.allocation.congestion.network import fitted_to, read_network
from persincent_spark.allocation.congestion.solver import solve_congested
from persincent_spark.allocation.exact import SearchLimits, solve_exact
from persincent_spark.allocation.greedy import solve_greedy
from persincent_spark.allocation.group_limits import read_limits
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.rules import Rules, columns_of, read_rules
from persincent_spark.allocation.limits.solver import solve_within
from persincent_spark.allocation.previous import continuing
from persincent_spark.allocation.result_checks import warn_of_result
from persincent_spark.allocation.rounding import Rounding
from persincent_spark.allocation.run import RunData
from persincent_spark.allocation.run_folder import open_run
from persincent_spark.allocation.solution import Solution
from persincent_spark.allocation.summary import Summary, keys_of
from persincent_spark.allocation.terms import Terms
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, require_number, warn
from persincent_spark.progress import stage, timed_stages
from persincent_spark.spelling import argument, spell
from persincent_spark.storage.files import PathLike
from persincent_spark.storage.publish import (
    CAPS_VERSION,
    CONGESTION_VERSION,
    FORMAT_VERSION,
    HEAD_VERSION,
    IDS_VERSION,
    LIMITS_VERSION,
    LOAD_VERSION,
)
from persincent_spark.tables.limit_columns import EMPTY
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers.base import on_engine
from persincent_spark.tables.rows import Rows, read_rows
from persincent_spark.tables.trial_columns import TrialColumns

TIME_LIMIT, MEMORY_LIMIT = 60.0, 1024.0


@dataclass(frozen=True, kw_only=True)
class Problem:
    """The arguments of `solve` that say what to solve, checked."""

    budget: float | None = None
    exact: bool = False
    time_limit: float | None = None
    memory_limit: float | None = None
    group_budgets: TableLike | None = None
    limits: TableLike | Sequence[Mapping[str, Any]] | None = None
    congestion: TableLike | Callable[[Any], Any] | None = None
    terms: Terms = field(default_factory=Terms)
    previous: RunData | PathLike | None = None
    money_unit: str | None = None
    welfare_unit: str | None = None
    run_id: str | None = None
    curve_to: float | None = None

    def __post_init__(self) -> None:
        for name in ("budget", "time_limit", "memory_limit", "curve_to"):
            if (value := getattr(self, name)) is not None:
                positive = name == "memory_limit"
                object.__setattr__(self, name, require_number(name, value, positive=positive))
        if self.curve_to is not None and (self.budget is None or self.curve_to < self.budget):
            budget = "no limit" if self.budget is None else f"{self.budget:.15g}"
            raise InputError(
                f"{spell('curve_to')} must be at least {spell('budget')}, which is {budget}"
            )
        if not isinstance(self.previous, RunData | str | os.PathLike | None):
            raise InputError(f"{argument('previous')} must be a run, or the path of a run folder")
        unfit = {
            "exact": self.exact and "the search proves nothing once delays change",
            "holdout": self.terms.holdout and "those held out would feel the others' traffic too",
        }
        for name in (name for name, why in unfit.items() if why and self.congestion is not None):
            raise InputError(f"{spell('congestion')} does not take {spell(name)}: {unfit[name]}")
        if not self.exact and (self.time_limit, self.memory_limit) != (None, None):
            warn(
                f"{spell('time_limit')} and {spell('memory_limit')} have no effect without "
                + spell("exact", True)
            )

    @property
    def search(self) -> SearchLimits | None:
        """When an exact search gives up."""
        seconds = TIME_LIMIT if self.time_limit is None else self.time_limit
        return SearchLimits(seconds, self.memory_limit or MEMORY_LIMIT) if self.exact else None

    @property
    def workload(self) -> str:
        """Its name among the estimates of memory."""
        is_limited = self.limits is not None or self.group_budgets is not None
        if self.congestion is not None:
            return "limited traffic" if is_limited else "congestion"
        if is_limited:
            return "limits"
        return "exact" if self.exact else "solve"

    @property
    def paths(self) -> list[str]:
        """The files and folders that it reads beside the input."""
        given = self.group_budgets, self.limits, self.congestion, self.previous
        return [os.fspath(each) for each in given if isinstance(each, str | os.PathLike)]


Solver = Callable[[Instance, float | None, float | None], Solution]


def read_problem(
    engine: Engine,
    table: TableLike,
    options: TableOptions,
    problem: Problem,
    trial: TrialColumns | None = None,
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
    limits, has_network = columns_of(rules.limits, rules.location), network is not None
    rows = read_rows(table, options, engine, limits=limits, trial=trial, congestion=has_network)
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


def _version(solution: Solution, terms: Terms, options: TableOptions) -> int:
    if terms.ids not in (None, "integer"):
        return IDS_VERSION
    values = (names for each in solution.limits or () for names in each.where.values())
    is_grouped = keys_of(solution)["method"] == "groups" and solution.limits is not None
    if solution.oversized or is_grouped or [EMPTY] in values:
        return CAPS_VERSION
    if solution.congestion:
        return CONGESTION_VERSION if options.load is None else LOAD_VERSION
    has_more = solution.limits is not None or options.costs is not None
    if has_more or terms.given().keys() - {"round_to"}:
        return LIMITS_VERSION
    return FORMAT_VERSION if solution.curve.kept_to is None else HEAD_VERSION


def solve_on(engine: Engine, table: TableLike, options: TableOptions, problem: Problem) -> RunData:
    """Read `table` and solve it, on an engine that the caller has opened."""
    tables: dict[str, Callable[[], Frame]] = {}
    with timed_stages() as seconds:
        with stage("reading the input"):
            previous = problem.previous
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
        format_version=_version(solution, instance.grids.terms, options),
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
        run_id=None if problem.run_id is None else str(problem.run_id),
    )
    warn_of_result(summary, solution)
    if instance.rejected is not None:
        tables["rejected"] = partial(instance.rejected.sort_if_cheap, "individual")
    source = table if rows.location is None else None
    return RunData(summary, solution, tables, source, guard=engine.guard())
