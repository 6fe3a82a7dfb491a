"""The Gumbel scale of a campaign: one number, or a column with each individual's own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.engines import arrays
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels.grid import LARGEST_AMOUNT
from persincent_spark.kernels.segments import Floats
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import Batch, Flag, label
from persincent_spark.tables.rows import Rows

SCALE, TRUE_SCALE = "scale", "true_scale"  # each is an option, and the name of its column


@dataclass(frozen=True)
class Scale:
    """A scale in money, and its range over the individuals."""

    setting: float | str  # the number, or the header in the input
    least: float
    most: float
    column: str | None = None  # where tables hold it, if it varies
    factor: float = 1.0  # on all of them, as the answers so far suggest

    @classmethod
    def of(cls, number: float) -> "Scale":
        """One scale for everybody."""
        return cls(number, number, number)

    def by_row(self, table: pa.Table) -> Floats:
        """The scale of each row's individual."""
        if self.column is None:
            return np.broadcast_to(self.most * self.factor, table.num_rows)
        return arrays.to_numpy(table[self.column]) * self.factor


def columns_to_read(settings: Mapping[str, Any]) -> dict[str, str | None]:
    """The `scales` of `read_rows`. With no scale given, a drawn table's own column serves."""
    given = {SCALE: None} | {
        name: settings[name] for name in (SCALE, TRUE_SCALE) if name in settings
    }
    return {name: value for name, value in given.items() if not isinstance(value, float)}


def check_given(settings: Mapping[str, Any], rows: Rows) -> None:
    """Refuse a campaign without a scale, and warn of a number that hides individuals' own."""
    if SCALE not in settings and SCALE not in rows.scales:
        raise InputError(
            f"give {spell('scale')}, the Gumbel scale of the random terms in money: one over "
            "the size of the logit's cost coefficient, or the header of a column with each "
            "individual's own"
        )
    if SCALE not in rows.scales and rows.scenario.get("per_individual"):
        warn(
            f"the input has each individual's own scale, but {spell('scale', settings[SCALE])} "
            f"serves everybody: to use theirs, pass {spell('scale', 'utility_scale')}"
        )


def flag_faults(headers: Mapping[str, str], batch: Batch, flag: Flag) -> None:
    """Flag scales that are not positive numbers, or that vary within an individual."""
    for name in headers:
        values, people, shown = batch.values(name), batch.people, label(name, headers)
        if 1 / LARGEST_AMOUNT <= values.min() == values.max() <= LARGEST_AMOUNT:
            continue
        usable = (values >= 1 / LARGEST_AMOUNT) & (values <= LARGEST_AMOUNT)
        flag(f"{shown} is not a positive number from 1e-100 to 1e100", ~usable, name)
        differs = values != people.spread(values[people.starts])
        varies = people.any(differs) & ~people.any(~usable)
        flag(f"{shown} varies within an individual", people.spread(varies), name)


def found_scales(
    settings: Mapping[str, Any], rows: Rows, ranges: Mapping[str, tuple[float, float]]
) -> dict[str, Scale]:
    """Each scale option that has a value, given the ranges of the columns that were read."""
    numbers = (name for name in (SCALE, TRUE_SCALE) if isinstance(settings.get(name), float))
    found = {name: Scale.of(settings[name]) for name in numbers}
    for name, (least, most) in ranges.items():
        # A drawn table with one scale leaves that number in the settings.
        setting = rows.scales[name] if name in settings or least < most else most
        found[name] = Scale(setting, least, most, name if least < most else None)
    return found
