"""The arguments of `evaluate`, and of its command."""

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from persincent_spark.allocation.options import Budget, LimitOptions, PriceLimit, UnitOptions
from persincent_spark.allocation.terms import MarginTerm, PaymentTerms
from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError
from persincent_spark.kernels.draws import LARGEST_SEED
from persincent_spark.options import HelpGroup, Options, column, file, operand, whole_number
from persincent_spark.spelling import spell
from persincent_spark.tables.options import TableOptions

if TYPE_CHECKING:
    from persincent_spark import Offers, Policy, Run


@dataclass(frozen=True, kw_only=True)
class _RarerColumns(Options):
    help_group = HelpGroup.FURTHER

    score: str | None = column("unbiased scores of each row's effect, in place of outcomes")
    against: str | None = column("a second model's benefits, for a paired comparison")
    period: str | None = column("weeks or the like, in each of which a customer may come again")


@dataclass(frozen=True, kw_only=True)
class ExperimentOptions(_RarerColumns):
    """The columns of a randomised experiment. By default, those of these names."""

    assigned: str | None = column("the alternative that each customer got, or `none`")
    outcome: str | None = column("what followed, in the unit of the benefits")
    propensity: str | None = column("the chance of her assignment (default: each arm's share)")
    cluster: str | None = column("the units that were randomised, such as households")
    paid: str | None = column("what was really paid, to measure the spend too")

    def __post_init__(self) -> None:
        super().__post_init__()
        replaced = sorted(
            self.named_columns().keys() & {"assigned", "outcome", "propensity", "paid"}
        )
        if self.score and replaced:
            raise InputError(f"give {spell('score')} or {spell(replaced[0])}, not both")

    def named_columns(self) -> dict[str, str]:
        """The headers that were given, by role."""
        return {role: header for role, header in vars(self).items() if header is not None}


@dataclass(frozen=True, kw_only=True)
class BootstrapOptions(Options):
    """How to resample, for the standard errors."""

    help_group = HelpGroup.FURTHER

    replicates: int = whole_number(
        "how many times to resample (default: 400)", "R", default=400, least=20, most=10_000
    )
    seed: int = whole_number(
        "draws the resamples, and orders tied steps", "S", default=0, most=LARGEST_SEED
    )


@dataclass(frozen=True)
class _Subject(Options):
    table: "TableLike | Run | Offers" = field(
        metadata=operand(
            "an experiment or a log; with outcomes, a run, a round of offers or a ledger", "INPUT"
        )
    )


@dataclass(frozen=True, kw_only=True)
class _AgainstHoldout(Options):
    outcomes: TableLike | None = file(
        "for a run, a campaign or a ledger: a table of individual and outcome"
    )
    input: TableLike | None = file("its input, if that has moved", "PATH")


@dataclass(frozen=True, kw_only=True)
class _SavedPolicy(Options):
    policy: "Policy | str | os.PathLike[str] | None" = file(
        "a saved policy to measure, in place of a budget", "FILE"
    )


@dataclass(frozen=True)
class EvaluateArguments(
    TableOptions,
    EngineOptions,
    UnitOptions,
    BootstrapOptions,
    MarginTerm,
    PaymentTerms,
    PriceLimit,
    LimitOptions,
    _AgainstHoldout,
    _SavedPolicy,
    ExperimentOptions,
    Budget,
    _Subject,
):
    """Of `evaluate`."""
