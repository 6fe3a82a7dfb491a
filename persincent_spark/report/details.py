"""What only the input can tell, in one pass: one individual's options, and the extra columns."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.columns import RANK
from persincent_spark.allocation.exact_totals import assigned, paid, sums
from persincent_spark.allocation.hulls import hulls_of
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.run import RunData
from persincent_spark.analysis.explain import as_id
from persincent_spark.engines import arrays
from persincent_spark.engines.base import STEP, Aggregates, Frame
from persincent_spark.engines.expressions import Order, col
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import Grid, add_counts
from persincent_spark.kernels.segments import Ints
from persincent_spark.tables.checks import KEPT
from persincent_spark.tables.extra_columns import refuse_unless_numbers

MOST_OPTIONS = 300  # drawn on her hull, and as many off it


@dataclass(frozen=True)
class DrawnOption:
    """One alternative of the example individual."""

    name: Any
    cost: float
    gain: float
    is_default: bool
    is_assigned: bool


@dataclass(frozen=True)
class ExampleIndividual:
    """The individual whose alternatives the page draws."""

    individual: Any
    alternatives: int  # of which the lists may hold only a selection
    extremes: list[DrawnOption]
    others: list[DrawnOption]

    @property
    def options(self) -> list[DrawnOption]:
        return self.extremes + self.others


@dataclass(frozen=True)
class ColumnChange:
    """An extra column's weighted total on everyone's default, and what the run adds to it."""

    column: str
    before: float
    change: float
    unknown: int  # shifted individuals left out, for a missing value


@dataclass(frozen=True)
class InputDetails:
    """The parts of the page that need the input."""

    example: ExampleIndividual | None
    changes: list[ColumnChange]


def pick_example(run: RunData, individual: Any) -> pa.Table | None:
    """The allocation's row of the individual asked for, or else of a paid one with a long hull."""
    curve = run.solution.curve
    allocation = run.solution.allocation.select(["individual", "alternative"])
    kind = allocation.schema.field("individual").type
    if individual is not None:
        row = allocation.where(col("individual").eq(as_id(individual, kind))).fetch()
        if not row.num_rows:
            raise InputError(f"the run has no individual {individual}")
        return row
    if not curve.ordered.length:
        return None
    steps = curve.ordered.frame
    if run.summary.shifted:
        candidates = paid(run.solution.allocation).select(["individual"])
    else:
        candidates = steps.where(col(STEP).eq(1)).select(["individual"])
    order: Order = [("steps", "descending"), ("individual", "ascending")]
    lengths = steps.total(["individual"], {"steps": ("max", RANK)})
    who = candidates.join(lengths, ["individual"], "left").sort(order).fetch(1)["individual"][0]
    return allocation.where(col("individual").eq(who)).fetch()


def _find_example(choices: Choices, offer: pa.Table) -> ExampleIndividual | None:
    """The individual of `offer`, which is her row of the allocation, if she is in this batch."""
    batch, grids, people = choices.batch, choices.grids, choices.people
    # Hashes compare ids of any types, which a changed input may have until it is refused.
    found = np.flatnonzero(batch.person_hashes == arrays.hashes(offer["individual"])[0])
    if not len(found):
        return None
    person = found[0]
    default = choices.default[person]
    hulls = hulls_of(choices)
    on_hull = np.append(hulls.start[person], hulls.steps.row[hulls.steps.owner == person])
    off_hull = np.setdiff1d(np.flatnonzero(people.owner == person), on_hull)
    name_hashes = arrays.hashes(batch.names).take(batch.name)
    is_assigned = name_hashes == arrays.hashes(offer["alternative"])[0]

    def selection(rows: Ints) -> list[DrawnOption]:
        """Evenly spread, and with the last one, her default and her offer."""
        kept = is_assigned[rows] | (rows == default)
        stride = len(rows) // MOST_OPTIONS + 1
        kept[::stride] = True
        kept[-1:] = True
        return [
            DrawnOption(
                name=batch.names[batch.name[row]].as_py(),
                cost=grids.money.value(choices.cost[row]),
                gain=grids.welfare.value(choices.gain[row]),
                is_default=bool(row == default),
                is_assigned=bool(is_assigned[row]),
            )
            for row in rows[kept]
        ]

    return ExampleIndividual(
        individual=offer["individual"][0].as_py(),
        alternatives=int(people.sizes[person]),
        extremes=selection(on_hull),
        others=selection(off_hull[np.argsort(batch.name[off_hull])]),
    )


