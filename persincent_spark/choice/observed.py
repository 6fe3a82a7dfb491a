"""From a batch of records to the available alternatives of its valid individuals."""

import os
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.choice.compiled import CompiledModel, PerAlternative, is_empty
from persincent_spark.choice.formulas import SourceColumn
from persincent_spark.choice.model import Term
from persincent_spark.choice.operations import BatchValues, Node
from persincent_spark.choice.records import key_column, matched_column, unreadable, values_of
from persincent_spark.engines import arrays
from persincent_spark.kernels.segments import Array, Bools, Floats, Ints, Segments
from persincent_spark.tables import checks
from persincent_spark.tables.checks import Batch, Findings

LARGEST_VALUE = 1e100  # squares of values must still add up


@dataclass(frozen=True)
class LongRows:
    """A batch of records in long form: each row is one record and one of its alternatives."""

    records: pa.Table
    values: BatchValues  # by record
    record: Ints
    place: Ints  # the alternative's place in the model's list; 0 where the model lists none

    def __len__(self) -> int:
        return len(self.record)

    def take(self, rows: Ints) -> "LongRows":
        return replace(self, record=self.record[rows], place=self.place[rows])

    def has_value(self, nodes: PerAlternative) -> Bools:
        """Whether each row's alternative has an operation."""
        return np.array([node is not None for node in nodes]).take(self.place)

    def numbers(self, nodes: PerAlternative) -> Floats:
        """Zero where the alternative has no operation."""
        if is_empty(nodes):
            return np.zeros(len(self))
        columns, positions = self._end_to_end(nodes)
        joined = columns[0] if len(columns) == 1 else np.concatenate(columns)
        numbers: Floats = joined[positions]
        if None in nodes:
            return np.where(self.has_value(nodes), numbers, 0.0)
        return numbers

    def text(self, nodes: PerAlternative) -> pa.Array:
        """Arbitrary where the alternative has no operation."""
        columns, positions = self._end_to_end(nodes)
        return arrays.take(pa.concat_arrays(columns), positions)

    def carried(self, compiled: CompiledModel, name: str) -> pa.Array:
        """The values of the output column `name`."""
        column = compiled.carried[name]
        if isinstance(column, SourceColumn):
            return arrays.take(self.records[column.name], self.record)
        if column.is_text:
            return self.text(column.nodes)
        return pa.array(self.numbers(column.nodes), from_pandas=True)

    def _end_to_end(self, nodes: PerAlternative) -> tuple[list[Any], Ints]:
        """The distinct operations' values, and each row's position once those are joined."""
        distinct = [node for node in dict.fromkeys(nodes) if node is not None]
        columns = [self.values[node] for node in distinct]
        if len(distinct) == 1:
            return columns, self.record
        column_of = np.array([0 if node is None else distinct.index(node) for node in nodes])
        return columns, column_of.take(self.place) * self.records.num_rows + self.record


@dataclass(frozen=True)
class ObservedChoices:
    """The available alternatives of a batch's valid individuals.

    Each individual's rows are in order of name, so that float sums are repeatable.
    """

    # individual, alternative, chosen, weight (with the frequency in it), and maybe group. Where
    # the records have no choices, `chosen` marks any one of her rows.
    batch: Batch
    rows: LongRows  # the same rows, for the model's formulas


def observe(compiled: CompiledModel, records: pa.Table) -> tuple[ObservedChoices | None, Findings]:
    """Check one batch of whole individuals. There is nothing to observe if none is valid."""
    if "individual" not in records.column_names:
        records = records.append_column("individual", pa.array(np.arange(records.num_rows)))
    records = _selected(compiled, records)
    if not records.num_rows:
        return None, Findings()
    if compiled.model.is_wide:
        records, is_repeated = _without_repeats(records)
    else:
        is_repeated = np.zeros(records.num_rows, dtype=bool)

    checker = _RecordChecker(compiled, records)
    checker.find_faults(is_repeated)
    checked = checker.check_as_input_table()
    valid = checked.batch.values("row")
    if not len(valid):
        return None, checked.findings
    table = checked.batch.table.drop_columns(list(checker.shown))
    batch = Batch.of(table.filter(checker.is_available[valid])).by_name()
    return ObservedChoices(batch, checker.rows.take(batch.values("row"))), checked.findings


