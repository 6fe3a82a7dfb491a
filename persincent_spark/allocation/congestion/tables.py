"""The facilities' loads and delays as tables, for runs and for offers."""

from collections.abc import Sequence

from persincent_spark.allocation.congestion.totals import FacilityTotals
from persincent_spark.display import Block, TextTable, number
from persincent_spark.page_parts import PageTable, people
from persincent_spark.units import label, percent, signed

IN_SUMMARY, IN_TABLE = 12, 200  # the most facilities that each shows


def by_change(facilities: Sequence[FacilityTotals]) -> list[FacilityTotals]:
    """From the one whose load changes most."""
    return sorted(facilities, key=lambda each: -abs(each.change))


def facility_blocks(facilities: Sequence[FacilityTotals]) -> list[Block]:
    """For a printed summary."""
    rows = [
        [each.facility, number(each.load_before), number(each.load_after), f"{each.ratio - 1:+.2%}"]
        for each in by_change(facilities)[:IN_SUMMARY]
    ]
    blocks: list[Block] = []
    if rows:
        blocks.append(TextTable(rows, ("Facility", "Load today", "Under the plan", "Delay")))
    if (more := len(facilities) - IN_SUMMARY) > 0:
        blocks.append(f"  ... and {more:,} more facilities, in the summary's `congestion`")
    return blocks


def facility_table(facilities: Sequence[FacilityTotals]) -> PageTable:
    """For a page."""
    shown = by_change(facilities)[:IN_TABLE]
    columns = [("Facility", [label(each.facility) for each in shown])]
    if all(each.capacity is not None for each in facilities):
        columns.append(people("Capacity", (each.capacity or 0.0 for each in shown)))
    columns += [
        people("Load today", (each.load_before for each in shown)),
        people("Under the plan", (each.load_after for each in shown)),
        ("Change in delay", [signed(percent(each.ratio - 1, 1)) for each in shown]),
    ]
    note = ""
    if more := len(facilities) - len(shown):
        note = f"Another {more:,} facilities change less: the summary lists them."
    return PageTable.of("facilities", *columns, note=note)