@dataclass(frozen=True)
class _Found:
    """What some batches of the input have told."""

    example: ExampleIndividual | None
    before: Counter[str]  # each extra column's total on everyone's default, on its grid

    def merge(self, other: "_Found") -> "_Found":
        return _Found(self.example or other.example, add_counts(self.before, other.before))


def _read_batch(
    offer: pa.Table | None, extra: Mapping[str, Grid], choices: Choices
) -> tuple[dict[str, pa.Table], _Found]:
    """With a table of what each row would change in the extra columns."""
    example = None if offer is None else _find_example(choices, offer)
    before: Counter[str] = Counter()
    if not extra:
        return {}, _Found(example, before)
    table, owner, default = choices.batch.table, choices.people.owner, choices.default
    weight = choices.row_weights()
    columns = {name: table[name] for name in ("individual", "alternative")}
    for at, (name, grid) in enumerate(extra.items()):
        values = arrays.to_numpy(table[KEPT + name].cast(pa.float64(), safe=False)).copy()
        if choices.has_costs:  # the default is no offer, where a missing value is 0
            values[default] = np.nan_to_num(values[default], posinf=np.inf, neginf=-np.inf)
        known = np.isfinite(values)
        units = grid.units(np.where(known, values, 0.0) * weight)
        before[name] = int(units[default].sum())
        known &= known[default][owner]
        columns[f"change {at}"] = np.where(known, units - units[default][owner], 0)
        columns[f"unknown {at}"] = (~known).astype(np.int64)
    return {"changes": pa.table(columns)}, _Found(example, before)


def _check_extra_column(name: str, schema: pa.Schema) -> None:
    if KEPT + name not in schema.names:
        raise InputError(f"{name} cannot be an extra column: the run has its own use for it")
    refuse_unless_numbers(name, schema.field(KEPT + name).type)


def _grids(run: RunData, rows: Frame, extra: Sequence[str]) -> dict[str, Grid]:
    """One for each extra column: totals of integers do not depend on the order of the rows."""
    finite_sizes = {}
    for name in extra:
        _check_extra_column(name, rows.schema)
        size = abs(col(KEPT + name).as_float())
        finite_sizes[name] = (size < math.inf).choose(size, 0.0)
    aggregates: Aggregates = {name: ("max", size) for name, size in finite_sizes.items()}
    (largest,) = rows.total([], aggregates).fetch().to_pylist()
    grids = {}
    for name in extra:
        most = largest[name] or 0.0
        if run.has_weights:
            grids[name] = Grid.for_total(most * run.summary.people or 1.0)
        else:
            grids[name] = Grid.fit(most, run.summary.individuals)
    return grids


def read_details(
    run: RunData, instance: Instance, offer: pa.Table | None, extra: Sequence[str]
) -> InputDetails:
    """Read the individual that `pick_example` gave and the extra columns, in one pass."""
    if not extra:
        _, found = instance.scan(partial(_read_batch, offer, {}), {}, _Found.merge)
        return InputDetails(found.example, [])
    rows = instance.rows.frame
    grids = _grids(run, rows, extra)
    totals = [f"{what} {at}" for at in range(len(extra)) for what in ("change", "unknown")]
    keys = [rows.schema.field(name) for name in ("individual", "alternative")]
    schemas = {"changes": pa.schema([*keys, *((name, pa.int64()) for name in totals)])}
    frames, found = instance.scan(partial(_read_batch, offer, grids), schemas, _Found.merge)
    moves = assigned(frames["changes"], run.solution.allocation)
    (in_all,) = moves.total([], sums(*totals)).fetch().to_pylist()
    changes = [
        ColumnChange(
            column=name,
            before=grid.value(found.before[name]),
            change=grid.value(in_all[f"change {at}"] or 0),
            unknown=in_all[f"unknown {at}"] or 0,
        )
        for at, (name, grid) in enumerate(grids.items())
    ]
    return InputDetails(found.example, changes)
