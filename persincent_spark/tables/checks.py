"""Checking batches of whole individuals, in the same pass as the work on them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.display import counted
from persincent_spark.engines import arrays
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels import backend
from persincent_spark.kernels.hashing import absorb, combine, mix
from persincent_spark.kernels.segments import Array, Bools, Codes, Floats, Hashes, Ints, Segments
from persincent_spark.sizes import SIZES
from persincent_spark.spelling import spell
from persincent_spark.tables.ids import id_hashes
from persincent_spark.tables.limit_columns import FILTER, MEASURE, as_filter_text
from persincent_spark.tables.roles import ONE_OFFER
from persincent_spark.tables.typed import AMOUNTS, UNREADABLE
from persincent_spark.tables.wide import POSITION

NONE = "none"  # everyone's default in a table of costs and benefits
REDEMPTION = "redemption"  # the role of an offer's chance of being used, and so paid
KEPT = "kept:"  # before a kept column's name, which may also be a role's
NUMBERS = ("utility", "social", "cost", "benefit", "systematic_utility", "weight")
EXAMPLES = 5  # of each fault, in a message
_LONGEST_CELL = 80  # characters of a cell that a message shows
_WIDE = ("*", POSITION)  # as the role `alternative`, where one row of the input gives several
_WORD_FOR_MISSING = r"(?i)\b(nan?|null|n/a)\b"
_MOST_TICKS_A_ROW = 16  # up to here, ticking pairs off in a table is faster than sorting them
Example = tuple[str, str, str]  # individual, alternative, value


class Nouns(NamedTuple):
    """What a table's ids stand for, in its user's words."""

    individual: str
    an_individual: str
    alternative: str

    @classmethod
    def of(cls, has_costs: bool) -> "Nouns":
        """A table of costs and benefits is a promotions team's."""
        if has_costs:
            return cls("customer", "a customer", "offer")
        return cls("individual", "an individual", "alternative")


class FaultKind(Enum):
    """What a fault is about, as far as that decides the advice."""

    DEFAULT_NOT_ZERO = auto()
    MISSING_OUTCOME = auto()
    MISSING_AMOUNT = auto()
    CAME_AGAIN = auto()
    OTHER = auto()


class Flag(Protocol):
    """Reports the `rows` that have a `problem`. The message shows their cells in `column`."""

    def __call__(
        self, problem: str, rows: Bools, column: str | None, kind: FaultKind = ..., /
    ) -> None: ...


class _Fault(NamedTuple):
    problem: str
    rows: Ints
    column: str | None
    kind: FaultKind


@dataclass(frozen=True)
class Findings:
    """What the checks saw. Adding is associative and commutative."""

    rows: int = 0
    individuals: int = 0
    rejected: int = 0
    digest: int = 0
    # For each problem: how many rows have it, and the first few.
    faults: Mapping[str, tuple[int, list[Example]]] = field(default_factory=dict)
    limit_digest: int = 0  # of the columns that limits name, and other features' own
    kinds: frozenset[FaultKind] = frozenset()
    has_costs: bool = False

    def __add__(self, other: "Findings") -> "Findings":
        faults = dict(self.faults)
        for problem, (count, examples) in other.faults.items():
            own_count, own_examples = faults.get(problem, (0, []))
            ordered = sorted({*own_examples, *examples}, key=_shorter_ids_first)
            faults[problem] = (own_count + count, ordered[:EXAMPLES])
        return Findings(
            rows=self.rows + other.rows,
            individuals=self.individuals + other.individuals,
            rejected=self.rejected + other.rejected,
            digest=(self.digest + other.digest) % 2**64,
            faults=faults,
            limit_digest=(self.limit_digest + other.limit_digest) % 2**64,
            kinds=self.kinds | other.kinds,
            has_costs=self.has_costs or other.has_costs,
        )

    @property
    def fingerprint(self) -> str:
        """It identifies the valid rows, whatever their order. Stored results hold it."""
        text = f"{self.rows}-{self.digest:016x}"
        if self.limit_digest:
            text += f"-{self.limit_digest:016x}"
        return text

    def describe(self) -> str:
        """Each problem, with its count and examples."""
        lines = []
        nouns = Nouns.of(self.has_costs)
        for problem, (count, examples) in sorted(self.faults.items()):
            lines.append(f"{problem} in {counted(count, 'row')}:")
            for individual, alternative, value in examples:
                row = f"{nouns.individual} {individual}, {nouns.alternative} {alternative}"
                lines.append(f"  {row}{value}")
            if count > len(examples):
                lines.append("  ...")
        return "\n".join(lines)


