"""What each candidate would add to the tallies that limits are on, if she took the offer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.limits.menus import Tally
from persincent_spark.engines import arrays
from persincent_spark.kernels.segments import Array, Bools, Floats, Ints
from persincent_spark.tables.checks import Batch
from persincent_spark.tables.limit_columns import EMPTY, MEASURE, MEASURES

USE = "_use "  # begins the name of each column that `Uses` adds to the candidates
SIDES = ("own", "default")


@dataclass(frozen=True)
class Matched:
    """What the filters found in the input."""

    moves: int
    matched: Ints  # by tally: the input's rows that pass its filter,
    varies: Ints  # and the candidates who would change it
    seen: frozenset[tuple[str, str]]

    def __add__(self, other: "Matched") -> "Matched":
        counts = self.matched + other.matched, self.varies + other.varies
        return Matched(self.moves + other.moves, *counts, self.seen | other.seen)


class Entries(NamedTuple):
    """The candidates who would change one tally."""

    rows: Ints
    amounts: Floats | None  # per person. For spend it is None: the amount is whatever she costs


@dataclass(frozen=True)
class Uses:
    """Candidates carry each filter's code and each measure, for themselves and their default."""

    tallies: Sequence[Tally]

    @cached_property
    def _named(self) -> dict[str, list[str]]:
        named: dict[str, dict[str, None]] = {}
        for column, values in (pair for tally in self.tallies for pair in tally.where):
            named.setdefault(column, {}).update(dict.fromkeys(values))
        return {column: list(values) for column, values in named.items()}

    @cached_property
    def _measures(self) -> list[str]:
        return sorted({tally.measure for tally in self.tallies} - set(MEASURES))

    def fields(self) -> list[tuple[str, pa.DataType]]:
        """The columns that `columns` gives."""
        kinds = {f"code {name}": pa.int32() for name in self._named}
        kinds |= {f"value {name}": pa.float64() for name in self._measures}
        return [(f"{USE}{side} {name}", kind) for name, kind in kinds.items() for side in SIDES]

    def columns(
        self, batch: Batch, rows: Ints, defaults: Ints, gain: Floats
    ) -> tuple[dict[str, Array], Matched]:
        """For the candidates at `rows` of a checked batch, whose defaults are at `defaults`."""
        whole, seen = {}, set[tuple[str, str]]()
        for name, values in self._named.items():
            places, texts = batch.filter_values(name)
            found = pc.index_in(texts.fill_null(EMPTY), pa.array(values))
            code = arrays.to_numpy(found.fill_null(-1))
            seen |= {(name, values[at]) for at in code if at >= 0}
            whole[f"code {name}"] = code.astype(np.int32)[places]
        whole |= {f"value {name}": batch.values(MEASURE + name) for name in self._measures}
        columns = {
            f"{USE}{side} {name}": values[at]
            for name, values in whole.items()
            for side, at in zip(SIDES, (rows, defaults), strict=True)
        }
        matched = [self._passes(t, whole, "", batch.people.rows).sum() for t in self.tallies]
        varies = [len(each.rows) for each in self.entries(pa.table(columns | {"gain": gain}))]
        return columns, Matched(len(rows), np.array(matched), np.array(varies), frozenset(seen))

    def _passes(self, tally: Tally, columns: Mapping[str, Array], side: str, rows: int) -> Bools:
        passes = np.ones(rows, dtype=bool)
        for name, values in tally.where:
            codes = columns[f"{side}code {name}"]
            wanted = [self._named[name].index(value) for value in values]
            passes &= codes == wanted[0] if len(wanted) == 1 else np.isin(codes, wanted)
        return passes

    def entries(self, candidates: pa.Table) -> list[Entries]:
        """For each tally."""
        names = [name for name in candidates.column_names if name.startswith(USE)]
        columns, found = {n.removeprefix(USE): arrays.to_numpy(candidates[n]) for n in names}, []
        for tally in self.tallies:
            arrives = self._passes(tally, columns, "own ", len(candidates))
            if tally.measure in ("spend", "gain", "shifted"):  # all are 0 on her default
                rows = np.flatnonzero(arrives)
                amounts = {"spend": None, "shifted": np.ones(len(rows))}
                gain = arrays.to_numpy(candidates["gain"])
                found.append(Entries(rows, amounts.get(tally.measure, gain[rows])))
                continue
            leaves = self._passes(tally, columns, "default ", len(candidates))
            rows = np.flatnonzero(arrives | leaves)
            own, default = (
                columns[f"{side} value {tally.measure}"][rows] if tally.measure != "people" else 1.0
                for side in SIDES
            )
            net = own * arrives[rows] - default * leaves[rows]
            found.append(Entries(rows[net != 0], net[net != 0]))
        return found
