"""From a batch of records to the available alternatives of its valid individuals."""

import os
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.choice.cells import Cells, evaluation, unreadable
from persincent_spark.choice.plan import Plan, Varying
from persincent_spark.choice.records import MATCHED, key_name
from persincent_spark.engines import arrays
from persincent_spark.kernels.segments import Bools, Segments
from persincent_spark.tables import checks
from persincent_spark.tables.checks import Batch, Findings

LARGEST = 1e100  # squares of values must still add up


@dataclass(frozen=True)
class Observed:
    """The available alternatives of a batch's valid individuals.

    Each individual's rows are in order of name, so that float sums are repeatable.
    """

    records: pa.Table
    batch: Batch  # individual, alternative, chosen, weight, and group where there is one
    cells: Cells


@dataclass
class _Faults:
    """Only a record's first fault is reported, since the others tend to follow from it."""

    cells: Cells
    representative: Bools  # the row that stands for its record in messages
    faulty: Bools  # by record
    found: list[tuple[str, Bools, pa.Array | None]] = field(default_factory=list)

    def in_rows(self, problem: str, rows: Bools, shown: pa.Array | None = None) -> None:
        if rows.any() and (rows := rows & ~self.faulty[self.cells.record]).any():
            self.faulty[self.cells.record[rows]] = True
            self.found.append((problem, rows, shown))

    def in_records(self, problem: str, records: Bools, shown: pa.Array | None = None) -> None:
        if records.any():
            shown = None if shown is None else arrays.take(shown, self.cells.record)
            self.in_rows(problem, records[self.cells.record] & self.representative, shown)

    def missing(self, plan: Plan, problem: str, rows: Bools, varying: Varying) -> None:
        """Shows the first empty column that each row's value rests on."""
        if not rows.any():
            return
        shown = np.full(len(rows), "the expression gives none", dtype=object)
        for scope, root in enumerate(varying):
            own = rows & (self.cells.scope == scope) if len(varying) > 1 else rows
            for node in reversed(plan.program.needed([] if root is None else [root])):
                if (operation := plan.program.operations[node]).op == "read":
                    values, column = self.cells.values[node], operation.detail
                    empty = values.is_null() if column.kind == "text" else np.isnan(values)
                    shown[own & np.asarray(empty)[self.cells.record]] = f"no {column.header}"
        self.in_rows(problem, rows, pa.array(shown, pa.string()))


def _selected(plan: Plan, table: pa.Table) -> pa.Table:
    """Without what is filtered or excluded. Where a condition is missing, a fault follows."""
    values, keep = evaluation(plan, table), np.ones(table.num_rows, dtype=bool)
    if "filter" in plan.conditions:
        keep &= values[plan.conditions["filter"]] != 0
    if "exclude" in plan.conditions:
        people = arrays.runs(table["individual"])
        keep &= ~people.spread(people.any(np.abs(values[plan.conditions["exclude"]]) > 0))
    return table if keep.all() else table.filter(keep)


def _spread(plan: Plan, table: pa.Table) -> tuple[Cells, pa.Array, Bools]:
    """The rows, their alternatives, and which of those the model does not know."""
    values, names = evaluation(plan, table), pa.array(list(plan.model.alternatives), pa.string())
    if plan.alternative is None:
        record, scope = np.divmod(np.arange(table.num_rows * len(names)), len(names))
        return Cells(values, record, scope), names.take(scope), np.zeros(len(record), dtype=bool)
    record, written = np.arange(table.num_rows), values[plan.alternative]
    scope, unknown = np.zeros_like(record), np.full(len(record), len(names) > 0)
    for at, test in enumerate(plan.is_alternative):
        scope[values[test] == 1] = at
        unknown &= values[test] != 1
    named = pc.if_else(unknown, written, names.take(scope)) if len(names) else written
    return Cells(values, record, scope), named, unknown


def _record_faults(plan: Plan, table: pa.Table, faults: _Faults) -> None:
    for column in plan.columns(plan.roots(), "read"):
        if column.kind == "number" and (text := unreadable(plan, table, column)) is not None:
            problem = f"{column.header} is neither a number nor listed in data.missing"
            faults.in_records(problem, arrays.to_numpy(text.is_valid()), text)
    for number, join in enumerate(plan.model.joins):
        matched = table[f"{MATCHED}{number}"]
        if matched.null_count and not join.optional:
            keys = (table[key_name(number, at)].fill_null("(empty)") for at in range(len(join.on)))
            problem = f"{os.path.basename(join.path)} has no row for the {' and '.join(join.on)}"
            shown = pc.binary_join_element_wise(*keys, ", ")
            faults.in_records(problem, arrays.to_numpy(matched.is_null()), shown)
    for role in ("filter", "exclude"):
        if (node := plan.conditions.get(role)) is not None:
            unknown = np.isnan(faults.cells.numbers((node,))) & faults.representative
            faults.missing(plan, f"data.{role} is neither true nor false", unknown, (node,))


