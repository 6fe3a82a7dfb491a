"""`solve` and `solve_matrix`, and `apply_price` for individuals who arrive after a run."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from persincent_spark.allocation.coupons.columns import read_offers
from persincent_spark.allocation.curve import least_efficiency
from persincent_spark.allocation.greedy import allocate
from persincent_spark.allocation.hulls import find_hulls
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.options import Problem
from persincent_spark.allocation.run import RunData, write_run
from persincent_spark.allocation.solve import solve_on
from persincent_spark.allocation.summary import KIND, Summary
from persincent_spark.allocation.terms import Terms
from persincent_spark.api.arguments import MatrixArguments, PriceArguments, SolveArguments
from persincent_spark.api.run import Run, data_of
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.expressions import col
from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.types import DataFrame, Matrix, TableLike
from persincent_spark.errors import InputError, quietly, require_number, warn
from persincent_spark.options import Destination, keywords_for, pick, takes
from persincent_spark.spelling import argument
from persincent_spark.storage.files import PathLike
from persincent_spark.storage.publish import has_folder
from persincent_spark.tables.checks import REDEMPTION
from persincent_spark.tables.options import (
    MatrixOptions,
    TableOptions,
    meaning_of,
    overridden,
)
from persincent_spark.tables.readers.base import folded
from persincent_spark.tables.readers.matrices import Matrices
from persincent_spark.tables.readers.memory import rereadable
from persincent_spark.tables.sources import Workload, engine_for


@takes(SolveArguments)
def solve(table: TableLike, budget: float | None = None, **keywords: Any) -> Run:
    """Allocate incentives within a budget, and draw the welfare curve.

    The table has `utility` and `social`, or `cost` and `benefit`. It may also be wide. `limits`
    may be a list of dicts.

    Raises:
        InputError: The table or an argument is wrong. The message names the cause.

    >>> import pandas as pd
    >>> table = pd.DataFrame(
    ...     {"individual": 1, "alternative": ["car", "bus"], "utility": [10, 9], "social": [-9, -3]}
    ... )
    >>> solve(table, budget=5).summary.welfare_gain
    6.0
    """
    request = _Request.of(table, budget, keywords)
    engine = request.open_engine()
    with engine.closed_on_error():
        return Run(request.solve(engine))


def solve_to(
    destination: Destination,
    table: str,
    budget: float | None,
    *,
    out_table: str | None,
    may_lack_previous: bool,
    **keywords: Any,
) -> Summary:
    """`solve`, straight into a folder and perhaps a catalogue table."""
    if out_table and keywords["engine"] == "auto":
        keywords["engine"] = "spark"
    request = _Request.of(table, budget, keywords)
    out, overwrite, format = destination
    with request.open_engine(out) as engine:
        previous = keywords["previous"]
        if may_lack_previous and not has_folder(*engine.locate(previous)):
            warn(f"there is no run of the day before at {previous}, so no changes are written")
            request = replace(request, previous=None)
        if out_table:
            engine.check_table(out_table, overwrite=overwrite, source=table)
        inputs = [engine.locate(path)[1] for path in (table, *request.problem.paths)]
        claim = engine.publish(out, KIND, overwrite=overwrite, inputs=inputs, lend_scratch=True)
        with claim as staging:
            solved = request.solve(engine)
            write_run(solved, staging, format)
            if out_table:
                solved.solution.allocation.write_table(out_table, overwrite=overwrite)
    return solved.summary


@dataclass(frozen=True)
class _Request:
    """The arguments of `solve`, sorted and checked."""

    table: TableLike
    reading: TableOptions
    running: EngineOptions
    problem: Problem
    previous: RunData | PathLike | None

    @classmethod
    def of(cls, table: TableLike, budget: float | None, keywords: Mapping[str, Any]) -> "_Request":
        reading = pick(TableOptions, keywords)
        running = pick(EngineOptions, keywords)
        problem = pick(Problem, {**keywords, "budget": budget, "terms": pick(Terms, keywords)})
        if (evaluation := keywords.get("evaluation")) is not None:
            from persincent_spark.api.evaluation import measurements_for

            with quietly():  # its checks have warned already
                problem = replace(problem, measured=measurements_for(evaluation, problem, running))
        previous = keywords.get("previous")
        if isinstance(previous, Run):
            previous = data_of(previous)
        elif not isinstance(previous, str | os.PathLike | None):
            raise InputError(f"{argument('previous')} must be a run, or the path of a run folder")
        return cls(table, reading, running, problem, previous)

    def open_engine(self, *outputs: str) -> Engine:
        """One that reaches all of the request's tables and paths, and has room for the work."""
        others = [self.problem.group_budgets, *self.problem.paths, *outputs]
        if not isinstance(self.previous, RunData):
            others.append(self.previous)
        work = Workload(self.problem.workload, self.reading)
        return engine_for(self.table, self.running, *others, work=work)

    def solve(self, engine: Engine) -> RunData:
        return solve_on(engine, rereadable(self.table), self.reading, self.problem, self.previous)


