"""The arguments of the functions that make a run or ask about a result, and of their commands."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from persincent_spark.allocation.options import (
    Budget,
    MatrixProblem,
    TableProblem,
)
from persincent_spark.allocation.terms import ExploreTerm, HoldoutTerms, MarginTerm, PaymentTerms
from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.types import DataFrame, Matrix, TableLike
from persincent_spark.options import (
    HelpGroup,
    Options,
    amount,
    described,
    file,
    names,
    operand,
    option,
    switch,
    word,
)
from persincent_spark.tables.options import InputTable, MatrixOptions, TableOptions

if TYPE_CHECKING:
    from persincent_spark import Evaluation, Offers, Run, Simulation

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class _Previous(Options):
    help_group = HelpGroup.FURTHER

    previous: "Run | PathLike | None" = file("an earlier run, to list the changes from it", "RUN")


@dataclass(frozen=True, kw_only=True)
class _Evaluated(Options):
    help_group = HelpGroup.LIMITS

    evaluation: "Evaluation | PathLike | None" = file(
        "an evaluation of this model, for the measured spend and gain", "DIR"
    )


@dataclass(frozen=True, kw_only=True)
class _Solving(
    EngineOptions,
    _Previous,
    _Evaluated,
    ExploreTerm,
    HoldoutTerms,
    MarginTerm,
    PaymentTerms,
):
    pass


@dataclass(frozen=True)
class SolveArguments(TableOptions, _Solving, TableProblem, Budget, InputTable):
    """Of `solve`."""


@dataclass(frozen=True)
class _Matrices(Options):
    benefit: Matrix = field(
        metadata=described("a row for each individual, and a column for each alternative")
    )
    cost: Matrix | Mapping[str, float] | float = field(
        metadata=described("a matrix like it, a value for each alternative, or one for all")
    )


@dataclass(frozen=True, kw_only=True)
class MatrixArguments(MatrixOptions, _Solving, MatrixProblem, Budget, _Matrices):
    """Of `solve_matrix`."""

    redemption: Matrix | Mapping[str, float] | float | str | None = option(
        None, "each offer's chance of being used, in a shape as for `cost`, which is its face value"
    )
    weight: Matrix | str | None = option(None, "a value for each individual, or one of `columns`")
    group: Matrix | str | None = option(None, "the same")
    arrival: Matrix | str | None = option(None, "the same")
    columns: DataFrame | Mapping[str, Matrix] | None = option(
        None, "further values for each individual, for `keep` and for limits to name"
    )


@dataclass(frozen=True)
class PriceArguments(TableOptions, EngineOptions, InputTable):
    """Of `apply_price`."""

    price: "float | Run | None" = field(
        metadata=described("money per unit of welfare, or a run; None takes every step")
    )
    round_to: float | None = field(default=None, kw_only=True, metadata=described("as for `solve`"))


@dataclass(frozen=True)
class LoadArguments(EngineOptions):
    """Of `load`, and of the classes' own."""

    path: PathLike = field(metadata=described("the saved folder"))


@dataclass(frozen=True, kw_only=True)
class MovedInput(Options):
    """For whatever reads a result's input again."""

    input: TableLike | None = file("the result's input, if it has moved", "PATH")


@dataclass(frozen=True)
class _AboutResult(EngineOptions, MovedInput):
    run: "Run | Offers | PathLike" = field(metadata=operand("a run, or a round of offers", "RUN"))


@dataclass(frozen=True)
class _AboutRun(EngineOptions, MovedInput):
    run: "Run | PathLike" = field(metadata=operand("a run, or its folder", "RUN"))


@dataclass(frozen=True)
class ExplainArguments(_AboutResult):
    """Of `explain`."""

    individual: object = field(metadata=described("her id", flag="id", metavar="ID"))


@dataclass(frozen=True, kw_only=True)
class VerifyArguments(_AboutResult):
    """Of `verify`."""

    run_id: str | None = word("fail unless `solve` was given this id", "ID")


@dataclass(frozen=True, kw_only=True)
class CompareArguments(_AboutRun):
    """Of `compare`."""

    at_budget: bool = switch("give each subsidy's largest gain within the run's budget instead")


@dataclass(frozen=True, kw_only=True)
class FigureOptions(MovedInput):
    """What a figure shows."""

    individual: object = option(
        None, "whose options to draw (default: one who is paid)", metavar="ID"
    )
    max_budget: float | None = amount(
        "where the curve ends (default: twice the budget)", "Q", positive=True
    )


@dataclass(frozen=True)
class PlotArguments(FigureOptions):
    """Of `Run.plot`."""

    name: str = option("curve", "the figure")


@dataclass(frozen=True)
class FigureArguments(FigureOptions, _AboutRun):
    """Of `figure`."""

    name: str = field(metadata=described("the figure"))


@dataclass(frozen=True)
class _Page(Options):
    out: PathLike = field(
        metadata=operand("the page to write", "FILE.html", flag="--out"),
    )


@dataclass(frozen=True, kw_only=True)
class PageArguments(FigureOptions, _Page):
    """Of `Run.write_report`."""

    extra: str | Sequence[str] = names("number columns whose change to show")
    by: str | Sequence[str] = names("kept columns by which to total the money")
    simulation: "Simulation | PathLike | dict[str, Any] | None" = file(
        "a result of `simulate`", "FILE.json"
    )
    title: str | None = word("the line above the answer", "TEXT")
    overwrite: bool = switch("replace an earlier page")


@dataclass(frozen=True)
class _AnyResult(EngineOptions):
    run: "Run | Offers | Evaluation | PathLike" = field(
        metadata=operand("a run, a round of offers or an evaluation", "RUN")
    )


@dataclass(frozen=True)
class ReportArguments(PageArguments, _AnyResult):
    """Of `write_report`."""
