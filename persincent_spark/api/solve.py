"""`solve` and `solve_matrix`, and `apply_price` for individuals who arrive after a run."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

from persincent_spark.allocation import cut
from persincent_spark.allocation.greedy import allocate
from persincent_spark.allocation.hulls import find_hulls
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.solve import Problem, solve_on
from persincent_spark.allocation.terms import Terms
from persincent_spark.api.run import Run, data_of
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import col
from persincent_spark.engines.types import DataFrame, Matrix, TableLike
from persincent_spark.errors import InputError, require_number, suggestion, warn
from persincent_spark.storage.files import PathLike
from persincent_spark.tables.keywords import MatrixKeywords, TableKeywords, shows_keywords
from persincent_spark.tables.options import meaning_of, overridden, split_options
from persincent_spark.tables.readers.base import folded
from persincent_spark.tables.readers.matrices import Matrices
from persincent_spark.tables.readers.memory import rereadable
from persincent_spark.tables.rows import read_rows
from persincent_spark.tables.sources import Workload, engine_for


@shows_keywords
def solve(
    table: TableLike,
    budget: float | None = None,
    *,
    exact: bool = False,
    time_limit: float | None = None,
    memory_limit: float | None = None,
    group_budgets: TableLike | None = None,
    round_to: float | None = None,
    money_unit: str | None = None,
    welfare_unit: str | None = None,
    run_id: str | None = None,
    curve_to: float | None = None,
    limits: TableLike | Sequence[Mapping[str, Any]] | None = None,
    max_incentive: float | None = None,
    fixed_cost: float | None = None,
    margin: float | None = None,
    holdout: float | None = None,
    seed: int | None = None,
    previous: Run | PathLike | None = None,
    congestion: TableLike | Callable[[Any], Any] | None = None,
    **options: Unpack[TableKeywords],
) -> Run:
    """Allocate incentives within a budget, and draw the welfare curve.

    Args:
        table: A path, or a pandas, Polars, Arrow or Spark table, with one row per individual
            and alternative: `utility` and `social`, or `cost` and `benefit`. It may also be wide.
        budget: The most to spend; None for no limit.
        exact: Go on from the greedy's allocation to the proven optimum.
        time_limit: Seconds for that search (60 by default).
        memory_limit: Megabytes for that search (1,024 by default).
        group_budgets: A table or path with the columns `group`, `min_spend` and `max_spend`.
        round_to: Round each incentive up to a multiple of this, before optimising.
        money_unit: A label such as "EUR", kept with the run.
        welfare_unit: A label such as "kg CO2".
        run_id: A name for this very run, which `verify` can insist on.
        curve_to: Order and keep the curve only up to this spend, which is at least the budget.
        limits: A table, a path or a list of dicts, with one rule in each row: `measure`, `min`,
            `max`, `per`, `name`, and filters on the input's columns.
        max_incentive: The most to pay one person.
        fixed_cost: Charged to the budget for each person paid, and never part of her incentive.
        margin: Added to each incentive, so that its receiver strictly prefers the alternative.
        holdout: The share of individuals who get nothing, by a hash of the seed and the id.
        seed: Draws the hold-out, and orders tied steps by a hash of the id.
        previous: An earlier run or its folder, for `Run.changes`. Its individuals may differ.
        congestion: A table or path with `facility`, `capacity`, `other_load`, `alpha` and `beta`.
            Or a function from a pandas table of `facility`, `load` and `load_today` to each
            facility's delay over today's. The input then needs `facility` and `delay_cost`.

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
        budget=budget,
        exact=exact,
        time_limit=time_limit,
        memory_limit=memory_limit,
        group_budgets=group_budgets,
        limits=limits,
        congestion=congestion,
        terms=Terms(round_to, max_incentive, fixed_cost, margin, holdout, seed),
        previous=data_of(previous) if isinstance(previous, Run) else previous,
        money_unit=money_unit,
        welfare_unit=welfare_unit,
        run_id=run_id,
        curve_to=curve_to,
    )
    work = Workload(problem.workload, table_options)
    engine = engine_for(table, engine_options, group_budgets, *problem.paths, work=work)
    with engine.closed_on_error():
        return Run(solve_on(engine, rereadable(table), table_options, problem))