def _shorter_ids_first(example: Example) -> tuple[int, Example]:
    return len(example[0]), example


def refuse_or_warn(
    findings: Findings | None, *, drop_invalid: bool, quiet: bool = False
) -> Findings:
    """Refuse the input for its faults, or warn of the individuals who were set aside."""
    if findings is None:
        raise InputError("the input has no rows")
    if not findings.faults:
        return findings
    remedy = "" if drop_invalid else _remedy(findings.kinds)
    noun = Nouns.of(findings.has_costs).individual
    if not findings.individuals:
        raise InputError(f"{findings.describe()}\nNo {noun} is valid. {remedy}".strip())
    if not drop_invalid:
        advice = remedy or (
            f"Correct the input. If these {noun}s are not real, "
            f"{spell('drop_invalid', True)} sets them aside."
        )
        raise InputError(f"{findings.describe()}\n{advice}")
    if not quiet:
        warn(f"invalid {noun}s set aside: {findings.rejected:,}\n{findings.describe()}")
    return findings


def _remedy(kinds: frozenset[FaultKind]) -> str:
    """The remedy that loses no data, or "" if the faults suggest none."""
    if FaultKind.DEFAULT_NOT_ZERO in kinds:
        return f"To count the other alternatives from its values, pass {spell('control', NONE)}."
    if FaultKind.MISSING_OUTCOME in kinds:
        return (
            "For a missing outcome, write 0 where nothing happened, and likewise for a payment. "
            "Leaving those customers out would bias the result."
        )
    if FaultKind.CAME_AGAIN in kinds:
        return f"If customers come again, name the column of periods with {spell('period')}."
    if kinds == {FaultKind.MISSING_AMOUNT}:
        return (
            "Fill in the missing values. If such an alternative is not available, say so with a 0 "
            "in a column `available`; in a wide table, leave all of its cells empty."
        )
    return ""


@dataclass(frozen=True)
class Batch:
    """The rows of whole individuals."""

    table: pa.Table
    people: Segments
    name: Codes  # each row's alternative, as its rank in `names`
    names: pa.Array

    @classmethod
    def of(cls, table: pa.Table) -> "Batch":
        """From a table in which each individual's rows stand together."""
        name, names = arrays.ranked(table["alternative"])
        return cls(table, arrays.runs(table["individual"]), name, names)

    def has(self, column: str) -> bool:
        return column in self.table.column_names

    @property
    def has_costs(self) -> bool:
        """Whether it has costs and benefits, in place of utilities."""
        return self.has("cost")

    @property
    def has_weights(self) -> bool:
        return self.has("weight")

    def values(self, column: str) -> Array:
        return arrays.to_numpy(self.table[column])

    def welfare(self) -> Floats:
        """Each row's social indicator, or else its benefit."""
        return self.values("social" if self.has("social") else "benefit")

    def per_person(self, column: str) -> pa.Array:
        """The column's value on each individual's first row."""
        return arrays.take(self.table[column], self.people.starts)

    @cached_property
    def ids(self) -> pa.Array:
        return self.per_person("individual")

    @cached_property
    def person_hashes(self) -> Hashes:
        return arrays.hashes(self.ids)

    def keys(self, kind: str | None) -> Hashes:
        """The key of each individual's draws, in a result with this kind of ids."""
        return self.person_hashes if kind is None else id_hashes(self.ids, kind)

    def row_hashes(self, kind: str | None = None) -> Hashes:
        """A hash of each row's individual and alternative, and of nothing else."""
        named = arrays.decoded(arrays.hashes(self.names), self.name)
        return absorb(self.people.spread(mix(self.keys(kind))), named)

    def filter_values(self, name: str) -> tuple[Codes, pa.Array]:
        """The column that limits know by this name: each row's place in a list of texts."""
        if name == "alternative":
            return self.name, as_filter_text(self.names)
        # Group budgets read no column of their own.
        column = FILTER + name if self.has(FILTER + name) else name
        codes, values = arrays.ranked(self.table[column])
        return codes, as_filter_text(values)

    def by_name(self) -> "Batch":
        """With each individual's rows in order of name, so that float sums are repeatable."""
        key = self.people.owner * len(self.names) + self.name
        order = np.argsort(key, kind="stable")
        return Batch(self.table.take(order), self.people, self.name.take(order), self.names)