@takes(MatrixArguments)
def solve_matrix(
    benefit: Matrix,
    cost: Matrix | Mapping[str, float] | float,
    budget: float | None = None,
    *,
    columns: Any = None,
    **keywords: Any,
) -> Run:
    """`solve` for a model's matrix of predictions. `Run.assignment` gives the result in its order.

    The matrices are NumPy's or pandas'. Ids are the index, or else the rows' positions. Columns
    without names are "1", "2", and so on. NaN marks an alternative that is not available.

    >>> solve_matrix([[4, 5], [1, 9], [1, 1]], cost=[1, 2], budget=3).assignment().tolist()
    [1, 2, 0]
    """
    headers = [folded(str(name)) for name in columns.keys()] if hasattr(columns, "keys") else []  # noqa: SIM118
    if keywords.get("weight") is None and "weight" in headers:
        raise InputError(
            "columns has a `weight`. If that is how many people a row stands for, pass "
            "weight='weight'; else rename it"
        )
    for role in ("weight", "group", "arrival"):
        if not isinstance(keywords.get(role), str | None):  # the values, not a column's name
            columns = {**({} if columns is None else columns), role: keywords[role]}
            keywords[role] = role if role == "arrival" else None  # which is read only if named
    chance = None
    if not isinstance(keywords.get(REDEMPTION), str | None):
        chance = keywords[REDEMPTION]
        keywords[REDEMPTION] = REDEMPTION
    reading = TableOptions(**keywords_for(MatrixOptions, keywords))
    matrices: Any = Matrices.of(reading, benefit, cost, columns, chance)
    return solve(matrices, budget, **keywords)


def _warn_of_ties(steps: Frame, price: float) -> None:
    """A run's own split item has its price, so one tied step is expected."""
    least, most = least_efficiency(price), least_efficiency(price, strict=True)
    tied = steps.where((col("efficiency") >= least) & (col("efficiency") <= most)).count()
    if tied > 1:
        warn(
            f"{tied:,} steps cost exactly this price, and none is taken. A run takes as many of "
            "them as its budget allows: its `policy()` serves that share"
        )


@takes(PriceArguments)
def apply_price(table: TableLike, price: float | Run | None, **keywords: Any) -> DataFrame:
    """An allocation in which everyone takes her steps that cost less than `price`.

    A run gives its marginal price, its terms such as `round_to` and `margin`, and the options
    that say what its columns mean, such as `utility=`. An option given here wins, even None.
    There is no budget: each individual is decided alone. The result has the columns of
    `Run.allocation`.
    """
    terms = pick(Terms, keywords)
    if isinstance(price, Run):
        constraints = data_of(price).solution.constraints
        constraints.refuse_interaction("its price alone pays for no equilibrium")
        if constraints.given:
            each = constraints.given[-1].noun.removesuffix("s")
            raise InputError(f"this run has a price for each {each}: use its `policy().apply`")
        terms = Terms.of(price.summary.settings | terms.given() | {"ids": data_of(price).ids})
        keywords = overridden(meaning_of(price.summary.input["options"]), keywords)
        price = price.summary.marginal_price
    price = None if price is None else require_number("price", price)
    least = 0.0 if price is None else least_efficiency(price, strict=True)
    table_options = pick(TableOptions, keywords)
    engine = engine_for(table, pick(EngineOptions, keywords), work=Workload("solve", table_options))
    with engine.closed_on_error():
        instance = Instance.of(read_offers(table, table_options, engine), terms)
        hulls, columns = find_hulls(instance), instance.offer_schema.names
        if price:
            _warn_of_ties(hulls.steps, price)
        chosen = allocate(
            hulls.starts, hulls.steps, lambda efficiency, _: efficiency > least, columns
        )
        return chosen.native()
