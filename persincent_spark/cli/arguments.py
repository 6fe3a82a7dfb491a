"""Flags that several commands share."""

import argparse
from dataclasses import fields
from typing import Any, TypeVar

from persincent_spark.engines.options import EngineOptions

T = TypeVar("T")


def scale(text: str) -> float | str:
    """Parse a number, or else take the text for a column's header."""
    try:
        return float(text)
    except ValueError:
        return text


def path(text: str) -> str:
    """The type of every path argument: `{date}` is filled in, and a settings file anchors it."""
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return text


def add_options(parser: argparse.ArgumentParser, kind: Any, title: str) -> None:
    """A flag for each field of a dataclass of options."""
    group = parser.add_argument_group(title)
    for each in fields(kind):
        if each.metadata.get("flag", True):
            flag = dict(each.metadata)
            if flag.get("metavar") in ("FILE", "DIR"):
                flag["type"] = path
            default = [] if flag.get("action") == "append" else each.default
            group.add_argument(f"--{each.name.replace('_', '-')}", default=default, **flag)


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


def add_run(
    parser: argparse.ArgumentParser, *, reads_input: bool = False, offers: bool = False
) -> None:
    """Add the run folder, and --input for a command that reads the run's input."""
    what = "a run folder" + " or an offers folder" * offers
    parser.add_argument("run", type=path, metavar="RUN", help=what)
    if reads_input:
        parser.add_argument(
            "--input", type=path, metavar="PATH", help="the run's input, if it has moved"
        )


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


def add_common(parser: argparse.ArgumentParser) -> None:
    """Add the flags that every command has."""
    add_options(parser, EngineOptions, "engine")
    group = parser.add_argument_group("settings and printing")
    group.add_argument("--config", metavar="FILE.toml", help="any flag as a key; flags win")
    group.add_argument("--date", metavar="YYYY-MM-DD", help="for {date} in paths (default: today)")
    group.add_argument("--json", action="store_true", help="print one JSON object, nothing else")
    group.add_argument("--quiet", action="store_true", help="show no progress")