def _selected(compiled: CompiledModel, records: pa.Table) -> pa.Table:
    """Without what is filtered, excluded or of frequency 0. A missing value is a fault later."""
    values = values_of(compiled, records)
    keep = np.ones(records.num_rows, dtype=bool)
    if compiled.filter is not None:
        keep &= values[compiled.filter] != 0
    if compiled.exclude is not None:
        people = arrays.runs(records["individual"])
        is_excluded = people.any(_is_true(values[compiled.exclude]))
        keep &= ~people.spread(is_excluded)
    if compiled.frequency is not None:
        people = arrays.runs(records["individual"])
        keep &= people.spread(people.any(keep & (values[compiled.frequency] != 0)))
    return records if keep.all() else records.filter(keep)


def _is_true(condition: Floats) -> Bools:
    """Neither false nor missing."""
    return np.abs(condition) > 0


def _without_repeats(records: pa.Table) -> tuple[pa.Table, Bools]:
    """Wide records, one for each id, and which of those ids were repeated."""
    people = arrays.runs(records["individual"])
    if len(people) == records.num_rows:
        return records, np.zeros(records.num_rows, dtype=bool)
    records = records.take(people.starts)
    return records, (people.sizes > 1) & arrays.to_numpy(records["individual"].is_valid())


def _long_form(compiled: CompiledModel, records: pa.Table) -> tuple[LongRows, pa.Array, Bools]:
    """The rows, their alternatives' names, and which of those the model does not know."""
    values = values_of(compiled, records)
    listed = pa.array(list(compiled.model.alternatives), pa.string())
    if compiled.alternative is None:
        record, place = np.divmod(np.arange(records.num_rows * len(listed)), len(listed))
        names = listed.take(place)
        is_unknown = np.zeros(len(record), dtype=bool)
    elif len(listed):
        record = np.arange(records.num_rows)
        place = np.zeros_like(record)
        is_unknown = np.ones(len(record), dtype=bool)
        for at, test in enumerate(compiled.is_alternative):
            matches = values[test] == 1
            place[matches] = at
            is_unknown &= ~matches
        names = pc.if_else(is_unknown, values[compiled.alternative], listed.take(place))
    else:
        record = np.arange(records.num_rows)
        place = np.zeros_like(record)
        names = values[compiled.alternative]
        is_unknown = np.zeros(len(record), dtype=bool)
    return LongRows(records, values, record, place), names, is_unknown


class _Fault(NamedTuple):
    problem: str
    rows: Bools
    column: str | None  # of `_RecordChecker.shown`