def _value_faults(plan: Plan, alternative: pa.Array, available: Bools, faults: _Faults) -> None:
    cells = faults.cells
    for bound in plan.terms:
        bad = [(~(np.abs(cells.numbers(bound.value)) < LARGEST), bound.value, "finite value")]
        if bound.categories:
            empty = arrays.to_numpy(cells.text(bound.categories).is_null())
            bad.append((empty & cells.covered(bound.categories), bound.categories, "category"))
        for rows, varying, what in bad:
            if rows.any():
                rank, names = arrays.ranked(alternative)
                enters = np.array([bound.term.enters(name) for name in names.to_pylist()])[rank]
                problem = f"the term {bound.term.name} has no {what}"
                faults.missing(plan, problem, rows & available & enters, varying)
    if plan.social:
        social = cells.numbers(plan.social)
        rows = ~np.isfinite(social) & available
        faults.missing(plan, "the social indicator has no finite value", rows, plan.social)
        if plan.model.social.distance:
            problem = "the distance is negative (list codes for no answer in data.missing)"
            faults.in_rows(problem, (social < 0) & available, pa.array(social))


def _choice_faults(plan: Plan, cells: Cells, flags: np.ndarray, faults: _Faults) -> None:
    if plan.alternative is None and plan.choice is not None:
        none = np.bincount(cells.record, flags == 1) == 0
        faults.in_records("data.choice is no alternative's code", none, cells.values[plan.choice])
    else:
        faults.missing(plan, "the choice is missing", np.isnan(flags), plan.chosen)


def _without_repeats(table: pa.Table) -> tuple[pa.Table, Bools]:
    """Wide records, one for each id, and which of those ids were repeated."""
    people = arrays.runs(table["individual"])
    if len(people) == table.num_rows:
        return table, np.zeros(table.num_rows, dtype=bool)
    table = table.take(people.starts)
    return table, (people.sizes > 1) & arrays.to_numpy(table["individual"].is_valid())


def observe(plan: Plan, table: pa.Table) -> tuple[Observed | None, Findings]:
    """Check one batch of whole individuals. There is nothing to observe if none is valid."""
    if "individual" not in table.column_names:
        table = table.append_column("individual", pa.array(np.arange(table.num_rows)))
    table = _selected(plan, table)
    if not table.num_rows:
        return None, Findings()
    repeated = np.zeros(table.num_rows, dtype=bool)
    if plan.alternative is None:
        table, repeated = _without_repeats(table)

    cells, alternative, unknown = _spread(plan, table)
    flags, availability = cells.numbers(plan.chosen), cells.numbers(plan.available)
    chosen, available = np.abs(flags) > 0, availability != 0
    records = Segments.of(cells.record)
    representative = np.zeros(len(chosen), dtype=bool)
    representative[records.first(chosen | ~records.spread(records.any(chosen)))] = True

    faults = _Faults(cells, representative, np.zeros(table.num_rows, dtype=bool))
    faults.in_records("several wide records share an id (see data.individual)", repeated)
    _record_faults(plan, table, faults)
    faults.in_rows("the alternative is not among the model's [alternatives]", unknown)
    _choice_faults(plan, cells, flags, faults)
    faults.missing(plan, "availability is missing", np.isnan(availability), plan.available)
    faults.in_rows("the chosen alternative is not available", chosen & ~available)
    _value_faults(plan, alternative, available, faults)

    batch, findings = _check(plan, table, alternative, chosen, faults)
    rows = batch.values("row")
    if not len(rows):
        return None, findings
    kept = batch.table.select([n for n in batch.table.column_names if not n.startswith("shown")])
    batch = Batch.of(kept.filter(available[rows])).by_name()
    return Observed(table, batch, cells.take(batch.values("row"))), findings


def _check(
    plan: Plan, table: pa.Table, alternative: pa.Array, chosen: Bools, faults: _Faults
) -> tuple[Batch, Findings]:
    """The checks of any input table (ids, weights, one choice each), with the faults so far."""
    cells, data, node = faults.cells, plan.model.data, plan.conditions.get("weight")
    ids = arrays.take(table["individual"], cells.record)
    weight = np.ones(len(chosen)) if node is None else cells.numbers((node,))
    if faults.found:  # nothing more is to be said of these individuals
        people = arrays.runs(ids)
        faulty = people.spread(people.any(faults.faulty[cells.record]))
        first = np.arange(len(chosen)) == people.spread(people.starts)
        chosen, weight = np.where(faulty, first, chosen), np.where(faulty, 1.0, weight)
    columns = {"individual": ids, "alternative": alternative, "chosen": chosen, "weight": weight}
    if "group" in plan.carried:
        columns["group"] = carried(plan, "group", table, cells)
    for at, (_, _, shown) in enumerate(faults.found):
        columns |= {} if shown is None else {f"shown {at}": shown}

    def more(_: Batch, flag: checks.Flag) -> None:
        for at, (problem, rows, shown) in enumerate(faults.found):
            flag(problem, rows, None if shown is None else f"shown {at}")

    formulas = {"chosen": data.chosen or data.choice, "weight": data.weight, "group": data.group}
    roles = {role: formula.text for role, formula in formulas.items() if formula}
    if plan.alternative is None:
        roles["alternative"] = "*"  # as a wide table has it
    checked = checks.check(pa.table(columns | {"row": np.arange(len(chosen))}), roles, more)
    return checked.batch, checked.findings


def carried(plan: Plan, name: str, table: pa.Table, cells: Cells) -> pa.Array:
    """The values of the output column `name`, for each row of `cells`."""
    column = plan.carried[name]
    if not isinstance(column.source, tuple):
        return arrays.take(table[column.source.name], cells.record)
    if column.is_text:
        return cells.text(column.source)
    return pa.array(cells.numbers(column.source), from_pandas=True)
