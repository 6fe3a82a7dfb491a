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
from persincent_spark.engines.base import STEP, Aggregates
from persincent_spark.engines.expressions import Order, col
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import Grid, add_counts
from persincent_spark.kernels.segments import Ints
from persincent_spark.tables.checks import KEPT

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
class Example:
    """The individual whose alternatives the page draws."""

    individual: Any
    alternatives: int
    extremes: list[DrawnOption]
    others: list[DrawnOption]


@dataclass(frozen=True)
class Change:
    """An extra column's weighted total on everyone's default, and what the run adds to it."""

    column: str
    before: float
    change: float
    unknown: int  # shifted individuals left out, for a missing value


@dataclass(frozen=True)
class Details:
    """The parts of the page that need the input."""

    example: Example | None
    changes: list[Change]


def pick(run: RunData, individual: Any) -> pa.Table | None:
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
    moved = paid(run.solution.allocation)
    candidates = (moved if run.summary.shifted else steps.where(col(STEP).eq(1))).select(
        ["individual"]
    )
    order: Order = [("steps", "descending"), ("individual", "ascending")]
    lengths = steps.total(["individual"], {"steps": ("max", RANK)})
    who = candidates.join(lengths, ["individual"], "left").sort(order).fetch(1)["individual"][0]
    return allocation.where(col("individual").eq(who)).fetch()


def _example(choices: Choices, offer: pa.Table) -> list[Example]:
    batch, grids = choices.batch, choices.grids
    # Hashes compare ids of any types, which a changed input may have until it is refused.
    found = np.flatnonzero(batch.person_hashes == arrays.hashes(offer["individual"])[0])
    if not len(found):
        return []
    people, cost, gain, name = choices.people, choices.cost, choices.gain, batch.name
    hulls = hulls_of(choices)
    at = found[0]
    hull = np.append(hulls.start[at], hulls.steps.row[hulls.steps.owner == at])
    rest = np.setdiff1d(np.flatnonzero(people.owner == at), hull)
    is_assigned = arrays.hashes(batch.names).take(name) == arrays.hashes(offer["alternative"])[0]

    def options(rows: Ints) -> list[DrawnOption]:
        kept = is_assigned[rows] | (rows == choices.default[at])
        kept[:: len(rows) // MOST_OPTIONS + 1] = kept[-1:] = True
        return [
            DrawnOption(
                batch.names[name[row]].as_py(),
                grids.money.value(cost[row]),
                grids.welfare.value(gain[row]),
                bool(row == choices.default[at]),
                bool(is_assigned[row]),
            )
            for row in rows[kept]
        ]

    others = options(rest[np.argsort(name[rest])])
    return [Example(offer["individual"][0].as_py(), int(people.sizes[at]), options(hull), others)]


Note = tuple[list[Example], Counter[str]]


def _read(
    offer: pa.Table | None, extra: Mapping[str, Grid], choices: Choices
) -> tuple[dict[str, pa.Table], Note]:
    example, before = [] if offer is None else _example(choices, offer), Counter[str]()
    if not extra:
        return {}, (example, before)
    table, owner, default = choices.batch.table, choices.people.owner, choices.default
    columns = {name: table[name] for name in ("individual", "alternative")}
    for at, (name, grid) in enumerate(extra.items()):
        values = arrays.to_numpy(table[KEPT + name].cast(pa.float64(), safe=False)).copy()
        if "cost" in table.column_names:  # no offer, so nothing of it
            values[default] = np.nan_to_num(values[default], posinf=np.inf, neginf=-np.inf)
        known = np.isfinite(values)
        weight = choices.batch.values("weight") if choices.weight is not None else 1.0
        units = grid.units(np.where(known, values, 0.0) * weight)
        before[name] = int(units[default].sum())
        known &= known[default][owner]
        columns[f"change {at}"] = (units - units[default][owner]) * known
        columns[f"unknown {at}"] = (~known).astype(np.int64)
    return {"changes": pa.table(columns)}, (example, before)


def _merge(left: Note, right: Note) -> Note:
    return left[0] + right[0], add_counts(left[1], right[1])


def _grids(run: RunData, instance: Instance, extra: Sequence[str]) -> dict[str, Grid]:
    """Totals of integers do not depend on the order of the rows."""
    frame, types = instance.rows.frame, pa.types
    for name in extra:
        if KEPT + name not in frame.schema.names:
            raise InputError(f"{name} cannot be an extra column: the run has its own use for it")
        kind = frame.schema.field(KEPT + name).type
        tests = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
        if not any(test(kind) for test in tests):
            raise InputError(f"the extra column {name} must hold numbers, and holds {kind}")
    sizes = {name: abs(col(KEPT + name).as_float()) for name in extra}
    finite: Aggregates = {
        n: ("max", (size < math.inf).choose(size, 0.0)) for n, size in sizes.items()
    }
    largest = frame.total([], finite).fetch().to_pylist()[0] if extra else {}
    if "weight" in run.summary.columns:
        sizes_in_all = {name: (largest[name] or 0.0) * run.summary.people for name in extra}
        return {name: Grid.for_total(size or 1.0) for name, size in sizes_in_all.items()}
    return {name: Grid.fit(largest[name] or 0.0, run.summary.individuals) for name in extra}


def details(
    run: RunData, instance: Instance, offer: pa.Table | None, extra: Sequence[str]
) -> Details:
    """Read the example individual and the extra columns, in one pass."""
    grids, given = _grids(run, instance, extra), instance.rows.frame.schema
    totals = [f"{what} {at}" for at in range(len(extra)) for what in ("change", "unknown")]
    fields = [*map(given.field, ("individual", "alternative")), *((n, pa.int64()) for n in totals)]
    schemas = {"changes": pa.schema(fields)} if extra else {}
    frames, (examples, before) = instance.scan(partial(_read, offer, grids), schemas, _merge)
    changes = []
    if extra:
        moves = assigned(frames["changes"], run.solution.allocation)
        (found,) = moves.total([], sums(*totals)).fetch().to_pylist()
        changes = [
            Change(
                name,
                grid.value(before[name]),
                grid.value(found[f"change {at}"] or 0),
                found[f"unknown {at}"] or 0,
            )
            for at, (name, grid) in enumerate(grids.items())
        ]
    return Details(examples[0] if examples else None, changes)