@shows_keywords
def solve_matrix(
    benefit: Matrix,
    cost: Matrix | Mapping[str, float] | float,
    budget: float | None = None,
    *,
    weight: Matrix | str | None = None,
    group: Matrix | str | None = None,
    columns: DataFrame | Mapping[str, Matrix] | None = None,
    exact: bool = False,
    time_limit: float | None = None,
    memory_limit: float | None = None,
    group_budgets: TableLike | None = None,
    round_to: float | None = None,
    money_unit: str | None = None,
    welfare_unit: str | None = None,
    run_id: str | None = None,
    curve_to: float | None = None,
    limits: TableLike | Sequence[Mapping[str, Any]] | None = None,
    max_incentive: float | None = None,
    fixed_cost: float | None = None,
    margin: float | None = None,
    holdout: float | None = None,
    seed: int | None = None,
    previous: Run | PathLike | None = None,
    **options: Unpack[MatrixKeywords],
) -> Run:
    """`solve` for a model's matrix of predictions. `Run.assignment` gives the result in its order.

    Args:
        benefit: NumPy or pandas, with a row for each individual and a column for each alternative.
            Ids are its index, or else the rows' positions. Columns without names are "1", "2", ...
        cost: A matrix like it, a value for each alternative, or one for all. NaN in either matrix
            marks an alternative that is not available.
        weight, group: A value for each individual, or the name of one of `columns`.
        columns: Further values for each individual, for `keep` and for limits to name.

    The other arguments are those of `solve`.

    >>> solve_matrix([[4, 5], [1, 9], [1, 1]], cost=[1, 2], budget=3).assignment().tolist()
    [1, 2, 0]
    """
    arguments = dict(locals())
    known = [*arguments, *MatrixKeywords.__annotations__]
    for name in options.keys() - {*known}:
        raise InputError(f"unknown option {name}{suggestion(name, known)}")
    shared = arguments.keys() & (solve.__kwdefaults__ or {}).keys()
    keywords: dict[str, Any] = {name: arguments[name] for name in shared} | {**options}
    further: Any = columns
    if weight is None and "weight" in (
        folded(str(name)) for name in getattr(columns, "keys", list)()
    ):
        raise InputError(
            "columns has a `weight`. If that is how many people a row stands for, pass "
            "weight='weight'; else rename it"
        )
    for role, values in (("weight", weight), ("group", group)):
        if isinstance(values, str):
            keywords[role] = values
        elif values is not None:
            further = {**({} if further is None else further), role: values}
    matrices: Any = Matrices.of(split_options(options)[0], benefit, cost, further)
    return solve(matrices, budget, **keywords)


def _warn_of_ties(steps: Frame, price: float) -> None:
    """A run's own split item has its price, so one tied step is expected."""
    least, most = cut.least_efficiency(price), cut.least_efficiency(price, strict=True)
    tied = steps.where((col("efficiency") >= least) & (col("efficiency") <= most)).count()
    if tied > 1:
        warn(
            f"{tied:,} steps cost exactly this price, and none is taken. A run takes as many of "
            "them as its budget allows: its `policy()` serves that share"
        )


@shows_keywords
def apply_price(
    table: TableLike,
    price: float | Run | None,
    *,
    round_to: float | None = None,
    **options: Unpack[TableKeywords],
) -> DataFrame:
    """An allocation in which everyone takes her steps that cost less than `price`.

    `price` is money per unit of welfare; None takes every step. It may be a run, for its marginal
    price, its terms such as `round_to` and `margin`, and the options that say what its columns
    mean, such as `utility=`; an option given here wins, even None.
    There is no budget: each individual is decided alone.
    `table` is as for `solve`, and the result has the columns of `Run.allocation`.
    """
    given: Mapping[str, Any] = options
    terms = Terms(round_to)
    if isinstance(price, Run):
        data_of(price).refuse_congestion("its price alone pays for no equilibrium")
        if price.summary.groups is not None:
            raise InputError("this run has a price for each group: use its `policy().apply`")
        if price.summary.limits is not None:
            raise InputError("this run has a price for each limit: use its `policy().apply`")
        terms = Terms.of(price.summary.settings | terms.given() | {"ids": data_of(price).ids})
        given = overridden(meaning_of(price.summary.input["options"]), options)
        price = price.summary.marginal_price
    price = None if price is None else require_number("price", price)
    least = 0.0 if price is None else cut.least_efficiency(price, strict=True)
    table_options, engine_options = split_options(given)
    engine = engine_for(table, engine_options, work=Workload("solve", table_options))
    with engine.closed_on_error():
        instance = Instance.of(read_rows(table, table_options, engine), terms)
        hulls, columns = find_hulls(instance), instance.offer_schema.names
        if price:
            _warn_of_ties(hulls.steps, price)
        chosen = allocate(
            hulls.starts, hulls.steps, lambda efficiency, _: efficiency > least, columns
        )
        return chosen.native()
