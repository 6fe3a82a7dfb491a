"""A tariff as a summary keeps it: each cell's amount, and whom it is expected to pay how much."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.kernels.grid import add_counts, exact_sums
from persincent_spark.offers.columns import Accounts, weights
from persincent_spark.offers.tariffs.cells import Cell
from persincent_spark.offers.tariffs.rule import TariffRule


def _by_cell(rule: TariffRule, accounts: Accounts, offers: pa.Table) -> Counter[int]:
    """The people at twice a cell's number, and its spend in grid units just after."""
    chance = arrays.to_numpy(offers["acceptance_probability"])
    cells = 2 * rule.cells(offers)
    people = exact_sums(chance * weights(offers), cells)
    sums: dict[int, Any] = people | exact_sums(
        chance * accounts.costs(offers).astype(float), cells + 1
    )
    return Counter(sums)


def priced_cells(
    cells: Sequence[Cell],
    amounts: Sequence[float],
    rule: TariffRule,
    accounts: Accounts,
    offered: Frame,
) -> list[Cell]:
    """`offered` holds the candidates who get an offer."""
    sums = offered.fold(partial(_by_cell, rule, accounts), add_counts) or Counter()
    return [
        replace(
            cell,
            amount=amount,
            expected_people=float(sums[2 * at]),
            expected_spend=float(sums[2 * at + 1] * accounts.grid.unit),
        )
        for at, (cell, amount) in enumerate(zip(cells, amounts, strict=True))
    ]
