"""The column of each offer's chance of being redeemed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow.compute as pc

from persincent_spark.allocation.limits.measures import is_redemptions
from persincent_spark.engines.base import Engine
from persincent_spark.engines.expressions import col
from persincent_spark.errors import InputError, warn
from persincent_spark.spelling import spell
from persincent_spark.tables.arrivals import ArrivalColumn
from persincent_spark.tables.checks import NONE, REDEMPTION, Batch, Flag, label
from persincent_spark.tables.extra_columns import ExtraColumns, FoundColumns
from persincent_spark.tables.limit_columns import MEASURE, by_alternative
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers.base import Source
from persincent_spark.tables.roles import ColumnRoles
from persincent_spark.tables.rows import Rows, read_rows
from persincent_spark.tables.typed import find_header, missing_column
from persincent_spark.tables.wide import OF


@dataclass(frozen=True)
class RedemptionColumns(ExtraColumns):
    """One column, or in a wide table one for each alternative."""

    name: str

    def beside_matrices(self) -> list[str]:
        return [self.name]

    def find(self, source: Source, layout: ColumnRoles, options: TableOptions) -> FoundColumns:
        if not layout.has_costs:
            return FoundColumns({}, {})
        own = by_alternative(source, layout, self.name)
        header = find_header(source, self.name)
        if own and find_header(source, "default_alternative"):
            header = None  # a log's own column is only the chance of the offer that she got
        if header is not None and own:
            raise InputError(
                f"{spell(REDEMPTION, self.name)} may mean the column {header}, or one for each "
                f"offer, such as {next(iter(own.values()))}: rename or remove one of them"
            )
        if header is not None:
            return FoundColumns({REDEMPTION: header}, {REDEMPTION: (header, "number")})
        if not own:
            raise missing_column(source, self.name, option=REDEMPTION)
        for offer in layout.alternatives:
            if f"{self.name}{OF}{offer}" not in own and offer != (options.control or NONE):
                raise missing_column(source, f"{self.name}_{offer}", option=REDEMPTION)
        return FoundColumns(
            {REDEMPTION: f"{self.name}_*"},
            {
                REDEMPTION + key.removeprefix(self.name): (each, "number")
                for key, each in own.items()
            },
        )

    def check(
        self, batch: Batch, roles: Mapping[str, str], control: str | None, flag: Flag
    ) -> None:
        chance, face = batch.values(REDEMPTION), batch.values("cost")
        is_default = batch.name == pc.index(batch.names, control or NONE).as_py()
        if not 0 <= chance.min() <= chance.max() <= 1:
            is_chance = (chance >= 0) & (chance <= 1)
            problem = f"{label(REDEMPTION, roles)} is not a chance from 0 to 1 (write 16% as 0.16)"
            flag(problem, ~is_chance & ~(is_default & np.isnan(chance)), REDEMPTION)
        name = label("cost", roles)
        flag(f"{name} is negative, though with redemption it is a face value", face < 0, "cost")
        if control is not None:
            problem = f"the control has a {name}, though with redemption it must be free"
            flag(problem, is_default & (face > 0), "cost")


@dataclass(frozen=True)
class UnreadChances(ExtraColumns):
    """Reads nothing, but warns of a column that seems to hold chances."""

    def find(self, source: Source, layout: ColumnRoles, options: TableOptions) -> FoundColumns:
        names = {REDEMPTION, *(f"{REDEMPTION}_{each}" for each in layout.alternatives)}
        if layout.has_costs and names.intersection(source.headers).difference(options.keep):
            warn(
                f"every cost is taken as paid in full, unless {spell(REDEMPTION)} names the chances"
            )
        return FoundColumns({}, {})


def read_offers(
    table: Any, options: TableOptions, engine: Engine, extras: Sequence[ExtraColumns] = ()
) -> Rows:
    """`read_rows` for a run, with the chances and the arrivals if `options` name them."""
    if options.arrival is not None:
        extras = [ArrivalColumn(options.arrival), *extras]
    if options.redemption is None:
        return read_rows(table, options, engine, extras=[UnreadChances(), *extras])
    rows = read_rows(
        table, options, engine, extras=[RedemptionColumns(options.redemption), *extras]
    )
    is_default = col("alternative").eq(options.control or NONE).or_else(False)
    uses = {
        name: is_default.choose(0.0, col(name))
        for name in rows.frame.schema.names
        if name.startswith(MEASURE) and is_redemptions(name.removeprefix(MEASURE))
    }
    return replace(rows, frame=rows.frame.with_columns(uses)) if uses else rows
