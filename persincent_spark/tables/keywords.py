"""The keywords that say how to read a table and where to work, for editors and `help()`.

Functions take them as `**options`. The TypedDicts show them to editors and type checkers, and
`shows_keywords` adds them to the signature and the docstring. Defaults and descriptions come from
the option classes, as the commands' flags do.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Any, Literal, TypedDict, TypeVar, get_args

from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.types import SparkSession
from persincent_spark.storage.files import PathLike
from persincent_spark.tables.options import TableOptions

F = TypeVar("F", bound=Callable[..., Any])


class EngineKeywords(TypedDict, total=False):
    """The fields of `EngineOptions`."""

    engine: Literal["auto", "local", "spark"]
    master: str | None
    remote: str | None
    spark_conf: Sequence[str] | Mapping[str, object]
    spark_log: str | None
    scratch: PathLike | None
    partitions: int | None
    plan: Literal["auto", "window", "blocks"]
    kernel: Literal["auto", "numpy", "compiled"]
    spark: SparkSession | None


class FileKeywords(EngineKeywords, total=False):
    """Also the fields of `FileOptions`."""

    text_ids: bool
    input_format: str | None
    separator: str | None
    decimal: str | None
    encoding: str | None
    header_row: int | None
    sheet: str | None


class TableKeywords(FileKeywords, total=False):
    """Also the fields of `TableOptions`."""

    individual: str | None
    alternative: str | None
    utility: str | None
    social: str | None
    emissions: str | None
    cost: str | None
    benefit: str | None
    costs: Mapping[str, float] | float | str | None
    weight: str | None
    group: str | None
    systematic_utility: str | None
    chosen: str | None
    facility: str | None
    delay_cost: str | None
    load: str | None
    available: str | None
    control: str | None
    keep: str | Sequence[str]
    alternatives: str | Sequence[str]
    unavailable_beyond: float | None
    drop_invalid: bool


class MatrixKeywords(EngineKeywords, total=False):
    """The fields of `TableOptions` that bear on matrices."""

    individual: str | None
    control: str | None
    keep: str | Sequence[str]
    alternatives: str | Sequence[str]
    drop_invalid: bool


def shows_keywords(function: F) -> F:
    """Spell out a last parameter `**options: Unpack[...]` in the signature and the docstring."""
    signature = inspect.signature(function)
    *own, options = signature.parameters.values()
    types = get_args(options.annotation)[0].__annotations__
    listed = [
        each for each in (*fields(TableOptions), *fields(EngineOptions)) if each.name in types
    ]
    keyword = inspect.Parameter.KEYWORD_ONLY
    added = [
        inspect.Parameter(each.name, keyword, default=each.default, annotation=types[each.name])
        for each in listed
    ]
    function.__signature__ = signature.replace(parameters=[*own, *added])  # type: ignore[attr-defined]
    lines = "\n".join(f"    {each.name}: {each.metadata['help']}" for each in listed)
    function.__doc__ = f"{inspect.getdoc(function)}\n\nKeyword Args:\n{lines}"
    return function
