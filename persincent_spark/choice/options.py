"""The arguments of `generate`, `estimate` and `prepare`, and of their commands."""

import os
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import require_count
from persincent_spark.kernels.draws import LARGEST_SEED
from persincent_spark.options import (
    Options,
    amount,
    described,
    file,
    operand,
    option,
    parse_path,
    switch,
    whole_number,
)
from persincent_spark.tables.options import FileOptions

if TYPE_CHECKING:
    from persincent_spark import Fit

ModelLike = str | os.PathLike[str] | Mapping[str, Any]


def _seed(text: str) -> Any:
    return whole_number(f"{text} (default: 0)", "S", default=0, most=LARGEST_SEED)


@dataclass(frozen=True)
class GenerateArguments(Options):
    """Of `generate`."""

    individuals: int = field(
        metadata=described(
            "how many to draw; the paper has 221571",
            check=partial(require_count, least=1),
            flag="--individuals",
            type=int,
            metavar="N",
        )
    )
    _: KW_ONLY
    seed: int = _seed("for the random draws")
    max_minutes: float | None = amount(
        "leave out people whose chosen trip takes longer, one way (the paper: 90)",
        "M",
        positive=True,
    )
    out: str | os.PathLike[str] | None = option(
        None,
        "the table to write: .parquet, .csv or .csv.gz",
        type=parse_path,
        metavar="FILE",
        required=True,  # by the command, which has no other way to give the table
    )
    overwrite: bool = switch("replace an earlier output")


@dataclass(frozen=True)
class _ModelOperand(Options):
    model: ModelLike = field(
        metadata=operand("the model, which also says where its records are", "MODEL.toml")
    )


@dataclass(frozen=True, kw_only=True)
class RecordOptions(Options):
    """Which records a model is given."""

    data: TableLike | None = file("records in place of those that the model names", "PATH")
    drop_invalid: bool = switch("leave invalid individuals out, with a warning")


@dataclass(frozen=True, kw_only=True)
class NewtonOptions(Options):
    """How long the search for the likelihood's maximum may take."""

    max_passes: int = whole_number(
        "give up after this many passes over the records (default: 100)", default=100, least=1
    )


@dataclass(frozen=True)
class EstimateArguments(EngineOptions, FileOptions, NewtonOptions, RecordOptions, _ModelOperand):
    """Of `estimate`."""


@dataclass(frozen=True)
class _GivenFit(Options):
    fit: "Fit | Mapping[str, float] | TableLike | None" = file(
        "from `estimate`, or a table of names and values (default: the model's coefficients)",
        "FIT.json",
    )


@dataclass(frozen=True, kw_only=True)
class DrawOptions(Options):
    """How utilities are drawn."""

    seed: int = _seed("for the random terms of utility")
    expand: bool = switch("make one record for each person whom a weighted one stands for")


@dataclass(frozen=True)
class PrepareArguments(
    EngineOptions, FileOptions, DrawOptions, RecordOptions, _GivenFit, _ModelOperand
):
    """Of `prepare`."""
