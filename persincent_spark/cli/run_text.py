"""A run's summary, for a person."""

import textwrap
from typing import TYPE_CHECKING

from persincent_spark.cli.console import Outcome, Table
from persincent_spark.formats import number

if TYPE_CHECKING:
    from persincent_spark.allocation.summary import Summary

GROUPS_SHOWN = 12


def outcome(summary: "Summary", saved: str | None) -> Outcome:
    blocks: list[str | Table] = [Table(summary.lines())]
    if summary.groups is not None:
        blocks += _groups(summary)
    blocks += [textwrap.fill(note, 88) for note in summary.caveats()]
    if saved:
        blocks.append(f"Saved to {saved}")
    return Outcome(summary.to_dict(), blocks)


def _groups(summary: "Summary") -> list[str | Table]:
    groups = sorted(summary.groups or (), key=lambda each: -each.spent)
    rows = [
        [
            "(no group)" if each.group is None else str(each.group),
            *map(number, (each.min_spend, each.max_spend, each.spent, each.welfare_gain)),
            number(each.marginal_price),
            each.binding,
            number(each.unused_floor),
        ]
        for each in groups[:GROUPS_SHOWN]
    ]
    header = ("Group", "Floor", "Cap", "Spent", "Gain", "Price", "Binding", "Unused floor")
    blocks: list[str | Table] = [Table(rows, header)]
    if len(groups) > GROUPS_SHOWN:
        blocks.append(f"  ... and {len(groups) - GROUPS_SHOWN:,} more groups, in summary.json")
    return blocks