@dataclass(frozen=True)
class Checked:
    """A batch split into its valid individuals and the others."""

    batch: Batch  # the valid individuals; it may be empty
    rejected: pa.Table  # every row of the others, in `rejected_schema`
    findings: Findings


def rejected_schema(schema: pa.Schema) -> pa.Schema:
    """The columns of `rejected/`, for an input with these."""
    shown = [f for f in schema if not f.name.startswith((UNREADABLE, KEPT, FILTER, MEASURE))]
    return pa.schema([*shown, ("reason", pa.string())])


def check(
    table: pa.Table,
    roles: Mapping[str, str],
    more: Callable[[Batch, Flag], None] | None = None,
    control: str | None = None,
    hashed_numbers: Sequence[str] = (),
) -> Checked:
    """Check one batch of `Rows`, grouped by individual.

    `more` flags a feature's own faults, and `hashed_numbers` are its columns in the fingerprint.
    """
    batch = Batch.of(table)
    faults: list[_Fault] = []

    def flag(
        problem: str, rows: Bools, column: str | None, kind: FaultKind = FaultKind.OTHER
    ) -> None:
        if not rows.any():
            return
        if column == "outcome" and not np.isfinite(batch.values(column)[rows]).all():
            kind = FaultKind.MISSING_OUTCOME
        faults.append(_Fault(problem, np.flatnonzero(rows), column, kind))

    _check_ids(batch, roles, flag)
    _check_numbers(batch, roles, flag)
    if batch.has("chosen"):
        _check_chosen(batch, roles, flag)
    if batch.has_costs:
        _check_default(batch, roles, control, flag)
    if more:
        more(batch, flag)
    if faults:
        return _set_aside(batch, faults, roles, hashed_numbers)
    nobody = rejected_schema(table.schema).empty_table()
    return Checked(batch, nobody, _count_valid(batch, hashed_numbers))


def _set_aside(
    batch: Batch, faults: Sequence[_Fault], roles: Mapping[str, str], hashed_numbers: Sequence[str]
) -> Checked:
    """Take out every individual who has a fault. Her first fault is her `reason`."""
    table, people = batch.table, batch.people
    first_fault = np.full(len(people), -1)
    described = {}
    for number in reversed(range(len(faults))):
        fault = faults[number]
        first_fault[people.owner[fault.rows]] = number
        rows = fault.rows
        if roles.get("alternative") in _WIDE:
            rows = _one_for_each_wide_row(batch, rows)
        described[fault.problem] = (len(rows), _examples(table, rows, fault.column))

    is_invalid = people.spread(first_fault >= 0)
    problems = pa.array([fault.problem for fault in faults])
    reasons = problems.take(people.spread(first_fault)[is_invalid])
    rejected = table.filter(is_invalid).append_column("reason", reasons)
    valid = Batch.of(table.filter(~is_invalid))
    findings = _count_valid(valid, hashed_numbers) + Findings(
        rejected=int((first_fault >= 0).sum()),
        faults=described,
        kinds=frozenset(fault.kind for fault in faults),
        has_costs=batch.has_costs,
    )
    return Checked(valid, arrays.conform(rejected, rejected_schema(table.schema)), findings)