class _RecordChecker:
    """Finds a batch's faults. Only a record's first counts: the others tend to follow from it."""

    def __init__(self, compiled: CompiledModel, records: pa.Table) -> None:
        self.compiled = compiled
        self.records = records
        self.rows, self.alternative, self.is_unknown = _long_form(compiled, records)
        self.choice_flags = self.rows.numbers(compiled.chosen)
        self.availability = self.rows.numbers(compiled.available)
        self.is_chosen = _is_true(self.choice_flags)
        self.is_available = self.availability != 0
        self.people = arrays.runs(arrays.take(records["individual"], self.rows.record))
        if not compiled.model.has_choices:
            has_none = ~self.people.spread(self.people.any(self.is_available))
            self.is_chosen[self.people.first(self.is_available | has_none)] = True

        # In messages, a record is shown by its chosen row, or else by its first.
        by_record = Segments.of(self.rows.record)
        has_no_choice = ~by_record.spread(by_record.any(self.is_chosen))
        self.stands_for_record = np.zeros(len(self.rows), dtype=bool)
        self.stands_for_record[by_record.first(self.is_chosen | has_no_choice)] = True

        self.is_faulty = np.zeros(records.num_rows, dtype=bool)  # by record
        self.faults: list[_Fault] = []
        self.shown: dict[str, pa.Array] = {}  # columns of what the messages quote

    def find_faults(self, is_repeated: Bools) -> None:
        compiled = self.compiled
        self._flag_records("several wide records share an id (see data.individual)", is_repeated)
        self._check_numbers()
        self._check_joins()
        self._check_condition("filter", compiled.filter)
        self._check_condition("exclude", compiled.exclude)
        self._flag("the alternative is not among the model's [alternatives]", self.is_unknown)
        self._check_choice()
        no_availability = np.isnan(self.availability)
        self._flag_missing("availability is missing", no_availability, compiled.available)
        is_barred = self.is_chosen & ~self.is_available
        if compiled.model.has_choices:
            self._flag("the chosen alternative is not available", is_barred)
        else:
            self._flag("no alternative is available", is_barred)
        self._check_terms()
        if compiled.frequency is not None:
            self._check_frequency(compiled.frequency)
        if compiled.cluster is not None:
            self._check_cluster(compiled.cluster)
        if compiled.social:
            self._check_social(compiled.social)

    def check_as_input_table(self) -> checks.Checked:
        """The checks of any input table (ids, weights, one choice each), with the faults so far."""
        compiled, rows = self.compiled, self.rows
        ids = arrays.take(self.records["individual"], rows.record)
        chosen = self.is_chosen
        if compiled.weight is None:
            weight = np.ones(len(rows))
        else:
            weight = rows.numbers((compiled.weight,))
        if compiled.frequency is not None:
            weight = weight * rows.numbers((compiled.frequency,))
        if self.faults:  # those at fault get a valid choice and weight, so no more is said of them
            people = self.people
            is_faulty = people.spread(people.any(self.is_faulty[rows.record]))
            is_first = np.arange(len(rows)) == people.spread(people.starts)
            chosen = np.where(is_faulty, is_first, chosen)
            weight = np.where(is_faulty, 1.0, weight)
        columns = {
            "individual": ids,
            "alternative": self.alternative,
            "chosen": chosen,
            "weight": weight,
        }
        if "group" in compiled.carried:
            columns["group"] = rows.carried(compiled, "group")
        table = pa.table({**columns, **self.shown, "row": np.arange(len(rows))})

        def flag_faults(_: Batch, flag: checks.Flag) -> None:
            for fault in self.faults:
                flag(fault.problem, fault.rows, fault.column)

        return checks.check(table, self._roles(), flag_faults)

    def _roles(self) -> dict[str, str]:
        """What messages call each column."""
        data = self.compiled.model.data
        given = {"chosen": data.chosen or data.choice, "weight": data.weight, "group": data.group}
        roles = {role: formula.text for role, formula in given.items() if formula}
        if self.compiled.model.is_wide:
            roles["alternative"] = "*"  # as a wide table has it
        return roles

    def _check_numbers(self) -> None:
        for column in self.compiled.columns_of_numbers():
            text = unreadable(self.compiled.model, self.records, column)
            if text is not None:
                problem = f"{column.header} is neither a number nor listed in data.missing"
                self._flag_records(problem, arrays.to_numpy(text.is_valid()), text)

    def _check_joins(self) -> None:
        for number, join in enumerate(self.compiled.model.joins):
            matched = self.records[matched_column(number)]
            if join.optional or not matched.null_count:
                continue
            keys = [self.records[key_column(number, at)] for at in range(len(join.on))]
            shown = pc.binary_join_element_wise(*(key.fill_null("(empty)") for key in keys), ", ")
            problem = f"{os.path.basename(join.path)} has no row for the {' and '.join(join.on)}"
            self._flag_records(problem, arrays.to_numpy(matched.is_null()), shown)

    def _check_condition(self, key: str, node: Node | None) -> None:
        if node is not None:
            is_missing = np.isnan(self.rows.numbers((node,))) & self.stands_for_record
            self._flag_missing(f"data.{key} is neither true nor false", is_missing, (node,))

    def _check_choice(self) -> None:
        compiled = self.compiled
        if compiled.model.is_wide and compiled.choice is not None:
            has_no_choice = np.bincount(self.rows.record, self.choice_flags == 1) == 0
            written = self.rows.values[compiled.choice]
            self._flag_records("data.choice is no alternative's code", has_no_choice, written)
        else:
            is_missing = np.isnan(self.choice_flags)
            self._flag_missing("the choice is missing", is_missing, compiled.chosen)

    def _check_terms(self) -> None:
        for each in self.compiled.terms:
            is_finite = np.abs(self.rows.numbers(each.value)) < LARGEST_VALUE
            self._flag_term(each.term, "finite value", ~is_finite, each.value)
            if each.categories:
                is_missing = arrays.to_numpy(self.rows.text(each.categories).is_null())
                is_needed = self.rows.has_value(each.categories)
                self._flag_term(each.term, "category", is_missing & is_needed, each.categories)

    def _check_frequency(self, node: Node) -> None:
        frequency = self.rows.numbers((node,))
        is_count = (frequency >= 0) & (frequency < LARGEST_VALUE)
        is_count &= frequency == np.floor(frequency)
        shown = pa.array(frequency, from_pandas=True)
        problem = "data.frequency is not a whole count (survey weights go in data.weight)"
        self._flag(problem, ~is_count & self.stands_for_record, shown)
        self._flag_varying("data.frequency", frequency, shown)

    def _check_cluster(self, node: Node) -> None:
        names = self.rows.text((node,))
        is_missing = arrays.to_numpy(names.is_null()) & self.stands_for_record
        self._flag_missing("data.cluster is missing", is_missing, (node,))
        self._flag_varying("data.cluster", arrays.ranked(names)[0], names)

    def _flag_varying(self, key: str, values: Array, shown: pa.Array) -> None:
        people = self.people
        is_sound = ~people.spread(people.any(self.is_faulty[self.rows.record]))
        differs = values != people.spread(values[people.starts])
        self._flag(f"{key} varies within an individual", differs & is_sound, shown)

    def _check_social(self, nodes: PerAlternative) -> None:
        social = self.rows.numbers(nodes)
        is_missing = ~np.isfinite(social) & self.is_available
        self._flag_missing("the social indicator has no finite value", is_missing, nodes)
        if self.compiled.model.social.distance:
            problem = "the distance is negative (list codes for no answer in data.missing)"
            self._flag(problem, (social < 0) & self.is_available, pa.array(social))

    def _flag(self, problem: str, rows: Bools, shown: pa.Array | None = None) -> None:
        if not rows.any():
            return
        rows = rows & ~self.is_faulty[self.rows.record]
        if not rows.any():
            return
        self.is_faulty[self.rows.record[rows]] = True
        column = None
        if shown is not None:
            column = f"shown {len(self.faults)}"
            self.shown[column] = shown
        self.faults.append(_Fault(problem, rows, column))

    def _flag_records(self, problem: str, records: Bools, shown: pa.Array | None = None) -> None:
        if not records.any():
            return
        if shown is not None:
            shown = arrays.take(shown, self.rows.record)
        self._flag(problem, records[self.rows.record] & self.stands_for_record, shown)

    def _flag_term(self, term: Term, lacking: str, rows: Bools, nodes: PerAlternative) -> None:
        """Only where the term enters an available alternative."""
        if not rows.any():
            return
        rank, names = arrays.ranked(self.alternative)
        enters = np.array([term.enters(name) for name in names.to_pylist()])[rank]
        problem = f"the term {term.name} has no {lacking}"
        self._flag_missing(problem, rows & self.is_available & enters, nodes)

    def _flag_missing(self, problem: str, rows: Bools, nodes: PerAlternative) -> None:
        """Shows the first empty column that each row's value rests on."""
        if not rows.any():
            return
        graph = self.compiled.graph
        shown = np.full(len(rows), "the expression gives none", dtype=object)
        for place, root in enumerate(nodes):
            if root is None:
                continue
            own = rows if len(nodes) == 1 else rows & (self.rows.place == place)
            reads = [node for node in graph.needed([root]) if graph.operations[node].op == "read"]
            for node in reversed(reads):  # so that the first is written last
                column, cells = graph.operations[node].detail, self.rows.values[node]
                is_missing = cells.is_null() if column.kind == "text" else np.isnan(cells)
                shown[own & np.asarray(is_missing)[self.rows.record]] = f"no {column.header}"
        self._flag(problem, rows, pa.array(shown, pa.string()))
