"""The options that choose and start an engine."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

from persincent_spark.engines.types import SparkSession
from persincent_spark.errors import InputError
from persincent_spark.options import HelpGroup, Options, file, one_of, option, whole_number
from persincent_spark.spelling import spell

EngineName = Literal["auto", "local", "spark"]
PlanName = Literal["auto", "window", "blocks"]
KernelName = Literal["auto", "numpy", "compiled"]


def _as_pairs(name: str, given: Any) -> tuple[str, ...]:
    """Spark's settings as KEY=VALUE, from one such text, several, or a mapping."""
    if isinstance(given, Mapping):
        pairs = tuple(f"{key}={_as_spark_writes(value)}" for key, value in given.items())
    elif isinstance(given, str) and given:
        pairs = (given,)
    else:
        pairs = tuple(given)
    for pair in pairs:
        if "=" not in pair:
            raise InputError(f"{spell(name)} takes KEY=VALUE, not {pair!r}")
    return pairs


def _as_spark_writes(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


@dataclass(frozen=True, kw_only=True)
class EngineOptions(Options):
    """Where the work runs, and how a new Spark session starts."""

    help_group = HelpGroup.ENGINE

    engine: EngineName = one_of(get_args(EngineName), "where the work runs", default="auto")
    master: str | None = option(None, "Spark master (default: local[*])", metavar="URL")
    remote: str | None = option(None, "Spark Connect server, as sc://host:port", metavar="URL")
    spark_conf: Sequence[str] | Mapping[str, object] = option(
        (),
        "settings for a new Spark session, each as KEY=VALUE",
        check=_as_pairs,
        action="append",
        metavar="KEY=VALUE",
    )
    spark_log: str | None = file("keep Spark's own log in this file")
    scratch: str | os.PathLike[str] | None = file("folder for Spark's intermediate data", "DIR")
    partitions: int | None = whole_number("Spark tasks per stage (default: by size)", least=1)
    plan: PlanName = one_of(get_args(PlanName), "how Spark moves the rows", default="auto")
    kernel: KernelName = one_of(get_args(KernelName), "NumPy or compiled loops", default="auto")
    spark: SparkSession | None = option(None, "the Spark session to use", flag=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.engine == "local" and (self.master or self.remote):
            raise InputError(
                f"{spell('master')} and {spell('remote')} need Spark, but the engine is local"
            )
        if self.master and self.remote:
            raise InputError(f"give {spell('master')} or {spell('remote')}, not both")