def _one_for_each_wide_row(batch: Batch, rows: Ints) -> Ints:
    """Of each individual's `rows`, those of the alternative that has the most.

    She has one for each alternative, unless her id stands in several rows of the wide table.
    """
    owner, name = batch.people.owner[rows], batch.name[rows]
    pair = owner.astype(np.int64) * len(batch.names) + name
    _, place, counts = np.unique(pair, return_inverse=True, return_counts=True)
    order = np.lexsort((name, -counts[place], owner))
    _, first_of_owner = np.unique(owner[order], return_index=True)
    return rows[np.isin(pair, pair[order[first_of_owner]])]


def _examples(table: pa.Table, rows: Ints, column: str | None) -> list[Example]:
    """The same few whatever the batches: the least, shorter ids first."""
    who = _shown_cells(table, rows, "individual")
    what = _shown_cells(table, rows, "alternative")
    if column:
        value = pc.binary_join_element_wise(": ", _shown_cells(table, rows, column), "")
    else:
        value = pa.repeat("", len(rows))
    shown = pa.table({"size": pc.utf8_length(who), "who": who, "what": what, "value": value})
    distinct = shown.group_by(shown.column_names, use_threads=False).aggregate([])
    ordered = distinct.sort_by([(name, "ascending") for name in distinct.column_names])
    return [(row["who"], row["what"], row["value"]) for row in ordered[:EXAMPLES].to_pylist()]


def _shown_cells(table: pa.Table, rows: Ints, column: str) -> pa.Array:
    """For a message. A cell that could not be read is quoted as it was written."""
    cells = arrays.take(table[column], rows)
    if cells.type == pa.binary():
        cells = pa.array([cell.hex() if cell else None for cell in cells.to_pylist()], pa.string())
    cells = cells.cast(pa.string())
    if UNREADABLE + column in table.column_names:
        written = arrays.take(table[UNREADABLE + column], rows)
        cells = pc.coalesce(pc.binary_join_element_wise("'", written, "'", ""), cells)
    shortened = pc.utf8_slice_codeunits(cells, 0, _LONGEST_CELL)
    return arrays.only_where(pc.invert(pc.equal(cells, "")), shortened).fill_null("(empty)")


def refuse_kept_names(schema: pa.Schema, reserved: Iterable[str]) -> None:
    """Refuse a kept column whose name, in any case, the output already uses."""
    taken = [*reserved, "weight", "group"]
    kept = [name.removeprefix(KEPT) for name in schema.names if name.startswith(KEPT)]
    for name in kept:
        if name.casefold() in taken:
            raise InputError(
                f"{spell('keep', name)}: the output has its own column of that name; rename it in "
                "the input"
            )
        taken.append(name.casefold())


def label(role: str, roles: Mapping[str, str]) -> str:
    """The role, and the user's header for it where that differs."""
    if role.startswith(MEASURE):
        return f"the measure {role.removeprefix(MEASURE)!r}"
    if role == "social" and "emissions" in roles:
        role = "emissions"
    header = roles.get(role, role)
    return role if header == role else f"{role} (column {header!r})"


def blank(ids: pa.Array) -> Bools:
    """Where an id or a name is missing."""
    missing = pc.is_null(ids, nan_is_null=True)
    if arrays.is_text(ids.type):
        missing = pc.or_kleene(missing, pc.equal(pc.binary_length(ids), 0))
    return arrays.to_numpy(missing)


