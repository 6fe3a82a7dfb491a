"""A tariff as people read it: in a printed summary, and on a page."""

import base64
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from persincent_spark.display import Block, TextTable, counted, number
from persincent_spark.offers.tariffs.cells import ENOUGH_TO_PRICE, Cell
from persincent_spark.offers.tariffs.shape import GAIN, TariffShape
from persincent_spark.offers.tariffs.sheet import FILE_NAME, as_table
from persincent_spark.page_parts import PageTable, Section, amounts, people
from persincent_spark.tables.writing import csv_bytes
from persincent_spark.units import Unit, Units, label, percent

IN_SUMMARY = 40  # cells
MARK = "*"
_TITLES = {"default": "Today", "alternative": "Alternative"}


def _amount_cells(cells: Sequence[Cell]) -> list[str]:
    """In full, since they are what is paid, and all with the same decimals."""
    needed = (len(f"{cell.amount:.10f}".rstrip("0").partition(".")[2]) for cell in cells)
    decimals = max(2, *needed)
    return [f"{cell.amount:,.{decimals}f}{MARK if cell.too_few else ''}" for cell in cells]


def _too_few(cells: Sequence[Cell]) -> str:
    count = sum(cell.too_few for cell in cells)
    if not count:
        return ""
    return (
        f"{MARK} Too few to price: under {ENOUGH_TO_PRICE} individuals of the input, in "
        f"{counted(count, 'cell')}."
    )


def _terms(
    shape: TariffShape, settings: Mapping[str, Any], money: Callable[[float], str]
) -> list[str]:
    """What the figures rest on beside the amounts, a sentence each."""
    said = []
    if shape.per:
        if multiple := settings.get("round_to"):
            said.append(f"Each payment is rounded down to a multiple of {money(multiple)}.")
        if least := settings.get("min_incentive"):
            said.append(f"Nothing under {money(least)} is paid.")
        if (most := settings.get("max_incentive")) is not None:
            said.append(f"Nobody gets over {money(most)}.")
    if fixed := settings.get("fixed_cost"):
        said.append(f"The spend includes a fixed cost of {money(fixed)} for each person paid.")
    if share := settings.get("holdout"):
        said.append(
            f"It is not open to the {percent(share, 1)} who are held out. With them it costs more."
        )
    return said


def tariff_blocks(
    shape: TariffShape, cells: Sequence[Cell], settings: Mapping[str, Any]
) -> list[Block]:
    """Of a long tariff, the cells that cost most."""
    dearest = sorted(range(len(cells)), key=lambda at: -cells[at].expected_spend)
    shown = [cells[at] for at in sorted(dearest[:IN_SUMMARY])]
    rows = [
        [
            *([label(cell.text(column)) for column in shape.by] or ["everybody"]),
            amount,
            f"{cell.expected_people:,.1f}",
            f"{cell.expected_spend:,.2f}",
        ]
        for cell, amount in zip(shown, _amount_cells(shown), strict=True)
    ]
    amount = f"Amount per {shape.per}" if shape.per else "Amount"
    header = [*(shape.by or ["Cell"]), amount, "Expected people", "Expected spend"]
    notes = [" ".join(_terms(shape, settings, number)), _too_few(cells)]
    if len(cells) > len(shown):
        notes.insert(0, f"... and {len(cells) - len(shown):,} more that cost less, in {FILE_NAME}.")
    return [TextTable(rows, header), *(f"  {note}" for note in notes if note)]


def tariff_section(
    shape: TariffShape, cells: Sequence[Cell], settings: Mapping[str, Any], units: Units
) -> Section:
    """The whole tariff, which downloads as tariff.csv does."""
    if shape.pays_all:
        said = "It pays everyone who uses an alternative, today's users too."
    else:
        said = "It pays only for a move from today's choice to one that is better for society."
    if (periods := settings.get("periods") or 1) > 1:
        said += f" Amounts are paid in each of {periods:,} periods, and the spend is for all."
    said = " ".join([said, *_terms(shape, settings, units.money.text)])
    money = units.money
    if shape.per:
        per = (units.own.name or "unit of gain") if shape.per == GAIN else label(shape.per)
        money = Unit(f"{money.suffix or ''} per {per}".strip(), sign=money.sign)
    columns = [
        (_TITLES.get(name, label(name)), [label(cell.text(name)) for cell in cells])
        for name in shape.by
    ]
    table = PageTable.of(
        "tariff",
        *(columns or [("For", ["everybody"])]),
        (money.titled("Amount"), _amount_cells(cells)),
        people("People paid", (cell.expected_people for cell in cells)),
        amounts("Spend", units.money, (cell.expected_spend for cell in cells)),
        note=f"People and spend are those expected. {_too_few(cells)}".rstrip(),
        csv=base64.b64encode(csv_bytes(as_table(shape, cells, settings))).decode(),
    )
    return Section("What is the tariff?", [said, table])
