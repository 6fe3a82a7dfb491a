"""The rows of a prepared table: utilities drawn so that each one's choice is her best, in money."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.choice.fit_error import FitError
from persincent_spark.choice.formulas import SourceColumn
from persincent_spark.choice.utilities import RecordReader, has_nests
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Output
from persincent_spark.errors import InputError
from persincent_spark.kernels import draws
from persincent_spark.kernels.models.choose import random_utility
from persincent_spark.kernels.segments import Floats, Ints, Segments
from persincent_spark.sizes import SIZES
from persincent_spark.tables.checks import Batch
from persincent_spark.tables.model_columns import NEST, NEST_COEFFICIENT
from persincent_spark.tables.roles import MEAN_SCALE

# Beyond this many scales, a float cannot tell utilities a millionth of a scale apart.
LARGEST_UTILITY = 1e8
HEADCOUNT_STREAM = 2


@dataclass(frozen=True)
class TableMaker:
    """Its kernels: `undrawn` gives each record's rows, and `drawn` or `expanded` finishes them."""

    reader: RecordReader
    mean_scale: float
    has_own_scales: bool
    error: FitError | None
    labels: Mapping[str, str]  # the columns that hold the same text on every row

    def schema(self, records: pa.Schema) -> pa.Schema:
        """Of the finished rows, without expansion."""
        compiled = self.reader.compiled
        columns = {"individual": records.field("individual").type, "alternative": pa.string()}
        columns |= dict.fromkeys(("utility", "social", "systematic_utility"), pa.float64())
        columns["chosen"] = pa.bool_()
        if compiled.weight is not None or compiled.frequency is not None:
            columns["weight"] = pa.float64()
        for name, column in compiled.carried.items():
            if isinstance(column, SourceColumn):
                columns[name] = records.field(column.name).type
            else:
                columns[name] = pa.string() if column.is_text else pa.float64()
        numbers = ["utility_scale"]
        if self.has_own_scales:
            numbers.append(MEAN_SCALE)
        columns |= dict.fromkeys(numbers, pa.float64()) | dict.fromkeys(self.labels, pa.string())
        if has_nests(compiled.model, self.reader.coefficients):
            columns |= dict.fromkeys((NEST, NEST_COEFFICIENT), pa.float64())
        if self.error:
            columns |= dict.fromkeys(self.error.names, pa.float64())
        return pa.schema(columns)

    def undrawn(self, records: pa.Table) -> Output[int]:
        """With `utility` still the systematic one, in units of the scale."""
        utilities, _ = self.reader(records)
        if utilities is None:
            return {}, 0
        batch, compiled = utilities.batch, utilities.compiled
        scale = np.full(batch.people.rows, self.mean_scale)
        columns = {
            **{n: batch.table[n] for n in ("individual", "alternative", "chosen", "weight")},
            **{name: utilities.observed.rows.carried(compiled, name) for name in compiled.carried},
            **{name: pa.repeat(label, len(scale)) for name, label in self.labels.items()},
        }
        if self.has_own_scales:
            columns[MEAN_SCALE] = scale
            own = batch.people.spread(utilities.own_scales()[0])
            scale = np.where(own > 0, own, scale)
        decimals = draws.decimals_for(self.mean_scale)
        columns["utility"] = utilities.systematic
        columns["systematic_utility"] = (scale * utilities.systematic).round(decimals) + 0.0
        columns["utility_scale"] = scale
        columns["social"] = utilities.social()
        if utilities.nests:
            columns[NEST], columns[NEST_COEFFICIENT] = utilities.nests
        if self.error:
            columns |= self.error.columns(utilities)
        return {"rows": pa.table(columns)}, 0

    def drawn(self, records: pa.Table) -> Output[int]:
        """The finished rows of a batch of records."""
        tables, _ = self.undrawn(records)
        return {name: self._draw(Batch.of(rows)) for name, rows in tables.items()}, 0

    def expanded(self, undrawn: pa.Table) -> pa.Table:
        """The finished rows of each person. A weight of 2.3 gives 2 people, or 3 by a lot."""
        records = Batch.of(undrawn).by_name()
        reader = self.reader
        lot = draws.uniform(records.keys(reader.id_kind), reader.seed, HEADCOUNT_STREAM)
        weight = arrays.to_numpy(records.per_person("weight"))
        people = np.floor(weight).astype(np.int64) + (lot < weight % 1)
        record = np.repeat(np.arange(len(people)), people)
        number = np.arange(len(record)) - np.repeat(np.cumsum(people) - people, people) + 1
        at_a_time = max(SIZES.batch_rows // int(records.people.sizes.max()), 1)
        ends = [0, *range(at_a_time, len(record), at_a_time), len(record)]
        parts = [_people(records, record[a:b], number[a:b]) for a, b in pairwise(ends)]
        if not len(record):
            return parts[0]
        return pa.concat_tables(self._draw(Batch.of(part), are_new=True) for part in parts)

    def _draw(self, batch: Batch, *, are_new: bool = False) -> pa.Table:
        """If the individuals `are_new` ones, a choice that was drawn is drawn for each again."""
        reader = self.reader
        nests = (batch.values(NEST), batch.values(NEST_COEFFICIENT)) if batch.has(NEST) else None
        model = random_utility(batch.people, batch.values("utility"), nests)
        if are_new and not reader.compiled.model.has_choices:
            batch = reader.with_drawn_choices(batch, model)
        chosen = batch.values("chosen")
        utility = model.given_choice(chosen, batch.row_hashes(reader.id_kind), reader.seed, 0)
        _check_digits(batch, utility[chosen])
        scale = batch.values("utility_scale")
        top = scale * batch.people.spread(utility[chosen])
        in_money = draws.rounded(scale * utility, top, chosen, draws.decimals_for(self.mean_scale))
        place = batch.table.column_names.index("utility")
        return batch.table.set_column(place, "utility", pa.array(in_money))


def expanded_schema(schema: pa.Schema) -> pa.Schema:
    """Of the rows that `expanded` gives."""
    fields = {each.name: each.type for each in schema if each.name != "weight"}
    return pa.schema(fields | {"individual": pa.string()})


def _people(records: Batch, record: Ints, number: Ints) -> pa.Table:
    """The rows of these people, each of a `record`. Her id is its own, a slash and her `number`."""
    people = Segments.from_sizes(records.people.sizes[record])
    rows = np.arange(people.rows) + people.spread(records.people.starts[record] - people.starts)
    parts = records.ids.take(record).cast(pa.string()), pa.array(number).cast(pa.string())
    ids = pc.binary_join_element_wise(*parts, "/").take(people.owner)
    table = records.table.take(rows)
    return table.set_column(table.column_names.index("individual"), "individual", ids)


def _check_digits(batch: Batch, chosen_utility: Floats) -> None:
    has_digits = np.abs(chosen_utility) < LARGEST_UTILITY
    if not has_digits.all():
        first = int(np.argmin(has_digits))
        raise InputError(
            f"individual {batch.ids[first]} has a utility of {chosen_utility[first]:.3g} "
            "times the scale, which leaves its random term no digits. Check the terms' units"
        )