def _check_ids(batch: Batch, roles: Mapping[str, str], flag: Flag) -> None:
    people = batch.people
    _, someone, alternative = Nouns.of(batch.has_costs)
    lacks_id = blank(batch.ids)  # of each individual
    lacks_name = blank(batch.names)  # of each distinct alternative
    if lacks_id.any():
        flag(f"{label('individual', roles)} is missing", people.spread(lacks_id), None)
    if lacks_name.any():
        flag(f"{label('alternative', roles)} is missing", lacks_name[batch.name], None)
    if people.rows > SIZES.most_alternatives:
        crowded = np.zeros(people.rows, dtype=bool)
        crowded[people.starts[(people.sizes > SIZES.most_alternatives) & ~lacks_id]] = True
        flag(f"{someone} has more than {SIZES.most_alternatives:,} {alternative}s", crowded, None)

    repeated = _repeated(batch)
    if repeated is not None:
        repeated &= ~people.spread(lacks_id) & ~lacks_name[batch.name]
        if roles.get("alternative") == ONE_OFFER:
            problem = f"{someone} has several rows (name their {spell('alternative')} column)"
        else:
            problem = f"{someone}'s {alternative} is repeated"
        flag(problem, repeated, None)

    for role in ("weight", "group"):
        if not batch.has(role):
            continue
        column = arrays.whole(batch.table[role])
        changes = np.append(False, arrays.differs(column[1:], column[:-1]))
        changes[people.starts] = False
        if changes.any():
            varies = people.spread(people.any(changes) & ~lacks_id)
            flag(f"{label(role, roles)} varies within {someone}", varies, role)


def _repeated(batch: Batch) -> Bools | None:
    """Where an individual has the same alternative in another row; None if nobody has."""
    people = batch.people
    name_count = len(batch.names)
    loops = backend.compiled()
    if loops and not loops.has_repeats(people.starts, batch.name, name_count):
        return None
    pairs = people.owner * name_count
    pairs += batch.name
    possible_pairs = len(people) * name_count
    if possible_pairs <= _MOST_TICKS_A_ROW * len(pairs):
        seen = np.zeros(possible_pairs, dtype=bool)
        seen[pairs] = True
        if np.count_nonzero(seen) == len(pairs):
            return None
    ordered = np.sort(pairs)
    twice = np.compress(ordered[1:] == ordered[:-1], ordered[1:])
    return np.isin(pairs, twice) if len(twice) else None


def _check_numbers(batch: Batch, roles: Mapping[str, str], flag: Flag) -> None:
    columns = [role for role in NUMBERS if batch.has(role)]
    columns += [name for name in batch.table.column_names if name.startswith(MEASURE)]
    for column in columns:
        is_finite = np.isfinite(batch.values(column))
        if is_finite.all():
            continue
        kind = FaultKind.OTHER
        if column in AMOUNTS and _are_missing(batch, column, ~is_finite):
            kind = FaultKind.MISSING_AMOUNT
        flag(f"{label(column, roles)} is not a finite number", ~is_finite, column, kind)
    if batch.has_weights:
        flag(f"{label('weight', roles)} is not positive", batch.values("weight") <= 0, "weight")


def _are_missing(batch: Batch, column: str, rows: Bools) -> bool:
    """Whether these cells are all empty or say NA, and so are neither junk nor infinite."""
    if np.isinf(batch.values(column)[rows]).any():
        return False
    if not batch.has(UNREADABLE + column):
        return True
    written = batch.table[UNREADABLE + column].filter(rows).drop_null()
    return bool(pc.all(pc.match_substring_regex(written, _WORD_FOR_MISSING), min_count=0).as_py())


def _check_chosen(batch: Batch, roles: Mapping[str, str], flag: Flag) -> None:
    people, column = batch.people, batch.table["chosen"]
    name = label("chosen", roles)
    is_unclear = arrays.to_numpy(column.is_null())
    flag(f"{name} is not 1/0, true/false or yes/no", is_unclear, "chosen")
    is_chosen = arrays.to_numpy(column.fill_null(False))
    marks = people.spread(people.sum(is_chosen.astype(np.int64)))
    all_clear = ~people.spread(people.any(is_unclear))
    flag(f"{name} marks none of an individual's alternatives", (marks == 0) & all_clear, None)
    flag(f"{name} marks several of an individual's alternatives", (marks > 1) & is_chosen, None)


