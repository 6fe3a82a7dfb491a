"""Flags that several commands share."""

import argparse
from dataclasses import fields
from typing import Any, TypeVar

from persincent_spark.options import parse_path, parse_scale

T = TypeVar("T")


scale, path = parse_scale, parse_path


def add_options(parser: Any, kind: Any, title: str) -> None:
    """A flag for each field of a dataclass of options."""
    parser.add_options(kind)


def keywords(args: argparse.Namespace, *kinds: Any) -> dict[str, Any]:
    """The values of the flags that `add_options` made, as keywords for a Python function."""
    return {f.name: getattr(args, f.name) for kind in kinds for f in fields(kind) if f.name in args}


def options(args: argparse.Namespace, kind: type[T]) -> T:
    """The values of the flags that `add_options` made, as an object of class `kind`."""
    return kind(**keywords(args, kind))


def add_output(
    parser: argparse.ArgumentParser, metavar: str, text: str, *, required: bool = True
) -> None:
    """Add --out and --overwrite."""
    parser.add_argument("--out", type=path, metavar=metavar, required=required, help=text)
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier output")


def add_limits(parser: argparse.ArgumentParser, *, holdout: bool = True) -> None:
    """Add the limits and terms that runs and campaigns share."""
    add = parser.add_argument
    add("--group-budgets", type=path, metavar="FILE", help="group, min_spend, max_spend")
    add("--limits", type=path, metavar="FILE", help="measure, min, max, per, filters")
    add("--max-incentive", type=float, metavar="X", help="the most to pay one person")
    add("--fixed-cost", type=float, metavar="X", help="charged to the budget for each person paid")
    if holdout:
        add("--holdout", type=float, metavar="P", help="the share of individuals who get nothing")


def add_format(parser: argparse.ArgumentParser) -> None:
    """Add --format."""
    parser.add_argument(
        "--format",
        choices=("parquet", "csv"),
        default="parquet",
        help="csv also writes a file for a spreadsheet",
    )
