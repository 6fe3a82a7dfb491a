"""The options of `--rule tariff`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError
from persincent_spark.options import HelpGroup, Options, as_names, file, one_of, option, word
from persincent_spark.spelling import argument

MOST_CELLS = 2_000
ELIGIBLE = ("switchers", "all")


def _columns(name: str, value: Any) -> list[str] | None:
    return list(as_names(name, value)) or None


def _bands(name: str, given: Any) -> dict[str, list[float]] | None:
    """From a mapping, from a text such as km=2,5,10, or from several such texts."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        texts = given if isinstance(given, list | tuple) else [given]
        pairs = [str(text).rpartition("=")[::2] for text in texts]
    bands: dict[str, list[float]] = {}
    for header, edges in pairs:
        column = str(header).strip()
        if not column:
            raise InputError(f"{argument(name)} takes a column and its edges, as in km=2,5,10")
        if column in bands:
            raise InputError(f"{argument(name)} names {column} twice")
        bands[column] = _edges(f"{argument(name)}: the edges of {column}", edges)
    return bands or None


def _edges(what: str, given: Any) -> list[float]:
    parts = given.strip("[] ").split(",") if isinstance(given, str) else given
    try:
        edges = [float(each) for each in parts]
    except (TypeError, ValueError):
        edges = []
    if not edges or not all(map(math.isfinite, edges)):
        raise InputError(f"{what} must be numbers, as in 2,5,10, not {str(given)[:60]!r}")
    for low, high in pairwise(edges):
        if high <= low:
            raise InputError(f"{what} must rise, but {high:g} follows {low:g}")
    return edges


@dataclass(frozen=True, kw_only=True)
class TariffOptions(Options):
    """A tariff's cells, and whom it pays for what."""

    help_group = HelpGroup.TARIFFS

    by: str | Sequence[str] | None = option(
        None,
        "the cells: alternative, default, group and any columns, as in a,b",
        check=_columns,
        metavar="COLS",
    )
    bands: Mapping[str, Sequence[float]] | Sequence[str] | str | None = option(
        None,
        "cut a number column at these edges; may repeat",
        check=_bands,
        action="append",
        metavar="COL=A,B",
    )
    per: str | None = word("make each amount a rate per unit of this column, or of gain", "COL")
    eligible: str | None = one_of(
        ELIGIBLE, "pay those who move to a better alternative (default), or all its users"
    )


@dataclass(frozen=True, kw_only=True)
class AmountsOption(Options):
    """A tariff of the user's own."""

    help_group = HelpGroup.TARIFFS

    amounts: TableLike | None = file("appraise this tariff, instead of finding one")