def _check_default(batch: Batch, roles: Mapping[str, str], control: str | None, flag: Flag) -> None:
    """Everyone needs a row for a named control. A row for `none` is optional, and holds zeros."""
    if control is None:
        code = pc.index(batch.names, NONE).as_py()
        if code < 0:
            return
        for role in ("cost", "benefit"):
            problem = f"the default {NONE!r} has a {label(role, roles)} other than 0"
            is_wrong = (batch.name == code) & (np.abs(batch.values(role)) > 0)
            flag(problem, is_wrong, role, FaultKind.DEFAULT_NOT_ZERO)
    elif control != NONE:
        is_control = batch.name == pc.index(batch.names, control).as_py()
        lacks_it = batch.people.spread(~batch.people.any(is_control))
        flag(f"the customer has no row for the control {control!r}", lacks_it, None)


# Fingerprints. Stored results hold them, so what these functions compute must never change.


def _count_valid(batch: Batch, hashed_numbers: Sequence[str]) -> Findings:
    """Count and fingerprint valid rows. The sum of their hashes ignores their order."""
    if not batch.people.rows:
        return Findings()
    roles = ("utility", "social", "cost", "benefit", "systematic_utility", "chosen")
    numbers = [batch.values(r).astype(np.float64, copy=False) for r in roles if batch.has(r)]
    digest = _row_digest(batch, numbers) + _person_digest(batch)
    if batch.has(REDEMPTION):
        chance = np.fmax(batch.values(REDEMPTION), 0.0)  # a default may have none
        digest += _row_digest(batch, [chance, chance])
    return Findings(
        rows=batch.people.rows,
        individuals=len(batch.people),
        digest=digest % 2**64,
        limit_digest=_limit_digest(batch, hashed_numbers),
    )


def _row_digest(batch: Batch, numbers: Sequence[Floats]) -> int:
    """Of each row's individual, alternative and `numbers`."""
    loops = backend.compiled()
    if loops and len(numbers) == 2:
        first, second = numbers
        name_hashes = arrays.hashes(batch.names)
        starts = batch.people.starts
        return int(
            loops.digest(starts, batch.person_hashes, batch.name, name_hashes, first, second)
        )
    hashed = batch.row_hashes()
    for values in numbers:
        absorb(hashed, (values + 0.0).view(np.uint64))  # adding 0 turns -0.0 into 0.0
    return int(mix(hashed).sum())


def _person_digest(batch: Batch) -> int:
    """Of each individual's id, weight and group."""
    hashed = batch.person_hashes
    for role in ("weight", "group"):
        if batch.has(role):
            hashed = combine(mix(hashed), arrays.hashes(batch.per_person(role)))
    return int(mix(hashed).sum())


def _limit_digest(batch: Batch, hashed_numbers: Sequence[str]) -> int:
    """Of the columns that limits name, and of features' own. 0 if there are none of either."""
    columns = sorted(n for n in batch.table.column_names if n.startswith((FILTER, MEASURE)))
    if not columns and not any(map(batch.has, hashed_numbers)):
        return 0
    hashed = batch.row_hashes()
    for name in columns:
        if name.startswith(MEASURE):
            absorb(hashed, arrays.hashes(batch.table[name]))
        else:
            codes, texts = batch.filter_values(name.removeprefix(FILTER))
            absorb(hashed, arrays.decoded(arrays.hashes(texts), codes))
    for role in hashed_numbers:
        if batch.has(role):
            absorb(hashed, (np.nan_to_num(batch.values(role)) + 0.0).view(np.uint64))
    return int(mix(hashed).sum())
